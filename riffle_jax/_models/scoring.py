"""The score of a whole set of ballots, and how much of it is exact."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int
from scipy.special import logsumexp

from riffle_jax._base.names import check_same_items
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import (
    compared_counts,
    distinct_rows,
    is_inexact,
    uniform_log_prob,
    without_gaps,
)
from riffle_jax._models.covariates import features_of, warn_of_unseen
from riffle_jax._models.distribution import (
    Distribution,
    dependence_of,
    layout_of,
    pack,
    with_features,
)
from riffle_jax._models.estimates import (
    LEAST_TRUSTED_SAMPLE_SIZE,
    estimate_posterior,
    quiet_estimate,
)
from riffle_jax._models.mixture import RiffleMixture, has_personal_trees, shifts_for
from riffle_jax._models.subsets.likelihood import (
    MOST_COMPARED_EXACTLY,
    TooManyTies,
    subset_log_prob,
)

MOST_ROWS = 2**12  # How many rows get a personal model, or a completion, at once.


class Score(NamedTuple):
    """Means are per ballot. The last four fields count ballots."""

    mean: float
    uniform_mean: float
    # The Monte Carlo error, if any score was sampled. It says nothing of which ballots were seen.
    standard_error: float | None
    ballots: float
    estimated: float  # Sampled, or approximated by `subset_log_prob`.
    untrusted: float = 0  # Estimated from too small an effective sample.
    impossible: float = 0

    @classmethod
    def of(cls, data: Rankings, mean: float) -> "Score":
        """The score of these ballots, given a mean that was computed without sampling."""
        is_long = compared_counts(data.tiers) > MOST_COMPARED_EXACTLY
        approximated = data.weights[is_long & is_inexact(data.tiers)].sum()
        uniform = np.average(uniform_log_prob(data.tiers), weights=data.weights)
        return cls(mean, float(uniform), None, float(data.weights.sum()), float(approximated))

    @property
    def caveat(self) -> str:
        """What to print after the mean."""
        if self.standard_error is not None:
            return f" (estimated, standard error {self.standard_error:.2g})"
        if self.estimated:
            return f" (approximate for {self.estimated:,.12g} that compare over three items)"
        return ""


def score_ballots(
    model: Distribution,
    data: Rankings,
    samples: int | None = None,
    seed: int = 0,
    mesh: Mesh | None = None,
) -> Score:
    """Score ballots, whose items are matched with the model's by name, as are any covariates."""
    check_same_items(model.items, data.items, "the model", "the data")
    data = data.keep(model.items).select(data.weights > 0)
    if not len(data):
        raise ValueError("there are no ballots to score")
    tiers, features, inverse = distinct_people(model, data)
    data = Rankings(model.items, tiers, np.bincount(inverse, data.weights))
    if has_personal_trees(model, features):
        scores, errors, sizes = by_row = np.zeros((3, len(tiers)))
        for batch, padded_batch in batches_of(tiers, MOST_ROWS):
            personal_models = with_features(model, features[padded_batch])
            of_batch = score_rows(personal_models, tiers[padded_batch], samples, seed, mesh)
            by_row[:, batch] = of_batch[:, : len(batch)]
    else:
        scores, errors, sizes = score_rows(model, tiers, samples, seed, mesh)
    if (shifts := shifts_for(model, features)).any():
        scores += personalised(memberships_of(model, tiers, seed), shifts)[0]
    shares, sampled = data.weights / data.weights.sum(), sizes != np.inf
    score = Score.of(data, float(shares @ scores))._replace(
        impossible=float(data.weights @ (scores == -np.inf))
    )
    if not sampled.any():
        return score
    return score._replace(
        standard_error=float(np.linalg.norm(shares * errors)),
        estimated=float(data.weights @ sampled),
        untrusted=float(data.weights @ (sizes < LEAST_TRUSTED_SAMPLE_SIZE)),
    )


