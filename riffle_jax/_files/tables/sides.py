"""Rows that show a few items and pick among them: what pairs and best-worst tables share."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from riffle_jax._files.options import ReadOptions
from riffle_jax._files.tables.cell_values import ORDINAL_WORDS
from riffle_jax._files.tables.rank_columns import hold_name_lists
from riffle_jax._files.tables.recipe import name_list_evidence
from riffle_jax._files.tables.table import Column
from riffle_jax._files.vocabulary import folded, without_point_zero, words_of

TIE = -1

_TIE = re.compile(
    r"ties?\b.*|tied|drawn?|d|equal|same|both( \w+)?|neither|none|=|1/2( ?- ?1/2)?|0[.,]5"
    r"|not observed"
)
_WINS = re.compile(r" (wins?|won|is better|better)$")
_MOST_WORDS = 100  # Of a heading, to be searched.


def opposite_columns(
    columns: Sequence[Column], opposites: Mapping[str, Sequence[str]]
) -> Iterator[tuple[Column, Column, tuple[str, ...]]]:
    """Columns whose headings differ in two opposite words, with the words that they share.

    For home_team and away_team, that is the two columns and ("team",).
    """
    by_words = {(column.question, *words_of(column.name)): column for column in columns}
    for words, first in by_words.items():
        for index, word in enumerate(words[1 : _MOST_WORDS + 1], 1):
            for opposite in opposites.get(word, ()):
                if second := by_words.get((*words[:index], opposite, *words[index + 1 :])):
                    yield first, second, words[1:index] + words[index + 1 :]


def numbered_runs(columns: Sequence[Column]) -> list[dict[str, Column]]:
    """Runs of columns such as item_a, item_b and item_c, each by its letter or number."""
    runs: defaultdict[tuple[str, ...], dict[str, Column]] = defaultdict(dict)
    for column in columns:
        words = words_of(column.name)
        for index in [n for n, word in enumerate(words) if len(word) == 1 or word.isdigit()][-1:]:
            stem = (column.question, *words[:index], *words[index + 1 :])
            runs[stem][words[index].zfill(9)] = column
    return [dict(sorted(run.items())) for run in runs.values()]


def hold_item_names(columns: Sequence[Column], options: ReadOptions) -> bool:
    """Whether the cells name items. Numbers do if they are too many for ranks, and never equal."""
    if columns[0].kind == "text":
        return len(columns[0].codes) < 5 or hold_name_lists(columns)
    numbers = {text for column in columns for text in column.tally}
    is_filled = all(column.codes.all() for column in columns)
    are_ids = len(numbers - {"0"}) > len(columns) and name_list_evidence(columns).share >= 0.99
    return is_filled and are_ids and not options.best and not columns[0].question


class PickReader:
    """Reads a cell that picks one of the items on its row, by name ("Tea") or by side ("left").

    A whole column picks in one of the two ways: that in which more of a sample can be read. The
    user's `scale` lists the codes from a win of the first side to a win of the second.

    Attributes:
        share: The share of that sample that it can read, not counting blanks and ties.
        are_explicit: Whether the picks are names or headings, and not letters or numbers.
    """

    def __init__(
        self, shown: Sequence[Column], picks: Sequence[Column], scale: Sequence[str] = ()
    ) -> None:
        self._vocabulary = shown[0].vocabulary
        self._side_of_word = _side_words(shown)
        if words := [*map(_pick_key, scale)]:
            # Grades of a win stand on either side of the middle, and codes for a tie in it.
            middle, ends = (len(words) - 1) / 2, {words[0]: 0, words[-1]: 1}
            self._side_of_word = {
                word: TIE if index == middle or _TIE.fullmatch(word) else int(index > middle)
                for index, word in enumerate(words)
            } | ends
        filled = sorted({row for column in picks for row in column.filled_rows})
        rows = [[c.texts[c.codes[row]] for c in (*shown, *picks)] for row in filled]
        asked = [(cell, row[: len(shown)]) for row in rows for cell in row[len(shown) :]]
        asked = [(cell, names) for cell, names in asked if not self.is_blank(cell)]
        shares = {}
        for by_name in (False,) if scale else (True, False):
            self._by_name = by_name
            answers = [self.side(cell, names) for cell, names in asked]
            decided = [answer is not None for answer in answers if answer != TIE]
            shares[by_name] = sum(decided) / max(1, len(decided))
        self._by_name = max(shares, key=shares.__getitem__)
        self.share = shares[self._by_name]
        headings = {_pick_key(column.name) for column in shown}
        self.are_explicit = self._by_name or any(_pick_key(cell) in headings for cell, _ in asked)

    def is_blank(self, cell: str) -> bool:
        return _pick_key(cell) not in self._side_of_word and bool(self._vocabulary.meaning(cell))

    def side(self, cell: str, names: Sequence[str]) -> int | None:
        """The index of the item that the cell picks, or `TIE`. None if it is not understood."""
        word = _pick_key(cell)
        if not self._by_name and word in self._side_of_word:
            return self._side_of_word[word]
        for same in (without_point_zero, _pick_key) if self._by_name else ():
            if same(cell) in (spelled := [*map(same, names)]):
                return spelled.index(same(cell))
        return TIE if _TIE.fullmatch(word) else None


def _pick_key(text: str) -> str:
    return _WINS.sub("", without_point_zero(folded(text.replace("_", " "))))


def _side_words(shown: Sequence[Column]) -> dict[str, int]:
    """The side that each word picks: "a", "1" and "first" pick side 0, and so on.

    Words from the headings overrule those. Under home_team and away_team, "a" picks the second.
    """
    sides = {"left": 0, "right": 1, "1-0": 0, "0-1": 1} if len(shown) == 2 else {}
    for side, ordinal in enumerate(ORDINAL_WORDS[: len(shown)]):
        sides |= dict.fromkeys([chr(ord("a") + side), str(side + 1), ordinal], side)
    words = [set(words_of(column.name)) for column in shown]
    distinctive = [min(heading - set.intersection(*words), default="") for heading in words]
    initials = [word[:1] for word in distinctive]
    for spellings in (initials, distinctive, [_pick_key(c.name) for c in shown]):
        if all(spellings) and len(set(spellings)) == len(shown):
            sides |= {spelling: side for side, spelling in enumerate(spellings)}
    return sides
