"""What every format's reader returns, and the repairs that ranked ballots share.

A *place* is an item's position on a ballot, from 0 for the best. A *choice* is what a ballot has at
a place: an item's index, `NO_MARK` or `OVERVOTE`. A *fault* is a "repeat" of an item, a "skip" of a
place, or an "overvote": several marks at one place.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from riffle_jax._base.item_covariates import Cells
from riffle_jax._base.omissions import OMITTED
from riffle_jax._base.people import Values
from riffle_jax._base.tiers import NOT_COMPARED
from riffle_jax._files.limits import check_shape

# The choices that are no item.
NO_MARK = -1
OVERVOTE = -2

Weights = Float[np.ndarray, " rows"]
Faults = dict[str, Bool[np.ndarray, " rows"]]


def is_placed(places: Int[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
    return (places != OMITTED) & (places != NOT_COMPARED)


class RawNumbers(NamedTuple):
    """The distinct numbers in a table's cells, before it is known whether low or high is best.

    Until `direction.settle_direction` has run, a ballot's place p means `numbers[p]`.

    Attributes:
        numbers: In ascending order.
        texts: How the file spells each.
        stated: "low" or "high", if the file says that it is best, as in "1 = best".
        suggested: The same, if a heading only suggests it, as "Rank" or "Score" does.
    """

    numbers: Float[np.ndarray, " places"]
    texts: Sequence[str]
    stated: str | None
    suggested: str | None


@dataclass
class Ballots:
    """Ballots as a file gives them, before omissions get a meaning.

    Attributes:
        places: Smaller is better. An entry may also be `OMITTED` or `NOT_COMPARED`.
        faults: For each kind of fault, the ballots that had one.
        ballot_of_row: Where a ballot takes several rows, as in a long table, each row's ballot.
        row_of_ballot: Where a row gives several ballots, as counts of wins do, each ballot's row.
        voters: Ids or serial numbers, by which the same ballot is recognised in another file.
        raw_numbers: What the places stand for, while it is open which end of them is best.
        says_no: Among approvals, the ballots with an explicit "no". That has the same place as an
            empty cell, but shows that the question was answered.
    """

    items: Sequence[str]
    places: Int[np.ndarray, "rows items"]
    weights: Float[np.ndarray, " rows"]
    faults: Faults = field(default_factory=dict)
    ballot_of_row: Int[np.ndarray, " table_rows"] | None = None
    row_of_ballot: Int[np.ndarray, " rows"] | None = None
    ids: Values | None = None
    covariates: dict[str, Values] = field(default_factory=dict)
    clusters: Values | None = None
    voters: Values | None = None
    raw_numbers: RawNumbers | None = None
    item_covariates: dict[str, Cells] = field(default_factory=dict)
    says_no: Bool[np.ndarray, " rows"] | None = None

    def without_items(self, unwanted: Iterable[int]) -> "Ballots":
        """The same ballots with some items struck out."""
        kept = sorted(set(range(len(self.items))).difference(unwanted))
        items = [self.items[item] for item in kept]
        by_item = {name: cells.of_items(kept) for name, cells in self.item_covariates.items()}
        return replace(self, items=items, places=self.places[:, kept], item_covariates=by_item)

    def select(self, rows: Bool[np.ndarray, " rows"]) -> "Ballots":
        """Some of the ballots. What ties them to a table's rows, and `voters`, is left behind."""
        ids, clusters, says_no = (
            None if array is None else array[rows]
            for array in (self.ids, self.clusters, self.says_no)
        )
        return Ballots(
            self.items,
            self.places[rows],
            self.weights[rows],
            {fault: faulty[rows] for fault, faulty in self.faults.items()},
            ids=ids,
            covariates={name: values[rows] for name, values in self.covariates.items()},
            clusters=clusters,
            item_covariates={
                name: cells.of_rows(rows) for name, cells in self.item_covariates.items()
            },
            says_no=says_no,
        )

    def with_items(self, items: Sequence[str], unranked: str, are_approvals: bool) -> "Ballots":
        """The same ballots over `items`, which may add to theirs.

        An added item is omitted. But if omitted items are last, and a ballot spells out its tie for
        last, as `a|b,c` does, the added item joins that tie.
        """
        check_shape(len(self.weights), len(items))
        last = self.places.max(axis=1, keepdims=True, initial=NOT_COMPARED)
        shares_last = (self.places == last).sum(axis=1, keepdims=True) > 1
        if are_approvals:  # An added item ties with any "no", and never with a "yes".
            shares_last = last > 0
        place = np.where(shares_last & (last != NOT_COMPARED) & (unranked == "last"), last, OMITTED)
        indices = {name: index for index, name in enumerate(self.items)}
        columns = [indices.get(name, -1) for name in items]
        by_item = {name: cells.of_items(columns) for name, cells in self.item_covariates.items()}
        places = np.hstack([self.places, place])[:, columns]
        return replace(self, items=items, places=places, item_covariates=by_item)

    def with_blank(self, weight: float) -> "Ballots":
        """The same ballots, and one more row that ranks nothing."""
        places = np.pad(self.places, ((0, 1), (0, 0)), constant_values=OMITTED)
        faults = {fault: np.append(rows, False) for fault, rows in self.faults.items()}
        return Ballots(self.items, places, np.append(self.weights, weight), faults)


