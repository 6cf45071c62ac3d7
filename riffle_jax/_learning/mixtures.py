"""Starting mixtures: rounds of new hierarchies and EM, for a batch of them at once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from riffle_jax._base.hierarchy import Hierarchy, nodes_of
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import is_inexact
from riffle_jax._factors.layout import Layout
from riffle_jax._learning import em
from riffle_jax._learning.ballots import (
    folds_of,
    joined,
    one_row_each,
    reweighted,
    select,
    share_of_pairs,
)
from riffle_jax._learning.centres import near_k_means, near_random_ballots
from riffle_jax._learning.em import Budget
from riffle_jax._learning.impute import MOST_BALLOTS_APART, draw, impute, uniform_draws
from riffle_jax._learning.m_step import Prior, Variances
from riffle_jax._learning.plackett_luce import fit_mixture
from riffle_jax._learning.problem import Problem, memberships, pose
from riffle_jax._learning.search.linkage import (
    NOISE,
    hierarchy_by_strength,
    hierarchy_in_order,
    linked_hierarchies,
)
from riffle_jax._learning.search.methods import find_hierarchy
from riffle_jax._learning.settings import Settings
from riffle_jax._learning.solve import Run, prior_mean, solve
from riffle_jax._learning.trees import Fitted, Parameters

# A bloc differs from everyone mostly in whom it favours, and less in a lattice's shape.
_AROUND_THE_POOLED_FIT = Variances(copy=0.02, cell=0.15, block=0.4, begun=0.5, bias=1.0)
# Narrower, as the mean is the bloc's own.
_AROUND_PLACKETT_LUCE = Variances(copy=0.02, cell=0.05, block=0.05, begun=0.1, bias=0.1)
_SPREADS = (0.2, 0.6, 2.0)  # Variances of utilities between blocs, from slight to polarised.
_LEAST_SHARE_OF_PAIRS = 0.1  # As in rankings of 3 items out of 8.
_POOLED_FIT = Budget(iterations=5, tolerance=1e-2)  # Rough, as it is only a prior's mean.
MEMBER_TOLERANCE = 1e-2  # Fitting a member of an ensemble more closely only overfits it.
_LEAST_MEMBERSHIP = 0.02  # Of the ballots that a component's search reads.
_SHARE_IN_ORDER = 1 / 8  # Of an ensemble's trees. It costs little where no one follows the list.


class Plan(NamedTuple):
    """How the components of a mixture get their ballots and their hierarchies."""

    first_memberships: Callable[[np.random.Generator, Rankings, int], np.ndarray]
    noise: float  # In the linkage. Fits that are averaged should differ, and blocs should not.
    rounds: int
    budget: Budget  # Of each round.
    # Or else they are too small to bear a search, and too small for a ballot's own pull on its
    # component to be ignored.
    has_large_components: bool


# The more fits are averaged, the less each needs to be refined.
TO_READ = Plan(near_k_means, 0.0, 3, Budget(15, 3e-4), has_large_components=True)
TO_AVERAGE = Plan(near_random_ballots, NOISE, 3, Budget(10, 1e-3), has_large_components=True)
TO_PREDICT = Plan(
    near_random_ballots, NOISE, 2, Budget(30, MEMBER_TOLERANCE), has_large_components=False
)


class Start(NamedTuple):
    layout: Layout
    run: Run

    @property
    def fitted(self) -> Fitted:
        return Fitted(self.layout, self.run.state.parameters)


def start_mixtures(
    rng: np.random.Generator,
    data: Rankings,
    count: int,
    members: int,
    plan: Plan,
    settings: Settings,
) -> tuple[Start, ...]:
    """Each round completes the rows that hold -1 anew, so that it can run the compiled EM."""
    if is_mostly_missing(data):
        return start_from_plackett_luce(rng, data, count, members, settings)
    starts: Sequence[Start | None] = [None] * members
    for number in range(plan.rounds):
        ballots = [completed(rng, data, start.fitted if start else None) for start in starts]
        starts = next_round(rng, ballots, starts, count, plan, number, settings)
    return tuple(filter(None, starts))


def next_round(
    rng: np.random.Generator,
    ballots: Sequence[Rankings],
    starts: Sequence[Start | None],
    count: int,
    plan: Plan,
    number: int,
    settings: Settings,
) -> tuple[Start, ...]:
    """New hierarchies for each mixture's memberships of its partial rankings, and then EM."""
    settings.progress(f"{count} components, round {number + 1} of {plan.rounds}")
    problems = []
    for rows, start in zip(ballots, starts, strict=True):
        fitted = start.fitted if start else None
        if fitted:
            given = memberships(fitted, rows.tiers)
        else:
            given = plan.first_memberships(rng, rows, count)
        found = _hierarchies(rng, rows, given, fitted, plan, number, settings)
        layout = Layout.of(found, settings.of_components)
        with_tables = settings.of_components != "lattice"
        problems.append(pose(layout, rows.tiers, rows.weights, with_tables, given=given))
    runs = solve(problems, _first_runs(problems, plan, settings), plan.budget)
    return tuple(Start(problem.layout, run) for problem, run in zip(problems, runs, strict=True))