def score_rows(
    model: Distribution,
    tiers: Int[np.ndarray, "rows items"],
    samples: int | None = None,
    seed: int = 0,
    mesh: Mesh | None = None,
) -> Float[np.ndarray, "3 rows"]:
    """Each row's log-probability, its standard error, and its effective sample size.

    Rows that hold -1 are sampled if `samples` is given, or if there is no other way. For a batch of
    models, either all rows hold -1 or none does.
    """
    inexact, by_row = is_inexact(tiers), np.tile([[0], [0], [np.inf]], len(tiers))
    if not inexact.all():
        by_row[0, ~inexact] = model.log_prob(tiers[~inexact], mesh=mesh)
    if not inexact.any():
        return by_row
    if not samples:
        with suppress(TooManyTies):
            by_row[0, inexact] = model.subset_log_prob(tiers[inexact])
            return by_row
    key = jax.random.key(seed)
    estimate = partial(quiet_estimate, samples=samples or 256)
    if model.batch_shape:
        keys = jax.random.split(key, len(tiers))
        return np.array(jax.lax.map(lambda row: estimate(*row), (keys, model, tiers)))
    by_row[:, inexact] = estimate(key, model, tiers[inexact])
    return by_row


def batches_of(
    tiers: Int[np.ndarray, "rows items"], most: int, most_inexact: int | None = None
) -> Iterator[tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " length"]]]:
    """Batches of row indices, in which either all rows hold -1 or none does.

    Each comes with a copy that repeats rows up to a common length, so that one compile serves all.
    """
    for kind, length in ((False, most), (True, most_inexact or most)):
        rows = np.flatnonzero(is_inexact(tiers) == kind)
        batches = np.array_split(rows, -(-len(rows) // length)) if len(rows) else []
        yield from ((batch, np.resize(batch, len(batches[0]))) for batch in batches)


def distinct_people(
    model: Distribution, data: Rankings
) -> tuple[
    Int[np.ndarray, "distinct items"],
    Float[np.ndarray, "distinct features"],
    Int[np.ndarray, " rows"],
]:
    """The distinct pairs of a ballot and its person's features, and which each row is.

    There are no features unless the data has some of the model's covariates.
    """
    tiers, dependence = without_gaps(data.tiers), dependence_of(model)
    copies, inverse = distinct_rows(tiers)
    if not (dependence and data.covariates.keys() & {*model.covariates}):
        return tiers[copies], np.zeros((len(copies), 0)), inverse
    warn_of_unseen(dependence.covariates, data.covariates)
    features = features_of(dependence.covariates, data.covariates, len(data))
    copies, inverse = distinct_rows(np.column_stack([inverse, features]))
    return tiers[copies], features[copies], inverse


def memberships_of(
    model: Distribution, tiers: Int[np.ndarray, "rows items"], seed: int = 0
) -> Float[np.ndarray, "rows components"]:
    """As `RiffleMixture.membership`, for any model, and for rows that hold -1 too."""
    inexact, memberships = is_inexact(tiers), np.ones((len(tiers), pack(model).forest.n_trees))
    if not isinstance(model, RiffleMixture):
        return memberships
    if not inexact.all():
        memberships[~inexact] = model.membership(tiers[~inexact])
    if not inexact.any():
        return memberships
    try:
        joint = np.asarray(subset_log_prob(layout_of(model), pack(model), tiers[inexact], True))
        memberships[inexact] = np.exp(joint - logsumexp(joint, axis=1, keepdims=True).clip(-1e30))
    except TooManyTies:
        # P(component | row) is the posterior mean of P(component | full ranking).
        rankings, weights, _ = estimate_posterior(jax.random.key(seed), model, tiers[inexact])
        memberships[inexact] = np.einsum("rs,rsc->rc", weights, model.membership(rankings))
    return memberships


def personalised(
    memberships: Float[np.ndarray, "rows components"], shifts: Float[np.ndarray, "rows components"]
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "rows components"]]:
    """What knowing each person adds to their ballot's log-probability, and their memberships.

    With shifts s of the log-weights, the first is log(sum of membership exp(s)), and the second is
    the terms of that sum, normalised.
    """
    odds = memberships * np.exp(shifts)
    totals = np.where(odds.any(axis=1), odds.sum(axis=1), 1)
    return np.log(totals) * shifts.any(axis=1), odds / totals[:, None]
