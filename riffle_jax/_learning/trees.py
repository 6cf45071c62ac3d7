"""Hierarchies as arrays of decisions, whose shapes depend on the items and not on the tree."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from riffle_jax._core.arrays import AnyArray
from riffle_jax._core.decisions import log_options_of
from riffle_jax._core.entries import entries_from, option_masses, paths_of, room_of
from riffle_jax._core.fitted import Fitted
from riffle_jax._core.joined import joined_decisions
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import at_least, padded, stacked
from riffle_jax._models.distribution import Distribution, entries_of, layout_of, pack
from riffle_jax._models.mixture import RiffleMixture, model_of_entries
from riffle_jax._models.riffle import RiffleModel

_SUREST = 27.0  # Log-odds that stand in for a certainty, from which EM could never move.
# What "auto" tabulates has at most 3,432 outcomes for 14 items, and smaller tables below it.
_COPIES_PER_ITEM = 270
_SPARE_PER_ITEM = 5  # A leaf of four items has 23 decisions, where splits would have 6.


class Trees(NamedTuple):
    """What the M-step needs of each component's decisions. No ballot reaches the padding."""

    uniform: Float[AnyArray, "components decisions 2"]
    groups: Int[AnyArray, "components 4 decisions"]
    has_copies: Bool[AnyArray, "components decisions"]

    @classmethod
    def of(cls, layout: Layout, interleaving: str) -> "Trees":
        joined = [joined_decisions(tree) for tree in layout.trees]
        n_items = len(layout.items)
        size = at_least(_usual_room(n_items, interleaving), room_of(layout))
        groups = np.tile(np.arange(size, dtype=np.int32), (len(joined), 4, 1))
        for of_tree, tree in zip(groups, joined, strict=True):
            of_tree[:, : len(tree.groups)] = tree.groups.T
        has_copies = np.stack([np.bincount(cell)[cell] > 1 for cell in groups[:, 0]])
        uniform = stacked([tree.uniform for tree in joined], (len(joined), size, 2), fill=0.5)
        return cls(uniform, groups, has_copies)

    @property
    def even(self) -> Float[np.ndarray, "components decisions"]:
        """The log-odds of the uniform model."""
        return np.log(self.uniform[..., 0] / self.uniform[..., 1])


def model_of(fitted: Fitted) -> RiffleModel | RiffleMixture:
    layout, log_odds, log_weights = fitted
    if not isinstance(log_odds, jax.core.Tracer):  # On the host, nothing has to be compiled.
        dtype = jax.dtypes.canonicalize_dtype(float)
        log_odds, log_weights = (np.asarray(array, dtype) for array in (log_odds, log_weights))
    return model_of_entries(layout, entries_from(log_options_of(log_odds), layout), log_weights)


def fitted_of(model: Distribution, room: int) -> Fitted:
    """The inverse of `model_of`. A decision that cannot be reached is even."""
    layout, entries = layout_of(model), np.asarray(entries_of(model), np.float64)
    masses = option_masses(entries, paths_of(layout), (len(layout.trees), room_of(layout)))
    log_odds = -np.diff(masses.clip(np.finfo(np.float32).min))[..., 0].clip(-_SUREST, _SUREST)
    log_weights = np.asarray(pack(model).log_weights, np.float64).clip(-_SUREST)
    return Fitted(layout, padded(log_odds, (len(log_odds), room)), log_weights)


def _usual_room(n_items: int, interleaving: str) -> int:
    """Enough decisions for any tree that a search can find. Lattices have one for each pair."""
    copies = min(2 ** min(n_items - 2, 30), _COPIES_PER_ITEM * n_items)
    cells = n_items * (n_items // 2 + _SPARE_PER_ITEM)
    return cells + (interleaving != "lattice") * int(copies)
