"""A weighted collection of partial rankings of named items."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from riffle_jax._base.approvals import (
    NO_ANSWER,
    approved_items,
    checked_n_approved,
    n_approved_of,
)
from riffle_jax._base.bars import parse_bars
from riffle_jax._base.in_memory import numbers_by_item, places_in_orderings
from riffle_jax._base.item_covariates import ItemCovariates
from riffle_jax._base.names import checked_names, index_of
from riffle_jax._base.omissions import places_of, tiers_of
from riffle_jax._base.people import (
    Values,
    checked_covariates,
    checked_ids,
)
from riffle_jax._base.ranks import without_blank_zeros
from riffle_jax._base.tiers import checked_tiers, distinct_rows, without_gaps
from riffle_jax._base.weighting import (
    COUNTS,
    Weighted,
    has_survey_weights,
    people_per_row,
    weighting_of,
)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Rankings(Weighted):
    """Partial rankings, a row for each observation. Each argument is kept as an attribute.

    Args:
        items: Distinct names.
        tiers: Integers `[rows, items]`. Smaller is better, equal is tied, and -1 is "not compared".
        weights: `[rows]`, finite and not negative. By default, each row is one ballot.
        ids: Text that names who gave each row, `[rows]`, or None. Rows with one id are one person.
        covariates: Facts about who gave each row, `[rows]` by name. Each is floats with NaN for a
            missing value, or else categories as text, with None for a missing one.
        item_covariates: Numbers that describe the items, such as a price, by name. Each is
            `[rows, items]` or `[items]`, with NaN for a missing value. Arrays are not copied.
        weighting: "counts" of like ballots, or "survey" weights, which have no scale. By default
            they are survey weights if any is fractional, or if each id has just one weight.
        n_approved: For approvals, how many items each row approves of, or -1 for no answer,
            `[rows]`. To approve of all, of none and to skip give the same tiers, and this tells
            them apart. `read` and `from_scores` fill it in.
        notes: For rankings read from a file, how it was read and what to check.

    Examples:
        >>> import riffle_jax as rj
        >>> rj.Rankings(["a", "b", "c"], [[0, 1, 1], [1, -1, 0]], weights=[3, 2])
        Rankings(3 items, 5 ballots in 2 rows)
    """

    items: tuple[str, ...]
    tiers: Int[np.ndarray, "rows items"]
    weights: Float[np.ndarray, " rows"]
    ids: Values | None
    covariates: dict[str, Values]
    item_covariates: ItemCovariates
    weighting: str
    n_approved: Int[np.ndarray, " rows"] | None
    notes: tuple[str, ...]
    _people: Float[np.ndarray, " rows"] | None  # For a merged survey. See `people_per_row`.

    def __init__(
        self,
        items: Iterable[str],
        tiers: ArrayLike,
        weights: ArrayLike | None = None,
        ids: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        *,
        item_covariates: Mapping[str, Any] | None = None,
        weighting: str | None = None,
        n_approved: ArrayLike | None = None,
        notes: Iterable[str] = (),
        _people: Float[np.ndarray, " rows"] | None = None,
    ) -> None:
        names = checked_names(items)
        rows = checked_tiers(tiers, len(names), copy=True)
        if rows.ndim != 2:
            raise ValueError(f"tiers must have shape [rows, {len(names)}], not {rows.shape}")
        counts = _checked_weights(weights, len(rows))
        rows.flags.writeable = counts.flags.writeable = False
        object.__setattr__(self, "items", names)
        object.__setattr__(self, "tiers", rows)
        object.__setattr__(self, "weights", counts)
        object.__setattr__(self, "ids", checked_ids(ids, len(rows)))
        object.__setattr__(self, "covariates", checked_covariates(covariates, len(rows)))
        object.__setattr__(self, "item_covariates", ItemCovariates(item_covariates, rows.shape))
        object.__setattr__(self, "weighting", weighting_of(counts, self.ids, weighting))
        object.__setattr__(self, "n_approved", checked_n_approved(n_approved, rows))
        object.__setattr__(self, "notes", tuple(notes))
        is_of_these_rows = _people is not None and len(_people) == len(rows)
        object.__setattr__(self, "_people", _people if is_of_these_rows else None)

    @classmethod
    def parse(
        cls, rankings: Iterable[str], items: Iterable[str], weights: ArrayLike | None = None
    ) -> "Rankings":
        """Read bar notation: `|` is "then", `,` is a tie, and items not named tie for last.

        Args:
            rankings: A string for each row, which names no item twice.
            weights: How many ballots each row stands for, `[rows]`. By default 1.

        Examples:
            >>> import riffle_jax as rj
            >>> rj.Rankings.parse(["c|a"], ["a", "b", "c", "d"]).tiers.tolist()
            [[1, 2, 0, 2]]
        """
        if isinstance(rankings, str):
            raise ValueError(f"rankings must be a list of strings, such as [{rankings!r}]")
        names = checked_names(items)
        indices = {name: index for index, name in enumerate(names)}
        rows = [parse_bars(text, indices) for text in rankings]
        return cls(names, np.array(rows, np.int32).reshape(-1, len(names)), weights)

    @classmethod
    def from_orderings(
        cls,
        orderings: Any,
        items: Iterable[str] | None = None,
        weights: ArrayLike | None = None,
        *,
        unranked: str = "last",
    ) -> "Rankings":
        """Read rows that list items from best to worst.

        Args:
            orderings: Rows of names, or of indices into `items`. A nested list or set is a tie, and
                None or NaN is an empty place.
            items: The items' names. By default, those that the rows hold.
            weights: How many ballots each row stands for, `[rows]`. By default 1.
            unranked: Whether an omitted item is "last", or "unknown": not compared.

        Examples:
            >>> import riffle_jax as rj
            >>> rj.Rankings.from_orderings([["c", {"a", "b"}]], ["a", "b", "c", "d"]).tiers.tolist()
            [[1, 1, 0, 2]]
        """
        names, places = places_in_orderings(orderings, items)
        return cls(names, tiers_of(places, unranked), weights)

    @classmethod
    def from_ranks(
        cls,
        ranks: Any,
        items: Iterable[str] | None = None,
        weights: ArrayLike | None = None,
        *,
        unranked: str = "last",
        zero: str | None = None,
    ) -> "Rankings":
        """Read a column for each item, where smaller is better.

        Args:
            ranks: An array or a data frame, `[rows, items]`. NaN is an omission, and no rank may be
                negative.
            items: The columns' names. For a frame, which columns to read.
            weights: How many ballots each row stands for, `[rows]`. By default 1.
            unranked: Whether an omitted item is "last", or "unknown": not compared.
            zero: Whether 0 is the "first" rank or "unranked". By default the numbers decide, and
                where they cannot, it is the first, with a warning.

        Examples:
            >>> import riffle_jax as rj
            >>> rj.Rankings.from_ranks([[2, float("nan"), 1]], ["a", "b", "c"]).tiers.tolist()
            [[1, 2, 0]]
        """
        names, numbers = numbers_by_item(ranks, items, "ranks")
        if (numbers < 0).any():
            raise ValueError("ranks cannot be negative. Mark an item that has no rank with NaN")
        return cls(
            names, tiers_of(places_of(without_blank_zeros(numbers, zero)), unranked), weights
        )

    @classmethod
    def from_scores(
        cls,
        scores: Any,
        items: Iterable[str] | None = None,
        weights: ArrayLike | None = None,
        *,
        unranked: str = "last",
    ) -> "Rankings":
        """Read a column for each item, where larger is better.

        Args:
            scores: An array or a data frame, `[rows, items]`. NaN is an omission. Booleans, or 0
                and 1 alone, are approvals.
            items: The columns' names. For a frame, which columns to read.
            weights: How many ballots each row stands for, `[rows]`. By default 1.
            unranked: Whether an omitted item is "last", or "unknown": not compared.

        Examples:
            >>> import riffle_jax as rj
            >>> scores = [[4.5, float("nan"), 1]]
            >>> rj.Rankings.from_scores(scores, ["a", "b", "c"], unranked="unknown").tiers.tolist()
            [[0, -1, 1]]
        """
        names, numbers = numbers_by_item(scores, items, "scores")
        tiers, is_given = tiers_of(places_of(-numbers), unranked), ~np.isnan(numbers)
        if not np.isin(numbers[is_given], (0, 1)).all():
            return cls(names, tiers, weights)
        n_approved = n_approved_of(tiers, numbers == 1, is_given.any(1))
        return cls(names, tiers, weights, n_approved=n_approved)

    def keep(self, items: Iterable[str]) -> "Rankings":
        """The same rows over only the named items, in the order in which they are named.

        Examples:
            >>> import riffle_jax as rj
            >>> data = rj.Rankings.parse(["c|a"], ["a", "b", "c"])
            >>> data.keep(["c", "b"]).tiers.tolist()
            [[0, 1]]
        """
        columns = self._indices(items)
        if not columns:
            raise ValueError("no item would be left. Keep at least one")
        names = [self.items[column] for column in columns]
        tiers = without_gaps(self.tiers[:, columns])
        by_item = self.item_covariates.of_items(columns)
        n_approved = self.n_approved
        if n_approved is not None:
            is_approved = approved_items(self.tiers, n_approved)[:, columns]
            n_approved = n_approved_of(tiers, is_approved, n_approved != NO_ANSWER)
        changes: dict[str, Any] = {"item_covariates": by_item, "n_approved": n_approved}
        return replace(self, items=tuple(names), tiers=tiers, notes=(), **changes)

    def drop(self, items: Iterable[str]) -> "Rankings":
        """The same rows without the named items. At least one item must be left."""
        unwanted = set(self._indices(items))
        return self.keep(name for index, name in enumerate(self.items) if index not in unwanted)

    def select(self, rows: ArrayLike) -> "Rankings":
        """Some rows, with their weights, ids and covariates.

        Args:
            rows: A mask `[rows]`, or indices from 0.
        """
        chosen = _checked_rows(rows, len(self))
        return Rankings(
            self.items,
            self.tiers[chosen],
            self.weights[chosen],
            None if self.ids is None else self.ids[chosen],
            {name: values[chosen] for name, values in self.covariates.items()},
            item_covariates=self.item_covariates.of_rows(chosen),
            weighting=self.weighting,
            n_approved=None if self.n_approved is None else self.n_approved[chosen],
            _people=None if self._people is None else self._people[chosen],
        )

    def _indices(self, items: Iterable[str]) -> list[int]:
        indices = {name: index for index, name in enumerate(self.items)}
        return [index_of(name, indices) for name in ([items] if isinstance(items, str) else items)]

    def merged(self) -> "Rankings":
        """The same ballots with one row for each distinct observation of positive weight.

        A row is then no longer one person's, so ids and covariates are dropped. Weights add up. A
        survey's rows remember how many people they stand for, so a fit is as sure as before.

        Examples:
            >>> import riffle_jax as rj
            >>> rj.Rankings(["a", "b"], [[0, 1], [0, 5]]).merged().weights.tolist()
            [2.0]
        """
        has_weight = self.weights > 0
        tiers = without_gaps(self.tiers[has_weight])
        n_approved = None if self.n_approved is None else self.n_approved[has_weight]
        copies, inverse = distinct_rows(tiers if n_approved is None else np.c_[tiers, n_approved])
        weights = np.bincount(inverse, self.weights[has_weight])
        n_approved = None if n_approved is None else n_approved[copies]
        weighting, people = COUNTS, None
        if has_survey_weights(self) or self._people is not None:
            shares = self.weights[has_weight] / weights[inverse]
            weighting = self.weighting
            people = 1 / np.bincount(inverse, shares**2 / people_per_row(self)[has_weight])
        return Rankings(
            self.items,
            tiers[copies],
            weights,
            weighting=weighting,
            n_approved=n_approved,
            _people=people,
        )

    def __len__(self) -> int:
        return len(self.tiers)

    def __repr__(self) -> str:
        ballots = f"{self.weights.sum():,.10g}"
        return f"Rankings({len(self.items)} items, {ballots} ballots in {len(self):,} rows)"


def _checked_rows(rows: ArrayLike, n_rows: int) -> Int[np.ndarray, " chosen"]:
    chosen = np.asarray(rows)
    if chosen.dtype == bool and chosen.shape == (n_rows,):
        return np.flatnonzero(chosen)
    if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise ValueError(f"rows must be a list of indices, or a mask of {n_rows} booleans")
    if (strays := chosen[(chosen < -n_rows) | (chosen >= n_rows)]).size:
        raise ValueError(f"there is no row {strays[0]}: the {n_rows} rows are numbered from 0")
    return chosen.astype(np.intp)


def _checked_weights(weights: ArrayLike | None, n_rows: int) -> Float[np.ndarray, " rows"]:
    if weights is None:
        return np.ones(n_rows)
    try:
        counts = np.array(weights, np.float64)
    except (TypeError, ValueError):
        raise ValueError("weights must be numbers, one for each row") from None
    if counts.shape != (n_rows,):
        raise ValueError(f"weights have shape {counts.shape}, but there are {n_rows} rows")
    broken = np.flatnonzero(~np.isfinite(counts) | (counts < 0))
    if broken.size:
        row = broken[0]
        raise ValueError(f"weights must be finite and not negative; row {row} has {counts[row]}")
    return counts
