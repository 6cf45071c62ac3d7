"""The likeliest completion of each of many ballots."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from scipy.special import logsumexp

from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED, compared_counts, is_inexact
from riffle_jax._factors.backend import map_chunks
from riffle_jax._factors.tiles import rows_per_chunk
from riffle_jax._models import inference
from riffle_jax._models.chunks import table_cells
from riffle_jax._models.distribution import Distribution, pack, pack_to_score
from riffle_jax._models.estimates import estimate_posterior
from riffle_jax._models.inference import Packed
from riffle_jax._models.likeliest import tree_modes
from riffle_jax._models.scoring import distinct_people, memberships_of, personalised, score_rows
from riffle_jax._models.subsets.likelihood import MOST_COMPARED_EXACTLY

MOST_MEMBERSHIPS = 32  # An ensemble has more components, and nobody reads those.

_MOST_MODES = 4  # Of a mixture's components, the likeliest few each propose a completion.
_DRAWS = 32
_MOST_ROWS, _CELLS_AT_A_TIME = 2**12, 2**26


class Completions(NamedTuple):
    log_probs: Float[np.ndarray, " rows"]
    are_estimates: Bool[np.ndarray, " rows"]  # Of the log-probabilities.
    rankings: Int[np.ndarray, "rows items"]  # -1 throughout for an impossible ballot.
    blocs: Int[np.ndarray, " rows"]
    memberships: Float[np.ndarray, "rows components"]  # None of them past `MOST_MEMBERSHIPS`.


def complete(
    model: Distribution,
    data: Rankings,
    samples: int | None,
    seed: int,
    progress: Callable[[float], None],
) -> tuple[Completions, Int[np.ndarray, " rows"]]:
    """The answers for each distinct ballot and person, and which of those each row has.

    A completion is exact for a partial ranking under one hierarchy, and otherwise the best found.
    """
    tiers, shifts, inverse = distinct_people(model, data)
    cells = table_cells(pack(model).forest.levels) + tiers.shape[1] ** 2
    order, parts = [], []
    for kind in (False, True):
        rows = np.flatnonzero(is_inexact(tiers) == kind)
        most = min(_MOST_ROWS, 1 + _CELLS_AT_A_TIME // (cells * _DRAWS**kind))
        batches = np.array_split(rows, -(-len(rows) // most)) if len(rows) else []
        for batch in batches:
            full = np.resize(batch, len(batches[0]))  # One length, and so one compile.
            found = _batch(model, tiers[full], shifts[full], samples, seed)
            parts.append([array[: len(batch)] for array in found])
            order.append(batch)
            progress(sum(map(len, order)) / len(tiers))
    joined = Completions._make(map(np.concatenate, zip(*parts, strict=True)))
    return joined, np.concatenate(order).argsort()[inverse]


def _batch(
    model: Distribution,
    tiers: Int[np.ndarray, "rows items"],
    shifts: Float[np.ndarray, "rows components"],
    samples: int | None,
    seed: int,
) -> Completions:
    """Rows that are all partial rankings, or that all hold -1."""
    if is_subset := is_inexact(tiers).any():
        scores, _, sizes = score_rows(model, tiers, samples, seed)
        are_estimates = (compared_counts(tiers) > MOST_COMPARED_EXACTLY) | (sizes < np.inf)
        memberships = memberships_of(model, tiers, seed)
    else:
        joint = _joint(model, tiers)
        scores, are_estimates = logsumexp(joint, axis=1), np.zeros(len(tiers), bool)
        memberships = np.exp(joint - scores.clip(-1e30)[:, None])
    gains, memberships = personalised(memberships, shifts)
    likeliest = np.argsort(-memberships, axis=1, kind="stable")[:, :_MOST_MODES]
    if is_subset:
        drawn = estimate_posterior(jax.random.key(seed), model, tiers, _DRAWS)
        best = np.argsort(-np.asarray(drawn.weights), axis=1)[:, :_DRAWS, None]
        modes = _made_to_agree(np.asarray(tree_modes(pack(model)))[likeliest], tiers)
        candidates = np.hstack([modes, np.take_along_axis(np.asarray(drawn.rankings), best, 1)])
        candidates[~_agree(candidates, tiers)] = NOT_COMPARED
    else:
        candidates = np.asarray(_modes(pack(model), tiers, likeliest))
    rankings = np.where(scores[:, None] > -np.inf, _best(model, candidates, shifts), NOT_COMPARED)
    kept = memberships[:, : memberships.shape[1] * (memberships.shape[1] <= MOST_MEMBERSHIPS)]
    return Completions((scores + gains).clip(max=0), are_estimates, rankings, likeliest[:, 0], kept)


def _joint(
    model: Distribution, tiers: Int[np.ndarray, "rows items"]
) -> Float[np.ndarray, "rows components"]:
    """One kernel serves every score of a batch, as compiling takes far longer than running."""
    joint = inference.log_prob(pack_to_score(model), tiers, by_tree=True, shortcut=False)
    return np.asarray(joint, float)


@jax.jit
def _modes(
    model: Packed, tiers: Int[Array, "rows items"], trees: Int[Array, "rows chosen"]
) -> Int[Array, "rows chosen items"]:
    def of_row(row: Int[Array, " items"], chosen: Int[Array, " chosen"]) -> Array:
        tables, log_weights = inference.condition(model, row)
        return tree_modes(model._replace(tables=tables, log_weights=log_weights))[chosen]

    chunk = rows_per_chunk(table_cells(model.forest.levels))
    return map_chunks(lambda rows: jax.vmap(of_row)(*rows), (tiers, trees), chunk)


def _made_to_agree(
    rankings: Int[np.ndarray, "rows candidates items"], tiers: Int[np.ndarray, "rows items"]
) -> Int[np.ndarray, "rows candidates items"]:
    """The compared items keep their places as a set, and take them in the ballot's order."""
    own = np.broadcast_to(tiers[:, None], rankings.shape)
    by_place = np.lexsort((rankings, own != NOT_COMPARED))
    agreeing = np.empty_like(rankings)
    places = np.take_along_axis(rankings, by_place, axis=2)
    np.put_along_axis(agreeing, np.lexsort((rankings, own)), places, axis=2)
    return agreeing


def _agree(
    rankings: Int[np.ndarray, "rows candidates items"], tiers: Int[np.ndarray, "rows items"]
) -> Bool[np.ndarray, "rows candidates"]:
    return (_made_to_agree(rankings, tiers) == rankings).all(axis=2)


def _best(
    model: Distribution,
    candidates: Int[np.ndarray, "rows candidates items"],
    shifts: Float[np.ndarray, "rows components"],
) -> Int[np.ndarray, "rows items"]:
    if candidates.shape[1] == 1:
        return candidates[:, 0]
    joint = np.stack([_joint(model, np.abs(own)) for own in candidates.swapaxes(0, 1)], axis=1)
    scores = logsumexp(joint + shifts[:, None], axis=2)
    best = np.where(candidates[:, :, 0] < 0, -np.inf, scores).argmax(axis=1)
    return candidates[np.arange(len(best)), best]
