"""Choosing the prior's variances by cross-validation."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import uniform_log_prob
from riffle_jax._factors.layout import Layout
from riffle_jax._learning.ballots import FOLDS, folds_of
from riffle_jax._learning.em import Budget
from riffle_jax._learning.m_step import Variances
from riffle_jax._learning.problem import pose
from riffle_jax._learning.solve import Run, log_likelihood, solve

Search: TypeAlias = Callable[[Float[np.ndarray, " rows"]], Layout]

NEARLY_UNIFORM = Variances(*[1e-4] * 5)  # Log-odds stay within about 0.01 of their mean.
# Held-out nats in all. Noise beats the uniform model by this much about once in 100 times.
_CONVINCING_GAIN = 4.5
_LEAST_GAIN = 0.5  # Held-out nats in all, for a variance to be worth changing.
_ENOUGH_HELD_OUT = 5000  # Ballots. Past this, more folds chose the same.
_FACTOR, _MOST_MOVES = 4.0, 4  # So a variance can move 256-fold either way.
_BUDGET = Budget(iterations=30, tolerance=3e-4)  # Each fit begins at a neighbour.


def choose_variances(
    rng: np.random.Generator,
    data: Rankings,
    layout: Layout,
    with_tables: bool,
    moves: list[tuple[str, ...]],
    start: Variances,
    search_again: Search | None = None,
) -> Variances:
    """Scale each group of variances in `moves` up or down, for as long as held-out ballots gain.

    A hierarchy that was searched for has seen those ballots, and can make noise look like
    structure. Where that could matter, `search_again` finds each fold a layout of its own.
    """
    if data.weights.sum() < FOLDS or not (weights := folds_of(rng, data.weights, _ENOUGH_HELD_OUT)):
        return start
    folds = _Folds(data, weights, lambda _: layout, with_tables)
    if search_again and folds.gain(start) < 8 * luck(data):
        folds = _Folds(data, weights, search_again, with_tables)
    best = start
    for names in moves:
        for factor in (1 / _FACTOR, _FACTOR):
            before = best
            for _ in range(_MOST_MOVES):
                tried = best._replace(**{name: factor * getattr(best, name) for name in names})
                if folds.gain(best) + _LEAST_GAIN > folds.gain(tried):
                    break
                best = tried
            if best != before:
                break
    return best if folds.gain(best) >= _CONVINCING_GAIN else NEARLY_UNIFORM


def luck(data: Rankings) -> float:
    """There are fewer than n^n hierarchies, so picking the luckiest gains some n log n nats."""
    return len(data.items) * math.log(len(data.items))


class _Folds:
    def __init__(
        self,
        data: Rankings,
        weights: list[tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]],
        search: Search,
        with_tables: bool,
    ) -> None:
        self._training, self._held_out = [], []
        for training, held_out in weights:
            layout = search(training)
            self._training.append(pose(layout, data.tiers, training, with_tables))
            self._held_out.append(pose(layout, data.tiers, held_out, with_tables))
        self._uniform = uniform_log_prob(data.tiers) @ sum(held_out for _, held_out in weights)
        self._gains: dict[Variances, float] = {}
        self._best: tuple[Run, ...] = ()

    def gain(self, variances: Variances) -> float:
        """Held-out nats over the uniform model. Each fit begins at the best one so far."""
        if variances not in self._gains:
            starts = [run.again(variances) for run in self._best]
            starts = starts or [Run.start(problem, variances) for problem in self._training]
            runs = solve(self._training, starts, _BUDGET)
            self._gains[variances] = log_likelihood(self._held_out, runs) - self._uniform
            if self._gains[variances] == max(self._gains.values()):
                self._best = runs
        return self._gains[variances]
