"""Binary trees over bit masks, as the heuristic searches handle them."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Integer
from scipy.cluster.hierarchy import linkage

from riffle_jax._base.hierarchy import Node, Side

Split: TypeAlias = tuple[int, int]  # The lower mask first.
Tree: TypeAlias = dict[int, Split]  # The split of each set of two or more items.


def split(one: int, other: int) -> Split:
    return (one, other) if one < other else (other, one)


def mask_of(items: Iterable[int]) -> int:
    return sum(1 << int(item) for item in items)


def members(mask: int) -> Side:
    items = []
    while mask:
        items.append((mask & -mask).bit_length() - 1)
        mask &= mask - 1
    return tuple(items)


def marked(splits: Sequence[Split], n_items: int) -> Integer[np.ndarray, "splits items"]:
    """Splits in the form that `Choices.score_splits` takes."""
    width = -(-n_items // 8)
    packed = b"".join(side.to_bytes(width, "little") for sides in splits for side in sides)
    bits = np.unpackbits(np.frombuffer(packed, np.uint8), bitorder="little")
    sides = bits.reshape(len(splits), 2, 8 * width)[..., :n_items]
    return sides[:, 0] + 2 * sides[:, 1]


def chain(order: Iterable[int]) -> Tree:
    """The tree that joins the items one at a time."""
    tree, joined = {}, 0
    for item in map(int, order):
        if joined:
            tree[joined | 1 << item] = split(joined, 1 << item)
        joined |= 1 << item
    return tree


def clustered(distances: Float[np.ndarray, " pairs"], method: str) -> Tree:
    """The tree that joins the nearest items first."""
    if not len(distances):
        return {}
    joins = linkage(distances, method)[:, :2].astype(int).tolist()
    tree, masks = {}, [1 << item for item in range(len(joins) + 1)]
    for one, other in joins:
        masks.append(masks[one] | masks[other])
        tree[masks[-1]] = split(masks[one], masks[other])
    return tree


def opened(nodes: Iterable[Node]) -> Tree:
    """A hierarchy's tree, with its leaves opened into chains."""
    tree: Tree = {}
    for node in nodes:
        a, b = mask_of(node.a), mask_of(node.b)
        tree |= {a | b: split(a, b)} if b else chain(node.a)
    return tree
