"""How a fit scores partial rankings: as bags of segments and patterns.

The *masses* of all segments and patterns depend on the model alone, and a row's score is a sum of
some of their logarithms. That sum is linear. Its transpose counts the rows, so one tree needs them
only once, and a mixture's E-step is a gather and a scatter.
"""

from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._core import budget
from riffle_jax._core.arrays import AnyArray
from riffle_jax._core.graph import Graph, looked_up, numbered
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import bucket
from riffle_jax._core.patterns import Masks
from riffle_jax._core.segments import Segments
from riffle_jax._core.transforms import varying
from riffle_jax._core.windows import Contexts, contexts_of
from riffle_jax._learning.merging import MergedRows

# An array for the segments, and one for the patterns: of their log-masses, or of their counts.
# Either is None where a scorer has no such thing.
Bins: TypeAlias = tuple[Any, Any]

_LEAST_TIE = 8  # Shorter ties get as long a table of segments, and share its compiled code.


class Rows(NamedTuple):
    """A chunk of partial rankings."""

    lattices: Any  # `MergedRows`, or else the tiers `[items, rows]` or their `Contexts`.
    patterns: Int[AnyArray, "tables rows"] | None = None

    @property
    def contexts(self) -> Contexts:
        return self.lattices if isinstance(self.lattices, tuple) else contexts_of(self.lattices)


class Ties(NamedTuple):
    """Lattices are looked up by their segments, or else swept."""

    lattices: Segments | Graph
    # A last tier says nothing of the order within it, and EM is quicker if it is not filled in.
    censored: Bool[AnyArray, ""]
    masks: Masks | None = None
    tree_of_table: Int[AnyArray, " tables"] | None = None

    def log_prob(
        self, log_options: Float[Array, "trees decisions 2"], rows: Rows
    ) -> Float[Array, "trees rows"]:
        scores = self._sums(self.log_masses(log_options), rows, len(log_options))
        if isinstance(self.lattices, Graph):
            options_at = looked_up(log_options.reshape(-1, 2, 1))
            scores += self.lattices.log_prob(options_at, rows.contexts, self.censored)
        return scores

    def log_masses(self, log_options: Float[Array, "trees decisions 2"]) -> Bins:
        flat = log_options.reshape(-1, 2)
        of_segments = (
            self.lattices.log_masses(flat) if isinstance(self.lattices, Segments) else None
        )
        return of_segments, self.masks.log_masses(flat) if self.masks else None

    def counts_of(self, rows: Rows, weights: Float[Array, "rows *fits"]) -> Bins:
        """How much weight has each segment and pattern of a single tree: one sparse product."""

        def zeros(*shape: int) -> Array:
            # In a caller's `shard_map`, the counts must stay each device's own.
            return varying(jnp.zeros(shape + weights.shape[1:], weights.dtype), rows, weights)

        assert isinstance(self.lattices, Segments)
        bins = zeros(*self.lattices.shape), zeros(len(self.masks.pattern)) if self.masks else None
        transpose = jax.vjp(lambda bins: self._sums(bins, rows, 1)[0], bins)[1]
        return transpose(varying(weights, rows))[0]

    def _sums(self, bins: Bins, rows: Rows, n_trees: int) -> Any:
        of_segments, of_patterns = bins
        total: Any = 0.0
        if isinstance(self.lattices, Segments) and isinstance(rows.lattices, MergedRows):
            total += rows.lattices.log_prob(self.lattices, of_segments, self.censored)
        elif isinstance(self.lattices, Segments):
            total += self.lattices.log_prob(of_segments, rows.contexts, self.censored)
        if self.tree_of_table is not None:
            terms = of_patterns.at[rows.patterns].get(
                mode="fill", fill_value=0, wrap_negative_indices=False
            )
            total += jax.ops.segment_sum(terms, self.tree_of_table, n_trees)
        return total


class Counted(NamedTuple):
    """Sufficient statistics of partial rankings under one tree. An E-step needs no more."""

    scorer: Ties
    counts: Bins

    def log_likelihood(self, log_options: Float[Array, "1 decisions 2"]) -> Float[Array, ""]:
        """Its gradient is the expected counts."""
        terms = jax.tree.map(
            lambda count, log_mass: (count * jnp.where(count > 0, log_mass, 0)).sum(),
            self.counts,
            self.scorer.log_masses(log_options),
        )
        return sum(jax.tree.leaves(terms), jnp.zeros((), log_options.dtype))


def segments_for(layout: Layout, room: int, longest: int = 1) -> Segments:
    return Segments.of(layout, numbered(layout, room), longest).with_room(len(layout.items))


def graph_for(layout: Layout, room: int) -> Graph:
    return Graph.of(layout, ["lattice"], numbered(layout, room)).with_room(len(layout.items))


def segments_or_sweep(
    segments: Segments, tiers: Int[np.ndarray, "rows items"], censored: bool
) -> tuple[Segments, Bool[np.ndarray, " rows"]]:
    """Segments for these rows, and which of them are better swept.

    Top-k rows need only single steps. Longer segments must be repaid by the rows that have ties.
    """
    ascending, n_items = np.sort(tiers, axis=1), tiers.shape[1]
    counts = (ascending < ascending[:, -1:]) | (not censored)

    def has_tie_over(size: int) -> Bool[np.ndarray, " rows"]:
        return ((ascending[:, size:] == ascending[:, :-size]) & counts[:, size:]).any(1)

    is_tied = has_tie_over(1)
    if not is_tied.any():
        return replace(segments, longest=1), is_tied
    longest = _LEAST_TIE
    while longest < n_items and has_tie_over(longest).any():
        longest = bucket(longest + 1, per_doubling=1 + longest // 32)
    longer = replace(segments, longest=min(longest, n_items))
    if longer.is_cheaper_than_sweep(int(is_tied.sum()), budget.fits_per_call()):
        return longer, np.zeros_like(is_tied)
    return replace(segments, longest=1), is_tied
