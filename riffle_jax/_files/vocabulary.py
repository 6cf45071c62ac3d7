"""The text of one cell: cleaning it, reading a number in it, and telling names from markers.

A *marker* is a text that names no item, such as "undervote", "N/A" or "#REF!". The usual ones are
built in, and the option `markers` adds to them or, with "literal", makes one a name again.
"""

import html
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import lru_cache

from riffle_jax._base.names import listing
from riffle_jax._files.ballots import NO_MARK, OVERVOTE
from riffle_jax._files.errors import Doubt, ReadError, Remedy, quoted
from riffle_jax._files.report import Report

# What stands in for a formula that a workbook holds no value of.
UNCOMPUTED = "#UNCOMPUTED!"
# What a covariate's cell holds when it has no value.
MISSING = re.compile(r"|-|\.|<?na>?|n/a|#n/a|nan|null", re.I)

_MARKERS = {
    "unranked": (
        r"|-+|[\u2013\u2014]|<?na>?|nan|null|#n/a|\(?blank\)?|skip(ped)?|under([ _-]?vot(e|ed))?"
        r"|unranked|not ranked|did not (rank|vote)|no (vote|mark|ranking|selection|choice|answer)"
        r"|no (further |other )?preference|\$undervote"
    ),
    "overvote": r"over([ _-]?vot(e|ed))?|\$overvote",
    "unknown": (
        r"no opinion|n/a|n\.a|.*\(n/a\)|not applicable|unfamiliar|unsure|not sure|not shown"
        r"|(i )?do(n['\u2019]?t| not) know|never heard of( it| them)?|not compared"
    ),
    "error": (
        r"#(ref|value|div/0|num|null|spill|calc|error|uncomputed|bezug|wert|valeur)!|#name\?"
        r"|err:[0-9]{3}|#{4,}"
    ),
}
_ANY_MARKER = re.compile("|".join(f"(?P<{key}>{texts})" for key, texts in _MARKERS.items()))
_MEANING_IN_WORDS = {"unranked": "no mark", "overvote": "an overvote", "unknown": "not compared"}
_ENTITY = re.compile(r"&(?:#[0-9]{1,7}|#x[0-9a-fA-F]{1,6}|[A-Za-z]{2,10});")
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00\u200b\ufeff]")
# Excel writes a carriage return as _x000D_.
_ODD_SPACE = re.compile(r"(?:[\t\n\r\xa0\u202f]|_x00(?:0[9ABD]|20)_)+")
_FULL_WIDTH = re.compile(r"[\uff01-\uff5e\uffe0-\uffe6]+")
_WORD = re.compile(r"[^\W\d_]+|\d+")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,3})?")


def cleaned(text: str) -> str:
    """Text without what copying and exporting add: entities, odd spaces and split accents."""
    if text.isascii() and text.isprintable() and "&" not in text and "_x0" not in text:
        return text.strip()
    text = _ENTITY.sub(lambda match: html.unescape(match[0]), text)
    return unicodedata.normalize("NFC", _ODD_SPACE.sub(" ", _INVISIBLE.sub("", text))).strip()


def folded(text: str) -> str:
    """The text as keywords are compared: in lower case, single-spaced, with no final full stop."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().rstrip(".").split())


def words_of(heading: str) -> tuple[str, ...]:
    """The words and numbers in a heading: ('home', 'team', '2') for 'HomeTeam_2'."""
    return tuple(_WORD.findall(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold()))


def number_of(text: str) -> float | None:
    """The number that a cell holds, with a decimal point or a decimal comma."""
    if len(text) >= 40 or not _NUMBER.fullmatch(text):
        return None
    return number if math.isfinite(number := float(text.replace(",", "."))) else None


def number_unless_code(text: str) -> float | None:
    """The cell's number, or None for a code with a leading zero, such as the postcode 0412."""
    return None if re.match("0[0-9]", text) else number_of(text)


def half_width(text: str) -> str:
    """The text with ASCII in place of the full-width digits and signs of East Asian keyboards."""
    return _FULL_WIDTH.sub(lambda match: unicodedata.normalize("NFKC", match[0]), text)


