"""Choosing one hierarchy and its prior.

Top-k ballots are searched as they are. Others take rounds of structural EM.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from riffle_jax._base.ballots import (
    FEW,
    bounded,
    is_mostly_missing,
    is_sparse,
    share_of,
    share_of_pairs,
    subset_cells,
)
from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import compared_counts, is_top_k
from riffle_jax._core.layout import Layout
from riffle_jax._learning import em
from riffle_jax._learning.e_step import expect_on_host
from riffle_jax._learning.em import Budget
from riffle_jax._learning.evidence import Shrinkage, most_evident, selection_penalty
from riffle_jax._learning.prior import Prior, Smoothing, Variances
from riffle_jax._learning.problem import Problem, prepare
from riffle_jax._learning.rounds import rounds_of, search_under
from riffle_jax._learning.runs import Run, optimise
from riffle_jax._learning.settings import Settings
from riffle_jax._learning.trees import Trees
from riffle_jax._search.impute import DRAWS, impute
from riffle_jax._search.linkage import hierarchy_by_strength
from riffle_jax._search.methods import find_hierarchy, most_picks, sample_to_search
from riffle_jax._search.plackett_luce import fit_utilities, log_odds_like

_MOST_ROUNDS = 12  # A safeguard: most fits settle within four.
_LEAST_GAIN = 1e-3  # Of a round, in nats per ballot. Less is the noise of imputing.
_SHARE_OF_PENALTY = 0.25  # A round must also gain this share of what a search finds in noise.
_ROUGH_ITERATIONS = 10
# A ranking of a few items out of many leaves open which cells it met. The evidence then sees
# effects averaged over cells, and their variances too low by about this factor.
_VARIANCE_HIDDEN_BY_SUBSETS = 4.0
_MOST_SUBSET_CELLS = 2e8  # Some seconds for each gradient.
_LEAST_DOUBT = 0.01  # So small a share of Plackett-Luce is not worth the time of fitting it.
_LEAST_MEETINGS = 8  # Of an average pair, for ballots to show more than the items' strengths.
# For pairs to be searched. Fewer items have at most 15 trees, and then `selection_penalty` is so
# small that noise often beats the tree of the strengths.
_FEWEST_ITEMS_IN_PAIRS = 5


class Structure(NamedTuple):
    """What the rounds found. The last hierarchy is the result."""

    hierarchies: tuple[Hierarchy, ...]
    log_likelihoods: tuple[float, ...]  # Of each round but the last, which is yet to be fitted.
    converged: bool
    imputed: Rankings  # Top-k ballots, from the posteriors of the last round.
    run: Run | None = None  # The result's rough fit, with lattices, if the rounds made one.


def learn_structure(rng: np.random.Generator, data: Rankings, settings: Settings) -> Structure:
    """Choose a hierarchy, unless one is given."""
    is_tied = share_of(data, ~is_top_k(data.tiers)) > FEW
    if not settings.hierarchy and (is_tied or settings.search == "anchors"):
        return _structural_em(rng, _affordable(rng, data), settings)
    hierarchy = settings.hierarchy
    if not hierarchy:
        settings.progress("searching for a hierarchy")
        hierarchy = find_hierarchy(rng, impute(rng, data, None, DRAWS), settings.search)
    sample = sample_to_search(rng, data) if is_tied else data
    return Structure((hierarchy,), (), True, impute(rng, sample, None))


def choose_shrinkage(
    rng: np.random.Generator, data: Rankings, structure: Structure, settings: Settings
) -> Shrinkage:
    """The variances with the most evidence, around a rough fit with the usual ones."""
    if settings.smoothing is not None:
        return Shrinkage(settings.smoothing)
    settings.progress("choosing the smoothing")
    layout, run = Layout.of(structure.hierarchies[-1:], settings.interleaving), structure.run
    if not run or settings.interleaving != "lattice":
        run = first_run(data, structure, Shrinkage(Variances()), settings.interleaving)
        problem = prepare(layout, settings.interleaving, _affordable(rng, data), settings.mesh)
        (run,) = optimise([problem], [run], rough_budget(data, settings))
    was_searched = not settings.hierarchy and _is_searched(data, settings)
    chosen = most_evident(Trees.of(layout, settings.interleaving), run, was_searched)
    if is_mostly_missing(data):
        return Shrinkage(
            Variances(*np.multiply(_VARIANCE_HIDDEN_BY_SUBSETS, chosen.smoothing).tolist())
        )
    return chosen


def first_run(data: Rankings, structure: Structure, shrinkage: Shrinkage, interleaving: str) -> Run:
    """Where a fit of the hierarchy that was found can begin."""
    smoothing, factor = shrinkage
    if structure.run and interleaving == "lattice" and factor > 1 - _LEAST_DOUBT:
        start, state = structure.run.again(smoothing), structure.run.state
        # Its last E-step holds under any prior, and need not be made again.
        statistics = state.statistics if state.iteration >= 0 else None
        return start._replace(state=em.init(state.parameters, statistics))
    layout = Layout.of(structure.hierarchies[-1:], interleaving)
    like = structure.imputed if structure.run else None
    return run_like(layout, interleaving, smoothing, prior_utilities(data, factor), like)


def run_like(
    layout: Layout,
    interleaving: str,
    smoothing: Smoothing,
    utilities: Float[np.ndarray, " items"] | None,
    like: Rankings | None,
) -> Run:
    """A run that begins at the fit of the top-k ballots `like`, or else at the prior's mean."""
    prior = Prior(smoothing, prior_mean(layout, Trees.of(layout, interleaving), utilities))
    if not like:
        return Run.start(layout, prior)
    # Top-k ballots take known options, so their expected counts are the same under any model.
    anywhere = Run.start(layout, prior).state.parameters
    return Run.start(layout, prior, expect_on_host(prepare(layout, interleaving, like), anywhere))


