"""A model as one flat vector of *steps*, which is the form in which it is learned.

Every factor makes its outcome one choice at a time, from the best rank down: a split chooses a
side, and a leaf an item. A step is one *option* in one *context*, which is the choices so far (or,
in a lattice, how many went to each side). An outcome's probability is the product of its steps'.

A top-k ballot takes known steps and then stops, so it needs no inference, only counting.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import comb, factorial

from riffle_jax._factors.lattice import items_left
from riffle_jax._factors.level import AnyArray, Shape, Table
from riffle_jax._factors.outcomes import lattice_paths, outcomes
from riffle_jax._factors.padding import bucket, padded
from riffle_jax._learning.ballots import Picks
from riffle_jax._models.layout import Factor, Layout


class Steps(NamedTuple):
    """How steps group together. A group is named by the index of one of its steps."""

    context: Int[AnyArray, " steps"]
    # The same option after the same choices in any order: one step of a lattice.
    cell: Int[AnyArray, " steps"]
    option: Int[AnyArray, " steps"]  # The same side or item, anywhere in the node.
    node: Int[AnyArray, " steps"]
    uniform: Float[AnyArray, " steps"]  # The probability if all rankings are equally likely.


def steps_of(layout: Layout) -> Steps:
    """The steps of all factors, and then at least one of padding, which is always taken."""
    starts = _starts(layout)
    padding = np.arange(starts[-1], padded_length(layout))
    parts = [Steps(padding, padding, padding, padding, np.ones(len(padding)))]
    for factor, start in zip(layout.factors, starts, strict=False):
        *groups, uniform = _factor_steps(factor.kind, factor.shape)[0]
        parts.insert(-1, Steps._make([*(start + group for group in groups), uniform]))
    *groups, uniform = map(np.concatenate, zip(*parts, strict=True))
    return Steps._make([*(group.astype(np.int32) for group in groups), uniform])


def padded_length(layout: Layout) -> int:
    return bucket(max(real_length(layout) + 1, 256))


def real_length(layout: Layout) -> int:
    return int(_starts(layout)[-1])


def factor_entries(
    layout: Layout, log_steps: Float[np.ndarray, " steps"]
) -> Iterator[Float[np.ndarray, "..."]]:
    """The log-probabilities of each factor, without padding."""
    for factor, start in zip(layout.factors, _starts(layout), strict=False):
        paths = _factor_steps(factor.kind, factor.shape)[1]
        yield np.where(paths < 0, 0, log_steps[start + paths]).sum(-1)


def tables_of(
    paths: tuple[Int[AnyArray, "nodes ... length"], ...], log_steps: Float[AnyArray, " steps"]
) -> tuple[Table, ...]:
    return tuple(log_steps[path].sum(-1) for path in paths)


def paths_of(layout: Layout) -> tuple[Int[np.ndarray, "nodes ... length"], ...]:
    """For each place in each level's table, the steps whose log-probabilities add up to it."""
    starts, levels = _starts(layout), []
    for level, members in zip(layout.forest.levels, layout.members, strict=True):
        paths = [_factor_steps(f.kind, f.shape)[1] for f in (layout.factors[i] for i in members)]
        shape = *level.table_shape, max(path.shape[-1] for path in paths)
        stack = np.full(shape, starts[-1], np.int32)
        for slot, path, start in zip(stack, paths, starts[members], strict=False):
            slot[:] = padded(np.where(path < 0, starts[-1], start + path), slot.shape, starts[-1])
        levels.append(stack)
    return tuple(levels)


def walk(
    layout: Layout, picks: Picks
) -> Iterator[tuple[int, Int[np.ndarray, " taken"], Int[np.ndarray, " taken"]]]:
    """For each factor: its tree, and the row and the step of each choice that is made there."""
    for factor, start in zip(layout.factors, _starts(layout), strict=False):
        option_of = np.full(len(layout.items), -1)
        option_of[list(factor.node.a)] = 0 if factor.node.b else np.arange(len(factor.node.a))
        option_of[list(factor.node.b)] = 1
        here = picks.among((option_of >= 0)[picks.item])
        free, step = _steps_taken(factor, here, option_of[here.item])
        yield factor.tree, here.row[free], start + step


