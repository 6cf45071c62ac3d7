"""What every format's reader hands back, and the repairs that ranked ballots share."""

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

# What a place on a ballot can hold instead of an item's index.
NO_MARK = -1
OVERVOTE = -2

Weights = Float[np.ndarray, " rows"]
Faults = dict[str, Bool[np.ndarray, " rows"]]


def is_placed(places: Int[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
    return (places != OMITTED) & (places != NOT_COMPARED)


class Levels(NamedTuple):
    """The numbers that a table's places stand for, until it is settled which end is best.

    Attributes:
        numbers: In ascending order.
        texts: How the file spells each.
        stated: "low" or "high", if the file says outright that it is best.
        hinted: The same, if a heading only suggests it.
    """

    numbers: Float[np.ndarray, " places"]
    texts: Sequence[str]
    stated: str | None
    hinted: str | None


@dataclass
class Ballots:
    """Ballots as a file gives them, before omissions get a meaning.

    Attributes:
        places: Smaller is better. An entry may also be `OMITTED` or `NOT_COMPARED`.
        faults: The rows that had a "repeat", a "skip" or an "overvote".
        owners: Where a ballot takes several rows of a table, the ballot of each of those.
        origins: Where a row of a table gives several ballots, the row of each.
        voters: What the table calls each ballot, if it has a column for that.
        levels: What the places stand for, if they are numbers whose direction is still open.
        says_no: Among approvals, the rows with a "no", which has the same place as a blank.
    """

    items: Sequence[str]
    places: Int[np.ndarray, "rows items"]
    weights: Float[np.ndarray, " rows"]
    faults: Faults = field(default_factory=dict)
    owners: Int[np.ndarray, " table_rows"] | None = None
    origins: Int[np.ndarray, " rows"] | None = None
    ids: Values | None = None
    covariates: dict[str, Values] = field(default_factory=dict)
    clusters: Values | None = None
    voters: Values | None = None
    levels: Levels | None = None
    item_covariates: dict[str, Cells] = field(default_factory=dict)
    says_no: Bool[np.ndarray, " rows"] | None = None

    def without(self, unwanted: Iterable[int]) -> "Ballots":
        """The same ballots with some items struck out."""
        kept = sorted(set(range(len(self.items))).difference(unwanted))
        items = [self.items[item] for item in kept]
        by_item = {name: cells.of_items(kept) for name, cells in self.item_covariates.items()}
        return replace(self, items=items, places=self.places[:, kept], item_covariates=by_item)

    def select(self, rows: Bool[np.ndarray, " rows"]) -> "Ballots":
        """Some of the ballots, once they are no longer tied to a table's rows."""
        ids, clusters, says_no = (
            None if each is None else each[rows] for each in (self.ids, self.clusters, self.says_no)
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

    def over(self, items: Sequence[str], unranked: str, are_approvals: bool) -> "Ballots":
        """The same ballots over more items: omitted, or in a tie for last that is spelled out."""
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
class Marks:
    """Ranked ballots as flat arrays: each mark puts a choice at a place on a row."""

    rows: Int[np.ndarray, " marks"]
    places: Int[np.ndarray, " marks"]
    choices: Int[np.ndarray, " marks"]

    def ballots(
        self, items: Sequence[str], weights: Float[np.ndarray, " rows"], stop_at: Sequence[str]
    ) -> Ballots:
        """Keep an item's first mark and pass over faults, or end a ballot at those in `stop_at`."""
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
        faulty_marks = {
            "repeat": repeated,
            "skip": (choices == NO_MARK) & (places < last[rows]),
            "overvote": choices == OVERVOTE,
        }
        table = first.reshape(n_rows, len(items))
        faults = {}
        for fault, faulty in faulty_marks.items():
            earliest = np.full(n_rows, OMITTED, np.int32)
            np.minimum.at(earliest, rows[faulty], places[faulty])
            faults[fault] = earliest < OMITTED
            if fault in stop_at:
                table[table >= earliest[:, None]] = OMITTED
        return Ballots(items, table, weights, faults)


class MarkList:
    """Collects `Marks` a ballot at a time."""

    def __init__(self) -> None:
        self._lengths: list[int] = []
        self._places: list[int] = []
        self._choices: list[int] = []

    def add_groups(self, groups: Iterable[Sequence[int]]) -> None:
        """Add a ballot with a group of tied choices at each place, best first."""
        before = len(self._choices)
        for place, group in enumerate(groups):
            self._places += [place] * len(group)
            self._choices += group
        self._lengths.append(len(self._choices) - before)

    def marks(self) -> Marks:
        rows = np.repeat(np.arange(len(self._lengths), dtype=np.int32), self._lengths)
        return Marks(rows, np.array(self._places, np.int32), np.array(self._choices, np.int32))
