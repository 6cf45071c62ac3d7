"""What a fit of Plackett-Luce needs: ballots as short sorted lists, and a way to the optimum."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._base.tiers import NOT_COMPARED, compared_counts
from riffle_jax._core.arrays import AnyArray, at
from riffle_jax._core.compiling import jit_recent
from riffle_jax._core.logspace import log_sum
from riffle_jax._core.padding import bucket, padded
from riffle_jax._lists.likelihood import log_prob_in_order

_LAST = np.iinfo(np.int32).max
_WORTH_A_COMPILE = 2**16  # A separate group of short lists must save so many places of padding.
_MOST_STEPS, _MOST_HALVINGS = 500, 20
_LBFGS = optax.scale_by_lbfgs()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lists:
    """Rows of tiers, each cut down to the items that it compares, from best to worst."""

    row: Int[AnyArray, " lists"]
    item: Int[AnyArray, "lists places"]  # Padding is one past the last item.
    tiers: Int[AnyArray, "lists places"]
    # All ties above a last tier lie within so many places.
    tied_places: int = field(metadata={"static": True})
    # All items above a last tier lie within so many places.
    upper_places: int = field(metadata={"static": True})

    def scores(self, utilities: Float[Array, " items"]) -> Float[Array, "lists places"]:
        return at(jnp.append(utilities, -jnp.inf), self.item)

    def log_prob(self, scores: Float[Array, "lists places"]) -> Float[Array, " lists"]:
        """Each list's score.

        Only the total strength of a last tier matters, so its later places are joined into one.
        """
        upper, last = jnp.split(scores, [self.upper_places], axis=1)
        scores = jnp.hstack([upper, log_sum(last)[:, None]])
        return log_prob_in_order(scores, self.tiers[:, : scores.shape[1]], self.tied_places)


def lists_of(
    tiers: Int[np.ndarray, "rows items"], wanted: Int[np.ndarray, " wanted"] | None = None
) -> list[Lists]:
    """The rows as `Lists`, in a few groups by length, so that a long row does not pad the rest."""
    counts, n_items = compared_counts(tiers), tiers.shape[1]

    def of_rows(rows: Int[np.ndarray, " lists"]) -> Lists:
        shape = bucket(len(rows), per_doubling=4), max(counts[rows].max(), 1)
        item, keys = np.full(shape, n_items, np.int32), np.full(shape, _LAST, np.int32)
        is_listed = np.arange(shape[1]) < padded(counts[rows], shape[:1])[:, None]
        row, item[is_listed] = np.nonzero((tiers != NOT_COMPARED)[rows])
        keys[is_listed] = tiers[rows[row], item[is_listed]]
        order = np.argsort(keys, axis=1, kind="stable")
        item, keys = (np.take_along_axis(array, order, axis=1) for array in (item, keys))
        is_above = keys < keys.max(1, keepdims=True, where=is_listed, initial=0)
        ends_of_ties = np.flatnonzero((is_above[:, 1:] & (np.diff(keys) == 0)).any(0)) + 2
        places = int(ends_of_ties.max(initial=0)), int(is_above.sum(1).max())
        return Lists(padded(rows, shape[:1]), item, keys, *places)

    return [*map(of_rows, _by_length(np.arange(len(tiers)) if wanted is None else wanted, counts))]


def _by_length(
    rows: Int[np.ndarray, " rows"], counts: Int[np.ndarray, " all"]
) -> Iterator[Int[np.ndarray, " group"]]:
    longest = counts[rows].max(initial=0)
    is_short = 4 * counts[rows] < longest
    if is_short.sum() * longest >= _WORTH_A_COMPILE:
        yield from _by_length(rows[is_short], counts)
        rows = rows[~is_short]
    if len(rows):
        yield rows


def log_prob_of_rows(
    groups: list[Lists], n_rows: int, utilities: Float[Array, "components items"]
) -> Float[Array, "rows components"]:
    """Each row's score under each of several Plackett-Luces, whose utilities all rows share."""
    by_row = jnp.zeros((n_rows, len(utilities)), utilities.dtype)
    for lists in groups:  # An empty list scores 0, so padding adds nothing to its row.
        by_component = jax.vmap(lists.log_prob, out_axes=1)(jax.vmap(lists.scores)(utilities))
        by_row = by_row.at[lists.row].add(by_component)
    return by_row


def minimise(
    value_and_gradient: Callable[[Float[np.ndarray, " size"]], tuple[Any, Any]],
    start: Float[np.ndarray, " size"],
    precisions: Float[np.ndarray, " size"],
    tolerance: float,
) -> Float[np.ndarray, " size"]:
    """L-BFGS, until a step gains under `tolerance` of the loss.

    `precisions` are rough second derivatives, by which each parameter's steps are scaled. The host
    halves a step that is too long: optax's own line searches take longer to compile than a small
    fit takes to run.
    """
    scale = precisions**-0.5

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = value_and_gradient(start + scale * point)
        return float(value), scale * np.asarray(gradient)

    point, memory = np.zeros(len(start)), None
    value, gradient = evaluate(point)
    for _ in range(_MOST_STEPS):
        uphill, memory = _direction(gradient, memory or _initial_state(point), point)
        step = np.asarray(uphill)
        if not step @ gradient > 0:  # A mixture's loss is not convex, and can mislead the memory.
            step, memory = gradient, None
        for _ in range(_MOST_HALVINGS):
            lower, next_gradient = evaluate(point - step)
            if lower <= value or step @ gradient <= tolerance * value:
                break
            step = step / 2
        if not lower <= value:
            break
        point, gradient, value, gain = point - step, next_gradient, lower, value - lower
        if max(gain, step @ gradient) <= tolerance * value:
            break
    return start + scale * point


_direction = jit_recent(_LBFGS.update)


def _initial_state(point: Float[np.ndarray, " size"]) -> optax.OptState:
    """The first state of L-BFGS, made on the host, where zeros need no compile."""
    shapes = jax.eval_shape(_LBFGS.init, point)
    return jax.tree.map(lambda array: np.zeros(array.shape, array.dtype), shapes)