@dataclass
class RankedChoices:
    """Ranked ballots as flat arrays: ballot `rows[i]` has `choices[i]` at `places[i]`."""

    rows: Int[np.ndarray, " choices"]
    places: Int[np.ndarray, " choices"]
    choices: Int[np.ndarray, " choices"]

    def ballots(
        self, items: Sequence[str], weights: Float[np.ndarray, " rows"], stop_at: Sequence[str]
    ) -> Ballots:
        """The ballots, on which an item that is named twice keeps its better place.

        A ballot goes on past its faults, but ends at the first of a kind that is in `stop_at`.
        """
        n_rows = len(weights)
        check_shape(n_rows, len(items))
        rows, places, choices = self.rows, self.places, self.choices
        named = choices >= 0
        cells = rows[named].astype(np.int64) * len(items) + choices[named]
        first = np.full(n_rows * len(items), OMITTED, np.int32)
        np.minimum.at(first, cells, places[named])
        repeated = np.zeros(len(rows), bool)
        repeated[named] = first[cells] < places[named]
        last = np.zeros(n_rows, np.int32)
        np.maximum.at(last, rows, np.where(choices == NO_MARK, 0, places))
        faulty_choices = {
            "repeat": repeated,
            "skip": (choices == NO_MARK) & (places < last[rows]),
            "overvote": choices == OVERVOTE,
        }
        table = first.reshape(n_rows, len(items))
        faults = {}
        for fault, faulty in faulty_choices.items():
            earliest = np.full(n_rows, OMITTED, np.int32)
            np.minimum.at(earliest, rows[faulty], places[faulty])
            faults[fault] = earliest < OMITTED
            if fault in stop_at:
                table[table >= earliest[:, None]] = OMITTED
        return Ballots(items, table, weights, faults)


class RankedChoicesBuilder:
    """Collects `RankedChoices` a ballot at a time."""

    def __init__(self) -> None:
        self._lengths: list[int] = []
        self._places: list[int] = []
        self._choices: list[int] = []

    def add_ballot(self, groups: Iterable[Sequence[int]]) -> None:
        """Add a ballot with a group of tied choices at each place, best first."""
        before = len(self._choices)
        for place, group in enumerate(groups):
            self._places += [place] * len(group)
            self._choices += group
        self._lengths.append(len(self._choices) - before)

    def build(self) -> RankedChoices:
        rows = np.repeat(np.arange(len(self._lengths), dtype=np.int32), self._lengths)
        return RankedChoices(
            rows, np.array(self._places, np.int32), np.array(self._choices, np.int32)
        )
