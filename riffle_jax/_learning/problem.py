"""From trees and ballots to the arrays that compiled code reads.

Kinds of ballot differ here alone, in how a row is scored. Each scorer has a `log_prob`, whose
gradient is how often the rows are expected to take each option.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED, is_inexact
from riffle_jax._core import budget
from riffle_jax._core.arrays import AnyArray
from riffle_jax._core.graph import Graph
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import at_least, bucket, padded
from riffle_jax._core.patterns import Masks, tables_of
from riffle_jax._learning.headed import Headed, headed_scorers
from riffle_jax._learning.merging import merged_chunks, patterns_of
from riffle_jax._learning.subsets import Subsets, observed_share, subset_scorers
from riffle_jax._learning.tally import Tally
from riffle_jax._learning.ties import (
    Counted,
    Rows,
    Ties,
    graph_for,
    segments_for,
    segments_or_sweep,
)
from riffle_jax._learning.trees import Trees
from riffle_jax._models.subsets.pairs import Pairs

_INFERRED = np.float32(-1)  # In place of a membership, where the E-step is to infer it.


class Part(NamedTuple):
    """The rows of one kind, in chunks."""

    scorer: Any  # `Ties`, `Pairs`, `Subsets` or `Headed`. Each reads rows of its own form.
    rows: Any
    index: Int[AnyArray, "chunks length"]  # Among the problem's rows. Padding has -1.
    observed: Float[AnyArray, "components decisions"] | float = 1.0  # See `observed_share`.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """Trees and ballots: all that compiled code knows of them.

    Arrays by row are padded with rows that have no weight, so the index -1 reads one of those.
    """

    trees: Trees
    ballots: Float[AnyArray, "*fits"]  # How many in all.
    counted: Counted | None = None  # The rows that are in no part.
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
    def has_subsets(self) -> bool:
        return any(isinstance(getattr(p.scorer, "scorer", p.scorer), Subsets) for p in self.parts)

    @property
    def can_underflow(self) -> bool:
        return any(isinstance(p.scorer, Subsets) and p.scorer.can_underflow for p in self.parts)

    def pieces(self) -> list["Problem"]:
        """Problems whose statistics add up to this one's, for a CPU's cores to share."""
        if not self.parts or self.mesh or budget.is_accelerator():
            return [self]
        *others, (scorer, rows, index, observed) = self.parts
        if not isinstance(scorer, Subsets) or len(index) == 1:
            return [self]
        pairs = zip(rows[:, None], index[:, None], strict=True)
        chunks = (Part(scorer, *chunk, observed) for chunk in pairs if chunk[1].max() >= 0)
        # The counts go alone, so that a tree which needs more room for them compiles nothing else.
        of_counts = Problem(self.trees, self.ballots, self.counted)
        by_part = (replace(self, counted=None, parts=(part,)) for part in (*others, *chunks))
        return [*by_part, *[of_counts] * bool(self.counted)]

    def as_plain_em(self) -> "Problem":
        """The same with every count taken as observed, and in arithmetic that cannot underflow."""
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
    censored: bool = True,
    keeps_rows: bool = False,
    features: Float[np.ndarray, "rows features"] | None = None,
    utilities: Float[np.ndarray, " items"] | None = None,
) -> Problem:
    """The problem of fitting these trees to rows without gaps between their tiers.

    No shape depends on the weights, and few on the trees, so folds and rounds share compiled code.

    Args:
        interleaving: As it was asked for. Unless it is "lattice", there is room for tables.
        censored: Whether last tiers are left out, or else filled in as in the paper.
        keeps_rows: Whether a single tree's rows are to be scored or reweighted, and not counted.
        features: Of covariates. They set a mixture's weights, or else a single tree's utilities.
        utilities: For a single tree with `features`, those of an average person.
    """
    trees, tiers = Trees.of(layout, interleaving), data.tiers
    (n_trees, room), devices = trees.has_copies.shape, mesh.size if mesh else 1
    is_left, counted = ~is_inexact(tiers), None
    parts: list[Part] = []
    kinds: Sequence[tuple[Any, Bool[np.ndarray, " rows"]]]
    if utilities is not None:
        kinds = headed_scorers(layout, tiers, utilities)
    else:
        if n_trees == 1 and not keeps_rows and is_left.any():
            tally, is_counted = Tally.of(layout, room, tiers, data.weights, censored)
            counted, is_left = tally.counted(layout, room), is_left & ~is_counted
        if (rows := np.flatnonzero(is_left)).size:
            parts += _parts_for_ties(layout, room, tiers, rows, censored, devices)
        kinds = subset_scorers(layout, tiers)
    for scorer, wanted in kinds:
        rows = np.flatnonzero(wanted)
        part = _part_of(scorer, getattr(scorer, "chunk", len(rows)), tiers, rows, devices)
        if is_inexact(tiers[rows]).any():
            are_pairs = isinstance(scorer, Pairs)
            share = observed_share(layout, room, tiers[rows], data.weights[rows], are_pairs)
            part = part._replace(observed=share)
        parts.append(part)

    if n_trees == 1 and not (parts or keeps_rows):
        return Problem(trees, float(data.weights.sum()), counted)
    weights = padded(data.weights, [rows_of(len(data))])
    memberships = np.broadcast_to(_INFERRED, (n_trees, len(weights))) if n_trees > 1 else None
    by_feature = None if features is None else padded(features, [len(weights)]).T
    return Problem(
        trees, float(weights.sum()), counted, (*parts,), weights, memberships, by_feature, mesh
    )


def rows_of(n_rows: int) -> int:
    """The length of a problem's arrays by row."""
    return bucket(n_rows + 1, per_doubling=1)


