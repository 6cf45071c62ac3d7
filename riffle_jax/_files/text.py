"""From bytes to text, in whatever encoding and line ends a file was saved."""

import codecs
import re

from riffle_jax._files.errors import EMPTY_FILE, ReadError, flag, quoted
from riffle_jax._files.foreign import check_not_binary
from riffle_jax._files.limits import check_shape
from riffle_jax._files.report import Report

_NON_ASCII_WORD = re.compile(r"[A-Za-z]{0,20}[^\x00-\x7f\ufeff]\w{0,20}")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_CODE_FENCE = re.compile(r"\A\s*```\w*[ \t]*\n(.*\n)```\s*\Z", re.S)
_NOT_TEXT = "it is not text or a workbook. Give the rankings as .csv or .xlsx"


def decode_text(content: bytes, encoding: str | None, report: Report) -> str:
    """The text, with every kind of line end as a newline."""
    check_not_binary(content)
    is_guessed = not encoding and not _is_utf8(content)
    encoding = _guessed_encoding(content) if is_guessed else encoding or "utf-8"
    text = _decoded(content, encoding)
    if is_guessed and "utf" not in encoding and (word := _NON_ASCII_WORD.search(text)):
        report.warnings.append(
            f"it is not valid UTF-8, so the encoding was guessed as {encoding}, giving "
            f"{quoted(word[0])}. If that is wrong, name the encoding with {flag('encoding')}"
        )
    report.details.append(f"encoding {encoding}")
    if len(_CONTROL.findall(opening := text[:4096])) > 2 + len(opening) / 20:
        raise ReadError(_NOT_TEXT)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    check_shape(text.count("\n") - text.count("\n\n") + (not text.endswith("\n")), 0)
    # Text pasted from Markdown may stand in ``` fences. Blank lines keep its line numbers.
    if fenced := _CODE_FENCE.match(text):
        text = "\n" * text.count("\n", 0, fenced.start(1)) + fenced[1]
    if not text or text.isspace():
        raise ReadError(EMPTY_FILE)
    return text


def _decoded(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except LookupError:
        raise ReadError(f"{encoding!r} is not an encoding. Try utf-8 or cp1252") from None
    except UnicodeError as error:
        raise ReadError(
            f"it is not valid {encoding}. Mend the line, or name another with {flag('encoding')}",
            content.count(b"\n", 0, getattr(error, "start", 0)) + 1,
        ) from None


def _is_utf8(content: bytes) -> bool:
    """Whether it is marked as UTF-8, or has no more bad bytes than good accented letters."""
    if 0 in content[:8]:  # UTF-16 can be valid UTF-8.
        return False
    if content.startswith(codecs.BOM_UTF8) or content.isascii():
        return True
    good = content.decode(errors="ignore")
    n_bad = len(content) - len(good.encode())
    return n_bad <= len(good) - len(good.encode("ascii", "ignore"))


def _guessed_encoding(content: bytes) -> str:
    import chardet

    name = chardet.detect(content, max_bytes=len(content), prefer_superset=True)["encoding"]
    if name is None:
        raise ReadError(_NOT_TEXT)
    return codecs.lookup(name).name
