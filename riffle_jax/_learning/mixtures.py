"""Fitting mixtures: how many components, and averaging several fits."""

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from riffle_jax._base.rankings import Rankings
from riffle_jax._learning import em
from riffle_jax._learning.ballots import FEW, deal, is_top_k, reweighted, share_of
from riffle_jax._learning.blocs import Blocs, Care, find_blocs, smoothing_of_blocs
from riffle_jax._learning.completion import completed
from riffle_jax._learning.expectation import InMemory
from riffle_jax._learning.scores import row_scores
from riffle_jax._learning.search.methods import find_hierarchy
from riffle_jax._learning.settings import Settings
from riffle_jax._learning.steps import steps_of
from riffle_jax._learning.structure import Structure
from riffle_jax._models.layout import Layout

_COUNTS_TO_READ = (2, 3, 4, 6, 8, 12, 16, 24, 32)
_COUNTS_TO_AVERAGE = (2, 4, 8, 16, 32)
_LEAST_BALLOTS_EACH = 20
_VALIDATION_SHARE = 0.2
_MEMBERS_IN_VALIDATION = 3
_TO_AVERAGE = Care(rounds=3, limits=em.Limits(15, 1e-4))
_TO_READ = Care(rounds=6, limits=em.Limits(25, 2e-5))
_EFFORT_OF_TRIES = 2500
_POLISH = em.Limits(iterations=12, tolerance=5e-4)


def start_member(
    rng: np.random.Generator,
    data: Rankings,
    pooled: Structure,
    count: int,
    alone: bool,
    settings: Settings,
) -> Blocs:
    """Hierarchies and first parameters for one mixture, or for one model of an ensemble."""
    if not alone:
        return _best_start(rng, data, pooled, count, _TO_AVERAGE, 1, settings)
    # Few items leave blocs hard to tell apart, but then another try costs little.
    tries = int(np.clip(_EFFORT_OF_TRIES // (count * len(data.items) ** 2), 2, 12))
    return _best_start(rng, data, pooled, count, _TO_READ, tries, settings)


def _best_start(
    rng: np.random.Generator,
    data: Rankings,
    pooled: Structure,
    count: int,
    care: Care,
    tries: int,
    settings: Settings,
) -> Blocs:
    ballots, hierarchy = pooled.completions, pooled.hierarchies[-1]
    if count == 1:
        if settings.hierarchy is None:  # Members differ by searching resampled ballots.
            resampled = reweighted(ballots, rng.gamma(ballots.weights))
            hierarchy = find_hierarchy(
                rng, resampled, settings.search, hierarchy._nodes, effort=1 / 8
            )
        layout = Layout.of([hierarchy], settings.interleaving)
        return Blocs(layout, em.start_from(layout, ballots))
    found = [find_blocs(rng, data, pooled, count, care, settings) for _ in range(tries)]
    if tries == 1:
        return found[0]
    scores = [
        row_scores(layout, run.parameters, data.tiers) @ data.weights for layout, run in found
    ]
    return found[int(np.argmax(scores))]


def choose_count(
    rng: np.random.Generator, data: Rankings, pooled: Structure, ensemble: int, settings: Settings
) -> int:
    """The number of components, from fits that are scored on a fifth of the ballots.

    A lone mixture takes the least count that is as good as the best, to be readable. An ensemble
    takes the greatest that is not clearly worse: it will average more fits than are tried here,
    on more ballots, and both favour more components.
    """
    shares = np.array([1 - _VALIDATION_SHARE, _VALIDATION_SHARE])
    training, held_out = (reweighted(data, part) for part in deal(rng, data.weights, shares))
    ladder, care = (
        (_COUNTS_TO_READ, _TO_READ) if ensemble == 1 else (_COUNTS_TO_AVERAGE, _TO_AVERAGE)
    )
    counts = [k for k in ladder if k * _LEAST_BALLOTS_EACH <= training.weights.sum()]
    if not counts or not len(held_out):
        return 1
    layout = Layout.of(pooled.hierarchies[-1:], "lattice")
    start = em.start_from(layout, pooled.completions)
    parameters, _ = em.maximise(steps_of(layout), start.counts, pooled.smoothing)
    pooled = pooled._replace(completions=completed(rng, training, (layout, parameters)))

    def validate(count: int) -> Float[np.ndarray, " rows"]:
        settings.progress(f"trying {count} component{'s' * (count > 1)}")
        members = []
        for _ in range(min(ensemble, _MEMBERS_IN_VALIDATION)):
            layout, run = _best_start(rng, training, pooled, count, care, 1, settings)
            if count == 1 or share_of(training, ~is_top_k(training.tiers)) > FEW:
                smoothing = smoothing_of_blocs(settings) if count > 1 else pooled.smoothing
                expectation = InMemory(layout, training, int(rng.integers(2**31)), rough=True)
                run = em.iterate(
                    expectation, steps_of(layout), em.Run(*run[:2]), smoothing or 1e-3, _POLISH
                )
            members.append(row_scores(layout, run.parameters, held_out.tiers))
        return logsumexp(members, axis=0)

    scores, best = {1: validate(1)}, 1
    for count in counts:
        scores[count] = validate(count)
        best = max(scores, key=lambda tried: scores[tried] @ held_out.weights)
        if best not in [*scores][-2:] and (ensemble == 1 or best <= 2):
            break
    leads = {count: scores[best] - scores[count] for count in scores}
    close = [count for count in scores if _is_within(leads[count], held_out.weights, 1)]
    if ensemble == 1 or 1 in close:
        return min(close)
    return max(count for count in scores if _is_within(leads[count], held_out.weights, 3))


def _is_within(
    lead: Float[np.ndarray, " rows"], weights: Float[np.ndarray, " rows"], errors: float
) -> bool:
    """Whether a lead in held-out scores is within so many standard errors."""
    mean = np.average(lead, weights=weights)
    variance = np.average((lead - mean) ** 2, weights=weights)
    return bool(mean <= errors * np.sqrt(variance / weights.sum()))
