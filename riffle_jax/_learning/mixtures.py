"""Starting mixtures: rounds of new hierarchies and EM, for a batch of them at once."""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float
from scipy.special import softmax

from riffle_jax._base.ballots import reweighted
from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._base.rankings import Rankings
from riffle_jax._core.fitted import Fitted
from riffle_jax._core.layout import Layout
from riffle_jax._learning.e_step import scores
from riffle_jax._learning.em import Budget
from riffle_jax._learning.prior import Prior, Variances
from riffle_jax._learning.problem import Problem, prepare
from riffle_jax._learning.rounds import rounds_of, search_under
from riffle_jax._learning.runs import Run, optimise
from riffle_jax._learning.settings import Settings
from riffle_jax._learning.trees import Trees
from riffle_jax._search.centres import near_k_means, near_random_ballots
from riffle_jax._search.impute import completed
from riffle_jax._search.linkage import (
    NOISE,
    hierarchy_by_strength,
    hierarchy_in_order,
    linked_hierarchies,
)
from riffle_jax._search.plackett_luce import fit_mixture, log_odds_like

# A bloc differs from everyone mostly in whom it favours, and less in a lattice's shape.
_AROUND_THE_POOLED_FIT = Variances(copy=0.02, cell=0.15, block=0.4, begun=0.5, bias=1.0)
# Narrower, since that mean was fitted for the bloc itself.
_AROUND_PLACKETT_LUCE = Variances(copy=0.02, cell=0.05, block=0.05, begun=0.1, bias=0.1)
_POOLED_FIT = Budget(iterations=2, tolerance=1e-2)  # Rough, as it is only a prior's mean.
_LEAST_MEMBERSHIP = 0.02  # Of the ballots that a component's search reads.
_SHARE_IN_ORDER = 1 / 8  # Of an ensemble's trees. It costs little where no one follows the list.
LEAST_SMOOTHING = 1e-3  # While trees are chosen, ballots that are not seen must stay possible.


class Plan(NamedTuple):
    """How the components of a mixture get their ballots and their hierarchies."""

    first_memberships: Callable[[np.random.Generator, Rankings, int], np.ndarray]
    noise: float  # In the linkage. Fits that are averaged should differ, and blocs should not.
    rounds: int
    budget: Budget  # Of each round.
    # Large components get a search for their tree. Small ones would overfit that, and each ballot
    # has so much influence on them that its memberships must leave it out.
    has_large_components: bool


# The more fits are averaged, the less each needs to be refined.
TO_READ = Plan(near_k_means, 0.0, 3, Budget(15, 3e-4), has_large_components=True)
TO_AVERAGE = Plan(near_random_ballots, NOISE, 3, Budget(10, 1e-3), has_large_components=True)
# Leaving ballots out has no objective that could tell when momentum goes too far.
TO_PREDICT = Plan(near_random_ballots, NOISE, 2, Budget(30, 1e-2, 0.0), has_large_components=False)


def start_mixtures(
    rng: np.random.Generator,
    data: Rankings,
    count: int,
    members: int,
    plan: Plan,
    settings: Settings,
    pooled: Fitted | None = None,
) -> tuple[Run, ...]:
    """So many `members`, each a mixture of `count` components.

    Rows that hold -1 are completed by draws, which is far cheaper than their gradient: once from a
    `pooled` fit if there is one, and otherwise from each mixture itself in every round.
    """
    if settings.goes_by_strength(data):
        return _start_from_plackett_luce(rng, data, count, members, settings)
    ballots: list[Rankings] = []

    def propose(number: int, last: tuple[Run, ...]) -> tuple[list[Problem], tuple[Run, ...]]:
        runs: Sequence[Run | None] = last or [None] * members
        if not (pooled and last):
            ballots[:] = [completed(rng, data, run.fitted if run else pooled) for run in runs]
        return _next_round(rng, ballots, runs, count, plan, number, settings)

    *_, runs = islice(rounds_of(propose, plan.budget, settings), plan.rounds)
    return runs


