"""One way to read a table, with the evidence for it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum

from riffle_jax._base.names import listing
from riffle_jax._files.errors import Doubt, quoted, shortened
from riffle_jax._files.score import Score, no_repeats, score_of
from riffle_jax._files.tables.table import Column, names_under, spans


class Hinted(IntEnum):
    """How much the headings say for a recipe."""

    AGAINST = -1  # Such columns are seldom a table's question: ticks, percentages, fixed lists.
    NOTHING = 0
    SOME = 1  # They name its ranks, or its marks.
    ALL = 2  # They name the part of every column.
    EACH_CELL = 3  # Each gives both an item and a rank.


@dataclass
class Recipe:
    """The options that say where a table's ballots are.

    Attributes:
        question: What to ask before it is read, unless the user named the layout.
        unclear: What to ask, unless the user listed the columns.
        warnings: What the user should check if it is read.
    """

    layout: str
    columns: list[Column]
    score: Score = field(default_factory=Score)
    hinted: Hinted = Hinted.NOTHING
    question: Doubt | None = None
    unclear: Doubt | None = None
    warnings: Sequence[str] = ()

    @property
    def standing(self) -> tuple[bool, Hinted, bool]:
        """What recipes are compared by. Headings count only between those that the cells tie."""
        return self.score.passes, self.hinted, self.question is None


def names_score(columns: Sequence[Column]) -> Score:
    """The score of columns whose cells name items."""
    return score_of(names_under(columns), no_repeats)


def described(sets: Sequence[Sequence[Column]]) -> str:
    shown = [f"{spans(s)} ({quoted(s[0].question or s[0].title, 40)})" for s in sets[:6]]
    return ", ".join(shown) + (f" and {len(sets) - 6} more" if len(sets) > 6 else "")


def titles(columns: Sequence[Column], most: int = 4) -> str:
    return listing([shortened(column.title, 30) for column in columns], most)
