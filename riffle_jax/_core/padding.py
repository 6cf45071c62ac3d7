"""Rounding sizes to a few buckets, so that similar problems share compiled code."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Int, Shaped

Arrays = TypeVar("Arrays")


def bucket(size: int, per_doubling: int = 2) -> int:
    """The least of 1, 2, 3, 4, 6, 8, 12, 16, ... (or a finer series) that holds `size`."""
    step = max(1, (1 << max(int(size) - 1, 1).bit_length() - 1) // per_doubling)
    return max(1, -(-int(size) // step) * step)


def at_least(usual: int, needed: int) -> int:
    """`usual` if that is enough, and otherwise a bucket, so that the size seldom changes."""
    return usual if needed <= usual else bucket(needed)


def size_class(size: int) -> int:
    """0 for 1, 1 for up to 4, 2 for up to 16, and so on."""
    return -(-(size - 1).bit_length() // 2)


def in_blocks(
    group: Int[np.ndarray, " things"], width: int, n_groups: int = 0
) -> tuple[Int[np.ndarray, " things"], Int[np.ndarray, " groups+1"]]:
    """Sort things by group into blocks of this width, so that every group begins a new block.

    It returns each thing's place, and each group's first block followed by the number of blocks.
    """
    sizes = np.bincount(group, minlength=n_groups)
    firsts = np.r_[0, np.cumsum(-(-sizes // width))]
    gaps = width * firsts[:-1] - (sizes.cumsum() - sizes)
    return np.argsort(np.argsort(group, kind="stable")) + gaps[group], firsts


def padded(
    array: Shaped[np.ndarray, "..."], shape: Sequence[int], fill: float = 0
) -> Shaped[np.ndarray, "..."]:
    """The array in the first corner of a larger one. Axes beyond `shape` keep their length."""
    return stacked([array], (1, *shape, *array.shape[len(shape) :]), fill)[0]


def stacked(
    arrays: Sequence[Shaped[np.ndarray, "..."]], shape: Sequence[int], fill: float = 0
) -> Shaped[np.ndarray, "..."]:
    """Arrays of different sizes, along the first axis of one array of the given shape."""
    stack = np.full(shape, fill, arrays[0].dtype)
    for slot, array in zip(stack, arrays, strict=False):
        slot[tuple(map(slice, array.shape))] = array
    return stack


def stacked_pytrees(pytrees: Sequence[Arrays]) -> Arrays:
    """Pytrees of one form and shape as one, whose arrays have a new first axis."""
    return jax.tree.map(lambda *same: np.stack(same), *pytrees)


def stacked_alike(pytrees: Sequence[Arrays]) -> Arrays:
    """Pytrees of one form as one, whose arrays are padded with zeros and are never empty."""

    def stack(*arrays: np.ndarray) -> np.ndarray:
        shape = np.max([array.shape for array in arrays], axis=0, initial=1)
        return stacked(arrays, (len(arrays), *shape))

    return jax.tree.map(stack, *pytrees)