def _part_of(
    scorer: Any,
    most: int,
    tiers: Int[np.ndarray, "rows items"],
    wanted: Int[np.ndarray, " wanted"],
    devices: int,
) -> Part:
    """The wanted rows, in chunks of about `most` that divide evenly among devices."""
    chunks = devices * bucket(-(-len(wanted) // (most * devices)), per_doubling=4)
    length = bucket(max(min(32, most), -(-len(wanted) // chunks)), per_doubling=4)
    index = padded(wanted.astype(np.int32), [chunks * length], -1).reshape(chunks, length)
    is_exact = isinstance(scorer.scorer if isinstance(scorer, Headed) else scorer, Ties | Graph)
    rows = padded(tiers, [len(tiers) + 1], 0 if is_exact else NOT_COMPARED)[index]
    return Part(scorer, rows.swapaxes(1, 2), index)


def _parts_for_ties(
    layout: Layout,
    room: int,
    tiers: Int[np.ndarray, "rows items"],
    wanted: Int[np.ndarray, " wanted"],
    censored: bool,
    devices: int,
) -> Iterator[Part]:
    """The partial rankings that are looked up, and those that are swept."""
    segments, is_swept = segments_or_sweep(segments_for(layout, room), tiers[wanted], censored)
    if (rows := wanted[~is_swept]).size:
        merged, places = merged_chunks(segments, tiers[rows], censored, devices)
        part = Part(Ties(segments, np.bool_(censored)), merged, np.append(rows, -1)[places])
        yield _with_tables(layout, room, tiers, part)
    if (rows := wanted[is_swept]).size:
        graph = graph_for(layout, room)
        most = budget.rows_per_chunk(graph.cells_per_row, budget.fits_per_call())
        part = _part_of(Ties(graph, np.bool_(censored)), most, tiers, rows, devices)
        yield _with_tables(layout, room, tiers, part)


def _with_tables(
    layout: Layout, room: int, tiers: Int[np.ndarray, "rows items"], part: Part
) -> Part:
    """Add each row's pattern at each table and leaf to a part that knows only the lattices."""
    if not (tables := tables_of(layout, room)):
        return part._replace(rows=Rows(part.rows))
    is_real = part.index >= 0
    windows, numbers = zip(
        *patterns_of(layout, tiers[part.index[is_real]], part.scorer.censored), strict=True
    )
    masks = Masks.of(layout, room, windows)
    size = at_least(len(layout.trees) * (len(layout.items) // 3), len(tables))
    firsts = np.cumsum([0, *(distinct.shape[1] for distinct in windows)])[:-1, None]
    patterns = np.full((size, *is_real.shape), len(masks.pattern), np.int32)
    patterns[: len(tables), is_real] = firsts + np.stack(numbers)
    tree_of_table = padded(np.array([factor.tree for factor, _ in tables], np.int32), [size])
    scorer = part.scorer._replace(masks=masks, tree_of_table=tree_of_table)
    return Part(scorer, Rows(part.rows, patterns.swapaxes(0, 1)), part.index)
