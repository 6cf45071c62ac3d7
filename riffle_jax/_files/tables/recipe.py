"""One way to read a table, with the evidence for it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum

from riffle_jax._base.names import listing
from riffle_jax._files.errors import Doubt, quoted, shortened
from riffle_jax._files.evidence import RankingEvidence, evidence_of, share_without_repeats
from riffle_jax._files.tables.table import Column, ranges_of, sampled_names


class HeadingFit(IntEnum):
    """How far the headings speak for a recipe."""

    AGAINST = -1  # Its columns seldom hold the main question, as with ticks or percentages.
    NOTHING = 0
    SOME = 1  # They speak of ranks or marks, as "1st choice" and "Score" do.
    ALL = 2  # They say what every column is for, as "winner" and "loser" do.
    EACH_CELL = 3  # Each gives both an item and a rank, as "Ann Lee(2)" does.


@dataclass
class Recipe:
    """A layout and the columns to read in it.

    Attributes:
        layout_doubt: What to ask before it is read, unless the user named the layout.
        columns_doubt: What to ask before it is read, unless the user listed the columns.
        warnings: What the user should check if it is read.
    """

    layout: str
    columns: list[Column]
    evidence: RankingEvidence = field(default_factory=RankingEvidence)
    heading_fit: HeadingFit = HeadingFit.NOTHING
    layout_doubt: Doubt | None = None
    columns_doubt: Doubt | None = None
    warnings: Sequence[str] = ()

    @property
    def standing(self) -> tuple[bool, HeadingFit, bool]:
        """The key by which the best is chosen: the cells first, and only then the headings."""
        return self.evidence.passes, self.heading_fit, self.layout_doubt is None


def name_list_evidence(columns: Sequence[Column]) -> RankingEvidence:
    """The evidence that the cells name items, since a row seldom has one name twice."""
    return evidence_of(sampled_names(columns), share_without_repeats)


def listed_sets(sets: Sequence[Sequence[Column]]) -> str:
    """Sets of columns for a message, as in `2-4 ('Tea'), 7-9 ('Red')`."""
    shown = [f"{ranges_of(s)} ({quoted(s[0].question or s[0].title, 40)})" for s in sets[:6]]
    return ", ".join(shown) + (f" and {len(sets) - 6} more" if len(sets) > 6 else "")


def titles(columns: Sequence[Column], most: int = 4) -> str:
    return listing([shortened(column.title, 30) for column in columns], most)
