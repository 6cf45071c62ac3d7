"""Formats that we do not read, which are refused by name before any layout can accept them."""

import re

from riffle_jax._files.errors import Doubt, ReadError, Remedy

_AS_TABLE = "Give the rankings as .csv or .xlsx"
_BINARY: dict[bytes | tuple[bytes, ...], str] = {
    b"%PDF-": "a PDF document",
    b"{\\rtf": "an RTF document",
    b"ARROW1": "an Arrow file",
    b"SQLite format 3": "an SQLite database",
    b"\x93NUMPY": "a NumPy array",
    (b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"): "an R data file",
    b"version https://git-lfs": "a Git LFS pointer, and not the data",
}
_TEXT = {
    r"\A\s*+(<\?xml[^>]*>\s*|<!--.*?-->\s*)*+<(!doctype html|html|head|body|table|div)\b": "HTML",
    r"\A\s*<(\?xml|!doctype|!--|(?!(b|i|u|p|em|strong|span|na)\b)[\w:.-]+[^<>]*>[^<]*<)": "XML",
    r"^ *\\(documentclass|begin\{tabular)": "LaTeX",
    r"^@relation\s": "an ARFF file",
    r'\A\s*"?VoteKit \w+Profile': "a VoteKit profile",
    r"Option \w+-*>:.*^V: [-\w]+\s": "a Debian tally sheet",
    r"^[^\n]*,\s*[0-9]+\) C[0-9]{2}\b": "a ChoicePlus Pro ballot file",
    r"\A(\s*[0-9]{45}\n){2}": "a fixed-width ballot image",
}
_COUNTED_LIST = re.compile(r"[0-9]+: *[^\s,|>0-9][^|>]*|[0-9]+:( |[0-9],)[^|>]*")


def check_not_binary(content: bytes) -> None:
    for magic, kind in _BINARY.items():
        if content.startswith(magic):
            raise ReadError(f"it is {kind}. {_AS_TABLE}")


def check_not_foreign(text: str) -> None:
    opening = text[: 2**12]
    for pattern, kind in _TEXT.items():
        if re.search(pattern, opening, re.I | re.M | re.S):
            raise ReadError(f"it is {kind}, which is not a format that we read. {_AS_TABLE}")


def check_no_counted_lists(text: str) -> None:
    """Refuse lines such as `3: a,b,c`, which as a table would make the count part of a name."""
    lines = [line.strip() for line in text[: 2**14].split("\n")[:50]]
    lines = [line for line in lines if line and not line.startswith("#")]
    if sum(bool(_COUNTED_LIST.fullmatch(line)) for line in lines) > 0.8 * len(lines) > 0:
        raise Doubt(
            "its lines open with counts, but commas may part ties or places",
            Remedy({"layout": "abif"}, "they part ties"),
            otherwise="for places write '3: a|b', or add PrefLib's header",
        )
