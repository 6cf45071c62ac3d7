"""Choosing the strength of smoothing by cross-validation."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import uniform_log_prob
from riffle_jax._learning import em
from riffle_jax._learning.ballots import Picks, deal, reweighted
from riffle_jax._learning.expectation import InMemory
from riffle_jax._learning.scores import row_scores
from riffle_jax._learning.smoothing import Strengths, pseudo_counts, shares
from riffle_jax._learning.steps import Steps, count_steps, steps_of
from riffle_jax._models.layout import Layout

_FOLDS = 5
_CANDIDATES = {
    "lattice": (0.06, 0.25, 0.5, 1, 2, 4, 8, 32, 128, 1000),
    "bias": (0.06, 0.25, 1, 4, 16, 64, 1000),
    "table": (0.25, 1, 2, 4, 8, 16, 64, 1000),
}
STRONGEST = Strengths(1000, 1000, 1000)
_LADDER = [Strengths(1, strength, 8 * strength) for strength in (100, 10, 2, 0.5)]
_REFIT = em.Limits(iterations=12, tolerance=5e-4)
_ENOUGH_HELD_OUT = 200
# Held-out nats in all. Noise beats the strongest smoothing by this much about once in 100 times.
_CONVINCING_GAIN = 4.5


class Fold(NamedTuple):
    steps: Steps
    training: Float[np.ndarray, " steps"]
    held_out: Float[np.ndarray, " steps"]


def choose_strengths(
    rng: np.random.Generator,
    data: Rankings,
    layout: Layout,
    search_again: Callable[[Float[np.ndarray, " rows"]], Layout] | None,
) -> Strengths:
    """The strengths that predict held-out top-k ballots best.

    A hierarchy that was searched for has seen those ballots, and can make noise look like
    structure. Where that could matter, `search_again` finds each fold a layout of its own.
    """
    if data.weights.sum() < _FOLDS:
        return Strengths()
    picks, held_out = Picks.of(data.tiers), deal(rng, data.weights, np.ones(_FOLDS))
    steps, counts = steps_of(layout), count_steps(layout, picks, held_out)
    strengths, gain = _best([Fold(steps, (counts.sum(0) - own).clip(0), own) for own in counts])
    n_items = len(data.items)
    # There are fewer than n^n hierarchies, so picking the luckiest gains some n log n nats.
    if search_again and _CONVINCING_GAIN <= gain < 20 * n_items * math.log(n_items):
        folds = []
        for own in held_out:
            weights = np.stack([(data.weights - own).clip(0), own])
            layout = search_again(weights[0])
            folds.append(Fold(steps_of(layout), *count_steps(layout, picks, weights)))
        strengths, gain = _best(folds)
    return strengths if gain >= _CONVINCING_GAIN else STRONGEST


def choose_by_refitting(
    rng: np.random.Generator, data: Rankings, hierarchy: Hierarchy
) -> Strengths:
    """For ballots that leave most items out, whose completions would mostly echo the model.

    Each fold is fitted by Monte Carlo EM, with ever weaker smoothing for as long as that helps.
    """
    if data.weights.sum() < _FOLDS:
        return Strengths()
    layout = Layout.of([hierarchy], "lattice")
    n_folds = int(np.clip(_ENOUGH_HELD_OUT * _FOLDS / data.weights.sum(), 1, _FOLDS))
    folds = []
    for own in deal(rng, data.weights, np.ones(_FOLDS))[:n_folds]:
        training = reweighted(data, (data.weights - own).clip(0))
        if len(training) and own.any():
            expectation = InMemory(layout, training, int(rng.integers(2**31)), rough=True)
            folds.append((expectation, reweighted(data, own)))
    runs = [em.start_at(expectation, em.uniform_parameters(layout)) for expectation, _ in folds]
    scores = {STRONGEST: sum(uniform_log_prob(part.tiers) @ part.weights for _, part in folds)}
    for strengths in _LADDER:
        scores[strengths] = -_CONVINCING_GAIN
        for index, (expectation, held_out) in enumerate(folds):
            start = em.Run(*runs[index][:2])
            runs[index] = run = em.iterate(expectation, steps_of(layout), start, strengths, _REFIT)
            scores[strengths] += (
                row_scores(layout, run.parameters, held_out.tiers) @ held_out.weights
            )
        if len(scores) > 2 and scores[strengths] < [*scores.values()][-2]:
            break
    return max(scores, key=scores.__getitem__)


def _best(folds: list[Fold]) -> tuple[Strengths, float]:
    """Improve one strength at a time. Also gives the gain over the strongest smoothing."""
    folds = [_reached(fold) for fold in folds]

    @cache
    def score(strengths: Strengths) -> float:
        return sum(
            held_out @ np.log(shares(steps, counts + pseudo_counts(steps, counts, strengths)))
            for steps, counts, held_out in folds
        )

    best = Strengths()
    for name, values in [*_CANDIDATES.items()] * 2:
        # On a draw, as when no node is a table, the default stays.
        best = max([best, *(best._replace(**{name: value}) for value in values)], key=score)
    return best, score(best) - score(STRONGEST)


def _reached(fold: Fold) -> Fold:
    """The fold without the contexts that no ballot reaches: most of them, for many items."""
    steps, counts = fold.steps, fold.training + fold.held_out
    in_cell = np.bincount(steps.cell, counts)[steps.cell]
    kept = np.bincount(steps.context, in_cell)[steps.context] > 0
    place = np.cumsum(kept) - 1
    groups = (place[group[kept]] for group in steps[:-1])
    return Fold(Steps._make([*groups, steps.uniform[kept]]), *(c[kept] for c in fold[1:]))
