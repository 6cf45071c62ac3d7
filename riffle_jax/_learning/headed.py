"""How a fit scores rows that each have their own outputs of a head."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._base.tiers import ballot_lengths, is_inexact
from riffle_jax._core import budget
from riffle_jax._core.arrays import AnyArray, at
from riffle_jax._core.compiling import jit_recent
from riffle_jax._core.entries import room_of
from riffle_jax._core.graph import Graph
from riffle_jax._core.kinds import KINDS
from riffle_jax._core.layout import Layout
from riffle_jax._core.logspace import log_add, log_sigmoids
from riffle_jax._core.sweep import ByOption
from riffle_jax._core.windows import contexts_of
from riffle_jax._heads.link import Link, shifts, stacked_links
from riffle_jax._learning.subsets import Subsets

_MOST_LOG_RATIO = 4.0  # So that the rounding of a 0 stays negligible when it is multiplied.


class Headed(NamedTuple):
    """Every array begins with a tree, and one tree is scored at a time."""

    scorer: Graph | Subsets
    link: Link
    # The shifts of an average person, which are taken off everyone's. The log-odds that EM fits are
    # then that person's, and near most people's.
    average: Float[AnyArray, "trees decisions"]

    @property
    def chunk(self) -> int:
        if isinstance(self.scorer, Subsets):
            return self.scorer.chunk
        trees, slots = self.link.left.shape
        cells = max(self.scorer.cells_per_row // trees, slots)
        return budget.rows_per_chunk(cells, budget.fits_per_call())

    def tree(self, index: int) -> "Headed":
        return jax.tree.map(lambda array: array[index, None] if array.ndim else array, self)

    def log_prob(
        self,
        log_options: Float[Array, "1 room 2"],
        tiers: Int[Array, "items rows"],
        outputs: Float[Array, "outputs rows"],
    ) -> Float[Array, "1 rows"]:
        """Its gradient is counts under which one shared model has the same derivatives."""
        link = jax.tree.map(lambda array: array[0], self.link)
        first, second = log_options[0, : link.of_option.shape[1]].T
        log_odds = first - second - self.average[0]
        log_total, log_variance = log_add(first, second), first + second

        def options_at(decision: Int[AnyArray, "..."]) -> ByOption:
            by_row = at(log_odds, decision)[..., None] + shifts(link, outputs, decision)
            options = log_sigmoids(by_row)
            # `log_total` is 0. It adds to the gradient what the shared model expects of each visit,
            # and a visit counts by how much this row's curvature exceeds the shared model's.
            log_ratio = sum(options) - at(log_variance, decision)[..., None]
            # With no smoothing a decision may be certain, and then both curvatures are 0.
            log_ratio = jnp.where(jnp.isnan(log_ratio), 0, log_ratio)
            visits = jax.lax.stop_gradient(jnp.exp(log_ratio.clip(max=_MOST_LOG_RATIO)))
            return tuple(option + visits * at(log_total, decision)[..., None] for option in options)

        if isinstance(self.scorer, Graph):
            return self.scorer.log_prob(options_at, contexts_of(tiers))
        return self.scorer.log_prob(jnp.stack(options_at(np.arange(len(first))), 1)[None], tiers)


def headed_scorers(
    layout: Layout,
    tiers: Int[np.ndarray, "rows items"],
    utilities: Float[np.ndarray, " items"] | None = None,
) -> list[tuple[Headed, Bool[np.ndarray, " rows"]]]:
    """For each kind of row that says something: its scorer, and which rows those are.

    `utilities` are an average person's under a single tree. They move no log-odds. But how far a
    change of utility moves a split depends on the utilities that its items have already.
    """
    room, inexact, scorers = room_of(layout), is_inexact(tiers), []
    links, says_something = stacked_links(layout, room), tiers.max(1) > 0
    average = np.zeros((len(layout.trees), room))
    if utilities is not None:
        average = shifts_of(layout, utilities)
    if not says_something.any():
        raise ValueError("no ballot prefers one item to another, so covariates explain nothing")
    if (wanted := ~inexact & says_something).any():
        picks = ballot_lengths(tiers[wanted]).max()
        graph = Graph.of(layout, KINDS, [np.arange(room)] * len(layout.trees), picks)
        scorers.append((Headed(graph, links, average), wanted))
    if (wanted := inexact & says_something).any():
        subsets = Subsets.of(layout, tiers[wanted]).in_logs()
        scorers.append((Headed(subsets, links, average), wanted))
    return scorers


def shifts_of(
    layout: Layout, utilities: Float[np.ndarray, " items"]
) -> Float[np.ndarray, "1 decisions"]:
    """How far one person's utilities move a single tree's log-odds."""
    link = jax.tree.map(lambda array: array[0], stacked_links(layout, room_of(layout)))
    return np.asarray(_shifts(link, utilities[:, None])).T


_shifts = jit_recent(shifts)
