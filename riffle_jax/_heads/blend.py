"""Each person's model, mixed with one that all share and that is not copied for each.

P(ranking | person) = share P_shared(ranking) + (1 - share) P_personal(ranking)
"""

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
from riffle_jax._models.distribution import Distribution, Estimator, entries_of, layout_of, pack
from riffle_jax._models.mixture import RiffleMixture


@dataclass(frozen=True)
class _Shared:
    model: Distribution  # It is static, and models compare by identity.
    share: float


@jax.tree_util.register_pytree_node_class
class Blend(RiffleMixture):
    """Scores and marginals are linear in the model, so they are asked of each part and mixed.

    Other queries see one mixture of all the trees, whose tables are built on demand.
    """

    def __init__(self, shared: _Shared, personal: Distribution) -> None:
        self._shared, self._personal = shared, personal

    def tree_flatten(self) -> tuple[tuple[Distribution], _Shared]:
        return (self._personal,), self._shared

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
        personal, share = query(self._personal), self._shared.share
        return (1 - share) * personal + share * jnp.broadcast_to(
            query(self._shared.model), personal.shape
        )

    def _mixed_scores(self, query: Callable[[Distribution], Array]) -> Float[Array, " *batch"]:
        personal, shared = query(self._personal), query(self._shared.model)
        shared = jnp.expand_dims(shared, range(shared.ndim, personal.ndim))
        of_shared, of_personal = self._log_shares
        return log_add(*jnp.broadcast_arrays(of_shared + shared, of_personal + personal))

    @property
    def _log_shares(self) -> list[float]:
        with np.errstate(divide="ignore"):
            return np.log([self._shared.share, 1 - self._shared.share]).tolist()

    @property
    def _layout(self) -> Layout:
        return _joined(layout_of(self._shared.model), layout_of(self._personal))

    @property
    @for_each
    def _tables(self) -> tuple[Table, ...]:
        parts = self._shared.model, self._personal
        return self._layout.tables(jnp.concatenate([*map(entries_of, parts)]))

    @property
    @for_each
    def _log_weights(self) -> Float[Array, "*batch components"]:
        pairs = zip(self._log_shares, (self._shared.model, self._personal), strict=True)
        return jnp.concatenate([share + pack(part).log_weights for share, part in pairs])

    @property
    def _estimator(self) -> Float[Array, " 8"]:
        return Estimator().record()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jax.tree.leaves(self._personal)[0].shape[:-1]


def blended(shared: Distribution, personal: Distribution, personal_share: float) -> Blend:
    if any(map(is_traced, jax.tree.leaves(shared))):
        raise ValueError("this model is a constant of each person's, so call given outside jit")
    return Blend(_Shared(shared, 1 - personal_share), personal)


@lru_cache(maxsize=4)
def _joined(*layouts: Layout) -> Layout:
    return Layout.joined(layouts)
