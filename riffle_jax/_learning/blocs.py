"""A lone mixture, which is fitted to be read: how many blocs, and whether to believe them."""

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp

from riffle_jax._base.ballots import folds_of, prepared, reweighted
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.weighting import Units, in_ballots
from riffle_jax._core.layout import Layout
from riffle_jax._learning.evidence import Shrinkage
from riffle_jax._learning.mixtures import LEAST_SMOOTHING, TO_READ, scores_of, start_mixtures
from riffle_jax._learning.problem import prepare
from riffle_jax._learning.runs import Run, optimise
from riffle_jax._learning.settings import Settings
from riffle_jax._learning.structure import Structure, prior_utilities, run_like

MOST_BLOCS = 32
_COUNTS = (2, 3, 4, 6, 8, 12, 16, 24, MOST_BLOCS)  # Each about half more than the last.
_MOST_TRIES = 12  # It bounds the time where items are few.
_LEAST_BALLOTS_EACH = 20  # Fewer do not make a bloc that is worth reading.


def best_mixture(
    rng: np.random.Generator, data: Rankings, count: int, settings: Settings
) -> tuple[Run, float]:
    """The likeliest of several starts, and its mean agreement with the others."""
    # Few items leave blocs hard to tell apart, but then another try costs little.
    tries = int(np.clip(2500 // (count * len(data.items) ** 2), 2, _MOST_TRIES))
    runs = start_mixtures(rng, data, count, tries, TO_READ, settings)
    ranked = sorted(runs, key=lambda run: -run.log_likelihoods[-1])
    best, *others = (scores_of(run, data, settings.of_components)[0].argmax(0) for run in ranked)
    return ranked[0], float(np.mean([agreement(best, labels, data.weights) for labels in others]))


def agreement(
    one: Int[np.ndarray, " rows"],
    other: Int[np.ndarray, " rows"],
    weights: Float[np.ndarray, " rows"],
) -> float:
    """The share of ballots that two labellings put in the same bloc, once blocs are matched."""
    shared = np.zeros((one.max() + 1, other.max() + 1))
    np.add.at(shared, (one, other), weights)
    return shared[linear_sum_assignment(shared, maximize=True)].sum() / shared.sum()


def choose_count(
    rng: np.random.Generator,
    data: Rankings,
    pooled: Structure,
    shrinkage: Shrinkage,
    settings: Settings,
) -> int:
    """The least count whose score on a validation fold is within a standard error of the best."""
    # Where each ballot is a person, equal ones can be merged before they are split.
    data = data if Units.of(data).are_shared or (in_ballots(data) % 1).any() else prepared(data)
    if not (folds := folds_of(rng, data, enough=0)):
        return 1
    training, held_out = (reweighted(data, part).merged() for part in folds[0])
    layout = Layout.of(pooled.hierarchies[-1:], "lattice")
    smoothing, utilities = shrinkage.smoothing, prior_utilities(training, shrinkage.factor)
    start = run_like(layout, "lattice", smoothing or LEAST_SMOOTHING, utilities, pooled.imputed)
    budget = settings.within(TO_READ.budget)
    (run,) = optimise([prepare(layout, "lattice", training, settings.mesh)], [start], budget)
    scores, best = {1: scores_of(run, held_out, "lattice")[0, 0]}, 1
    for count in _COUNTS:
        if count * _LEAST_BALLOTS_EACH > training.weights.sum() or best not in [*scores][-2:]:
            break
        (run,) = start_mixtures(rng, training, count, 1, TO_READ, settings)
        scores[count] = logsumexp(scores_of(run, held_out, settings.of_components)[0], axis=0)
        best = max(scores, key=lambda tried: scores[tried] @ held_out.weights)

    def is_close(count: int) -> bool:
        lead = scores[best] - scores[count]
        mean = np.average(lead, weights=held_out.weights)
        return mean * held_out.weights.sum() <= np.sqrt((lead - mean) ** 2 @ held_out.weights)

    return min(filter(is_close, scores))
