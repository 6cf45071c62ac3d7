"""The hierarchical riffle-independent model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Key
from numpy.typing import ArrayLike

from riffle_jax._base.arguments import check_count
from riffle_jax._base.hierarchy import Hierarchy, check_item_count
from riffle_jax._base.names import checked_names
from riffle_jax._core.layout import Layout
from riffle_jax._core.level import Level, Table
from riffle_jax._models import families
from riffle_jax._models.arguments import is_traced
from riffle_jax._models.batches import for_each, map_models
from riffle_jax._models.conversion import common_layout, tabulate
from riffle_jax._models.distribution import (
    Distribution,
    entries_of,
    layout_of,
    pack,
)
from riffle_jax._models.inference import Packed, possible_trees
from riffle_jax._models.likeliest import MostProbable, likeliest_of_each_tree, tree_modes

_MARK = 1e4  # Far above the log of the number of outcomes at any node.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class RiffleModel(Distribution):
    """A distribution over rankings that factors over a hierarchy.

    At each split into sides A and B (Huang, Kapoor and Guestrin, 2011, Definition 4),

        P(ranking) = m(interleaving of A and B) f(order of A) g(order of B)

    Build one with a class method, or with `fit`.

    Examples:
        >>> import riffle_jax as rj
        >>> hierarchy = rj.Hierarchy(["a", "b", "c"], ({"a", "b"}, "c"))
        >>> model = rj.RiffleModel.uniform(hierarchy)
        >>> round(float(model.rank_marginals()[0, 0]), 2)
        0.33
    """

    @classmethod
    def uniform(cls, hierarchy: Hierarchy, interleaving: str = "auto") -> "RiffleModel":
        """The model under which all rankings are equally likely.

        Args:
            interleaving: The form of a split: "table", "lattice" or "auto" (by size).

        Raises:
            ValueError: A table would be too large.
        """
        layout = Layout.of([hierarchy], interleaving)
        return cls(tuple(map(jnp.asarray, layout.tables(layout.uniform_entries()))), layout)

    @classmethod
    def random(
        cls, key: Key[Array, ""], hierarchy: Hierarchy, interleaving: str = "auto"
    ) -> "RiffleModel":
        """A model with standard normal logits, for simulations and tests.

        A table starts from a random lattice: noise alone would average out over its entries.

        Args:
            interleaving: The form of a split, as for `uniform`.

        Examples:
            >>> import jax, riffle_jax as rj
            >>> hierarchy = rj.Hierarchy(["a", "b", "c"], ({"a", "b"}, "c"))
            >>> rj.RiffleModel.random(jax.random.key(0), hierarchy)
            RiffleModel(3 items, 6 logits)
        """
        layout, lattices = (Layout.of([hierarchy], kind) for kind in (interleaving, "lattice"))
        return cls(_random_tables(key, lattices, layout), layout)

    @classmethod
    def from_logits(
        cls, logits: ArrayLike, hierarchy: Hierarchy, interleaving: str = "auto"
    ) -> "RiffleModel":
        """The model for a vector of unconstrained numbers, in which it is differentiable.

        Args:
            logits: `[logits]`, as long as `model.logits()`, and finite or -inf. Zeros give the
                uniform model.
            interleaving: The form of a split, as for `uniform`.

        Examples:
            >>> import riffle_jax as rj
            >>> hierarchy = rj.Hierarchy(["a", "b", "c"], ({"a", "b"}, "c"))
            >>> rj.RiffleModel.from_logits([0, 1, 1, 0, 0, 0], hierarchy).mode().tolist()
            [2, 1, 0]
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
        """The Mallows model, which is a riffle model on a chain.

            P(ranking) is proportional to exp(-dispersion * Kendall distance to `items`)

        Args:
            items: Up to 512 names, in the order of the central ranking.
            dispersion: A number, or `[items - 1]` for the generalised model of Fligner and
                Verducci: `dispersion[i]` is the cost of each later item that is ranked before
                `items[i]`.

        Examples:
            >>> import riffle_jax as rj
            >>> model = rj.RiffleModel.mallows(["a", "b", "c"], 1.0)
            >>> model.mode().tolist()
            [0, 1, 2]
        """
        names = checked_names(items)
        check_item_count(len(names))
        layout = Layout.of([families.chain(names)], "lattice")
        weights = families.mallows_weights(layout, dispersion)
        return cls(_normalise_outcomes(layout.forest.levels, weights), layout)

    @classmethod
    def biased_riffle(cls, hierarchy: Hierarchy, bias: Mapping[Any, ArrayLike]) -> "RiffleModel":
        """Shuffles that favour one side. Other splits, and leaves, are uniform.

        With p items of that side and q of the other still to place, the next is from that side with
        odds `bias * p : (1 - bias) * q`.

        Args:
            bias: A number from 0 to 1 for some sides of splits, each given by its names.

        Examples:
            >>> import riffle_jax as rj
            >>> hierarchy = rj.Hierarchy(["a", "b", "c"], ({"a", "b"}, "c"))
            >>> model = rj.RiffleModel.biased_riffle(hierarchy, {("a", "b"): 0.8})
            >>> [round(x, 2) for x in model.rank_marginals()[:, 0].tolist()]
            [0.44, 0.44, 0.11]
        """
        layout = Layout.of([hierarchy], "lattice")
        return model_of_logits(layout.entries(families.bias_logits(layout, bias)), layout)

    @property
    def hierarchy(self) -> Hierarchy:
        return self._layout.hierarchies[0]

    @for_each
    def logits(self) -> Float[Array, "*batch logits"]:
        """The vector from which `from_logits` rebuilds this model, relative to the uniform one."""
        entries = entries_of(self)
        return entries - self._layout.uniform_entries().astype(entries.dtype)

    @for_each
    def mode(self) -> Int[Array, "*batch items"]:
        """The most probable full ranking.

        Returns:
            Each item's rank from 0, `[items]`.

        Examples:
            >>> import riffle_jax as rj
            >>> model = rj.RiffleModel.mallows(["a", "b", "c"], 1.0)
            >>> model.condition([1, 1, 0]).mode().tolist()
            [1, 2, 0]
        """
        return tree_modes(pack(self))[0]

    @for_each
    def most_probable(self, k: int) -> MostProbable:
        """The k likeliest full rankings, exactly, with the likeliest first.

        Args:
            k: At least 1. Under `jit` it must be static.

        Returns:
            `.rankings`, each item's rank `[k, items]`, and `.log_probs`, `[k]`. Past the rankings
            that are possible, ranks are -1 and log-probabilities -inf.

        Examples:
            >>> import riffle_jax as rj
            >>> model = rj.RiffleModel.mallows(["a", "b", "c"], 1.0)
            >>> rankings, log_probs = model.condition([1, 1, 0]).most_probable(3)
            >>> rankings.tolist()
            [[1, 2, 0], [2, 1, 0], [-1, -1, -1]]
        """
        check_count("k", k)
        return jax.tree.map(lambda array: array[0], likeliest_of_each_tree(pack(self), k=int(k)))

    @for_each
    def entropy(self) -> Float[Array, " *batch"]:
        """The exact entropy, -E[log P], in nats. It is the sum of the nodes' entropies.

        Examples:
            >>> import riffle_jax as rj
            >>> model = rj.RiffleModel.mallows(["a", "b", "c"], 1.0)
            >>> round(float(model.entropy()), 2)
            1.41
        """
        return 0 - _expected_log_ratio(pack(self), tuple(map(jnp.zeros_like, self._tables)))

    def kl_divergence(self, other: "RiffleModel") -> Float[Array, " *batch"]:
        """The exact divergence KL(self || other) = E[log self - log other], under this model.

        Args:
            other: A model with the same items and hierarchy.

        Returns:
            A scalar, in nats. It is inf if `other` rules out what this model allows.

        Examples:
            >>> import riffle_jax as rj
            >>> model = rj.RiffleModel.mallows(["a", "b", "c"], 1.0)
            >>> round(float(model.condition([0, 1, 1]).kl_divergence(model)), 2)
            0.41
        """
        if not isinstance(other, RiffleModel) or other.hierarchy != self.hierarchy:
            raise ValueError(
                "the divergence is exact only between riffle models with the same items and "
                "hierarchy. Otherwise, average the difference of log_prob over samples"
            )
        if self.batch_shape and other.batch_shape:
            if len(self) != len(other):
                raise ValueError(f"batches of {len(self)} and {len(other)} models do not pair up")
            return map_models(RiffleModel.kl_divergence, (self, other))
        if self.batch_shape:
            return map_models(RiffleModel.kl_divergence, (self,), other)
        if other.batch_shape:
            return map_models(_divergence_of, (other,), self)
        layout = common_layout(self._layout, layout_of(other))
        tables, other_tables = (
            layout.tables(tabulate(entries_of(model), layout_of(model), layout))
            for model in (self, other)
        )
        return _expected_log_ratio(pack(RiffleModel(tables, layout)), other_tables)

    def __repr__(self) -> str:
        size = f"{len(self.items)} items, {self._layout.offsets[-1]:,} logits"
        return self._repr_with_batch(f"RiffleModel({size})")

    def _tree_log_weights(self) -> Float[Array, " trees"]:
        dtype = self._tables[0].dtype if self._tables else jax.dtypes.canonicalize_dtype(float)
        return cast(Array, np.zeros(1, dtype))  # In NumPy, it takes no compile.

    def _replace(
        self, tables: tuple[Table, ...], log_weights: Float[Array, " trees"]
    ) -> "RiffleModel":
        return RiffleModel(tables, self._layout, _estimator=self._estimator)