def number_in_covariate(text: str) -> float | None:
    return number_unless_code(half_width(text))


def without_point_zero(text: str) -> str:
    """'7' for '7.0', which is how pandas saves a whole number in a column that has gaps."""
    return text[:-2] if text.endswith(".0") and number_of(text[:-2]) is not None else text


def check_thousands(lines: Mapping[str, int], markers: Mapping[str, str]) -> None:
    """Refuse 1.500 or 1,500 unless another number, such as 2.5, shows that it is a decimal.

    `lines` has the line on which each number's text first stands.
    """
    grouped = {text: match[1] for text in lines if (match := _MAYBE_THOUSANDS.fullmatch(text))}
    others = "".join(text for text in lines if text not in grouped)
    for text, mark in grouped.items():
        if mark not in others and "literal" not in map(markers.get, grouped):
            raise decimal_mark_doubt(text, lines[text])


def decimal_mark_doubt(text: str, line: int) -> Doubt:
    return Doubt(
        f"{text} may have a decimal mark or a thousands separator",
        Remedy({"markers": {text: "literal"}}, "all are decimals"),
        line=line,
        otherwise="save the numbers without thousands separators",
    )


def spreadsheet_error(text: str, line: int | None = None) -> ReadError:
    if text == UNCOMPUTED:
        return ReadError("a formula has no value. Open the workbook and save it again", line)
    return Doubt(
        f"{quoted(text)} is a spreadsheet's error",
        Remedy({"markers": {text: "unranked"}}, "the cell means no mark"),
        line=line,
        otherwise="mend the formula",
    )


@lru_cache(maxsize=4096)
def _usual_meaning(text: str) -> str | None:
    match = _ANY_MARKER.fullmatch(folded(text))
    return match.lastgroup if match else None


class Vocabulary:
    """The names and markers of one file.

    Attributes:
        items: The declared names, and then the others in the order in which `choice` met them.
    """

    def __init__(self, markers: Mapping[str, str], declared: Iterable[str] = ()) -> None:
        self._user_markers = {
            without_point_zero(folded(text)): meaning for text, meaning in markers.items()
        }
        self.items = list(declared)
        self._choice_of = {name: index for index, name in enumerate(self.items)}
        self._markers_seen: dict[str, str] = {}

    def user_meaning(self, text: str) -> str | None:
        """The meaning that the user gave to this text."""
        return self._user_markers.get(without_point_zero(folded(text)))

    def meaning(self, text: str) -> str | None:
        """For a marker, "unranked", "overvote", "unknown" or "error". None for other text."""
        meaning = (self._user_markers and self.user_meaning(text)) or _usual_meaning(text)
        if meaning is None or (meaning == "literal" and text):
            return None
        self._markers_seen[text] = meaning = "unranked" if meaning == "literal" else meaning
        return meaning

    def is_missing(self, text: str) -> bool:
        """Whether a covariate's cell holds no value. "No opinion", say, is a value there."""
        meaning = self.user_meaning(text)
        return meaning != "literal" if meaning and text else bool(MISSING.fullmatch(text))

    def choice(self, text: str) -> int:
        """The index of the item that a place on a ballot names, or `NO_MARK` or `OVERVOTE`."""
        if text not in self._choice_of:
            if (meaning := self.meaning(text)) == "error":
                raise spreadsheet_error(text)
            if meaning:
                self._choice_of[text] = OVERVOTE if meaning == "overvote" else NO_MARK
                self._markers_seen[text] = "overvote" if meaning == "overvote" else "unranked"
            else:
                self._choice_of[text] = len(self.items)
                self.items.append(text)
        return self._choice_of[text]

    def report_markers(self, report: Report) -> None:
        """Say how the markers that occurred were read."""
        for meaning, in_words in _MEANING_IN_WORDS.items():
            if texts := sorted(
                text for text, seen_as in self._markers_seen.items() if text and seen_as == meaning
            ):
                report.remarks.append(f"{listing(texts, 3)} read as {in_words}")
