"""The hierarchical riffle-independent model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Key
from numpy.typing import ArrayLike

from riffle_jax._base.counts import check_count
from riffle_jax._base.hierarchy import Hierarchy, check_item_count
from riffle_jax._base.names import checked_names
from riffle_jax._factors.backend import xp
from riffle_jax._factors.level import Level, Table
from riffle_jax._models import families
from riffle_jax._models.arguments import is_traced
from riffle_jax._models.batches import each
from riffle_jax._models.conversion import common_layout, tabulate
from riffle_jax._models.distribution import (
    Distribution,
    entries_of,
    for_each,
    is_batch,
    layout_of,
    pack,
)
from riffle_jax._models.information import expected_log_ratio
from riffle_jax._models.layout import Layout
from riffle_jax._models.likeliest import MostProbable, of_each_tree


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class RiffleModel(Distribution):
    """A distribution over rankings that factors over a hierarchy.

    At each split, P(ranking) = m(interleaving of A and B) f(order of A) g(order of B)
    (Huang, Kapoor and Guestrin, 2011). Build one with a class method, or with `fit`.

    >>> model = RiffleModel.uniform(Hierarchy(["a", "b", "c"], ({"a", "b"}, "c")))
    >>> round(float(jnp.exp(model.log_prob([0, 1, 1]))), 4)  # a comes first
    0.3333
    """

    @classmethod
    def uniform(cls, hierarchy: Hierarchy, interleaving: str = "auto") -> "RiffleModel":
        """All rankings equally likely. `interleaving` is "table", "lattice" or "auto" (by size)."""
        layout = Layout.of([hierarchy], interleaving)
        return cls(tuple(map(jnp.asarray, layout.tables(layout.uniform_entries()))), layout)

    @classmethod
    def random(
        cls, key: Key[Array, ""], hierarchy: Hierarchy, interleaving: str = "auto"
    ) -> "RiffleModel":
        """A model with standard normal logits, for simulations and tests.

        A table starts from a random lattice: noise alone would average out over its entries.
        """
        layout, lattices = (Layout.of([hierarchy], kind) for kind in (interleaving, "lattice"))
        return cls(_random_tables(key, lattices, layout), layout)

    @classmethod
    def from_logits(
        cls, logits: ArrayLike, hierarchy: Hierarchy, interleaving: str = "auto"
    ) -> "RiffleModel":
        """The model for a vector of unconstrained numbers, such as a network's output.

        All zeros give the uniform model. The length is that of `model.logits()`.
        """
        layout = Layout.of([hierarchy], interleaving)
        if np.shape(logits) != (layout.offsets[-1],):
            raise ValueError(
                f"this model takes a vector of {layout.offsets[-1]} logits, not shape "
                f"{np.shape(logits)}. For a batch, use jax.vmap"
            )
        if not is_traced(logits) and not (np.asarray(logits) < np.inf).all():
            raise ValueError("logits must not be NaN or +inf")
        return model_of_logits(jnp.asarray(logits, jnp.result_type(float)), layout)

    @classmethod
    def mallows(cls, items: Iterable[str], dispersion: ArrayLike) -> "RiffleModel":
        """P is proportional to exp(-dispersion * Kendall distance to `items`), as a chain.

        A vector of n - 1 dispersions gives the generalised model of Fligner and Verducci, in
        which `dispersion[i]` is the cost of each later item that is ranked before `items[i]`.
        """
        names = checked_names(items)
        check_item_count(len(names))
        layout = Layout.of([families.chain(names)], "lattice")
        weights = families.mallows_weights(layout, dispersion)
        return cls(_normalise_outcomes(layout.forest.levels, weights), layout)

    @classmethod
    def biased_riffle(cls, hierarchy: Hierarchy, bias: Mapping[Any, ArrayLike]) -> "RiffleModel":
        """Shuffles that favour one side, as in `bias={("Fig", "Date"): 0.8}`.

        With p items of that side and q of the other still to place, the next is from that side
        with odds `bias * p : (1 - bias) * q`. Other splits, and leaves, are uniform.
        """
        layout = Layout.of([hierarchy], "lattice")
        return model_of_logits(layout.entries(families.bias_logits(layout, bias)), layout)

    @property
    def hierarchy(self) -> Hierarchy:
        return self._layout.hierarchies[0]

    @for_each
    def logits(self) -> Float[Array, " logits"]:
        """The vector from which `from_logits` rebuilds this model."""
        entries = entries_of(self)
        return entries - self._layout.uniform_entries().astype(entries.dtype)

    @for_each
    def mode(self) -> Int[Array, " items"]:
        """The most probable full ranking: each item's rank, from 0."""
        return self.most_probable(1).rankings[0]

    @for_each
    def most_probable(self, k: int) -> MostProbable:
        """The k likeliest full rankings, exactly and in order, with their log-probabilities."""
        check_count("k", k)
        return jax.tree.map(lambda array: array[0], of_each_tree(pack(self), k=int(k)))

    @for_each
    def entropy(self) -> Float[Array, ""]:
        """The entropy in nats."""
        return 0 - expected_log_ratio(pack(self), tuple(map(jnp.zeros_like, self._tables)))

    def kl_divergence(self, other: "RiffleModel") -> Float[Array, ""]:
        """KL(self || other) in nats. The two must have the same hierarchy."""
        if not isinstance(other, RiffleModel) or other.hierarchy != self.hierarchy:
            raise ValueError(
                "the divergence is exact only between riffle models with the same items and "
                "hierarchy. Otherwise, average the difference of log_prob over samples"
            )
        if self._batch_shape and is_batch(other):
            if len(self) != len(other):
                raise ValueError(f"batches of {len(self)} and {len(other)} models do not pair up")
            return each(RiffleModel.kl_divergence, self, other)
        if self._batch_shape:
            return each(lambda one: one.kl_divergence(other), self)
        if is_batch(other):
            return each(self.kl_divergence, other)
        layout = common_layout(self._layout, layout_of(other))
        own, others = (
            layout.tables(tabulate(entries_of(model), layout_of(model), layout))
            for model in (self, other)
        )
        return expected_log_ratio(pack(RiffleModel(own, layout)), others)

    def __repr__(self) -> str:
        size = f"{len(self.items)} items, {self._layout.offsets[-1]:,} logits"
        return self._described(f"RiffleModel({size})")

    def _tree_log_weights(self) -> Float[Array, " trees"]:
        return xp.zeros(1, self._tables[0].dtype if self._tables else float)

    def _replace(
        self, tables: tuple[Table, ...], log_weights: Float[Array, " trees"]
    ) -> "RiffleModel":
        return RiffleModel(tables, self._layout)