def _next_round(
    rng: np.random.Generator,
    ballots: Sequence[Rankings],
    runs: Sequence[Run | None],
    count: int,
    plan: Plan,
    number: int,
    settings: Settings,
) -> tuple[list[Problem], tuple[Run, ...]]:
    """New hierarchies for each mixture's memberships of its ballots, and where EM begins."""
    settings.progress(f"{count} components, round {number + 1} of {plan.rounds}")
    layouts, problems, with_given = [], [], []
    for rows, run in zip(ballots, runs, strict=True):
        if run:
            given = softmax(scores_of(run, rows, settings.of_components)[1], axis=0)
        else:
            given = plan.first_memberships(rng, rows, count)
        hierarchies = _hierarchies(
            rng, rows, given, run.fitted if run else None, plan, number, settings
        )
        layouts.append(Layout.of(hierarchies, settings.of_components))
        problems.append(prepare(layouts[-1], settings.of_components, rows))
        with_given.append(problems[-1].with_memberships(given))

    def start(layout: Layout, prior: Prior) -> Run:
        leaves_out = not plan.has_large_components and isinstance(prior.smoothing, Variances)
        return Run.start(layout, prior).again(variances=0 * prior.mean if leaves_out else None)

    mesh = settings.mesh
    if settings.smoothing is None:
        pooled = [
            start(a, Prior(Variances(), b.trees.even))
            for a, b in zip(layouts, problems, strict=True)
        ]
        priors = [
            Prior(_AROUND_THE_POOLED_FIT, mean) for mean in pooled_means(problems, pooled, mesh)
        ]
    else:
        priors = [Prior(settings.smoothing or LEAST_SMOOTHING, p.trees.even) for p in problems]
    one_e_step = plan.budget._replace(iterations=0)
    return problems, optimise(with_given, [*map(start, layouts, priors)], one_e_step, mesh)


def scores_of(
    run: Run, data: Rankings, interleaving: str
) -> Float[np.ndarray, "2 components rows"]:
    """The joint log-probability of each component and row: as it is, and leaving the row out."""
    problem = prepare(run.layout, interleaving, data, keeps_rows=True)
    return scores(problem, run.state.parameters, len(data))


def pooled_means(
    problems: Sequence[Problem], starts: Sequence[Run], mesh: Mesh | None
) -> list[Float[np.ndarray, "components decisions"]]:
    """The fit of each component's tree to all ballots, on which its prior is centred."""
    everyone = [problem.with_memberships(np.ones((1, 1))) for problem in problems]
    return [run.fitted.log_odds for run in optimise(everyone, starts, _POOLED_FIT, mesh)]


def _start_from_plackett_luce(
    rng: np.random.Generator, data: Rankings, count: int, members: int, settings: Settings
) -> tuple[Run, ...]:
    """Each component is the closest riffle model to one of a mixture of Plackett-Luces."""
    settings.progress(f"{count} components, from Plackett-Luce")
    runs = []
    for _ in range(members):
        mixture = fit_mixture(rng, data, count)
        trees = [settings.hierarchy or hierarchy_by_strength(data.items, u) for u in mixture[0]]
        layout = Layout.of(trees, settings.of_components)
        even = Trees.of(layout, settings.of_components).even
        prior = Prior(_AROUND_PLACKETT_LUCE, log_odds_like(layout, even, mixture.utilities))
        run = Run.start(layout, prior).again(log_weights=mixture.log_weights)
        runs.append(Run(layout, prior, run.state._replace(converged=np.True_), (mixture.score,)))
    return tuple(runs)


def _hierarchies(
    rng: np.random.Generator,
    data: Rankings,
    given: Float[np.ndarray, "components rows"],
    fitted: Fitted | None,
    plan: Plan,
    number: int,
    settings: Settings,
) -> list[Hierarchy]:
    if settings.hierarchy:
        return [settings.hierarchy] * len(given)
    is_asked = settings.search != "auto" and number == plan.rounds - 1
    if not (is_asked or plan.has_large_components):
        # The same components in each round, so that they can gather the ballots that suit them.
        in_order = int(_SHARE_IN_ORDER * len(given) + 0.5) * (data.tiers.max() > 1)
        linked = linked_hierarchies(rng, data, given[in_order:], plan.noise)
        return [hierarchy_in_order(data.items)] * in_order + linked
    if not fitted:
        return linked_hierarchies(rng, data, given, plan.noise)
    hierarchies = []
    for index, weights in enumerate(data.weights * given * (given > _LEAST_MEMBERSHIP)):
        hierarchy = fitted.layout.hierarchies[index]
        if weights.any():
            ballots, tree = reweighted(data, weights), fitted.component(index)
            search = "exact" if is_asked and settings.search == "exact" else "refine"
            hierarchy = search_under(rng, ballots, tree, search)[0]
        hierarchies.append(hierarchy)
    return hierarchies
