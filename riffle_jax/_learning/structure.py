"""Structural EM: complete the ballots, search for a hierarchy, refit, and repeat."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._base.rankings import Rankings
from riffle_jax._learning import em
from riffle_jax._learning.ballots import Picks, reweighted
from riffle_jax._learning.completion import completed, tied_share
from riffle_jax._learning.problem import Counts
from riffle_jax._learning.search.methods import find_hierarchy
from riffle_jax._learning.settings import Settings
from riffle_jax._learning.smoothing import Strengths
from riffle_jax._learning.steps import count_steps, steps_of
from riffle_jax._learning.validation import choose_strengths
from riffle_jax._models.layout import Layout

FEW_TIES = 0.05  # Up to this share of ballots, how their ties are broken hardly matters.
_MOST_ROUNDS = 10
_LEAST_GAIN = 1e-3  # In nats per ballot; less is the noise of sampling completions.


class Round(NamedTuple):
    """A hierarchy, and the model fitted to it."""

    layout: Layout
    smoothing: Strengths | float
    run: em.Run

    @property
    def hierarchy(self) -> Hierarchy:
        return self.layout.hierarchies[0]

    @property
    def log_likelihood(self) -> float:
        return self.run.log_likelihoods[-1]


def structural_em(
    rng: np.random.Generator, data: Rankings, settings: Settings
) -> tuple[list[Round], bool]:
    """The rounds, of which the last is the result, and whether they ended of themselves."""
    rounds: list[Round] = []
    by_anchors = settings.search == "anchors" and settings.hierarchy is None
    while len(rounds) < min(_MOST_ROUNDS, settings.limits.iterations):
        last = rounds[-1] if rounds else None
        model = em.model_of(last.layout, last.run.parameters) if last else None
        ballots = completed(rng, data, model)
        hierarchy = settings.hierarchy
        if hierarchy is None:
            settings.progress(f"searching for a hierarchy, round {len(rounds) + 1}")
            searched = completed(rng, data, model, fully=True) if by_anchors else ballots
            start = last.hierarchy._nodes if last else ()
            hierarchy = find_hierarchy(rng, searched, settings.search, start)
        found = _fit_round(rng, data, ballots, hierarchy, settings, last)
        gain = found.log_likelihood - last.log_likelihood if last else np.inf
        # A search by score may rightly give up some likelihood for a simpler tree.
        rounds.append(last if last and by_anchors and gain < 0 else found)
        repeated = last is not None and last.hierarchy == hierarchy
        if repeated or gain < _LEAST_GAIN or (tied_share(data) <= FEW_TIES and not by_anchors):
            return rounds, True
    return rounds, False


def _fit_round(
    rng: np.random.Generator,
    data: Rankings,
    ballots: Rankings,
    hierarchy: Hierarchy,
    settings: Settings,
    last: Round | None,
) -> Round:
    def search_again(weights: Float[np.ndarray, " rows"]) -> Layout:
        found = find_hierarchy(rng, reweighted(ballots, weights), "local", effort=1 / 16)
        return Layout.of([found], "auto" if settings.interleaving == "table" else settings.interleaving)

    layout = Layout.of([hierarchy], settings.interleaving)
    smoothing: Strengths | float | None = settings.smoothing
    if smoothing is None:
        settings.progress("choosing the smoothing")
        smoothing = choose_strengths(rng, ballots, layout, None if settings.hierarchy else search_again)
    settings.progress("fitting by EM")
    expectation = em.InMemory(layout, data)
    if last and last.layout == layout:
        run = em.Run(last.run.parameters, last.run.counts)
    elif settings.smoothing == 0:  # A step that no completion took would stay impossible.
        run = em.start_at(expectation, em.uniform_parameters(layout))
    else:
        counts = count_steps(layout, Picks.of(ballots.tiers), ballots.weights)
        run = em.Run(em.uniform_parameters(layout), Counts(counts, np.ones(1)))
    return Round(layout, smoothing, em.iterate(expectation, steps_of(layout), run, smoothing, settings.limits))
