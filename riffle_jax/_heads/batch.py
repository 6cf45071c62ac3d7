"""The models that a head gives. Their one leaf is the outputs, and tables are built on demand."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from riffle_jax._base.tiers import NOT_COMPARED
from riffle_jax._core.budget import LONG_BATCH
from riffle_jax._core.entries import entries_from
from riffle_jax._core.layout import Layout
from riffle_jax._core.level import Table
from riffle_jax._heads import scores
from riffle_jax._heads.outputs import BaseModel
from riffle_jax._models.arguments import as_partial_rankings, as_tiers, is_traced, least_of
from riffle_jax._models.batches import row_by_row
from riffle_jax._models.distribution import Distribution, Estimator
from riffle_jax._models.mixture import RiffleMixture
from riffle_jax._models.riffle import RiffleModel
from riffle_jax._models.sharding import as_more_rows, by_row
from riffle_jax._models.subsets.kernel import KernelSizes
from riffle_jax._models.subsets.likelihood import kernel_for
from riffle_jax._models.subsets.sweeps import IN_LOGS
from riffle_jax._models.subsets.walks import walks_of


class _HeadOutput(Distribution):
    """A model, or a batch, that is stored as a head's outputs, and scored without tables."""

    def __init__(self, base_model: BaseModel, outputs: Float[Array, "*batch outputs"]) -> None:
        self._base_model, self._outputs = base_model, outputs

    def tree_flatten(self) -> tuple[tuple[Array], BaseModel]:
        return (self._outputs,), self._base_model

    @classmethod
    def tree_unflatten(cls, base_model: BaseModel, leaves: tuple[Array]) -> Self:
        return cls(base_model, *leaves)

    def log_prob(self, tiers: ArrayLike, *, mesh: Mesh | None = None) -> Float[Array, " *batch"]:
        checked = as_partial_rankings(tiers, len(self.items))
        if self._repays_tables(checked):
            return super().log_prob(checked, mesh=mesh)
        return row_by_row(_exact_scores, self._base_model, self._outputs, checked, mesh)

    def subset_log_prob(self, tiers: ArrayLike) -> Float[Array, " *batch"]:
        checked = as_tiers(tiers, len(self.items))
        is_exact = not (is_traced(checked) or least_of(checked) == NOT_COMPARED)
        if is_exact or self._repays_tables(checked):
            return super().subset_log_prob(checked)
        sizes = kernel_for(walks_of(self._layout), checked, IN_LOGS)
        return row_by_row(_SubsetScores(sizes), self._base_model, self._outputs, checked)

    @property
    def _layout(self) -> Layout:
        return self._base_model.layout

    @property
    def _tables(self) -> tuple[Table, ...]:
        return _tables_of(self._base_model, self._outputs)

    @property
    def _estimator(self) -> Float[Array, " 8"]:
        return Estimator().record()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._outputs.shape[:-1]

    def _tree_log_weights(self) -> Float[Array, "*batch trees"]:
        return _log_weights_of(self._base_model, self._outputs)

    def _repays_tables(self, tiers: Int[Array, "*lead items"]) -> bool:
        """Whether each model has so many rows to score that building its tables is quicker."""
        n_rows = math.prod(tiers.shape[len(self.batch_shape) : -1])
        return n_rows >= LONG_BATCH


@jax.tree_util.register_pytree_node_class
class HeadOutputModel(_HeadOutput, RiffleModel):
    pass


@jax.tree_util.register_pytree_node_class
class HeadOutputMixture(_HeadOutput, RiffleMixture):
    @property
    def _log_weights(self) -> Float[Array, "*batch components"]:
        return self._tree_log_weights()


@jax.jit
def _exact_scores(base_model: BaseModel, rows: scores.OutputsAndTiers) -> Float[Array, " rows"]:
    return jnp.where((rows[1] < 0).any(1), jnp.nan, scores.log_prob(base_model, rows))


@dataclass(frozen=True)
class _SubsetScores:
    """`scores.subset_log_prob` for fixed sizes. Equal ones compare equal, and share a compile."""

    sizes: KernelSizes

    def __call__(
        self, base_model: BaseModel, rows: scores.OutputsAndTiers
    ) -> Float[Array, " rows"]:
        return scores.subset_log_prob(self.sizes, base_model, rows)


@jax.jit
def _tables_of(base_model: BaseModel, outputs: Float[Array, "*batch outputs"]) -> tuple[Table, ...]:
    return by_row(partial(as_more_rows, _tables_of_rows), base_model, outputs)


def _tables_of_rows(base_model: BaseModel, rows: Float[Array, "rows outputs"]) -> tuple[Table, ...]:
    entries = jax.vmap(partial(entries_from, layout=base_model.layout))(base_model.options_of(rows))
    return jax.vmap(base_model.layout.tables)(entries)


@jax.jit
def _log_weights_of(base_model: BaseModel, outputs: Float[Array, "*batch outputs"]) -> Array:
    def of_rows(base_model: BaseModel, rows: Float[Array, "rows outputs"]) -> Array:
        log_weights = base_model.tree_log_weights(rows.T[base_model.n_items :]).T
        return jnp.broadcast_to(log_weights, (len(rows), log_weights.shape[1]))

    return by_row(of_rows, base_model, outputs)
