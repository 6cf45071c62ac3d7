"""Hierarchies as arrays of decisions, whose shapes depend on the items and not on the tree."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from riffle_jax._decisions.entries import entries_from
from riffle_jax._decisions.graph import room_for
from riffle_jax._decisions.joined import joined_decisions
from riffle_jax._factors.backend import AnyArray
from riffle_jax._factors.decisions import (
    decisions_of,
    log_options_of,
    walk,
)
from riffle_jax._factors.layout import Layout
from riffle_jax._factors.padding import stacked
from riffle_jax._learning.ballots import Picks
from riffle_jax._models.mixture import RiffleMixture, assembled
from riffle_jax._models.riffle import RiffleModel


class Parameters(NamedTuple):
    log_odds: Float[AnyArray, "components decisions"]  # Of the first option.
    log_weights: Float[AnyArray, " components"]
    # Of the log-odds' posterior. With these, a ballot's memberships leave its own influence out.
    variances: Float[AnyArray, "components decisions"] | None = None


class Fitted(NamedTuple):
    layout: Layout
    parameters: Parameters

    def component(self, index: int) -> "Fitted":
        own = Parameters(self.parameters.log_odds[index, None], np.zeros(1))
        return Fitted(self.layout.trees[index], own)


class Trees(NamedTuple):
    """What the M-step needs of each component's decisions. No ballot reaches the padding."""

    uniform: Float[AnyArray, "components decisions 2"]
    groups: Int[AnyArray, "components 4 decisions"]
    has_copies: Bool[AnyArray, "components decisions"]


def trees_of(layout: Layout, with_tables: bool) -> Trees:
    joined = [joined_decisions(tree) for tree in layout.trees]
    n_items = len(layout.items)
    size = room_for(n_items, n_items, with_tables, max(len(tree.stage) for tree in joined))
    groups = np.tile(np.arange(size, dtype=np.int32), (len(joined), 4, 1))
    for own, tree in zip(groups, joined, strict=True):
        own[:, : len(tree.groups)] = tree.groups.T
    has_copies = np.stack([np.bincount(cell)[cell] > 1 for cell in groups[:, 0]])
    uniform = stacked([tree.uniform for tree in joined], (len(joined), size, 2), fill=0.5)
    return Trees(uniform, groups, has_copies)


def count(
    options: Float[np.ndarray, "decisions 2"],
    tree: Layout,
    tiers: Int[np.ndarray, "rows items"],
    weights: Float[np.ndarray, " rows"],
) -> None:
    """Add the options that top-k ballots take, which need no inference."""
    picks, counts = Picks.of(tiers), options.reshape(-1)
    for factor, start in zip(tree.factors, tree.first_decisions, strict=False):
        (a, b), decisions = factor.node, decisions_of(factor.kind, factor.shape)
        option_of = np.full(len(tree.items), -1)
        option_of[list(a)], option_of[list(b)] = 0 if b else np.arange(len(a)), 1
        here = picks.among((option_of >= 0)[picks.item])
        starts = np.flatnonzero(np.diff(here.row, prepend=-1))
        lengths, positions = np.diff(starts, append=len(here.row)), option_of[here.item]
        if b:
            of_a, of_b = here.sum_before(1 - positions), here.sum_before(positions)
            positions = np.where(positions, len(a) + of_b, of_a)
        own = weights[here.row[starts]]
        for walks, taken in walk(decisions, positions, starts, lengths):
            np.add.at(counts, 2 * start + taken, own[walks])


def model_of(fitted: Fitted, layout: Layout | None = None) -> RiffleModel | RiffleMixture:
    """The model that was fitted, or the same in a `layout` that has tables for some lattices."""
    layout, parameters = layout or fitted.layout, fitted.parameters
    if not isinstance(parameters.log_odds, jax.core.Tracer):
        parameters = jax.device_get(parameters)  # On the host, nothing has to be compiled.
    entries = entries_from(log_options_of(parameters.log_odds), fitted.layout, layout)
    return assembled(layout, entries, parameters.log_weights)


def visits_of(
    tree: Layout, log_odds: Float[np.ndarray, " decisions"]
) -> Float[np.ndarray, " decisions"]:
    """The chance that a full ranking meets each decision."""
    joined, chances = joined_decisions(tree), np.exp(log_options_of(log_odds))
    visits = np.zeros(len(log_odds) + 1)
    visits[tree.first_decisions[:-1]] = 1
    for stage in range(joined.stage.max(initial=0)):
        here = np.flatnonzero(joined.stage == stage)
        np.add.at(visits, joined.child[here], visits[here, None] * chances[here])
    return visits[:-1]
