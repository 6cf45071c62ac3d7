"""The likeliest completion of each of many ballots."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from scipy.special import logsumexp

from riffle_jax._base.people import Values
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED, compared_counts, is_inexact
from riffle_jax._core.budget import rows_per_chunk
from riffle_jax._core.chunks import map_chunks
from riffle_jax._models import inference
from riffle_jax._models.chunks import table_cells
from riffle_jax._models.distribution import (
    Distribution,
    entries_of,
    layout_of,
    pack,
    pack_to_score,
    with_features,
)
from riffle_jax._models.estimates import estimate_posterior
from riffle_jax._models.inference import Packed
from riffle_jax._models.likeliest import tree_modes
from riffle_jax._models.mixture import has_personal_trees, shifts_for
from riffle_jax._models.scoring import (
    MOST_ROWS,
    batches_of,
    distinct_people,
    memberships_of,
    personalised,
    score_rows,
)
from riffle_jax._models.subsets.likelihood import MOST_COMPARED_EXACTLY

MOST_MEMBERSHIPS = 32  # An ensemble has more components, and nobody reads those.

_MOST_MODES = 4  # Of a mixture's components, the likeliest few each propose a completion.
_DRAWS, _MOST_ITEMS_FOR_DRAWS = 32, 32
_CELLS_AT_A_TIME = 2**26


class Completions(NamedTuple):
    log_probs: Float[np.ndarray, " rows"]
    are_estimates: Bool[np.ndarray, " rows"]  # Whether a log-probability is not exact.
    rankings: Int[np.ndarray, "rows items"]  # -1 throughout for an impossible ballot.
    blocs: Int[np.ndarray, " rows"]  # The likeliest component, or -1 if trees differ by person.
    # It has no columns if there are more components than `MOST_MEMBERSHIPS`.
    memberships: Float[np.ndarray, "rows components"]


def complete(
    model: Distribution,
    data: Rankings,
    samples: int | None,
    seed: int,
    progress: Callable[[float], None],
) -> tuple[Completions, Int[np.ndarray, " rows"]]:
    """The answers for each distinct ballot and person, and which of those each row has.

    A completion is exact for a partial ranking under one hierarchy. Otherwise it is the likeliest
    of a few candidates.
    """
    tiers, features, inverse = distinct_people(model, data)
    cells = table_cells(pack(model).forest.levels) + tiers.shape[1] ** 2
    draws = _DRAWS if _needs_draws(model) else 1
    lengths = (min(MOST_ROWS, 1 + _CELLS_AT_A_TIME // (cells * copies)) for copies in (1, draws))
    order, parts = [], []
    for batch, padded_batch in batches_of(tiers, *lengths):
        if has_personal_trees(model, features):
            answers = _complete_personal_batch(
                model, tiers[padded_batch], features[padded_batch], samples, seed
            )
        else:
            answers = _complete_batch(
                model, tiers[padded_batch], shifts_for(model, features[padded_batch]), samples, seed
            )
        parts.append([array[: len(batch)] for array in answers])
        order.append(batch)
        progress(sum(map(len, order)) / len(tiers))
    joined = Completions._make(map(np.concatenate, zip(*parts, strict=True)))
    return joined, np.concatenate(order).argsort()[inverse]


def expected_ranks(
    model: Distribution,
    people: Mapping[str, Values],
    n_rows: int,
    progress: Callable[[float], None],
) -> Float[np.ndarray, "rows items"]:
    """Each item's mean rank, counted from 1, under each person's model."""
    n_items = len(model.items)
    nobody = Rankings(model.items, np.zeros((n_rows, n_items), np.int32), covariates=people)
    tiers, features, inverse = distinct_people(model, nobody)
    ranks = np.zeros(tiers.shape)
    for batch, padded_batch in batches_of(
        tiers, min(MOST_ROWS, 1 + _CELLS_AT_A_TIME // (64 * n_items**2))
    ):
        models = with_features(model, features[padded_batch]) if features.size else model
        ranks[padded_batch] = np.asarray(models.rank_marginals()) @ np.arange(1, n_items + 1)
        progress((batch[-1] + 1) / len(tiers))
    return ranks[inverse]


def _complete_batch(
    model: Distribution,
    tiers: Int[np.ndarray, "rows items"],
    shifts: Float[np.ndarray, "rows components"],
    samples: int | None,
    seed: int,
) -> Completions:
    """The completions of rows that are all partial rankings, or that all hold -1."""
    if is_subset := is_inexact(tiers).any():
        scores, _, sizes = score_rows(model, tiers, samples, seed)
        are_estimates = (compared_counts(tiers) > MOST_COMPARED_EXACTLY) | (sizes < np.inf)
        memberships = memberships_of(model, tiers, seed)
    else:
        joint = _joint_log_probs(model, tiers)
        scores, are_estimates = logsumexp(joint, axis=1), np.zeros(len(tiers), bool)
        memberships = np.exp(joint - scores.clip(-1e30)[:, None])
    gains, memberships = personalised(memberships, shifts)
    likeliest = np.argsort(-memberships, axis=1, kind="stable")[:, :_MOST_MODES]
    if is_subset:
        candidates = _candidates_for_subsets(
            model, tiers, np.asarray(tree_modes(pack(model)))[likeliest], seed
        )
    else:
        candidates = np.asarray(_posterior_modes(pack(model), tiers, likeliest))
    rankings = np.where(
        scores[:, None] > -np.inf, _likeliest_candidates(model, candidates, shifts), NOT_COMPARED
    )
    kept = memberships[:, : memberships.shape[1] * (memberships.shape[1] <= MOST_MEMBERSHIPS)]
    return Completions((scores + gains).clip(max=0), are_estimates, rankings, likeliest[:, 0], kept)


def _complete_personal_batch(
    model: Distribution,
    tiers: Int[np.ndarray, "rows items"],
    features: Float[np.ndarray, "rows features"],
    samples: int | None,
    seed: int,
) -> Completions:
    """The same where each person's trees differ, so that there are no blocs to report."""
    models, is_subset = with_features(model, features), is_inexact(tiers).any()
    scores, _, sizes = score_rows(models, tiers, samples, seed)
    are_estimates = is_subset & (compared_counts(tiers) > MOST_COMPARED_EXACTLY) | (sizes < np.inf)
    candidates = np.asarray(_personal_modes(models, 0 * tiers if is_subset else tiers))
    candidates = (
        _candidates_for_subsets(model, tiers, candidates, seed) if is_subset else candidates
    )
    if candidates.shape[1] > 1:
        log_probs = np.stack(
            [models.log_prob(abs(ranking)) for ranking in candidates.swapaxes(0, 1)], axis=1
        )
        best = np.where(candidates[:, :, 0] < 0, -np.inf, log_probs).argmax(axis=1)
        candidates = candidates[np.arange(len(best)), best, None]
    rankings = np.where(scores[:, None] > -np.inf, candidates[:, 0], NOT_COMPARED)
    blocs, memberships = np.full(len(tiers), -1), np.zeros((len(tiers), 0))
    return Completions(scores.clip(max=0), are_estimates, rankings, blocs, memberships)


