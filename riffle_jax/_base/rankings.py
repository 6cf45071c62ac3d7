"""A weighted collection of partial rankings of named items."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from riffle_jax._base.bars import parse_bars
from riffle_jax._base.names import checked_names
from riffle_jax._base.tiers import checked_tiers, distinct_rows, without_gaps


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Rankings:
    """Partial rankings, a row for each observation.

    Attributes:
        items: The items' names.
        tiers: Smaller is better, equal is tied, and -1 is "not compared".
        weights: How many ballots each row stands for. They may be fractional.

    >>> Rankings.parse(["c|a"], ["a", "b", "c", "d"]).tiers.tolist()
    [[1, 2, 0, 2]]
    """

    items: tuple[str, ...]
    tiers: Int[np.ndarray, "rows items"]
    weights: Float[np.ndarray, " rows"]

    def __init__(
        self, items: Iterable[str], tiers: ArrayLike, weights: ArrayLike | None = None
    ) -> None:
        names = checked_names(items)
        rows = np.array(checked_tiers(tiers, len(names)))
        if rows.ndim != 2:
            raise ValueError(f"tiers must have shape [rows, {len(names)}], not {rows.shape}")
        counts = _checked_weights(weights, len(rows))
        rows.flags.writeable = counts.flags.writeable = False
        object.__setattr__(self, "items", names)
        object.__setattr__(self, "tiers", rows)
        object.__setattr__(self, "weights", counts)

    @classmethod
    def parse(
        cls, rankings: Iterable[str], items: Iterable[str], weights: ArrayLike | None = None
    ) -> "Rankings":
        """Read bar notation: `|` is "then", `,` is a tie, and items not named tie for last."""
        if isinstance(rankings, str):
            raise ValueError(f"rankings must be a list of strings, such as [{rankings!r}]")
        names = checked_names(items)
        indices = {name: index for index, name in enumerate(names)}
        rows = [parse_bars(text, indices) for text in rankings]
        return cls(names, np.array(rows, np.int32).reshape(-1, len(names)), weights)

    def merged(self) -> "Rankings":
        """The same ballots with one row for each distinct observation of positive weight."""
        counted = self.weights > 0
        tiers = without_gaps(self.tiers[counted])
        copies, inverse = distinct_rows(tiers)
        return Rankings(self.items, tiers[copies], np.bincount(inverse, self.weights[counted]))

    def __len__(self) -> int:
        return len(self.tiers)

    def __repr__(self) -> str:
        ballots = f"{self.weights.sum():,.10g}"
        return f"Rankings({len(self.items)} items, {ballots} ballots in {len(self):,} rows)"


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
