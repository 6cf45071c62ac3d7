"""Running a kernel over a long batch in bounded memory."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp

from riffle_jax._factors.level import Level
from riffle_jax._factors.padding import bucket

# Table entries times rows in one chunk: enough to fill a CPU's vector units and caches' worth.
_CPU_CHUNK_CELLS = 2**21
# An accelerator needs far more parallel work per step, and has the bandwidth for it.
_ACCELERATOR_CHUNK_CELLS = 2**26
_MOST_CELLS = 2**24
_BATCH_TIERS = 2**22


def rows_per_chunk(cells_per_row: int) -> int:
    """How many rows to work on at once: a power of two."""
    cells = _CPU_CHUNK_CELLS if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK_CELLS
    # Large models still get enough rows to vectorise over, as far as memory allows.
    least = min(256, max(16, _MOST_CELLS // max(cells_per_row, 1)))
    return 1 << max(least, cells // max(cells_per_row, 128)).bit_length() - 1


def table_cells(levels: Iterable[Level]) -> int:
    """The work of one observation, in table entries."""
    return sum(math.prod(level.table_shape) for level in levels)


def pair_cells(levels: Iterable[Level]) -> int:
    """The work of one top-k observation, in pairs of slots."""
    return sum(len(level.items) * level.a_width * max(1, level.b_width) for level in levels)


def map_batches(kernel: Callable[[Any], jax.Array], rows: Any) -> jax.Array:
    """Call a compiled kernel from the host, on batches whose lengths come from a few buckets."""
    most = bucket(_BATCH_TIERS // rows.shape[1])
    results: list[jax.Array] = []
    for start in range(0, max(len(rows), 1), most):
        jax.block_until_ready(results[-1:])  # Or waiting batches would pile up on the device.
        batch = rows[start : start + most]
        missing = (most if start else bucket(len(batch), per_doubling=8)) - len(batch)
        if missing:
            padded = batch.__array_namespace__().pad(batch, [(0, missing), (0, 0)])
            results.append(kernel(padded)[: len(batch)])
        else:
            results.append(kernel(batch))
    return results[0] if len(results) == 1 else jnp.concatenate(results)


def map_chunks(kernel: Callable[[Any], Any], rows: Any, chunk: int) -> Any:
    """Apply a kernel that maps rows to rows, `chunk` of them at a time.

    A gradient recomputes each chunk instead of keeping its masks, so it is bounded too.
    """
    n_rows = len(jax.tree.leaves(rows)[0])
    if n_rows <= chunk:
        return kernel(rows)
    n_chunks = -(-n_rows // chunk)

    def split(array: jax.Array) -> jax.Array:
        padding = [(0, n_chunks * chunk - n_rows)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(n_chunks, chunk, *array.shape[1:])

    results = jax.lax.map(jax.checkpoint(kernel, prevent_cse=False), jax.tree.map(split, rows))
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:n_rows], results)
