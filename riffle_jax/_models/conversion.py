"""Converting a split between its two forms, a lattice and a table."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from riffle_jax._core.layout import Layout
from riffle_jax._core.outcomes import lattice_paths


def tabulate(
    entries: Float[Array, " source"], source: Layout, target: Layout
) -> Float[Array, " target"]:
    """Entries for `target`, which has tables at some nodes where `source` has lattices."""
    if source == target:
        return entries
    # A table's entry is the sum along its lattice path. Forced steps read a 0 after the entries.
    zero = int(source.offsets[-1])
    picks, paths = [], []
    n_values = zero + 1
    for index, (had, wanted) in enumerate(zip(source.factors, target.factors, strict=True)):
        start, stop = source.offsets[index : index + 2]
        if had.kind != wanted.kind:
            steps = lattice_paths(had.shape)
            paths.append(np.where(steps < 0, zero, start + steps))
            start, stop = n_values, n_values + len(steps)
            n_values = stop
        picks.append(np.arange(start, stop))
    values = jnp.append(entries, 0)
    values = jnp.concatenate([values, *(values[path].sum(1) for path in paths)])
    return values[np.concatenate(picks)]


def common_layout(one: Layout, other: Layout) -> Layout:
    """The layout of one hierarchy that has a table wherever either of these has."""
    pairs = zip(one.kinds[0], other.kinds[0], strict=True)
    return Layout(one.hierarchies, (tuple("table" if a != b else a for a, b in pairs),))


def as_lattice(
    entries: Float[np.ndarray, " entries"], layout: Layout, index: int
) -> Float[np.ndarray, "p q 2"]:
    """One split's chance of each side at each grid point, over all the ways to get there."""
    factor = layout.factors[index]
    odds = np.exp(entries[layout.offsets[index] : layout.offsets[index + 1]])
    if factor.kind == "table":
        paths = lattice_paths(factor.shape)
        weights = np.broadcast_to(odds[:, None], paths.shape)
        odds = np.bincount(paths[paths >= 0], weights[paths >= 0])
    odds = odds.reshape(*factor.shape, 2)
    total = odds.sum(-1, keepdims=True)
    return odds / np.where(total > 0, total, np.nan)
