"""Structural EM: complete the ballots, search for a hierarchy, refit, and repeat.

The rounds use lattices and sampled E-steps, which need no compiling for each new hierarchy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED, is_inexact
from riffle_jax._learning import em
from riffle_jax._learning.ballots import (
    FEW,
    is_sparse,
    is_top_k,
    joined,
    missing_share,
    reweighted,
    select,
    share_of,
)
from riffle_jax._learning.completion import completed
from riffle_jax._learning.expectation import InMemory
from riffle_jax._learning.problem import Parameters
from riffle_jax._learning.search.methods import find_hierarchy
from riffle_jax._learning.settings import Settings
from riffle_jax._learning.smoothing import Strengths
from riffle_jax._learning.steps import steps_of
from riffle_jax._learning.validation import STRONGEST, choose_by_refitting, choose_strengths
from riffle_jax._models.layout import Layout

_MOST_ROUNDS, _ROUNDS_FOR_MANY_ITEMS = 12, 4
_WITHIN_A_ROUND = em.Limits(iterations=10, tolerance=1e-3)
_MOST_EXCESS = 9
_LEAST_GAIN = 1e-3  # In nats per ballot; less is the noise of sampling.


class Structure(NamedTuple):
    """What the rounds found. The last hierarchy is the result."""

    hierarchies: tuple[Hierarchy, ...]
    log_likelihoods: tuple[float, ...]  # Of each round but the last, which is yet to be fitted.
    settled: bool
    smoothing: Strengths | float
    completions: Rankings  # Top-k ballots, from the posteriors of the last round.


class Round(NamedTuple):
    layout: Layout
    parameters: Parameters
    log_likelihood: float


def learn_structure(rng: np.random.Generator, data: Rankings, settings: Settings) -> Structure:
    """Choose a hierarchy, unless one is given, and the smoothing."""
    by_anchors = settings.search == "anchors" and settings.hierarchy is None
    rounds: list[Round] = []
    fitted, settled = None, True
    if by_anchors or share_of(data, ~is_top_k(data.tiers)) > FEW:
        rounds, settled = _run_rounds(rng, data, settings, by_anchors)
        hierarchies = tuple(found.layout.hierarchies[0] for found in rounds)
        fitted = rounds[-1][:2]
    else:
        settings.progress("searching for a hierarchy")
        hierarchies = (_propose(rng, data, None, settings, by_anchors),)
    settings.progress("choosing the smoothing")
    ballots = completed(rng, data, fitted)
    smoothing: Strengths | float | None = settings.smoothing
    if smoothing is None and is_sparse(data):
        smoothing = choose_by_refitting(rng, data, hierarchies[-1])
    elif smoothing is None:
        layout = Layout.of(hierarchies[-1:], settings.interleaving)
        smoothing = _smoothing(rng, ballots, layout, settings, guarded=True)
    scores = tuple(found.log_likelihood for found in rounds[:-1])
    return Structure(hierarchies, scores, settled, smoothing, ballots)


def _run_rounds(
    rng: np.random.Generator, data: Rankings, settings: Settings, by_anchors: bool
) -> tuple[list[Round], bool]:
    rounds: list[Round] = []
    is_noisy = settings.hierarchy is None and is_sparse(data)
    # These two can wander to a worse tree and on to a better one, so they end on their best.
    wanders = by_anchors or is_noisy
    most, settled, idle = min(_MOST_ROUNDS, settings.limits.iterations), False, 0
    # Sparse ballots of many items make slow rounds, and say too little to repay them.
    enough = _ROUNDS_FOR_MANY_ITEMS if is_noisy and len(data.items) > 20 else np.inf
    while not settled and len(rounds) < most:
        settings.progress(f"structural EM, round {len(rounds) + 1}")
        fitted = rounds[-1][:2] if rounds else None
        layout = Layout.of([_propose(rng, data, fitted, settings, by_anchors)], "lattice")
        smoothing = Strengths()
        if not is_sparse(data):
            smoothing = _smoothing(rng, completed(rng, data, fitted), layout, settings, not rounds)
        run = em.start_from(layout, completed(rng, data, fitted, several=True))
        expectation = InMemory(layout, data, int(rng.integers(2**31)), rough=True)
        run = em.iterate(expectation, steps_of(layout), run, smoothing, _WITHIN_A_ROUND)
        score = run.log_likelihoods[-1]
        gain = score - max((earlier.log_likelihood for earlier in rounds), default=-np.inf)
        idle = idle + 1 if gain < _LEAST_GAIN else 0
        repeated = any(earlier.layout == layout for earlier in rounds) and not is_noisy
        settled = repeated or idle > wanders + is_noisy or smoothing == STRONGEST
        rounds.append(Round(layout, run.parameters, score))
        settled |= len(rounds) >= enough
    best = max(rounds, key=lambda found: found.log_likelihood)
    return [*rounds, best] if wanders and best.layout != rounds[-1].layout else rounds, settled


def _propose(
    rng: np.random.Generator,
    data: Rankings,
    fitted: tuple[Layout, Parameters] | None,
    settings: Settings,
    by_anchors: bool,
) -> Hierarchy:
    if settings.hierarchy:
        return settings.hierarchy
    start = fitted[0].hierarchies[0]._nodes if fitted else ()
    if by_anchors or not is_sparse(data):
        ballots = completed(rng, data, fitted, several=True)
        full = completed(rng, data, fitted, fully=True, several=True) if by_anchors else None
        return find_hierarchy(rng, ballots, settings.search, start, full=full)
    # Completions of a few compared items mostly repeat the model, and so vouch for its tree.
    # Search a magnified difference instead: several times the posteriors, less the prior.
    inexact = is_inexact(data.tiers)
    sparse, less = select(data, inexact), None
    drawn = completed(rng, sparse, fitted, fully=True, several=True)
    if fitted:
        missing = missing_share(sparse)
        excess = min(_MOST_EXCESS, 1.5 * missing / max(1 - missing, 1e-3))
        blank = Rankings(data.items, np.full_like(sparse.tiers, NOT_COMPARED), sparse.weights)
        prior = completed(rng, blank, fitted, fully=True, several=True)
        drawn = reweighted(drawn, (1 + excess) * drawn.weights)
        less = reweighted(prior, excess * prior.weights)
    ballots = joined([drawn, completed(rng, select(data, ~inexact), fitted, several=True)])
    return find_hierarchy(rng, ballots, settings.search, start, effort=1 / 8, less=less)


def _smoothing(
    rng: np.random.Generator, ballots: Rankings, layout: Layout, settings: Settings, guarded: bool
) -> Strengths:
    def search_again(weights: Float[np.ndarray, " rows"]) -> Layout:
        found = find_hierarchy(rng, reweighted(ballots, weights), "local", effort=1 / 32)
        return Layout.of([found], "lattice" if settings.interleaving == "lattice" else "auto")

    was_searched = guarded and settings.hierarchy is None
    return choose_strengths(rng, ballots, layout, search_again if was_searched else None)