def count_steps(
    layout: Layout, picks: Picks, weights: Float[np.ndarray, "*parts rows"]
) -> Float[np.ndarray, "*parts steps"]:
    """How many top-k ballots take each step of one tree, under each set of weights."""
    counts = np.zeros((*weights.shape[:-1], padded_length(layout)))
    for _, rows, steps in walk(layout, picks):
        first = steps.min(initial=counts.shape[-1])
        for part in np.ndindex(weights.shape[:-1]):
            found = np.bincount(steps - first, weights[part][rows])
            counts[part][first : first + len(found)] = found
    return counts


def _starts(layout: Layout) -> Int[np.ndarray, " factors+1"]:
    sizes = (len(_factor_steps(f.kind, f.shape)[0].context) for f in layout.factors)
    return np.cumsum([0, *sizes])


def _steps_taken(
    factor: Factor, picks: Picks, options: Int[np.ndarray, " picks"]
) -> tuple[Bool[np.ndarray, " picks"], Int[np.ndarray, " taken"]]:
    """Which picks were not forced, and their steps."""
    p, q = factor.shape
    place = picks.sum_before(np.ones_like(options))
    if q:
        j = picks.sum_before(options)
        i = place - j
        free = (i < p) & (j < q)
        if factor.kind == "lattice":
            return free, ((i * q + j) * 2 + options)[free]
        skipping = np.rint(comb(np.arange(p + q)[:, None], np.arange(q + 1))).clip(max=2**40)
        skipped = options * skipping[p + q - 1 - place, q - j]
    else:
        free = place < p - 1
        smaller_gone = np.bitwise_count(picks.sum_before(1 << options) & (1 << options) - 1)
        skipped = (options - smaller_gone) * np.rint(factorial(np.arange(p)))[p - 1 - place]
    # Outcomes are in lexicographic order, so this finds the first that begins with these picks.
    skipped = skipped.astype(np.int64)
    outcome = picks.sum_before(skipped) + skipped
    return free, _factor_steps(factor.kind, factor.shape)[1][outcome[free], place[free]]


@lru_cache(maxsize=1024)
def _factor_steps(kind: str, shape: Shape) -> tuple[Steps, Int[np.ndarray, "... length"]]:
    """One factor's steps, and the path of each of its entries, with -1 where it is forced."""
    p, q = shape
    left = items_left(shape)
    uniform = (left / left.sum(-1, keepdims=True)).ravel()
    if kind == "lattice":
        step = np.arange(p * q * 2)
        return Steps(step & ~1, step, step & 1, 0 * step, uniform), step.reshape(p, q, 2, 1)
    listed = outcomes(shape).T.astype(np.int32)
    if q:
        cells = lattice_paths(shape).T
    else:
        cells = (np.cumsum(1 << listed, axis=0) - (1 << listed)) * p + listed
        cells[-1] = -1
    opens = np.logical_or.accumulate(np.diff(listed, axis=1, prepend=-1) != 0, axis=0)
    opens_context = np.vstack([np.arange(listed.shape[1]) == 0, opens[:-1]])
    first = opens & (cells >= 0)
    paths = np.where(cells < 0, -1, np.cumsum(first, dtype=np.int32).reshape(first.shape) - 1)
    step = np.arange(first.sum())
    steps = Steps(
        context=np.maximum.accumulate(step * opens_context[first]),
        cell=_first_alike(cells[first]),
        option=_first_alike(listed[first]),
        node=0 * step,
        uniform=uniform[cells[first]] if q else 1 / (p - np.nonzero(first)[0]),
    )
    return steps, paths.T[:, :-1]


def _first_alike(labels: Int[np.ndarray, " steps"]) -> Int[np.ndarray, " steps"]:
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return first[inverse]
