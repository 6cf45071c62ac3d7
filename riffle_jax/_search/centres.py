"""First memberships for a mixture, by how near each ballot's ranks are to some centres."""

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from riffle_jax._base.rankings import Rankings
from riffle_jax._search.linkage import tier_means

_SHARPNESS = 3.5  # The standard deviation of the memberships' logits.
_K_MEANS_RUNS, _K_MEANS_ITERATIONS = 20, 30  # With these, seeds find nearly the same blocs.


def near_random_ballots(
    rng: np.random.Generator, data: Rankings, count: int
) -> Float[np.ndarray, "components rows"]:
    """For fits that are to differ. A ballot that says more is far likelier to be a centre."""
    ranks = tier_means(data.tiers, np.arange(len(data.items)))
    odds = data.weights * (ranks.var(1) + 1e-3) ** 3
    return _memberships(_nearness(_drawn(rng, ranks, odds, count), ranks))


def near_k_means(
    rng: np.random.Generator, data: Rankings, count: int
) -> Float[np.ndarray, "components rows"]:
    """For fits that are to agree: the best of many runs of Lloyd's algorithm."""
    ranks = tier_means(data.tiers, np.arange(len(data.items)))

    def run() -> Float[np.ndarray, "components rows"]:
        centres = _drawn(rng, ranks, data.weights, count)
        for _ in range(_K_MEANS_ITERATIONS):
            nearest = _nearness(centres, ranks).argmax(0)
            members = (nearest == np.arange(count)[:, None]) * data.weights
            sizes, before = members.sum(1, keepdims=True), centres
            centres = np.divide(members @ ranks, sizes, out=centres.copy(), where=sizes > 0)
            if (centres == before).all():
                break
        return _nearness(centres, ranks)

    runs = (run() for _ in range(_K_MEANS_RUNS))
    return _memberships(max(runs, key=lambda nearness: nearness.max(0) @ data.weights))


def _drawn(
    rng: np.random.Generator,
    ranks: Float[np.ndarray, "rows items"],
    odds: Float[np.ndarray, " rows"],
    count: int,
) -> Float[np.ndarray, "components items"]:
    return ranks[rng.choice(len(ranks), count, replace=len(ranks) < count, p=odds / odds.sum())]


def _nearness(
    centres: Float[np.ndarray, "components items"], ranks: Float[np.ndarray, "rows items"]
) -> Float[np.ndarray, "components rows"]:
    """Minus the squared distance, up to a constant for each row."""
    return 2 * centres @ ranks.T - (centres**2).sum(1, keepdims=True)


def _memberships(
    nearness: Float[np.ndarray, "components rows"],
) -> Float[np.ndarray, "components rows"]:
    logits = nearness - nearness.mean(0)
    return softmax(_SHARPNESS * logits / max(logits.std(), 1e-9), axis=0)
