"""Ensembles, which are fitted to predict: averaging tames the overfitting of each fit."""

import itertools
from collections.abc import Sequence

import numpy as np

from riffle_jax._base.hierarchy import nodes_of
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import is_inexact, is_top_k, uniform_log_prob
from riffle_jax._factors.layout import Layout
from riffle_jax._factors.padding import stacked
from riffle_jax._learning.ballots import (
    is_sparse,
    reweighted,
    share_of_pairs,
    subset_cells,
    with_few_picks,
)
from riffle_jax._learning.m_step import Smoothing
from riffle_jax._learning.mixtures import (
    TO_PREDICT,
    Start,
    completed,
    is_mostly_missing,
    next_round,
    start_from_plackett_luce,
)
from riffle_jax._learning.plackett_luce import fit_utilities
from riffle_jax._learning.problem import pose
from riffle_jax._learning.search.linkage import hierarchy_by_strength
from riffle_jax._learning.search.methods import find_hierarchy
from riffle_jax._learning.settings import Settings
from riffle_jax._learning.solve import Run
from riffle_jax._learning.structure import Structure, can_show_structure, learn_structure
from riffle_jax._learning.trees import Fitted, Parameters

MOST_TREES = 4096  # It stops a slip from filling the memory.
_TREES_PER_MEMBER = 128  # Twice as many gained under 0.01 nats.
_MOST_MIXTURES_PER_MEMBER = 4
_FEWEST_COMPONENTS = 4  # Also all that a few compared items can tell apart.
# What a member may cost, each some seconds or tens of megabytes: the cells of its trees, those
# that inference visits for ties, and those of a pass through the rows that hold -1.
_MOST_CELLS, _MOST_TIED_CELLS, _MOST_SUBSET_CELLS = 2**18, 5e7, 2.5e8
_MOST_PICKS_IN_ROUNDS = 2**17
_COMPLETERS = 4  # Mixtures of Plackett-Luces, from which all members draw what is missing.
_SPREAD = 0.7  # The variance of utilities between the blocs of those. Averaging makes it safe.
_MOSTLY_SEEN = 0.5  # As a share of pairs.


def start_ensemble(
    rng: np.random.Generator, data: Rankings, members: int, settings: Settings
) -> tuple[Start, ...]:
    """One or a few mixtures for each member, with as many components as the ballots can feed."""
    if is_mostly_missing(data):
        return start_from_plackett_luce(rng, data, _FEWEST_COMPONENTS, members, settings, [_SPREAD])
    data = with_few_picks(rng, data, _MOST_PICKS_IN_ROUNDS)
    count, mixtures = _size(data, members, settings)
    completers = itertools.cycle(_completers(rng, data, members, settings))
    ballots = [completed(rng, data, next(completers)) for _ in range(members * mixtures)]
    starts: Sequence[Start | None] = [None] * len(ballots)
    for number in range(TO_PREDICT.rounds):
        starts = next_round(rng, ballots, starts, count, TO_PREDICT, number, settings)
    return tuple(filter(None, starts))


def needs_refit(data: Rankings, settings: Settings) -> bool:
    """Whether what `start_ensemble` gives should go on to be fitted to all ballots as they are.

    Rows that hold -1 would need a gradient for each tree. That is too slow for a large ensemble,
    and it only overfits a few small subsets.
    """
    if is_mostly_missing(data):
        return settings.smoothing is not None or can_show_structure(data)
    return not is_inexact(data.tiers).any()


def start_bagged(
    rng: np.random.Generator,
    data: Rankings,
    pooled: Structure,
    smoothing: Smoothing,
    members: int,
    settings: Settings,
) -> tuple[Start, ...]:
    """Single models that differ by searching reweighted ballots."""
    own, starts = nodes_of(pooled.hierarchies[-1]), []
    like = None if is_sparse(data) else pooled.imputed
    for _ in range(members):
        if is_mostly_missing(data):
            utilities = fit_utilities(reweighted(data, rng.gamma(data.weights)))
            found = hierarchy_by_strength(data.items, utilities)
        else:
            resampled = reweighted(pooled.imputed, rng.gamma(pooled.imputed.weights))
            found = find_hierarchy(rng, resampled, settings.quick_search, own, effort=1 / 8)
        layout, ballots = Layout.of([found], settings.interleaving), like or data
        problem = pose(layout, ballots.tiers, ballots.weights, settings.interleaving != "lattice")
        starts.append(Start(layout, Run.start(problem, smoothing, like=like)))
    return tuple(starts)


def averaged(members: list[Fitted]) -> Fitted:
    """One mixture of all the members' components, the largest first."""
    trees = [tree for member in members for tree in member.layout.trees]
    log_odds = [own for member in members for own in member.parameters.log_odds]
    log_weights = np.concatenate([member.parameters.log_weights for member in members])
    order = np.argsort(-log_weights, kind="stable")
    parameters = Parameters(
        stacked(log_odds, (len(trees), max(map(len, log_odds))))[order],
        log_weights[order] - float(np.log(len(members))),
    )
    return Fitted(Layout.joined([trees[index] for index in order]), parameters)


def _size(data: Rankings, members: int, settings: Settings) -> tuple[int, int]:
    """The components of a mixture, and the mixtures of a member."""
    cells = len(data.items) ** 2 / 2
    tied_rows = (~is_top_k(data.tiers) & ~is_inexact(data.tiers)).sum()
    costs = [cells / _MOST_CELLS, tied_rows * cells / _MOST_TIED_CELLS]
    trees = 1 / max(1 / _TREES_PER_MEMBER, *costs, subset_cells(data) / _MOST_SUBSET_CELLS)
    if settings.search == "exact" or settings.of_components != "lattice":
        trees = min(trees, _TREES_PER_MEMBER / 4)  # Each of those costs far more.
    # A rule that follows the best counts on validation folds, from 30 ballots to 4,000.
    wanted = max(0, -uniform_log_prob(data.tiers) @ data.weights) ** (2 / 3) / 20
    most = MOST_TREES // members
    count = int(max(_FEWEST_COMPONENTS, min(wanted, trees, most)))
    return count, int(
        np.clip(round(trees / count), 1, min(_MOST_MIXTURES_PER_MEMBER, most // count))
    )


def _completers(
    rng: np.random.Generator, data: Rankings, members: int, settings: Settings
) -> Sequence[Fitted | None]:
    """Small models that draw what is missing. The ensemble's own draws would cost far more."""
    if not is_inexact(data.tiers).any():
        return [None]
    few = min(members, _COMPLETERS)
    starts = start_from_plackett_luce(rng, data, _FEWEST_COMPONENTS, few, settings, [_SPREAD])
    found = [start.fitted for start in starts]
    if share_of_pairs(data) > _MOSTLY_SEEN or not is_sparse(data):
        return found
    # The draws then decide much of the fit, so half come from a tree that was searched for.
    pooled = learn_structure(rng, data, settings)
    assert pooled.run
    searched = Fitted(Layout.of(pooled.hierarchies[-1:], "lattice"), pooled.run.state.parameters)
    return [completer for own in found for completer in (searched, own)]
