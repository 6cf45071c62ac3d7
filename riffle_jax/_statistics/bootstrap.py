"""How far a fitted hierarchy and its marginals would move with another sample of ballots."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from riffle_jax._base.ballots import is_mostly_missing, prepared, reweighted
from riffle_jax._base.counts import check_count
from riffle_jax._base.hierarchy import nodes_of
from riffle_jax._base.names import check_same_items
from riffle_jax._base.rankings import Rankings
from riffle_jax._decisions.fitted import Fitted
from riffle_jax._learning.em import Budget
from riffle_jax._learning.evidence import most_evident
from riffle_jax._learning.mixtures import pooled_means
from riffle_jax._learning.prior import Prior, Smoothing, Variances, draw_effects
from riffle_jax._learning.problem import Problem, prepare
from riffle_jax._learning.runs import Run, optimise
from riffle_jax._learning.settings import checked_number
from riffle_jax._learning.structure import prior_mean, prior_utilities
from riffle_jax._learning.trees import Trees, fitted_of, model_of
from riffle_jax._models.distribution import Distribution, check_model, layout_of, pack, smoothing_of
from riffle_jax._models.marginals import marginals
from riffle_jax._models.riffle import RiffleModel
from riffle_jax._models.sharding import local_mesh
from riffle_jax._search.impute import DRAWS, completed, impute
from riffle_jax._search.methods import find_hierarchy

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

    Intervals come from refitting the model's own hierarchies with the prior that `fit` recorded in
    it. A model with no such record gets the prior that `data` favours. Intervals do not show how
    well the hierarchies suit the data.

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
    with jax.set_mesh(None):
        refits = _Refits(rng, model, data, None if mesh is None else local_mesh(mesh))
    found, subtrees = [], Counter[tuple[int, ...]]()
    at_once = max(1, _TIERS_AT_ONCE // (data.tiers.size + int(layout.offsets[-1])))
    for first in range(0, replicates, at_once):
        batch = rng.gamma(data.weights, size=(min(at_once, replicates - first), len(data)))
        if progress:
            progress(f"bootstrap, fitting {first + 1} to {first + len(batch)} of {replicates}")
        with jax.set_mesh(None):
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

    def __init__(
        self, rng: np.random.Generator, model: Distribution, data: Rankings, mesh: Mesh | None
    ) -> None:
        self._rng, self._data, self._mesh, layout = rng, data, mesh, layout_of(model)
        self._interleaving = "auto" if any(f.kind == "table" for f in layout.factors) else "lattice"
        self._trees = Trees.of(layout, self._interleaving)
        self._fitted = fitted_of(jax.device_get(model), self._trees.even.shape[1])
        self._smoothing: Smoothing = Variances()
        if recorded := smoothing_of(model):
            self._smoothing = Variances(*recorded) if recorded[1:] else recorded[0]
        else:
            (run,) = self._runs(data.weights[None], is_drawn=False)
            self._smoothing = most_evident(self._trees, run, was_searched=False)

    def fitted_to(self, batch: Float[np.ndarray, "replicates rows"]) -> list[Fitted]:
        return [run.fitted for run in self._runs(batch, is_drawn=True)]

    def _runs(self, batch: Float[np.ndarray, "replicates rows"], is_drawn: bool) -> tuple[Run, ...]:
        replicates = [Rankings(self._data.items, self._data.tiers, own) for own in batch]
        layout, log_odds, log_weights = self._fitted
        starts = []
        for mean in self._means(replicates):
            # Weights show the noise in the ballots. What the prior decided is uncertain too.
            noise = is_drawn * draw_effects(self._rng, self._trees, self._smoothing)
            start = Run.start(layout, Prior(self._smoothing, mean + noise))
            starts.append(start.again(log_odds=log_odds, log_weights=log_weights))
        return optimise([*map(self._problem, replicates)], starts, _REFIT, self._mesh)

    def _means(self, replicates: list[Rankings]) -> list[Float[np.ndarray, "components decisions"]]:
        """Of the prior. They depend on the ballots for subsets, and for a mixture."""
        layout = self._fitted.layout
        if len(layout.trees) == 1 or is_mostly_missing(self._data):
            return [prior_mean(layout, self._trees, prior_utilities(own)) for own in replicates]
        problems = [self._problem(completed(self._rng, own, self._fitted)) for own in replicates]
        start = Run.start(layout, Prior(Variances(), self._trees.even))
        return pooled_means(problems, [start] * len(problems), self._mesh)

    def _problem(self, data: Rankings) -> Problem:
        return prepare(self._fitted.layout, self._interleaving, data)
