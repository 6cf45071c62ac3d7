"""From trees and ballots to the arrays that compiled code reads.

Kinds of ballot differ here alone, in how a row is scored. Each scorer has a `log_prob`, whose
gradient is how often the rows are expected to take each option.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import (
    NOT_COMPARED,
    ballot_lengths,
    compared_counts,
    is_inexact,
    is_top_k,
)
from riffle_jax._core import tiles
from riffle_jax._core.backend import AnyArray
from riffle_jax._core.graph import Graph, general_graph, tailored_graph
from riffle_jax._core.joined import joined_decisions
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import bucket, padded
from riffle_jax._core.pairs import Pairs
from riffle_jax._core.picks import Ancestors, choices_of
from riffle_jax._learning.headed import Headed
from riffle_jax._learning.subsets import Subsets, observed_share
from riffle_jax._learning.ties import Ties
from riffle_jax._learning.trees import Trees, counts_of

_INFERRED = np.float32(-1)  # In place of a membership: the model's own.
# For fewer top-k rows or pairs, a scorer of their own is not worth compiling.
_LEAST_SHARE_APART = 0.25
# Rows times copies, from which masking tables saves a fit more than a compile for their shapes.
_LEAST_MASKED = 2**23


Scorer: TypeAlias = Ties | Ancestors | Pairs | Subsets | Headed


class Part(NamedTuple):
    """The rows of one kind, in chunks."""

    scorer: Any  # A `Scorer`. Each reads rows of its own form.
    rows: Any
    index: Int[AnyArray, "chunks length"]  # Among the problem's rows. Padding has -1.
    observed: Float[AnyArray, "components decisions"] | float = 1.0  # See `observed_share`.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """Trees and ballots: all that compiled code knows of them. Rows end in some with no weight."""

    trees: Trees
    ballots: Float[AnyArray, "*fits"]  # How many in all.
    counted: Float[AnyArray, "*fits components decisions 2"]  # Options that need no inference.
    parts: tuple[Part, ...] = ()
    weights: Float[AnyArray, "*fits rows"] | None = None
    memberships: Float[AnyArray, "*fits components rows"] | None = None  # For a mixture.
    features: Float[AnyArray, "*fits features rows"] | None = None  # Of covariates.
    mesh: Mesh | None = field(default=None, metadata={"static": True})  # To share the chunks.

    def with_memberships(self, given: Float[np.ndarray, "#components #rows"]) -> "Problem":
        """Each row counts so much for each component, whatever the model says."""
        if self.memberships is None:
            return self
        spare = self.memberships.shape[1] - given.shape[1]
        given = np.pad(given, [(0, 0), (0, spare)], mode="edge").astype(np.float32)
        return replace(self, memberships=np.broadcast_to(given, self.memberships.shape))

    @property
    def can_underflow(self) -> bool:
        return any(isinstance(p.scorer, Subsets) and p.scorer.can_underflow for p in self.parts)

    def pieces(self) -> list["Problem"]:
        """Problems whose statistics add up to this one's, for a CPU's cores to share."""
        if not self.parts or self.mesh or tiles.is_wide():
            return [self]
        *others, (scorer, rows, index, observed) = self.parts
        if not isinstance(scorer, Subsets) or len(index) == 1:
            return [self]
        pairs = zip(rows[:, None], index[:, None], strict=True)
        own = (Part(scorer, *chunk, observed) for chunk in pairs if chunk[1].max() >= 0)
        uncounted = replace(self, counted=0 * self.counted)
        return [replace(self, parts=(*others,)), *(replace(uncounted, parts=(p,)) for p in own)]

    def as_plain_em(self) -> "Problem":
        """The same with every count taken as observed, and for a caller who cannot try again."""
        parts = (Part(*part[:3]) for part in self.in_logs().parts)
        return replace(self, parts=(*parts,))

    def in_logs(self) -> "Problem":
        """The same, slower, for a row so unlikely that it has underflowed."""
        parts = (
            part._replace(scorer=part.scorer.in_logs())
            if isinstance(part.scorer, Subsets)
            else part
            for part in self.parts
        )
        return replace(self, parts=(*parts,))


def prepare(
    layout: Layout,
    interleaving: str,
    data: Rankings,
    mesh: Mesh | None = None,
    ties: Ties | None = None,
    counts_top_k: bool = True,
) -> Problem:
    """The problem of fitting these trees to rows without gaps between their tiers.

    No shape depends on the weights, and few on the trees, so folds and rounds share compiled code.

    Args:
        interleaving: As it was asked for. Unless it is "lattice", there is room for tables.
        ties: The scorer for partial rankings, if not the usual one.
        counts_top_k: Whether a single tree's top-k rows are counted, once and for all.
    """
    trees, tiers = Trees.of(layout, interleaving), data.tiers
    (n_trees, room), devices = trees.has_copies.shape, mesh.size if mesh else 1
    inexact, top_k, parts = is_inexact(tiers), is_top_k(tiers), []
    is_counted = top_k & (n_trees == 1 and counts_top_k)
    counted = counts_of(layout, room, tiers[is_counted], data.weights[is_counted])

    is_tied = ~inexact & ~is_counted
    # Picks take the least arithmetic, but in many small steps.
    can_pick = Ancestors.suit(layout) and not tiles.is_wide()
    if can_pick and top_k.sum() > _LEAST_SHARE_APART * is_tied.sum():
        choices, places = choices_of(tiers[top_k], devices)
        index = np.append(np.flatnonzero(top_k), -1)[places]
        parts.append(Part(Ancestors.of(layout, room), choices, index))
        is_tied &= ~top_k
    if is_tied.any():
        ties = ties or Ties(_graph_for(layout, interleaving, trees, tiers[is_tied]))
        parts.append(part_of(ties, ties.graph.chunk, tiers, np.flatnonzero(is_tied), devices))

    is_subset = inexact & (tiers.max(1) > 0)  # A row that is one tie says nothing.
    is_pair = is_subset & (compared_counts(tiers) == 2) & Pairs.suit(layout)
    is_pair &= is_pair.sum() > _LEAST_SHARE_APART * is_subset.sum()
    for wanted, are_pairs in ((is_pair, True), (is_subset & ~is_pair, False)):
        if (rows := np.flatnonzero(wanted)).size:
            scorer = Pairs.of(layout) if are_pairs else Subsets.of(layout, tiers[rows])
            part = part_of(scorer, getattr(scorer, "chunk", len(rows)), tiers, rows, devices)
            share = observed_share(layout, room, tiers[rows], data.weights[rows], are_pairs)
            parts.append(part._replace(observed=share))

    if n_trees == 1 and not parts:
        return Problem(trees, float(data.weights.sum()), counted)
    weights = padded(data.weights, [rows_of(len(data))])
    memberships = np.broadcast_to(_INFERRED, (n_trees, len(weights))) if n_trees > 1 else None
    return Problem(
        trees, float(weights.sum()), counted, (*parts,), weights, memberships, None, mesh
    )


def rows_of(n_rows: int) -> int:
    """The length of a problem's arrays by row."""
    return bucket(n_rows + 1, per_doubling=1)