def _candidates_for_subsets(
    model: Distribution,
    tiers: Int[np.ndarray, "rows items"],
    modes: Int[np.ndarray, "rows modes items"],
    seed: int,
) -> Int[np.ndarray, "rows candidates items"]:
    """Rankings that agree with the rows: each mode changed in three ways, and some draws."""
    last = tiers.shape[1] - 1
    reversed_tiers = np.where(tiers == NOT_COMPARED, tiers, last - tiers)
    promoted = last - _demoted(last - modes, reversed_tiers)
    candidates = np.hstack([_exchanged(modes, tiers), _demoted(modes, tiers), promoted])
    if not _needs_draws(model):
        return candidates
    drawn = estimate_posterior(jax.random.key(seed), model, tiers, _DRAWS)
    best = np.argsort(-np.asarray(drawn.weights), axis=1)[:, :_DRAWS, None]
    draws = np.take_along_axis(np.asarray(drawn.rankings), best, 1)
    # A draw with no weight may contradict its row. It is marked, so that it is never chosen.
    draws[(_exchanged(draws, tiers) != draws).any(axis=2)] = NOT_COMPARED
    return np.hstack([candidates, draws])


def _needs_draws(model: Distribution) -> bool:
    """Whether draws are worth trying as candidates.

    With many items, a draw is far less likely than a changed mode. But a changed mode may be
    impossible if the model rules anything out.
    """
    return len(model.items) <= _MOST_ITEMS_FOR_DRAWS or bool(np.isinf(entries_of(model)).any())


