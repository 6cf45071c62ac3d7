"""Where the lines of a hierarchy go, for a plot and for a page alike."""

from typing import NamedTuple

from riffle_jax._base.hierarchy import Hierarchy, Side, nodes_of, outline


class Joint(NamedTuple):
    """A node. Items are at x = 0, one in each row, and the root is furthest to the left."""

    names: frozenset[str]
    is_leaf: bool
    x: float
    y: float
    children: list[tuple[float, float]]  # Their x and y.


def dendrogram(tree: Hierarchy) -> tuple[list[int], list[Joint]]:
    """The item in each row, and the nodes from the leaves up."""
    splits = {node.members for node in nodes_of(tree) if node.b}
    order = [item for _, members in outline(tree) if members not in splits for item in members]
    positions: dict[Side, tuple[float, float]] = {
        (item,): (0, row) for row, item in enumerate(order)
    }
    joints = []
    for node in nodes_of(tree):
        parts = [node.a, node.b] if node.b else [(item,) for item in node.a]
        children = [positions[part] for part in parts]
        xs, ys = zip(*children, strict=True)
        positions[node.members] = min(xs) - (1 if node.b else 0.6), (min(ys) + max(ys)) / 2
        names = frozenset(tree.items[item] for item in node.members)
        joints.append(Joint(names, not node.b, *positions[node.members], children))
    return order, joints
