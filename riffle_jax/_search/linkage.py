"""Hierarchies with no search: items that are ranked near each other are joined first."""

import numpy as np
from jaxtyping import Float, Int, Shaped
from scipy.spatial.distance import pdist

from riffle_jax._base.hierarchy import Hierarchy, Node, hierarchy_of, nodes_of
from riffle_jax._base.rankings import Rankings
from riffle_jax._search import trees

NOISE = 0.15  # Enough to make the trees of the same ballots differ.
_POOLED_SHARE = 1e-3  # Of every ballot, in every component. It serves those that have no ballots.
_LEAST_VARIANCE = 0.005  # So that an item which is always last correlates with none.


def linked_hierarchies(
    rng: np.random.Generator,
    data: Rankings,
    memberships: Float[np.ndarray, "components rows"],
    noise: float = NOISE,
) -> list[Hierarchy]:
    """For each component, join the items that its ballots rank close by, and raise together.

    Distance in rank alone would join items for being equally popular, which a split's bias can
    say from anywhere in the tree. So it is multiplied by one less their correlation, and
    then by log-normal noise.
    """
    n_items, weights = len(data.items), (memberships + _POOLED_SHARE) * data.weights
    weights /= weights.sum(1, keepdims=True)
    ranks = tier_means(data.tiers, np.arange(n_items))
    # The log of the time at which each place is filled in a fair race. Early places differ most.
    times = np.log(tier_means(data.tiers, np.cumsum(1 / np.arange(n_items, 0, -1))))
    means = weights @ times
    spreads = np.sqrt(weights @ times**2 - means**2 + _LEAST_VARIANCE)
    distances = [np.zeros((len(weights), 0))]
    for item in range(n_items - 1):
        this, later = np.s_[:, item, None], np.s_[:, item + 1 :]
        gaps = np.abs(ranks[later] - ranks[this])
        # Two items in one tier of m are (m + 1) / 3 apart on average.
        within = ((ranks == ranks[this]).sum(1, keepdims=True) + 1) / 3
        covariances = weights @ (times[later] * times[this]) - means[later] * means[this]
        unlike = 1 - covariances / (spreads[later] * spreads[this])
        distances.append(unlike * (weights @ np.where(gaps == 0, within, gaps)))
    noisy = (row * rng.lognormal(0, noise, len(row)) for row in np.hstack(distances))
    return [_linked(data.items, row, "weighted") for row in noisy]


def hierarchy_in_order(items: tuple[str, ...]) -> Hierarchy:
    """A chain, in which each item is inserted among those listed before it.

    It can say "and the rest as listed", as do voters who run down the paper, and files whose ties
    were broken by number.
    """
    return hierarchy_of(items, (Node.split(range(new), [new]) for new in range(1, len(items))))


def hierarchy_by_strength(
    items: tuple[str, ...], utilities: Float[np.ndarray, " items"]
) -> Hierarchy:
    """Ward's linkage. A lattice is Plackett-Luce when each of its sides has one strength.

    A pair is a leaf, as in a searched tree, so that the two trees share compiled code.
    """
    linked = nodes_of(_linked(items, pdist(utilities[:, None]), "ward"))
    return hierarchy_of(items, (Node(node.members) if node.size == 2 else node for node in linked))


def _linked(
    items: tuple[str, ...], distances: Float[np.ndarray, " pairs"], method: str
) -> Hierarchy:
    splits = trees.clustered(distances, method).values()
    return hierarchy_of(items, (Node.split(*map(trees.members, sides)) for sides in splits))


def tier_means(
    tiers: Int[np.ndarray, "rows items"], by_place: Shaped[np.ndarray, " items"]
) -> Float[np.ndarray, "rows items"]:
    """For each item of rows without gaps, the mean over the places that its tier holds."""
    flat = tiers + tiers.shape[1] * np.arange(len(tiers))[:, None]
    sizes = np.bincount(flat.ravel(), minlength=tiers.size).reshape(tiers.shape)
    ends, sums = sizes.cumsum(1), np.r_[0, by_place.cumsum()]
    return ((sums[ends] - sums[ends - sizes]) / sizes.clip(1)).take(flat)