def _divergence_of(reference: RiffleModel, model: RiffleModel) -> Float[Array, " *batch"]:
    return model.kl_divergence(reference)


@jax.jit
def _expected_log_ratio(model: Packed, others: tuple[Table, ...]) -> Float[Array, ""]:
    """E[log p - log q] under one tree p, where q has the tables `others`.

    The nodes of a tree are independent, so it is a sum over them.
    """
    per_node = []
    for level, table, other in zip(model.forest.levels, model.tables, others, strict=True):
        both = (table != -jnp.inf) & (other != -jnp.inf)
        terms = level.usage(table) * (jnp.where(both, table, 0) - jnp.where(both, other, 0))
        # The result is inf if p allows an outcome that q does not, even one whose probability
        # underflows. So the entries that only p allows are marked, and show in the total mass.
        marked = jnp.where(table == -jnp.inf, -jnp.inf, jnp.where(both, 0, _MARK))
        unbounded = level.log_mass(marked, level.no_evidence())[:, 0] > _MARK / 2
        per_node.append(jnp.where(unbounded, jnp.inf, terms.reshape(len(table), -1).sum(1)))
    # A model that was conditioned on something impossible is no distribution.
    return jnp.where(possible_trees(model), model.forest.sum_by_tree(per_node), jnp.nan)[0]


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
