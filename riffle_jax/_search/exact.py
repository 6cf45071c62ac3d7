"""The hierarchy with the best score of all, by dynamic programming over subsets of the items.

    best[S] = max over splits of S into A and B of score(A, B) + best[A] + best[B]

A small set may instead be a leaf. Sets are bit masks. There are 3^n / 2 splits, and those that
share a side are counted together.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from riffle_jax._base.hierarchy import Node
from riffle_jax._search.score import LARGEST_LEAF, ChoiceCounts, split_scores
from riffle_jax._search.trees import members

MOST_ITEMS = 16  # 21 million splits.
_SETS_AT_ONCE = 2**13  # Bounds the memory, and changes no result.


def exact_search(choices: ChoiceCounts) -> list[Node]:
    """The nodes of the best hierarchy whose leaves have at most `LARGEST_LEAF` items."""
    n_items = choices.n_items
    a, b, scores = map(np.concatenate, zip(*_all_splits(choices), strict=True))
    sizes = np.bitwise_count(a | b)
    best, side = np.zeros(1 << n_items), np.zeros(1 << n_items, np.int64)
    for size in range(2, n_items + 1):
        here = np.flatnonzero(sizes == size)
        whole = a[here] | b[here]
        totals = scores[here] + best[a[here]] + best[b[here]]
        best[whole] = -np.inf
        np.maximum.at(best, whole, totals)
        wins = totals == best[whole]
        side[whole[wins]] = a[here][wins]
        if size <= LARGEST_LEAF:
            leaves = list(itertools.combinations(range(n_items), size))
            masks, as_leaf = (1 << np.array(leaves)).sum(1), choices.score_leaves(leaves)
            # A pair is the same model either way, and reads better as a leaf.
            side[masks[(as_leaf > best[masks]) | (size == 2)]] = 0
            best[masks] = np.maximum(best[masks], as_leaf)
    nodes, pending = [], [(1 << n_items) - 1]
    while pending:
        mask = pending.pop()
        if one := int(side[mask]):
            nodes.append(Node.split(members(one), members(mask ^ one)))
            pending += [one, mask ^ one]
        elif mask.bit_count() > 1:
            nodes.append(Node(members(mask)))
    return nodes


def _all_splits(choices: ChoiceCounts) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The two sides and the score of every split, in batches."""
    n_items = choices.n_items
    sets, follows, endings = _by_set(choices)
    bits = (sets >> np.arange(n_items)[:, None] & 1).astype(np.float32)
    for p in range(1, n_items // 2 + 1):
        n_others = n_items - p
        subsets = np.arange(1 << n_others) >> np.arange(n_others)[:, None] & 1
        sides = np.array(list(itertools.combinations(range(n_items), p)))
        for batch in np.array_split(sides, -(-len(sides) // max(1, _SETS_AT_ONCE >> n_others))):
            in_a = np.zeros((len(batch), n_items), bool)
            np.put_along_axis(in_a, batch, True, axis=1)
            # Label a set by how many items of A it has, and by which other items.
            strides = np.where(in_a, 1 << n_others, 1 << np.cumsum(~in_a, axis=1) >> 1)
            index = (strides.astype(np.float32) @ bits).astype(np.intp)
            index += np.arange(len(batch))[:, None] * (p + 1 << n_others)
            tallies = [
                np.bincount(index.ravel(), weights.ravel(), len(batch) * (p + 1 << n_others))
                for weights in (in_a @ follows, np.tile(endings, len(batch)))
            ]
            by_set = np.reshape(tallies, (2, len(batch), p + 1, -1))[:, :, :p]
            by_count = _count_within_each_subset(by_set.transpose(3, 0, 2, 1))
            a = (1 << batch).sum(1)
            b = (1 << np.nonzero(~in_a)[1].reshape(len(batch), -1)) @ subsets
            yield from _score_lattices(by_count, a, b.T, endings.sum())


def _by_set(choices: ChoiceCounts) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sets that ballots pass through, how often each item follows, and how many end there."""
    before = (2.0 ** np.arange(choices.n_items) @ choices.gone).astype(np.int64)
    after = before | 1 << choices.item
    sets = np.unique(np.concatenate([[0], before, after]))
    follows = np.zeros((choices.n_items, len(sets)))
    follows[choices.item, np.searchsorted(sets, before)] = choices.counts
    endings = np.bincount(np.searchsorted(sets, after), choices.counts, len(sets)) - follows.sum(0)
    endings[0] = 0
    return sets, follows, endings


def _count_within_each_subset(
    by_set: Float[np.ndarray, "sets *rest"],
) -> Float[np.ndarray, "overlap subsets *rest"]:
    """At `[j, B]`, the total over the sets that have j items in B. One item is taken at a time."""
    n_sets = len(by_set)
    done = np.ascontiguousarray(by_set)[None]
    for item in range(n_sets.bit_length() - 1):
        pairs = done.reshape(item + 1, n_sets >> item + 1, 2, -1)
        lacks, has = pairs[:, :, 0], pairs[:, :, 1]
        done = np.zeros((item + 2, *pairs.shape[1:]))
        np.add(lacks, has, out=done[:-1, :, 0])
        done[:-1, :, 1] = lacks
        done[1:, :, 1] += has
    return done.reshape(-1, *by_set.shape)


def _score_lattices(
    by_count: Float[np.ndarray, "overlap subsets 2 p sides"],
    a: Int[np.ndarray, " sides"],
    b: Int[np.ndarray, "subsets sides"],
    ballots: float,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    p, sizes = by_count.shape[3], np.bitwise_count(b[:, 0])
    for q in range(p, len(by_count)):
        to_a, endings = np.moveaxis(by_count[:q, sizes == q], (2, 3), (0, 1))
        # Ballots that have entered a row of the lattice and not left it step on to B.
        entered = np.zeros_like(to_a)
        entered[0, 0], entered[1:] = ballots, to_a[:-1]
        to_b = np.cumsum(entered - to_a - endings, axis=1)
        to_b[to_b < 1e-12 * ballots] = 0
        others = b[sizes == q]
        left = np.array([[p], [q]]) - np.indices((p, q)).reshape(2, -1)
        scores = split_scores(
            np.reshape([to_a.clip(0), to_b], (2, -1)),
            left.repeat(others.size, axis=1),
            np.tile(np.arange(others.size), p * q),
            others.size,
        )
        yield np.tile(a, len(others)).astype(np.int32), others.ravel().astype(np.int32), scores