def model_of_logits(logits: Float[Array, " logits"], layout: Layout) -> RiffleModel:
    tables = layout.tables(logits + layout.uniform_entries().astype(logits.dtype))
    return RiffleModel(_normalise_choices(layout.forest.levels, tables), layout)


@jax.jit
def _normalise_choices(levels: tuple[Level, ...], tables: tuple[Table, ...]) -> tuple[Table, ...]:
    return tuple(level.normalise(table) for level, table in zip(levels, tables, strict=True))


@jax.jit
def _normalise_outcomes(levels: tuple[Level, ...], tables: tuple[Table, ...]) -> tuple[Table, ...]:
    """Make each outcome's probability proportional to the product of its steps' weights."""
    pairs = zip(levels, tables, strict=True)
    return tuple(level.condition(table, level.no_evidence()) for level, table in pairs)


@jax.jit(static_argnames=("lattices", "layout"))
def _random_tables(key: Key[Array, ""], lattices: Layout, layout: Layout) -> tuple[Table, ...]:
    lattice_key, table_key = jax.random.split(key)
    model = model_of_logits(jax.random.normal(lattice_key, [int(lattices.offsets[-1])]), lattices)
    entries = tabulate(entries_of(model), lattices, layout)
    in_table = np.repeat([kind == "table" for kind in layout.kinds[0]], np.diff(layout.offsets))
    entries += jnp.where(in_table, jax.random.normal(table_key, entries.shape), 0)
    return _normalise_choices(layout.forest.levels, layout.tables(entries))
