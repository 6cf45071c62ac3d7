"""How far a fitted model would move with another sample of ballots."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float
from scipy.special import ndtri, stdtrit

from riffle_jax._base.arguments import check_count, checked_number
from riffle_jax._base.ballots import prepared
from riffle_jax._base.draws import decided, decided_rows
from riffle_jax._base.hierarchy import Hierarchy, nodes_of
from riffle_jax._base.names import check_same_items
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.weighting import Units
from riffle_jax._core.padding import stacked_pytrees
from riffle_jax._heads.predictor import Predictor
from riffle_jax._learning.structure import can_show_structure
from riffle_jax._models.distribution import (
    Distribution,
    check_model,
    dependence_of,
    layout_of,
    pack,
    ties_of,
)
from riffle_jax._models.marginals import marginals
from riffle_jax._models.mixture import RiffleMixture
from riffle_jax._models.riffle import RiffleModel
from riffle_jax._models.sharding import local_mesh
from riffle_jax._search.impute import DRAWS, impute
from riffle_jax._search.linkage import hierarchy_by_strength
from riffle_jax._search.methods import find_hierarchy
from riffle_jax._statistics.leaderboard import Standing, interval_of, leaderboard
from riffle_jax._statistics.refits import Refits

_TIERS_AT_ONCE = 2**23  # Each replicate holds its own copy of the ballots, and of the model.
_REPLICATES_PER_SEARCH = 10  # The searches measure only one number, and each costs several refits.
_FEWEST_SEARCHES, _MOST_SEARCHES = 3, 10
_LEAST_CLUSTERS = 10


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Refits of a model to reweighted ballots, and intervals from them.

    Attributes:
        models: The replicates, as a batch. The spread of any answer over them is its uncertainty.
        rank_marginals: The lower and the upper end of each interval.
        pairwise_marginals: The same for the chance that one item precedes another.
        leaderboard: The items in order of expected rank, with intervals on that and on the place.
        level: The share that each interval is to hold.
    """

    models: RiffleModel | RiffleMixture
    rank_marginals: Float[np.ndarray, "2 items items"]
    pairwise_marginals: Float[np.ndarray, "2 items items"]
    leaderboard: list[Standing]
    level: float
    _search: Callable[..., dict[frozenset[str], float]] = field(repr=False)

    @cached_property
    def support(self) -> dict[frozenset[str], float]:
        """For each subtree below the root, the share of new searches that find its items.

        Those take longer than the refits, and run when this is first read.
        """
        return self._search(None)


