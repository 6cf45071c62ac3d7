"""Binary hierarchies over named items."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from riffle_jax._base.names import checked_names, index_of, listing

MAX_ITEMS = 512

Tree: TypeAlias = str | frozenset[str] | tuple["Tree", "Tree"]
Side: TypeAlias = tuple[int, ...]


class Node(NamedTuple):
    """A split of two sides, or a leaf, whose `b` is empty. Sides are sorted item indices.

    `a` is the smaller side of a split (of equal sides, the one with the first item), so a node
    has one form however it was written.
    """

    a: Side
    b: Side = ()

    @classmethod
    def split(cls, one: Iterable[int], other: Iterable[int]) -> "Node":
        sides = tuple(sorted(one)), tuple(sorted(other))
        return cls(*sorted(sides, key=lambda side: (len(side), side)))

    @property
    def members(self) -> Side:
        return tuple(sorted(self.a + self.b))

    @property
    def size(self) -> int:
        return len(self.a) + len(self.b)


@dataclass(frozen=True, init=False, repr=False)
class Hierarchy:
    """Which sets of items are ranked independently and then interleaved.

    Each of up to 512 items stands in the tree once. Hierarchies are hashable, and equal whichever
    side of a pair comes first.

    Args:
        items: The names, in the order that tiers will have. Kept as `.items`.
        tree: A set is a leaf, a bare name is a leaf of one item, and a pair is a split. Kept as
            `.tree`.

    Examples:
        >>> import riffle_jax as rj
        >>> print(rj.Hierarchy(["Kale", "Leek", "Fig"], ({"Kale", "Leek"}, "Fig")))
        3 items
        ├── {Kale, Leek}
        └── Fig
    """

    items: tuple[str, ...]
    tree: Tree = field(compare=False)
    _nodes: tuple[Node, ...]
    _hash: int = field(compare=False)

    def __init__(self, items: Iterable[str], tree: Any) -> None:
        names = checked_names(items)
        check_item_count(len(names))
        frozen, nodes = _read_tree(tree, names)
        ordered = tuple(sorted(nodes, key=lambda node: (node.size, node)))
        object.__setattr__(self, "items", names)
        object.__setattr__(self, "tree", frozen)
        object.__setattr__(self, "_nodes", ordered)
        object.__setattr__(self, "_hash", hash((names, ordered)))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        # It is stored as a list of nodes, because a long chain is too deep to pickle as pairs.
        return hierarchy_of, (self.items, self._nodes)

    def __repr__(self) -> str:
        splits = sum(bool(node.b) for node in self._nodes)
        return f"Hierarchy({len(self.items)} items, {splits} splits)"

    def __str__(self) -> str:
        return "\n".join(line for line, _ in outline(self))


def nodes_of(hierarchy: Hierarchy) -> tuple[Node, ...]:
    """The splits and leaves, children first. Lone items have nothing to choose, and no node."""
    return hierarchy._nodes


def check_item_count(n_items: int) -> None:
    """Refuse more items than a model can have."""
    if n_items > MAX_ITEMS:
        raise ValueError(
            f"{n_items:,} items is more than the limit of {MAX_ITEMS} for a model. "
            "Drop the rarest items first"
        )


def hierarchy_of(items: tuple[str, ...], nodes: Iterable[Node]) -> Hierarchy:
    """The hierarchy that has these splits and leaves."""
    trees: dict[Side, Tree] = {(index,): name for index, name in enumerate(items)}
    try:
        for node in sorted(nodes, key=lambda node: node.size):
            parts = [trees.pop(side) for side in (node if node.b else zip(node.a))]
            leaf = frozenset(items[index] for index in node.a)
            trees[node.members] = (parts[0], parts[1]) if node.b else leaf
        (tree,) = trees.values()
    except (KeyError, ValueError):
        raise ValueError("the splits and leaves do not form one tree over the items") from None
    return Hierarchy(items, tree)


def outline(hierarchy: Hierarchy) -> Iterator[tuple[str, Side]]:
    """The lines of a drawing of the tree, each with the items below it."""
    order = {name: index for index, name in enumerate(hierarchy.items)}
    pending = [(hierarchy.tree, "", "")]
    while pending:
        tree, branch, indent = pending.pop()
        members = tuple(sorted(order[name] for name in _names_below(tree)))
        if isinstance(tree, tuple):
            label = f"{len(members)} items"
            pending.append((tree[1], indent + "└── ", indent + "    "))
            pending.append((tree[0], indent + "├── ", indent + "│   "))
        elif isinstance(tree, str):
            label = tree
        else:
            label = "{" + ", ".join(hierarchy.items[index] for index in members) + "}"
        yield branch + label, members


def _names_below(tree: Tree) -> Iterator[str]:
    pending = [tree]
    while pending:
        part = pending.pop()
        if isinstance(part, str):
            yield part
        else:
            pending.extend(part)


def _read_tree(tree: Any, items: tuple[str, ...]) -> tuple[Tree, list[Node]]:
    """Freeze and check a nested tree, without recursion: a chain is as deep as it is long."""
    indices = {name: index for index, name in enumerate(items)}
    join = object()
    pending = [tree]
    done: list[tuple[Tree, Side]] = []
    nodes: list[Node] = []
    seen: Counter[str] = Counter()
    while pending:
        part = pending.pop()
        if part is join:
            (second, right), (first, left) = done.pop(), done.pop()
            nodes.append(Node.split(left, right))
            done.append(((first, second), left + right))
        elif isinstance(part, tuple | list):
            if len(part) != 2:
                raise ValueError(
                    f"a split has two sides, but one here has {len(part)}. "
                    "Write a leaf as a set, such as {'a', 'b', 'c'}"
                )
            pending += [join, part[1], part[0]]
        elif isinstance(part, str | set | frozenset) and part:
            names = [part] if isinstance(part, str) else part
            leaf = tuple(sorted(index_of(name, indices) for name in names))
            seen.update(names)
            if repeated := [name for name in names if seen[name] > 1]:
                raise ValueError(f"the hierarchy has {listing(repeated)} more than once")
            if len(leaf) > 1:
                nodes.append(Node(leaf))
            done.append((str(part) if isinstance(part, str) else frozenset(part), leaf))
        else:
            raise ValueError(
                f"{part!r} cannot be part of a hierarchy: use a name, a set of names or a pair"
            )
    if missing := [name for name in items if name not in seen]:
        raise ValueError(f"the hierarchy leaves out {listing(missing)}")
    return done[0][0], nodes
