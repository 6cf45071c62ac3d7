"""The counts of one tree's segments and patterns, added up on the host in float64.

They are all that EM needs of partial rankings. So a stream is read once, and processes add their
tallies once.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._base.tiers import is_inexact
from riffle_jax._core.chunks import MOST_ROWS_ADDED, add_exactly
from riffle_jax._core.compiling import jit_recent
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import padded
from riffle_jax._core.patterns import Masks, distinct_patterns
from riffle_jax._core.windows import Slots, Windows, contexts_of, windows_of
from riffle_jax._learning.merging import chunk_length, patterns_in, table_slots
from riffle_jax._learning.ties import Counted, Rows, Ties, segments_for, segments_or_sweep


class Tally(NamedTuple):
    segments: Float[np.ndarray, "lengths cells steps"]
    # For each table and leaf: its distinct patterns, and their counts.
    patterns: list[tuple[Windows, Float[np.ndarray, " patterns"]]]

    @classmethod
    def of(
        cls,
        layout: Layout,
        room: int,
        tiers: Int[np.ndarray, "rows items"],
        weights: Float[np.ndarray, " rows"],
        censored: bool = True,
    ) -> tuple["Tally", Bool[np.ndarray, " rows"]]:
        """Of the partial rankings that are worth counting, and which rows those are."""
        is_counted = ~is_inexact(tiers)
        segments, is_swept = segments_or_sweep(
            segments_for(layout, room), tiers[is_counted], censored
        )
        is_counted[is_counted] = ~is_swept
        tiers, weights = tiers[is_counted], weights[is_counted]
        most = min(MOST_ROWS_ADDED, segments.rows_per_chunk())
        length, counts = chunk_length(len(tiers), most), np.zeros(segments.shape)
        scorer, slots = jax.device_put((Ties(segments, np.bool_(censored)), table_slots(layout)))
        windows = np.empty((len(slots.item), len(tiers) + length), np.int32)
        for start in range(0, len(tiers), length):
            chunk = slice(start, start + length)
            rows, shares = padded(tiers[chunk], [length]), padded(weights[chunk], [length])
            more, windows[:, chunk] = jax.device_get(_read(scorer, slots, rows.T, shares))
            counts += more
        patterns = [
            (distinct, np.bincount(pattern, weights, distinct.shape[1]))
            for distinct, pattern in patterns_in(layout, windows[:, : len(tiers)])
        ]
        return cls(counts, patterns), is_counted

    @classmethod
    def total(cls, tallies: Sequence["Tally"]) -> "Tally":
        shape = np.max([tally.segments.shape for tally in tallies], axis=0)
        patterns = []
        for parts in zip(*(tally.patterns for tally in tallies), strict=True):
            windows, counts = map(np.hstack, zip(*parts, strict=True))
            windows, pattern = distinct_patterns(windows)
            patterns.append((windows, np.bincount(pattern, counts, windows.shape[1])))
        return cls(np.sum([padded(tally.segments, shape) for tally in tallies], axis=0), patterns)

    def arrays(self) -> dict[str, np.ndarray]:
        """To send to another process."""
        arrays = self.segments, *itertools.chain(*self.patterns)
        return {str(number): array for number, array in enumerate(arrays)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Tally":
        segments, *others = arrays.values()
        return cls(segments, [*zip(others[::2], others[1::2], strict=True)])

    def counted(self, layout: Layout, room: int) -> Counted:
        """As compiled code reads it."""
        segments = segments_for(layout, room, longest=len(self.segments))
        masks = Masks.of(layout, room, [windows for windows, _ in self.patterns])
        counts = np.concatenate([np.zeros(0), *(counts for _, counts in self.patterns)])
        bins = self.segments, padded(counts, masks.pattern.shape)
        return Counted(Ties(segments, np.True_, masks), bins)


@jit_recent
def _read(
    scorer: Ties, slots: Slots, tiers: Int[Array, "items rows"], weights: Float[Array, " rows"]
) -> tuple[Float[Array, "lengths cells steps"], Windows]:
    """The rows' counts of segments, and their windows at the tables."""
    contexts = contexts_of(tiers)
    counts, _ = add_exactly(partial(scorer.counts_of, Rows(contexts)), weights)
    return counts, windows_of(slots, contexts, scorer.censored)