def is_mostly_missing(data: Rankings) -> bool:
    """Then imputed ballots would show the model that they were drawn from, and not the data."""
    return share_of_pairs(data) < _LEAST_SHARE_OF_PAIRS


def start_from_plackett_luce(
    rng: np.random.Generator,
    data: Rankings,
    count: int,
    members: int,
    settings: Settings,
    spreads: Sequence[float] = _SPREADS,
) -> tuple[Start, ...]:
    """Each component is the closest riffle model to one of a mixture of Plackett-Luces."""
    settings.progress(f"{count} components, from Plackett-Luce")
    folds = [[reweighted(data, own) for own in fold] for fold in folds_of(rng, data.weights, 500)]

    def held_out(variance: float) -> float:
        return sum(fit_mixture(rng, seen, count, variance).total(unseen) for seen, unseen in folds)

    variance, starts = max(spreads, key=held_out) if spreads[1:] else spreads[0], []
    for _ in range(members):
        mixture = fit_mixture(rng, data, count, variance)
        trees = [settings.hierarchy or hierarchy_by_strength(data.items, u) for u in mixture[0]]
        layout = Layout.of(trees, settings.of_components)
        problem = pose(layout, data.tiers, data.weights, settings.of_components != "lattice")
        prior = Prior(_AROUND_PLACKETT_LUCE, prior_mean(problem, mixture.utilities))
        parameters = Parameters(prior.mean, mixture.log_weights)
        state = em.init(prior)._replace(parameters=parameters, converged=np.True_)
        starts.append(Start(layout, Run(prior, state, (mixture.total(data) / data.weights.sum(),))))
    return tuple(starts)


def completed(rng: np.random.Generator, data: Rankings, fitted: Fitted | None) -> Rankings:
    """A full ranking in place of each ballot that holds -1: from a posterior, or else uniform."""
    if not (inexact := is_inexact(data.tiers)).any():
        return data
    subsets = one_row_each(select(data, inexact), MOST_BALLOTS_APART)
    if fitted:
        ranks, joint = draw(rng, fitted, subsets.tiers, 1)
        component = (joint + rng.gumbel(size=joint.shape)).argmax(0)
        full = ranks[component, rng.integers(ranks.shape[1]), np.arange(len(subsets))]
    else:
        full = uniform_draws(rng, subsets.tiers)
    return joined([select(data, ~inexact), Rankings(data.items, full, subsets.weights)])


def pooled_log_odds(
    problems: list[Problem], leaves_one_out: bool = False
) -> list[Float[np.ndarray, "components decisions"]]:
    """The fit of each component's tree to all ballots, on which its prior is centred.

    `leaves_one_out` changes nothing here. It shares compiled code with runs that do so.
    """
    pooled = [*map(_with_all_ballots_in_each_component, problems)]
    starts = [Run.start(own, Variances(), leaves_one_out=leaves_one_out) for own in pooled]
    # The counts of top-k ballots are known, so a second iteration would repeat the first.
    budget = _POOLED_FIT if problems[0].inputs.rows else _POOLED_FIT._replace(iterations=1)
    return [run.state.parameters.log_odds for run in solve(pooled, starts, budget)]


def _first_runs(problems: list[Problem], plan: Plan, settings: Settings) -> list[Run]:
    if settings.smoothing is not None:  # Ballots that are not seen here must stay possible.
        return [Run.start(problem, settings.smoothing or 1e-3) for problem in problems]
    is_small = not plan.has_large_components
    return [
        Run.start(problem, _AROUND_THE_POOLED_FIT, mean, leaves_one_out=is_small)
        for problem, mean in zip(problems, pooled_log_odds(problems, is_small), strict=True)
    ]


def _with_all_ballots_in_each_component(problem: Problem) -> Problem:
    rows, top_k = problem.inputs.rows, problem.inputs.top_k
    inputs = problem.inputs._replace(
        rows=rows and rows._replace(given=np.broadcast_to(1.0, rows.given.shape)),
        top_k=top_k and top_k._replace(given=np.broadcast_to(1.0, top_k.given.shape)),
        given_until=_POOLED_FIT.iterations,
    )
    return problem._replace(inputs=inputs)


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
    is_exact = settings.search == "exact" and number == plan.rounds - 1
    if not (is_exact or plan.has_large_components):
        # The same components in each round, so that they can gather the ballots that suit them.
        in_order = int(_SHARE_IN_ORDER * len(given) + 0.5) * (data.tiers.max() > 1)
        linked = linked_hierarchies(rng, data, given[in_order:], plan.noise)
        return [hierarchy_in_order(data.items)] * in_order + linked
    if not fitted:
        return linked_hierarchies(rng, data, given, plan.noise)
    found = []
    for index, weights in enumerate(data.weights * given * (given > _LEAST_MEMBERSHIP)):
        hierarchy = fitted.layout.hierarchies[index]
        if weights.any():
            ballots = impute(rng, reweighted(data, weights), fitted.component(index))
            search = "exact" if is_exact else "refine"
            hierarchy = find_hierarchy(rng, ballots, search, nodes_of(hierarchy))
        found.append(hierarchy)
    return found