def prior_utilities(data: Rankings, factor: float = 1.0) -> Float[np.ndarray, " items"] | None:
    """The Plackett-Luce on which the prior is centred, or None for the uniform model.

    Small subsets say too little of most decisions, and always lean on it. For other ballots it is
    scaled toward the uniform model, the more so the higher their tree's `Shrinkage.factor`.
    """
    says_little = is_mostly_missing(data) or not can_show_structure(data)
    doubt = 1.0 if says_little else 1 - factor
    return doubt * fit_utilities(data) if doubt >= _LEAST_DOUBT else None


def prior_mean(
    layout: Layout, trees: Trees, utilities: Float[np.ndarray, " items"] | None
) -> Float[np.ndarray, "components decisions"]:
    return trees.even if utilities is None else log_odds_like(layout, trees.even, utilities[None])


def can_show_structure(data: Rankings) -> bool:
    """A few small subsets of many items show little more than who beats whom."""
    if not is_sparse(data):
        return True
    if compared_counts(data.tiers).max() <= 2 and len(data.items) < _FEWEST_ITEMS_IN_PAIRS:
        return False
    ballots = min(data.weights.sum(), most_picks(len(data.items)) / len(data.items))
    return ballots * share_of_pairs(data) >= _LEAST_MEETINGS


def rough_budget(data: Rankings, settings: Settings) -> Budget:
    """Enough to tell whether a round has gained.

    What EM has still to gain is under its last step, or about twenty such where most is missing.
    """
    steps_left = 20 if is_mostly_missing(data) else 1
    return settings.within(Budget(_ROUGH_ITERATIONS, _least_gain(data) / steps_left))


def _least_gain(data: Rankings) -> float:
    noise = _SHARE_OF_PENALTY * selection_penalty(len(data.items)) / data.weights.sum()
    return max(_LEAST_GAIN, noise)


def _is_searched(data: Rankings, settings: Settings) -> bool:
    """Whether there is to be a search, or only the tree of the items' strengths."""
    return settings.search != "auto" or can_show_structure(data)


def _affordable(rng: np.random.Generator, data: Rankings) -> Rankings:
    """As many of the ballots as can be fitted many times over."""
    return bounded(rng, data, subset_cells, _MOST_SUBSET_CELLS)


def _structural_em(rng: np.random.Generator, data: Rankings, settings: Settings) -> Structure:
    """Rounds, until one gains nothing."""
    runs: list[Run] = []
    scores: list[float] = []
    # The paper's search depends much on the draws, so it gets more rounds to gain in.
    idle, patience = 0, 2 if settings.search == "anchors" else 1
    propose = partial(_propose, rng, data, prior_utilities(data), settings)
    for (run,) in rounds_of(propose, rough_budget(data, settings), settings):
        gain = run.log_likelihoods[-1] - max(scores, default=-np.inf)
        repeats = any(run.layout == earlier.layout for earlier in runs)
        runs, scores = [*runs, run], [*scores, run.log_likelihoods[-1]]
        idle = idle + 1 if repeats or gain < _least_gain(data) else 0
        converged = idle == patience or not _is_searched(data, settings)
        if converged or len(runs) == min(_MOST_ROUNDS, settings.budget.iterations):
            break
    # A searched tree must beat the first, of Plackett-Luce, by more than a search finds in noise.
    scores[0] += is_sparse(data) * selection_penalty(len(data.items)) / data.weights.sum()
    best = runs[int(np.argmax(scores))]
    if best.layout != runs[-1].layout:
        runs.append(best)
    hierarchies = tuple(run.layout.hierarchies[0] for run in runs)
    earlier = tuple(run.log_likelihoods[-1] for run in runs[:-1])
    # Only tables, and the members of an ensemble, begin at imputed ballots.
    like = None if is_sparse(data) and settings.interleaving == "lattice" else best.fitted
    return Structure(
        hierarchies, earlier, converged, impute(rng, sample_to_search(rng, data), like), best
    )


def _propose(
    rng: np.random.Generator,
    data: Rankings,
    utilities: Float[np.ndarray, " items"] | None,
    settings: Settings,
    number: int,
    last: tuple[Run, ...],
) -> tuple[list[Problem], list[Run]]:
    """One round's tree. Where many rows hold -1, the first is that of the items' strengths."""
    settings.progress(f"structural EM, round {number + 1}")
    if last or not is_sparse(data):
        tree, search = last[0].fitted if last else None, settings.search
        if search == "auto":  # Only the first search needs several starts.
            search = "refine" if number > is_sparse(data) else "local"
        hierarchy, imputed = search_under(rng, sample_to_search(rng, data), tree, search, DRAWS)
    else:
        strengths = fit_utilities(data) if utilities is None else utilities
        hierarchy, imputed = hierarchy_by_strength(data.items, strengths), None
    layout = Layout.of([hierarchy], "lattice")
    start = run_like(layout, "lattice", Variances(), utilities, imputed)
    return [prepare(layout, "lattice", data, settings.mesh)], [start]
