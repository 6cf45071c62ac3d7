"""How a fit scores rows that each have their own outputs of a head."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._base.tiers import is_inexact
from riffle_jax._core import budget
from riffle_jax._core.decisions import log_options_of
from riffle_jax._core.entries import room_of
from riffle_jax._core.graph import Graph, looked_up
from riffle_jax._core.kinds import KINDS
from riffle_jax._core.layout import Layout
from riffle_jax._core.logspace import log_add
from riffle_jax._core.windows import contexts_of
from riffle_jax._heads.link import Link, shifts, stacked_links
from riffle_jax._learning.subsets import Subsets


class Headed(NamedTuple):
    """Every array begins with a tree, and one tree is scored at a time."""

    scorer: Graph | Subsets
    link: Link

    @property
    def chunk(self) -> int:
        if isinstance(self.scorer, Subsets):
            return self.scorer.chunk
        return budget.rows_per_chunk(
            self.scorer.cells_per_row // len(self.link.left), budget.fits_per_call()
        )

    def tree(self, index: int) -> "Headed":
        return jax.tree.map(lambda array: array[index, None] if array.ndim else array, self)

    def log_prob(
        self,
        log_options: Float[Array, "1 room 2"],
        tiers: Int[Array, "items rows"],
        outputs: Float[Array, "outputs rows"],
    ) -> Float[Array, "1 rows"]:
        """Its gradient is counts for which one shared model would have the same slope."""
        link = jax.tree.map(lambda by_row: by_row[0], self.link)
        first, second = log_options[0, : link.of_option.shape[1], :, None].swapaxes(0, 1)
        by_row = log_options_of(first - second + shifts(link, outputs), axis=1)
        # This adds 0, and to the gradient the counts that the shared model would expect.
        by_row += log_add(first, second)[:, None]
        if isinstance(self.scorer, Subsets):
            return self.scorer.log_prob(by_row[None], tiers)
        return self.scorer.log_prob(looked_up(by_row), contexts_of(tiers))


def headed_scorers(
    layout: Layout, tiers: Int[np.ndarray, "rows items"]
) -> list[tuple[Headed, Bool[np.ndarray, " rows"]]]:
    """For each kind of row that says something: its scorer, and which rows those are."""
    room, inexact, scorers = room_of(layout), is_inexact(tiers), []
    links, says_something = stacked_links(layout, room), tiers.max(1) > 0
    if not says_something.any():
        raise ValueError("no ballot prefers one item to another, so covariates explain nothing")
    if (wanted := ~inexact & says_something).any():
        graph = Graph.of(layout, KINDS, [np.arange(room)] * len(layout.trees))
        scorers.append((Headed(graph, links), wanted))
    if (wanted := inexact & says_something).any():
        scorers.append((Headed(Subsets.of(layout, tiers[wanted]).in_logs(), links), wanted))
    return scorers
