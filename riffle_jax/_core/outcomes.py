"""The outcomes of a leaf or of a split, in the order in which a table lists them."""

import itertools
import math
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from jaxtyping import Int

Shape: TypeAlias = tuple[int, int]  # The sizes of sides A and B. A leaf is all side A.


def count_outcomes(shape: Shape) -> int:
    """The number of interleavings of a split, or of orders of a leaf."""
    p, q = shape
    return math.comb(p + q, p) if q else math.factorial(p)


@lru_cache(maxsize=64)
def outcomes(shape: Shape) -> Int[np.ndarray, "entries size"]:
    """What comes at each rank: a leaf's item, or 0 for side A and 1 for side B.

    The order is lexicographic, so the outcomes that share a prefix are neighbours. Model files
    depend on it.
    """
    p, q = shape
    chosen = itertools.combinations(range(p + q), p) if q else itertools.permutations(range(p))
    listed = np.fromiter(itertools.chain.from_iterable(chosen), np.int16).reshape(-1, p)
    if not q:
        return listed
    sides = np.ones((len(listed), p + q), np.int16)
    np.put_along_axis(sides, listed, 0, axis=1)
    return sides


def slot_ranks(shape: Shape) -> Int[np.ndarray, "entries size"]:
    """The rank of each slot in each outcome."""
    return np.argsort(outcomes(shape), axis=1, kind="stable").astype(np.int16)


def lattice_paths(shape: Shape) -> Int[np.ndarray, "entries size"]:
    """The steps of each interleaving, as flat indices into a lattice; -1 for a forced step."""
    p, q = shape
    side = outcomes(shape).astype(np.int32)
    j = np.cumsum(side, axis=1, dtype=np.int32) - side
    i = np.arange(p + q, dtype=np.int32) - j
    return np.where((i < p) & (j < q), (i * q + j) * 2 + side, -1)
