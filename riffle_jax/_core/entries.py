"""Between the log-probabilities of options and a model's entries.

    entry = sum of the log-probabilities of the options on its path

A table's entry is a whole outcome, and a lattice's is one option. Options are `[trees, room, 2]`,
where `room` is the most decisions that any tree has.
"""

from functools import lru_cache

import jax
import numpy as np
from jaxtyping import Float, Int

from riffle_jax._core.arrays import AnyArray
from riffle_jax._core.decisions import END, outcome_paths
from riffle_jax._core.layout import Layout
from riffle_jax._core.logspace import log_sum_by


def room_of(layout: Layout) -> int:
    return max(1, *(int(tree.first_decisions[-1]) for tree in layout.trees))


@lru_cache(maxsize=32)
def paths_of(layout: Layout) -> Int[np.ndarray, "2 pairs"]:
    """Every pair of an entry and a flat option on that entry's path."""
    room, offsets = room_of(layout), layout.offsets
    firsts = np.concatenate([tree.first_decisions[:-1] for tree in layout.trees])
    pairs = [np.zeros((2, 0), np.intp)]
    for factor, first, start, stop in zip(
        layout.factors, firsts, offsets, offsets[1:], strict=False
    ):
        entry = option = np.arange(stop - start)
        if factor.kind != "lattice":
            paths = outcome_paths(factor.kind, factor.shape)
            entry, option = np.nonzero(paths != END)[0], paths[paths != END]
        pairs.append(np.stack([start + entry, 2 * (factor.tree * room + first) + option]))
    return np.hstack(pairs).astype(np.int32)


def entries_from(
    log_options: Float[AnyArray, "trees decisions 2"], layout: Layout
) -> Float[AnyArray, " entries"]:
    """The entries for these options. Decisions beyond `room_of(layout)` are padding.

    NumPy arrays give a NumPy array.
    """
    (entry, option), size = paths_of(layout), int(layout.offsets[-1])
    terms = log_options[:, : room_of(layout)].ravel()[option]
    if isinstance(terms, np.ndarray):
        return np.bincount(entry, terms, size).astype(terms.dtype)
    if len(entry) == size:
        return terms
    return jax.ops.segment_sum(terms, entry, size, indices_are_sorted=True)


def option_masses(
    entries: Float[AnyArray, " entries"], paths: Int[AnyArray, "2 pairs"], shape: tuple[int, int]
) -> Float[AnyArray, "trees room 2"]:
    """The `logsumexp` of the entries whose paths take each option.

    Normalised at each decision, this inverts `entries_from`. NumPy arrays give a NumPy array.
    """
    terms, option, size = entries[paths[0]], paths[1], 2 * shape[0] * shape[1]
    if isinstance(terms, np.ndarray):
        np.logaddexp.at(masses := np.full(size, -np.inf), option, terms)
        return masses.reshape(*shape, 2)
    return log_sum_by(terms, option, size).reshape(*shape, 2)