def bootstrap(
    model: Distribution,
    data: Rankings,
    replicates: int = 100,
    seed: int = 0,
    *,
    clusters: Any = None,
    level: float = 0.95,
    mesh: Mesh | None = None,
    progress: Callable[[str], None] | None = None,
) -> Bootstrap:
    """Reweight the ballots at random (Rubin's Bayesian bootstrap), and fit them again each time.

    Each replicate refits the model's own hierarchies, and its covariates if `data` has them, with
    the prior and the `ties` that `fit` recorded. Intervals allow for that prior's pull, and for
    how far new searches would move a single tree. They do not show how well it suits the data.

    Args:
        model: A model or a mixture.
        data: The ballots that it was fitted to.
        replicates: How many refits.
        seed: The same seed gives the same result.
        clusters: A label for each row, such as its household. Rows with one label are reweighted
            together. By default, the ids.
        level: The share that each interval is to hold.
        mesh: Devices to spread the refits over.
        progress: Called with a few words at each stage.

    Returns:
        The replicates as a batch, in `.models`. The lower and upper ends in `.rank_marginals` and
        `.pairwise_marginals`, each `[2, items, items]`. `.leaderboard` has a record for each item,
        best first: `item`, `place`, `place_interval`, `expected_rank` and `expected_rank_interval`.
        `.support` gives each subtree's names the share of new searches that find it, and is empty
        for a mixture.

    Raises:
        ValueError: The data has other items, `replicates` is under 2, `level` is not between 0
            and 1, a row has no cluster, there are under 10 clusters, or the model is an ensemble
            with covariates.

    Examples:
        >>> import riffle_jax as rj
        >>> data = rj.Rankings.parse(["a|b", "a|c", "b"], ["a", "b", "c"], weights=[70, 20, 10])
        >>> low, high = rj.bootstrap(rj.fit(data).model, data, 20).rank_marginals[:, 0, 0]
        >>> bool(0.7 < low < high < 1)
        True
    """
    check_model(model)
    check_count("replicates", replicates, least=2)
    check_count("seed", seed, least=0)
    if not 0 < checked_number("level", level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}")
    prepared(data)
    check_same_items(model.items, data.items, "the model", "the data")
    if isinstance(dependence_of(model), Predictor) and isinstance(model, RiffleMixture):
        raise ValueError(NO_NETWORKS)
    data, rng = data.keep(model.items), np.random.default_rng(seed)
    units = Units.of(data, clusters)
    variance = _for_few_clusters(units, level)
    units = units._replace(of_row=units.of_row[decided_rows(data, ties_of(model))])
    data, report = decided(data, ties_of(model)), progress or (lambda _: None)
    at_once = max(1, _TIERS_AT_ONCE // (data.tiers.size + int(layout_of(model).offsets[-1])))
    with jax.set_mesh(None):
        refits = Refits(rng, model, data, None if mesh is None else local_mesh(mesh))
        report("bootstrap, trying other trees")
        searches = np.clip(replicates // _REPLICATES_PER_SEARCH, _FEWEST_SEARCHES, _MOST_SEARCHES)
        variance *= refits.variance_for_tree([units.multipliers(rng) for _ in range(searches)])
        fitted: list[Distribution] = []
        for first in range(0, replicates, at_once):
            last = min(first + at_once, replicates)
            report(f"bootstrap, fitting {first + 1} to {last} of {replicates}")
            fitted += refits.models([units.multipliers(rng, variance) for _ in range(first, last)])
        each = np.array([marginals(pack(replicate)) for replicate in fitted])
        models = jax.device_put(stacked_pytrees(fitted))
    ends, places = interval_of(each, level), np.arange(1, len(model.items) + 1)
    ranks = np.asarray(model.rank_marginals(), float) @ places
    standings = leaderboard(model.items, ranks, each[:, 0] @ places, level)
    tree = model.hierarchy if isinstance(model, RiffleModel) else None
    search = partial(_support, tree, refits, units, replicates, seed)
    return Bootstrap(models, ends[:, 0], ends[:, 1], standings, float(level), search)


def _for_few_clusters(units: Units, level: float) -> float:
    """The variance of the weights at which an interval on a mean is as wide as Student's.

    Among G clusters, weights of variance v give a mean (G - 1) / (G / v + 1) times the usual
    estimate of its variance. But no replicate can lie beyond the clusters themselves.
    """
    count = units.counts.sum()
    if not units.are_shared:
        return 1.0
    if count < _LEAST_CLUSTERS:
        raise ValueError(
            f"the rows come from {count:g} {'cluster' if count == 1 else 'people or clusters'}, "
            f"and intervals need at least {_LEAST_CLUSTERS}. To speak only of these, and not of "
            "others like them, make each row its own cluster"
        )
    tail = min((1 + level) / 2, 0.995)  # Beyond that, ten clusters could not reach the width.
    return count / ((count - 1) * (ndtri(tail) / stdtrit(count - 1, tail)) ** 2 - 1)


NO_NETWORKS = (
    "an ensemble with covariates is made to predict, and its networks are not refitted. For "
    "intervals, fit one tree or some blocs"
)


def support_of(spread: Bootstrap, progress: Callable[[str], None]) -> dict[frozenset[str], float]:
    return spread._search(progress)


def _support(
    tree: Hierarchy | None,
    refits: Refits,
    units: Units,
    replicates: int,
    seed: int,
    progress: Callable[[str], None] | None,
) -> dict[frozenset[str], float]:
    if not tree:
        return {}
    rng, subtrees = np.random.default_rng([seed, 1]), Counter[tuple[int, ...]]()
    is_searched = can_show_structure(refits.ballots(np.ones(len(units.of_row))))
    is_searched |= any(utilities is None for utilities in refits.utilities)
    for number in range(replicates):
        if progress:
            progress(f"bootstrap, search {number + 1} of {replicates}")
        if is_searched:
            data = refits.ballots(units.multipliers(rng))
            # Ties are broken at random, as the model's own posteriors would vouch for its tree.
            hierarchy = find_hierarchy(rng, impute(rng, data, None, DRAWS), "auto", effort=1 / 4)
        else:
            hierarchy = hierarchy_by_strength(tree.items, refits.utilities[-1 - number])
        subtrees.update(node.members for node in nodes_of(hierarchy))
    return {
        frozenset(tree.items[item] for item in node.members): subtrees[node.members] / replicates
        for node in nodes_of(tree)[:-1]
    }