@jax.jit
def _personal_modes(
    models: Distribution, tiers: Int[Array, "rows items"]
) -> Int[Array, "rows chosen items"]:
    def of_row(model: Distribution, row: Int[Array, " items"]) -> Array:
        posterior = pack(model.condition(row))
        likeliest = jnp.argsort(posterior.log_weights, descending=True)
        return tree_modes(posterior)[likeliest[:_MOST_MODES]]

    chunk = rows_per_chunk(table_cells(layout_of(models).forest.levels))
    return map_chunks(lambda rows: jax.vmap(of_row)(*rows), (models, tiers), chunk)


def _joint_log_probs(
    model: Distribution, tiers: Int[np.ndarray, "rows items"]
) -> Float[np.ndarray, "rows components"]:
    """log P(row, component), without the top-k shortcut, which would not repay its compile."""
    joint = inference.log_prob(pack_to_score(model), tiers, by_tree=True, shortcut=False)
    return np.asarray(joint, float)


@jax.jit
def _posterior_modes(
    model: Packed, tiers: Int[Array, "rows items"], trees: Int[Array, "rows chosen"]
) -> Int[Array, "rows chosen items"]:
    def of_row(row: Int[Array, " items"], chosen: Int[Array, " chosen"]) -> Array:
        tables, log_weights = inference.condition(model, row)
        return tree_modes(model._replace(tables=tables, log_weights=log_weights))[chosen]

    chunk = rows_per_chunk(table_cells(model.forest.levels))
    return map_chunks(lambda rows: jax.vmap(of_row)(*rows), (tiers, trees), chunk)


def _exchanged(
    rankings: Int[np.ndarray, "rows candidates items"], tiers: Int[np.ndarray, "rows items"]
) -> Int[np.ndarray, "rows candidates items"]:
    """The compared items keep their places as a set, and take them in the ballot's order."""
    keys = np.broadcast_to(tiers[:, None], rankings.shape)
    by_place = np.lexsort((rankings, keys != NOT_COMPARED))
    agreeing = np.empty_like(rankings)
    places = np.take_along_axis(rankings, by_place, axis=2)
    np.put_along_axis(agreeing, np.lexsort((rankings, keys)), places, axis=2)
    return agreeing


def _demoted(
    rankings: Int[np.ndarray, "rows candidates items"], tiers: Int[np.ndarray, "rows items"]
) -> Int[np.ndarray, "rows candidates items"]:
    """Each compared item moves down until it is behind all that the ballot prefers to it."""
    keys = np.broadcast_to(tiers[:, None], rankings.shape)
    by_tier = np.lexsort((rankings, keys))
    places, is_compared = (
        np.take_along_axis(array, by_tier, axis=2) for array in (rankings, keys != NOT_COMPARED)
    )
    places = np.where(is_compared, np.maximum.accumulate(places * is_compared, axis=2), places)
    order = np.take_along_axis(by_tier, places.argsort(axis=2, kind="stable"), axis=2)
    return order.argsort(axis=2).astype(rankings.dtype)


def _likeliest_candidates(
    model: Distribution,
    candidates: Int[np.ndarray, "rows candidates items"],
    shifts: Float[np.ndarray, "rows components"],
) -> Int[np.ndarray, "rows items"]:
    if candidates.shape[1] == 1:
        return candidates[:, 0]
    joint = np.stack(
        [_joint_log_probs(model, np.abs(ranking)) for ranking in candidates.swapaxes(0, 1)], axis=1
    )
    scores = logsumexp(joint + shifts[:, None], axis=2)
    best = np.where(candidates[:, :, 0] < 0, -np.inf, scores).argmax(axis=1)
    return candidates[np.arange(len(best)), best]
