"""Structural EM: complete the ballots, search for a hierarchy, refit, and repeat.

The rounds use lattices and sampled E-steps, which need no compiling for each new hierarchy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._base.rankings import Rankings
from riffle_jax._learning import em
from riffle_jax._learning.ballots import is_inexact, is_top_k, reweighted, share_of
from riffle_jax._learning.completion import completed
from riffle_jax._learning.expectation import InMemory
from riffle_jax._learning.search.methods import find_hierarchy
from riffle_jax._learning.settings import Settings
from riffle_jax._learning.smoothing import Strengths
from riffle_jax._learning.steps import steps_of
from riffle_jax._learning.validation import STRONGEST, choose_by_refitting, choose_strengths
from riffle_jax._models.layout import Layout

FEW = 0.05  # Up to this share of ballots, how they are completed hardly matters.
_MOST_ROUNDS = 12
_WITHIN_A_ROUND = em.Limits(iterations=8, tolerance=1e-3)
_LEAST_GAIN = 1e-3  # In nats per ballot; less is the noise of sampling.


class Structure(NamedTuple):
    """What the rounds found. The last hierarchy is the result."""

    hierarchies: tuple[Hierarchy, ...]
    log_likelihoods: tuple[float, ...]  # Of each round but the last, which is yet to be fitted.
    settled: bool
    smoothing: Strengths | float
    completions: Rankings  # Top-k ballots, from the posteriors of the last round.


def learn_structure(rng: np.random.Generator, data: Rankings, settings: Settings) -> Structure:
    """Choose a hierarchy, unless one is given, and the smoothing."""
    by_anchors = settings.search == "anchors" and settings.hierarchy is None
    is_direct = share_of(data, ~is_top_k(data.tiers)) <= FEW and not by_anchors
    is_sparse = share_of(data, is_inexact(data.tiers)) > FEW
    hierarchies: list[Hierarchy] = []
    scores: list[float] = []
    fitted, settled = None, False
    while not settled and len(hierarchies) < min(_MOST_ROUNDS, settings.limits.iterations):
        settings.progress(f"structural EM, round {len(hierarchies) + 1}")
        ballots = completed(rng, data, fitted, fully=by_anchors, several=True)
        start = hierarchies[-1]._nodes if hierarchies else ()
        hierarchy = settings.hierarchy or find_hierarchy(rng, ballots, settings.search, start)
        hierarchies.append(hierarchy)
        if settled := is_direct:
            break
        layout = Layout.of([hierarchy], "lattice")
        smoothing = Strengths()
        if not is_sparse:
            smoothing = _smoothing(rng, completed(rng, data, fitted), layout, settings, not scores)
        run = em.start_from(layout, completed(rng, data, fitted, several=True))
        expectation = InMemory(layout, data, int(rng.integers(2**31)), rough=True)
        run = em.iterate(expectation, steps_of(layout), run, smoothing, _WITHIN_A_ROUND)
        gain = run.log_likelihoods[-1] - (scores[-1] if scores else -np.inf)
        # A search by score may rightly give up some likelihood for a simpler tree.
        if by_anchors and gain < 0:
            hierarchies[-1] = hierarchies[-2]
        else:
            fitted = layout, run.parameters
        scores.append(run.log_likelihoods[-1])
        repeated = hierarchy in hierarchies[:-1] and not is_sparse
        settled = repeated or gain < _LEAST_GAIN or smoothing == STRONGEST

    settings.progress("choosing the smoothing")
    layout, ballots = (
        Layout.of(hierarchies[-1:], settings.interleaving),
        completed(rng, data, fitted),
    )
    chosen: Strengths | float | None = settings.smoothing
    if chosen is None and is_sparse:
        chosen = choose_by_refitting(rng, data, hierarchies[-1])
    elif chosen is None:
        chosen = _smoothing(rng, ballots, layout, settings, guarded=True)
    return Structure(
        tuple(hierarchies), tuple(scores[: len(hierarchies) - 1]), settled, chosen, ballots
    )


def _smoothing(
    rng: np.random.Generator, ballots: Rankings, layout: Layout, settings: Settings, guarded: bool
) -> Strengths:
    def search_again(weights: Float[np.ndarray, " rows"]) -> Layout:
        found = find_hierarchy(rng, reweighted(ballots, weights), "local", effort=1 / 32)
        return Layout.of([found], "lattice" if settings.interleaving == "lattice" else "auto")

    was_searched = guarded and settings.hierarchy is None
    return choose_strengths(rng, ballots, layout, search_again if was_searched else None)
