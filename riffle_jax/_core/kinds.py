"""Which kind of factor a node gets, and how large a table may be."""

import math
from collections.abc import Sequence

from riffle_jax._base.arguments import check_choice
from riffle_jax._base.hierarchy import Node
from riffle_jax._core.lattice import Lattices
from riffle_jax._core.level import Level, shape_of
from riffle_jax._core.outcomes import count_outcomes
from riffle_jax._core.tables import InterleavingTables, Leaves

KINDS: dict[str, type[Level]] = {"leaf": Leaves, "table": InterleavingTables, "lattice": Lattices}
INTERLEAVINGS = ("auto", "table", "lattice")

# "auto" tabulates up to 7 + 7 items. A larger table is slow, and data are too thin to fill it.
_AUTO_ENTRIES = 4096
# A table costs some bytes for each item of each outcome, in codes, ranks and prefix trees.
_MAX_TABLE_CELLS = 2**24
_MAX_MODEL_CELLS = 2**26


def choose_kinds(nodes: Sequence[Node], interleaving: str) -> tuple[str, ...]:
    """The kind of each node's factor."""
    check_choice("interleaving", interleaving, INTERLEAVINGS)

    def kind(node: Node) -> str:
        if not node.b:
            return "leaf"
        if interleaving != "auto":
            return interleaving
        # With one item on a side, a lattice can already be any distribution.
        worthwhile = len(node.a) > 1 and node.size <= 16
        small = count_outcomes(shape_of(node)) <= _AUTO_ENTRIES
        return "table" if worthwhile and small else "lattice"

    return tuple(map(kind, nodes))


def check_table_sizes(nodes: Sequence[Node], kinds: Sequence[str]) -> None:
    """Refuse tables that are too large to hold, from their sizes alone."""
    tabulated = [node for node, kind in zip(nodes, kinds, strict=True) if kind != "lattice"]
    cells = {node: count_outcomes(shape_of(node)) * node.size for node in tabulated}
    if not cells:
        return
    node = max(cells, key=cells.__getitem__)
    entries = _count_as_text(cells[node] // node.size)
    if node.b:
        table = f"the table that interleaves {len(node.a)} and {len(node.b)} items"
        remedy = 'Use the interleaving "lattice" or "auto"'
    else:
        table = f"the table for a leaf of {node.size} items"
        remedy = "Split the leaf into smaller ones"
    if cells[node] > _MAX_TABLE_CELLS:
        limit = _count_as_text(_MAX_TABLE_CELLS // node.size)
        raise ValueError(
            f"{table} is too large: {entries} entries, where the limit for {node.size} items is "
            f"{limit}. {remedy}"
        )
    if sum(cells.values()) > _MAX_MODEL_CELLS:
        raise ValueError(
            f"the model's tables are too large together; {table} alone has {entries} entries. "
            f"{remedy}"
        )


def _count_as_text(count: int) -> str:
    return f"{count:,}" if count < 10**21 else f"about 10^{math.log10(count):.0f}"