def part_of(
    scorer: Scorer,
    most: int,
    tiers: Int[AnyArray, "rows items"],
    wanted: Int[np.ndarray, " wanted"],
    devices: int = 1,
) -> Part:
    """The wanted rows, in chunks of about `most` that divide evenly among devices."""
    chunks = devices * bucket(-(-len(wanted) // (most * devices)), per_doubling=4)
    length = bucket(max(min(32, most), -(-len(wanted) // chunks)), per_doubling=4)
    index = padded(wanted.astype(np.int32), [chunks * length], -1).reshape(chunks, length)
    is_exact = isinstance(scorer.scorer if isinstance(scorer, Headed) else scorer, Ties)
    xp, nothing = tiers.__array_namespace__(), 0 if is_exact else NOT_COMPARED
    rows = xp.pad(tiers, [(0, 1), (0, 0)], constant_values=nothing)[index]
    return Part(scorer, rows.swapaxes(1, 2), index)


def _graph_for(
    layout: Layout, interleaving: str, trees: Trees, tiers: Int[np.ndarray, "rows items"]
) -> Graph:
    """One that serves any tree, unless there are so many rows that its tables are worth masking."""
    depth, room = ballot_lengths(tiers).max(), trees.has_copies.shape[1]
    placed = (joined_decisions(tree).placed for tree in layout.trees)
    pairs = zip(placed, trees.has_copies, strict=True)
    swept = sum(int(copies[: len(own)][own < depth].sum()) for own, copies in pairs)
    if len(tiers) * swept >= _LEAST_MASKED:
        return tailored_graph(layout, room)
    return general_graph(layout, interleaving != "lattice", room, depth)
