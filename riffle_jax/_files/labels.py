"""The words in a file: cleaning them, and telling markers such as "undervote" from names."""

import html
import re
import unicodedata
from collections.abc import Mapping

from riffle_jax._base.names import listing
from riffle_jax._files.ballots import NO_MARK, OVERVOTE
from riffle_jax._files.report import Report

_MARKERS = {
    "unranked": re.compile(
        r"|-+|[\u2013\u2014]|<?na>?|nan|null|#n/a|\(?blank\)?|skip(ped)?|under([ _-]?vot(e|ed))?"
        r"|unranked|not ranked|did not (rank|vote)|no (vote|mark|ranking|selection|choice|answer)"
        r"|no (further |other )?preference|\$undervote"
    ),
    "overvote": re.compile(r"over([ _-]?vot(e|ed))?|\$overvote"),
    "unknown": re.compile(
        r"no opinion|n/a|n\.a|.*\(n/a\)|not applicable|unfamiliar|unsure|not sure|not shown"
        r"|(i )?do(n['\u2019]?t| not) know|never heard of( it| them)?|not compared"
    ),
}
_SAID = {"unranked": "no mark", "overvote": "an overvote", "unknown": "not compared"}
_ENTITY = re.compile(r"&(?:#[0-9]{1,7}|#x[0-9a-fA-F]{1,6}|[A-Za-z]{2,10});")
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00\u200b\ufeff]")
_ODD_SPACE = re.compile(r"[\t\n\r\xa0\u202f]+")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?")


def cleaned(text: str) -> str:
    """Text without what copying and exporting add: entities, odd spaces and split accents."""
    if text.isascii() and text.isprintable() and "&" not in text:
        return text.strip()
    text = _ENTITY.sub(lambda match: html.unescape(match[0]), text)
    return unicodedata.normalize("NFC", _ODD_SPACE.sub(" ", _INVISIBLE.sub("", text))).strip()


def folded(text: str) -> str:
    """A keyword in the one spelling by which it is looked up."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().rstrip(".").split())


def number_of(text: str) -> float | None:
    """The number that a cell holds, with a decimal point or a decimal comma."""
    return float(text.replace(",", ".")) if len(text) < 40 and _NUMBER.fullmatch(text) else None


def canonical(text: str) -> str:
    """A label, without the '.0' that a column with gaps gives to whole numbers."""
    return text[:-2] if text.endswith(".0") and number_of(text[:-2]) is not None else text


class Labels:
    """Tells markers from names, numbers the names, and remembers the markers that it met."""

    def __init__(self, markers: Mapping[str, str]) -> None:
        self._markers = {canonical(folded(text)): meaning for text, meaning in markers.items()}
        self._choices: dict[str, int] = {}
        self._met: dict[str, str] = {}
        self.items: list[str] = []

    def given(self, text: str) -> str | None:
        """The meaning that the user gave to this text."""
        return self._markers.get(canonical(folded(text)))

    def meaning(self, text: str) -> str | None:
        """What a whole cell means if it is a marker: "unranked", "overvote" or "unknown"."""
        word = folded(text)
        usual = (meaning for meaning, marker in _MARKERS.items() if marker.fullmatch(word))
        meaning = self.given(text) or next(usual, None)
        if meaning is None or (meaning == "literal" and text):
            return None
        self._met[text] = meaning = "unranked" if meaning == "literal" else meaning
        return meaning

    def choice(self, text: str) -> int:
        """The index of the item that a place on a ballot names, or `NO_MARK` or `OVERVOTE`."""
        if text not in self._choices:
            if meaning := self.meaning(text):
                self._choices[text] = OVERVOTE if meaning == "overvote" else NO_MARK
                self._met[text] = "overvote" if meaning == "overvote" else "unranked"
            else:
                self._choices[text] = len(self.items)
                self.items.append(text)
        return self._choices[text]

    def describe(self, report: Report) -> None:
        """Say how the markers were read."""
        for meaning, said in _SAID.items():
            if texts := sorted(text for text, met in self._met.items() if text and met == meaning):
                report.remarks.append(f"{listing(texts, 3)} read as {said}")
