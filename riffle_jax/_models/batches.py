"""A batch of models is one pytree whose leaves have leading axes, and queries map over those."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import wraps
from typing import Any, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Real

from riffle_jax._core.budget import if_out_of_memory
from riffle_jax._models.arguments import is_traced
from riffle_jax._models.sharding import map_rows, unsharded

Query = TypeVar("Query", bound=Callable[..., Any])


class Batch(ABC):
    """One model, or with leading axes a sequence of them."""

    @property
    @abstractmethod
    def batch_shape(self) -> tuple[int, ...]: ...

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("this is one model, and not a batch such as condition(batch) gives")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Self:
        size = len(self)
        if not (is_traced(index) or isinstance(index, slice)):
            index = np.arange(size)[index]  # JAX would clamp an index that is out of range.
        return jax.tree.map(lambda leaf: unsharded(leaf)[index], self)

    def __iter__(self) -> Iterator[Self]:
        return map(self.__getitem__, range(len(self)))


def for_each(query: Query) -> Query:
    """Let a method of one model serve a batch, with the same arguments for every model."""

    @wraps(query)
    def call(model: Any, *arguments: Any, **options: Any) -> Any:
        if not model.batch_shape:
            return query(model, *arguments, **options)
        return map_models(call, (model,), *arguments, **options)

    return cast(Query, call)


def map_models(
    query: Callable[..., Any], batches: tuple[Any, ...], *common: Any, **options: Any
) -> Any:
    """`vmap` a query over `batches`, on whichever devices hold each part of them.

    The other arguments go to every model. Those that are not arrays are static.
    """
    leaves, structure = jax.tree.flatten((common, options))
    arrays = [leaf if isinstance(leaf, jax.Array | np.ndarray) else None for leaf in leaves]
    fixed = tuple(
        leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True)
    )
    with if_out_of_memory("Ask of fewer models in each call, as in models[:1000]"):
        return map_rows(_VmappedQuery(query, structure, fixed), arrays, batches)


def map_models_with_tiers(query: Callable[..., Any], models: Any, tiers: Any, *common: Any) -> Any:
    """Ask model i about `tiers[i]`. One observation, or a first axis of 1, goes to every model."""
    if tiers.ndim == 1 or len(tiers) == 1:
        return map_models(query, (models,), tiers if tiers.ndim == 1 else tiers[0], *common)
    check_pairing(len(models), tiers.shape)
    return map_models(query, (models, tiers), *common)


def row_by_row(
    score: Callable[[Any, tuple[Array, Array]], Array],
    shared: Any,
    parameters: Float[Array, "*batch size"],
    tiers: Real[Array, "*lead items"],
    mesh: Mesh | None = None,
) -> Float[Array, "..."]:
    """Score with a kernel that takes a model's parameters beside each row.

    Models and tiers pair up as in `map_models_with_tiers`.
    """
    batch, lead = parameters.shape[:-1], tiers.shape[:-1]
    for axis in range(min(len(batch), len(lead))):
        check_pairing(batch[axis], tiers.shape[axis:])
    shape = batch + lead[len(batch) :]
    if 0 in (*shape, tiers.shape[-1]):
        return jnp.zeros(shape, parameters.dtype)
    if len(lead) == 1 and lead == batch:
        return map_rows(score, shared, (parameters, tiers), mesh)

    def spread(array: Array) -> Array:
        array = jnp.expand_dims(array, range(array.ndim - 1, len(shape)))
        return jnp.broadcast_to(array, (*shape, array.shape[-1])).reshape(-1, array.shape[-1])

    rows = spread(unsharded(parameters)), spread(unsharded(tiers))
    return unsharded(map_rows(score, shared, rows, mesh)).reshape(shape)


def check_pairing(n_models: int, shape: tuple[int, ...]) -> None:
    if shape[0] not in (1, n_models):
        raise ValueError(
            f"this is a batch of {n_models} models, each of which takes its own part of the "
            f"first axis, and tiers have shape {shape}. For the same rows under every model, "
            "pass tiers[None]"
        )


def with_sharded_vmap(query: Callable[..., Any], *arguments: Any) -> Any:
    """Call a query that has no gradient, so that a caller's `vmap` of it runs shard by shard.

    JAX cannot itself map a look-up in a shared table along an explicitly sharded axis, so the
    `vmap` is handed to `map_rows`.
    """
    call = jax.custom_batching.custom_vmap(query)

    @call.def_vmap
    def call_each(_: int, batched: list[Any], *arrays: Any) -> tuple[Any, Any]:
        def pick(if_batched: Any, if_not: Any) -> Any:
            return jax.tree.map(lambda has, a, b: a if has else b, batched, if_batched, if_not)

        def one(mapped: list[Any], shared: list[Any]) -> Any:
            return query(*pick(mapped, shared))

        holes = jax.tree.map(lambda _: None, batched)
        mapped, shared = pick([*arrays], holes), pick(holes, [*arrays])
        results = map_models(one, (mapped,), shared)
        return results, jax.tree.map(lambda _: True, results)

    return call(*jax.lax.stop_gradient(arguments))


@dataclass(frozen=True)
class _VmappedQuery:
    """A query under `vmap`. Unlike closures, equal ones compare equal, and so share a compile."""

    query: Callable[..., Any]
    structure: Any
    fixed: tuple[Any, ...]  # The arguments' leaves that are not arrays.

    def __call__(self, arrays: list[Any], batches: tuple[Any, ...]) -> Any:
        pairs = zip(arrays, self.fixed, strict=True)
        common, options = self.structure.unflatten([a if b is None else b for a, b in pairs])
        return jax.vmap(lambda *members: self.query(*members, *common, **options))(*batches)
