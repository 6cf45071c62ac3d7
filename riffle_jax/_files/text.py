"""From bytes to text, in whatever encoding and line ends a file was saved."""

import re
from contextlib import suppress

from riffle_jax._files.errors import ReadError, flag, quoted
from riffle_jax._files.foreign import check_not_binary
from riffle_jax._files.limits import check_shape
from riffle_jax._files.report import Report

_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# What spreadsheets save text in, the commonest first: a few accented names fit several equally.
_CODE_PAGES = [
    *("cp1252", "mac_roman", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257"),
    *("gb18030", "cp932", "cp949", "big5", "cp1255", "cp1256", "cp874"),
]
_FOREIGN_WORD = re.compile(r"[A-Za-z]{0,20}[^\x00-\x7f\ufeff]\w{0,20}")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_CODE_FENCE = re.compile(r"\A\s*```\w*[ \t]*\n(.*\n)```\s*\Z", re.S)
_NOT_TEXT = "it is not text or a workbook. Give the rankings as .csv or .xlsx"


def text_of(content: bytes, encoding: str | None, report: Report) -> str:
    """The text, with every kind of line end as a newline."""
    check_not_binary(content)
    text, encoding = (
        (_decoded(content, encoding), encoding) if encoding else _guessed(content, report)
    )
    report.details.append(f"encoding {encoding}")
    if len(_CONTROL.findall(opening := text[:4096])) > 2 + len(opening) / 20:
        raise ReadError(_NOT_TEXT)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    check_shape(text.count("\n") - text.count("\n\n") + (not text.endswith("\n")), 0)
    if fenced := _CODE_FENCE.match(text):
        text = "\n" * text.count("\n", 0, fenced.start(1)) + fenced[1]
    if not text or text.isspace():
        raise ReadError("it is empty. Check that the export or download finished")
    return text


def _decoded(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except LookupError:
        raise ReadError(f"{encoding!r} is not an encoding. Try utf-8 or cp1252") from None
    except UnicodeError as error:
        raise ReadError(
            f"it is not valid {encoding}. Name its encoding with {flag('encoding')}",
            content.count(b"\n", 0, getattr(error, "start", 0)) + 1,
        ) from None


def _guessed(content: bytes, report: Report) -> tuple[str, str]:
    """The text and its encoding. Unless that is Unicode, a word shows whether it is right."""
    if 0 not in content[:8]:  # UTF-16 can be valid UTF-8.
        with suppress(UnicodeDecodeError):
            return content.decode(), "utf-8"
    from charset_normalizer import from_bytes

    known = _WIDE * (0 in content) + _CODE_PAGES
    matches = from_bytes(content, steps=50, threshold=1, cp_isolation=known)
    fits = [(m.chaos, known.index(e)) for m in matches for e in m.could_be_from_charset]
    if not fits:
        raise ReadError(_NOT_TEXT)
    text = _decoded(content, encoding := known[min(fits)[1]])
    if encoding not in _WIDE and (word := _FOREIGN_WORD.search(text)):
        report.warnings.append(
            f"it is not valid UTF-8, so the encoding was guessed as {encoding}, giving "
            f"{quoted(word[0])}. If that is wrong, name the encoding with {flag('encoding')}"
        )
    return text, encoding
