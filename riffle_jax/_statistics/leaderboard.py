"""Items in order of expected rank, with how far that order would move in another sample."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

DIFFERENCE = (
    "A place is where the item stands in this list, which another sample of ballots could change. "
    "The chance of each rank is where one ballot puts it, and stays spread out however many "
    "ballots there are."
)


class Standing(NamedTuple):
    """An item's line of a leaderboard. Places and ranks are from 1."""

    item: str
    place: int
    place_interval: tuple[int, int]
    expected_rank: float
    expected_rank_interval: tuple[float, float]


def leaderboard(
    items: Sequence[str],
    ranks: Float[np.ndarray, " items"],
    replicates: Float[np.ndarray, "replicates items"],
    level: float,
) -> list[Standing]:
    """From the expected ranks under a model, and under each of its refits."""
    # Tied items share their mean place. Importing SciPy's `rankdata` would take half a second.
    places = [(np.sign(row[:, None] - row).sum(1) + len(row) + 1) / 2 for row in replicates]
    ends, (best, worst) = interval_of(replicates, level), interval_of(np.array(places), level)
    return [
        Standing(
            items[item],
            place,
            (min(place, int(best[item])), max(place, int(np.ceil(worst[item])))),
            float(ranks[item]),
            (float(ends[0, item]), float(ends[1, item])),
        )
        for place, item in enumerate(np.argsort(ranks, kind="stable").tolist(), 1)
    ]


def interval_of(
    values: Float[np.ndarray, "replicates *shape"], level: float
) -> Float[np.ndarray, "2 *shape"]:
    # With NumPy's default method, 100 replicates would give an interval of 93% for one of 95%.
    return np.quantile(values, [(1 - level) / 2, (1 + level) / 2], 0, method="weibull")
