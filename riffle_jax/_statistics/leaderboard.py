"""Items in order of expected rank, with how far that order would move in another sample."""

from typing import NamedTuple

import numpy as np

from riffle_jax._models.distribution import Distribution
from riffle_jax._statistics.bootstrap import Bootstrap, interval_of, replicate_ranks

DIFFERENCE = (
    "A place is where the item stands in this list, which another sample of ballots could change. "
    "The chance of each rank (rank_marginals) is where one ballot puts it, and stays spread out "
    "however many ballots there are."
)


class Standing(NamedTuple):
    item: str
    place: int
    place_interval: tuple[int, int]
    expected_rank: float  # From 1.
    expected_rank_interval: tuple[float, float]


def leaderboard(model: Distribution, spread: Bootstrap) -> list[Standing]:
    """With 95% intervals."""
    own = np.asarray(model.rank_marginals(), float) @ np.arange(1, len(model.items) + 1)
    order, ranks = np.argsort(own, kind="stable"), replicate_ranks(spread)
    # Tied items share their mean place. Importing SciPy's `rankdata` would take half a second.
    places = [(np.sign(row[:, None] - row).sum(1) + len(row) + 1) / 2 for row in ranks]
    ends, (best, worst) = interval_of(ranks, 0.95), interval_of(np.array(places), 0.95)
    return [
        Standing(
            model.items[item],
            place,
            (min(place, int(best[item])), max(place, int(np.ceil(worst[item])))),
            float(own[item]),
            (float(ends[0, item]), float(ends[1, item])),
        )
        for place, item in enumerate(order.tolist(), 1)
    ]
