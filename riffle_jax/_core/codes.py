"""Outcomes and observations as bits, so that a table's mask takes one AND for each word.

    an observation allows an outcome  <=>  code(outcome) & forbidden(observation) == 0

Each bit `[i, j]` is a statement about an outcome. In a leaf, it says that slot i precedes slot j.
In a split, it says that exactly j items of B precede the i-th of A. An outcome's *code* sets the
bits that are true of it, and an observation sets those that it forbids.
"""

import math
from collections.abc import Callable
from functools import lru_cache, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int, UInt32

from riffle_jax._core.arrays import AnyArray, fold
from riffle_jax._core.outcomes import Shape, slot_ranks


class Halves(NamedTuple):
    """The interleavings of one shape, as pairs of a first and a second half.

    An interleaving is allowed when both its halves are, so a table's mass is a bilinear form in two
    short masks: 280 tests for sides of 7 and 7, in place of 3,432. Halves fit together only if they
    hold all of A between them, and the blocks that this leaves are packed into tiles of one size.
    """

    firsts: UInt32[np.ndarray, "words tiles firsts"]  # The words of a code for its first half.
    seconds: UInt32[np.ndarray, "words tiles seconds"]  # The other words.
    # For each interleaving's `number_of`, its flat index into `[tiles, seconds, firsts]`.
    places: Int[np.ndarray, " outcomes"]


@lru_cache(maxsize=64)
def bit_values(shape: Shape) -> UInt32[np.ndarray, "words i j"]:
    """The value of bit `[i, j]` in the word that holds it, and 0 in the other words.

    The bits of a long split's second half begin a new word, so that `Halves` can part them.
    """
    p, q = shape
    i, j = np.indices((p, q + 1 if q else p))
    is_late = (i + j >= (p + q) // 2) & (q > 0) & (i.size > 32)
    early = np.cumsum(~is_late).reshape(i.shape) - 1
    late = -(-(~is_late).sum() // 32) * 32 + np.cumsum(is_late).reshape(i.shape) - 1
    word, bit = np.divmod(np.where(is_late, late, early), 32)
    values = np.zeros((word.max() + 1, *i.shape), np.uint32)
    values[word, i, j] = 1 << bit
    return values


def forbidden_bits(
    shape: Shape, rows: int, forbids: Callable[..., Bool[Array, "nodes i j rows"]], by_j: AnyArray
) -> UInt32[Array, "nodes words rows"]:
    """The words whose bit `[i, j]` is set where `forbids(by_j)` holds.

    `by_j` has four axes, of which the third is j. `forbids` may be given one j at a time.
    """

    def term(column: Array, values: Array) -> UInt32[Array, "nodes words i j rows"]:
        return jnp.where(forbids(column[:, 0])[:, None], values, np.uint32(0))

    values = bit_values(shape)[None, ..., None]
    return fold(jnp.add, 2, fold(jnp.add, 3, by_j[:, None], values, term=term, rows=rows))


def codes_of(
    ranks: Int[np.ndarray, "entries size"], node: Shape, shape: Shape
) -> UInt32[np.ndarray, "words entries"]:
    """The codes of the outcomes of a node of shape `node`, in a level that is padded to `shape`."""
    values, p = bit_values(shape), node[0]
    if shape[1]:
        return reduce(np.add, (values[:, i, ranks[:, i] - i] for i in range(p)))
    pairs = np.ndindex(p, p)
    return reduce(np.add, (values[:, i, j, None] * (ranks[:, i] < ranks[:, j]) for i, j in pairs))


def allows(
    codes: UInt32[AnyArray, "words ..."], forbidden: UInt32[Array, "words ..."]
) -> Bool[Array, "..."]:
    """Whether no forbidden bit is set in the code. The axes after the words broadcast."""
    return reduce(jnp.bitwise_or, map(jnp.bitwise_and, codes, forbidden)) == 0


def number_of(a_ranks: Int[AnyArray, "*lead p"], size: int) -> Int[AnyArray, " *lead"]:
    """An interleaving's index in the combinatorial number system, from the ranks of side A.

    It is the sum over i of C(a_ranks[i], i + 1). NumPy arrays give a NumPy array.
    """
    p = a_ranks.shape[-1]
    i_th = np.broadcast_to(np.arange(p), a_ranks.shape)
    # No real outcome has a term above the number of outcomes, so larger terms are cut to fit int32.
    most = math.comb(size, p)
    terms = [[min(most, math.comb(rank, i + 1)) for rank in range(size)] for i in range(p)]
    return a_ranks.__array_namespace__().asarray(terms, np.int32)[i_th, a_ranks].sum(-1)


@lru_cache(maxsize=16)
def halves_of(shape: Shape) -> Halves:
    """The halves of a shape whose codes have several words."""
    (p, q), ranks = shape, slot_ranks(shape)
    is_early = np.add.outer(np.arange(p), np.arange(q + 1)) < (p + q) // 2
    first_words = bit_values(shape).argmax(0)[is_early].max() + 1
    halves = np.split(codes_of(ranks, shape, shape), [first_words])
    # A block holds the interleavings that have the same number of A's items in their first half.
    counts = (ranks[:, :p] < (p + q) // 2).sum(1)
    blocks = []
    for count in np.unique(counts):
        members = np.flatnonzero(counts == count)
        uniques = [np.unique(half[:, members], axis=1, return_inverse=True) for half in halves]
        blocks.append((members, uniques, np.array([codes.shape[1] for codes, _ in uniques])))
    room = np.max([sizes for *_, sizes in blocks], axis=0)
    codes = [
        np.zeros((len(h), len(blocks), n), np.uint32) for h, n in zip(halves, room, strict=True)
    ]
    # Largest first, each block goes on the diagonal of the first tile that has room for it.
    used, spot = np.zeros((len(blocks), 2), int), np.zeros((3, len(ranks)), np.int32)
    for members, uniques, sizes in sorted(blocks, key=lambda block: -len(block[0])):
        spot[0, members] = tile = (used + sizes <= room).all(1).argmax()
        for side, (distinct, inverse) in enumerate(uniques):
            codes[side][:, tile, used[tile, side] :][:, : sizes[side]] = distinct
            spot[2 - side, members] = used[tile, side] + inverse.ravel()
        used[tile] += sizes
    tiles, places = used.any(1).sum(), np.zeros(len(ranks), np.int32)
    places[number_of(ranks[:, :p], p + q)] = np.ravel_multi_index([*spot], (tiles, *room[::-1]))
    return Halves(codes[0][:, :tiles], codes[1][:, :tiles], places)
