"""How far a fitted hierarchy and its marginals would move with another sample of ballots."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from riffle_jax._base.counts import check_count
from riffle_jax._base.hierarchy import nodes_of
from riffle_jax._base.names import check_same_items
from riffle_jax._base.rankings import Rankings
from riffle_jax._learning import em
from riffle_jax._learning.ballots import prepared, reweighted
from riffle_jax._learning.em import Budget
from riffle_jax._learning.implied import implied_smoothing, parameters_of
from riffle_jax._learning.impute import DRAWS, impute
from riffle_jax._learning.m_step import Prior, draw_effects
from riffle_jax._learning.mixtures import completed, pooled_log_odds
from riffle_jax._learning.problem import Problem, pose
from riffle_jax._learning.search.methods import find_hierarchy
from riffle_jax._learning.settings import checked_number
from riffle_jax._learning.solve import Run, prior_mean, solve, using
from riffle_jax._learning.trees import Fitted, model_of
from riffle_jax._models.distribution import Distribution, check_model, layout_of, pack
from riffle_jax._models.marginals import marginals
from riffle_jax._models.riffle import RiffleModel

_REFIT = Budget(iterations=50, tolerance=5e-5)  # Replicates begin at the fitted model.
_TIERS_AT_ONCE = 2**23  # Each replicate holds its own copy of the ballots, and of the model.


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """What `bootstrap` found.

    Attributes:
        support: For each subtree below the root, the share of the searches that found its items.
        rank_marginals: The lower and the upper end of each interval.
        pairwise_marginals: The same for the chance that one item precedes another.
    """

    support: dict[frozenset[str], float]
    rank_marginals: Float[np.ndarray, "2 items items"]
    pairwise_marginals: Float[np.ndarray, "2 items items"]


def bootstrap(
    model: Distribution,
    data: Rankings,
    replicates: int = 100,
    seed: int = 0,
    *,
    level: float = 0.95,
    mesh: Mesh | None = None,
    progress: Callable[[str], None] | None = None,
) -> Bootstrap:
    """Reweight the ballots at random (Rubin's Bayesian bootstrap), and fit them again each time.

    Intervals come from refitting the model's own hierarchies with the smoothing that it was fitted
    with, which is read back from the model and `data`. They do not show how well those hierarchies
    suit the data.

    Args:
        model: A model or a mixture.
        data: The ballots that it was fitted to.
        replicates: How many refits.
        seed: The same seed gives the same result.
        level: The share that each interval is to hold.
        mesh: Devices to spread the refits over.
        progress: Called with a few words at each stage.

    Returns:
        The lower and upper ends in `.rank_marginals` and `.pairwise_marginals`, each `[2, items,
        items]`. `.support` gives each subtree's names the share of new searches that found it, and
        is empty for a mixture.

    Raises:
        ValueError: The data has other items, `replicates` is under 2, or `level` is not between 0
            and 1.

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
    data = prepared(data)
    check_same_items(model.items, data.items, "the model", "the data")
    data, layout, rng = data.keep(model.items), layout_of(model), np.random.default_rng(seed)
    if progress:
        progress("finding the model's smoothing")
    with using(mesh):
        refits = _Refits(rng, jax.device_get(model), data)
    found, subtrees = [], Counter[tuple[int, ...]]()
    at_once = max(1, _TIERS_AT_ONCE // (data.tiers.size + int(layout.offsets[-1])))
    for first in range(0, replicates, at_once):
        batch = rng.gamma(data.weights, size=(min(at_once, replicates - first), len(data)))
        if progress:
            progress(f"bootstrap, fitting {first + 1} to {first + len(batch)} of {replicates}")
        with using(mesh):
            found += [marginals(pack(model_of(fitted))) for fitted in refits.fitted_to(batch)]
        for number, weights in enumerate(batch if isinstance(model, RiffleModel) else (), first):
            if progress:
                progress(f"bootstrap, search {number + 1} of {replicates}")
            # Ties are broken at random, as the model's own posteriors would vouch for its tree.
            ballots = impute(rng, reweighted(data, weights), None, DRAWS)
            nodes = nodes_of(find_hierarchy(rng, ballots, "auto", effort=1 / 16))
            subtrees.update(node.members for node in nodes)
    own = nodes_of(model.hierarchy)[:-1] if isinstance(model, RiffleModel) else ()
    support = {
        frozenset(model.items[item] for item in node.members): subtrees[node.members] / replicates
        for node in own
    }
    # With NumPy's default method, 100 replicates would give an interval of 93% for one of 95%.
    ends: np.ndarray = np.quantile(
        np.array(found), [(1 - level) / 2, (1 + level) / 2], 0, method="weibull"
    )
    return Bootstrap(support, ends[:, 0], ends[:, 1])


class _Refits:
    """The estimator that gave a model, but for its search."""

    def __init__(self, rng: np.random.Generator, model: Distribution, data: Rankings) -> None:
        self._rng, self._layout, self._data = rng, layout_of(model), data
        self._with_tables = any(factor.kind == "table" for factor in self._layout.factors)
        (problem,) = self._problems(data.weights[None])
        trees = problem.inputs.trees
        self._parameters = parameters_of(model, trees.uniform.shape[1])
        self._statistics = problem.statistics(self._parameters)
        (mean,) = self._means([problem], data.weights[None])
        self._smoothing = implied_smoothing(trees, mean, self._parameters, self._statistics)

    def fitted_to(self, batch: Float[np.ndarray, "replicates rows"]) -> list[Fitted]:
        problems, starts = self._problems(batch), []
        for problem, mean in zip(problems, self._means(problems, batch), strict=True):
            # Weights show the noise in the ballots. What the prior decided is uncertain too.
            noise = draw_effects(self._rng, problem.inputs.trees, self._smoothing)
            prior = Prior(self._smoothing, mean + noise)
            state = em.init(prior)._replace(
                parameters=self._parameters, statistics=self._statistics
            )
            starts.append(Run(prior, state))
        return [
            Fitted(self._layout, run.state.parameters) for run in solve(problems, starts, _REFIT)
        ]

    def _problems(self, batch: Float[np.ndarray, "replicates rows"]) -> list[Problem]:
        return [pose(self._layout, self._data.tiers, own, self._with_tables) for own in batch]

    def _means(
        self, problems: list[Problem], batch: Float[np.ndarray, "replicates rows"]
    ) -> list[Float[np.ndarray, "components decisions"]]:
        """Of the prior. They depend on the ballots for subsets, and for a mixture."""
        if len(self._layout.trees) == 1:
            return [*map(prior_mean, problems)]
        fitted, pooled = Fitted(self._layout, self._parameters), []
        for weights in batch:
            rows = completed(self._rng, reweighted(self._data, weights), fitted)
            pooled.append(pose(self._layout, rows.tiers, rows.weights, self._with_tables))
        return pooled_log_odds(pooled)
