"""Each row's own model, mixed with one that all rows share and that is not copied for each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float
from numpy.typing import ArrayLike

from riffle_jax._core.layout import Layout
from riffle_jax._core.level import Table
from riffle_jax._core.logspace import log_add
from riffle_jax._models.arguments import is_traced
from riffle_jax._models.batches import for_each
from riffle_jax._models.distribution import Distribution, entries_of, layout_of, pack
from riffle_jax._models.estimator import Estimator
from riffle_jax._models.mixture import RiffleMixture


@dataclass(frozen=True)
class _Shared:
    model: Distribution  # Equal to itself alone.
    share: float


@jax.tree_util.register_pytree_node_class
class Blend(RiffleMixture):
    """Queries that are linear in the model go by its two parts. The others see one mixture."""

    def __init__(self, shared: _Shared, own: Distribution) -> None:
        self._shared, self._own = shared, own

    def tree_flatten(self) -> tuple[tuple[Distribution], _Shared]:
        return (self._own,), self._shared

    @classmethod
    def tree_unflatten(cls, shared: _Shared, parts: tuple[Distribution]) -> Self:
        return cls(shared, *parts)

    def log_prob(self, tiers: ArrayLike, *, mesh: Mesh | None = None) -> Float[Array, " *batch"]:
        return self._mixed_scores(lambda part: part.log_prob(tiers, mesh=mesh))

    def subset_log_prob(self, tiers: ArrayLike) -> Float[Array, " *batch"]:
        return self._mixed_scores(lambda part: part.subset_log_prob(tiers))

    def rank_marginals(self) -> Float[Array, "*batch items items"]:
        return self._mixed(lambda part: part.rank_marginals())

    def pairwise_marginals(self) -> Float[Array, "*batch items items"]:
        return self._mixed(lambda part: part.pairwise_marginals())

    def _mixed(self, query: Callable[[Distribution], Array]) -> Float[Array, "*batch items items"]:
        own, share = query(self._own), self._shared.share
        return (1 - share) * own + share * jnp.broadcast_to(query(self._shared.model), own.shape)

    def _mixed_scores(self, query: Callable[[Distribution], Array]) -> Float[Array, " *batch"]:
        own, shared = query(self._own), query(self._shared.model)
        shared = jnp.expand_dims(shared, range(shared.ndim, own.ndim))
        of_shared, of_own = self._log_shares
        return log_add(*jnp.broadcast_arrays(of_shared + shared, of_own + own))

    @property
    def _log_shares(self) -> list[float]:
        with np.errstate(divide="ignore"):
            return np.log([self._shared.share, 1 - self._shared.share]).tolist()

    @property
    def _layout(self) -> Layout:
        return _joined(layout_of(self._shared.model), layout_of(self._own))

    @property
    @for_each
    def _tables(self) -> tuple[Table, ...]:
        parts = self._shared.model, self._own
        return self._layout.tables(jnp.concatenate([*map(entries_of, parts)]))

    @property
    @for_each
    def _log_weights(self) -> Float[Array, "*batch components"]:
        pairs = zip(self._log_shares, (self._shared.model, self._own), strict=True)
        return jnp.concatenate([share + pack(part).log_weights for share, part in pairs])

    @property
    def _estimator(self) -> Float[Array, " 8"]:
        return Estimator().record()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jax.tree.leaves(self._own)[0].shape[:-1]


def blended(shared: Distribution, own: Distribution, share_of_own: float) -> Blend:
    if any(map(is_traced, jax.tree.leaves(shared))):
        raise ValueError("this model is a constant of each person's, so call given outside jit")
    return Blend(_Shared(shared, 1 - share_of_own), own)


@lru_cache(maxsize=4)
def _joined(*layouts: Layout) -> Layout:
    return Layout.joined(layouts)
