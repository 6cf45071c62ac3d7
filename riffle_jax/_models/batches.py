"""A batch of models is one pytree whose leaves have leading axes, and queries map over those."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from riffle_jax._core.budget import if_out_of_memory
from riffle_jax._models.sharding import map_rows


def each(query: Callable[..., Any], batches: tuple[Any, ...], *common: Any, **options: Any) -> Any:
    """`vmap` over the first arguments, on whichever devices hold each part of them."""
    leaves, structure = jax.tree.flatten((common, options))
    arrays = [leaf if isinstance(leaf, jax.Array | np.ndarray) else None for leaf in leaves]
    fixed = tuple(leaf if own is None else None for leaf, own in zip(leaves, arrays, strict=True))
    with if_out_of_memory("Ask of fewer models in each call, as in models[:1000]"):
        return map_rows(_Mapped(query, structure, fixed), arrays, batches)


def each_with(query: Callable[..., Any], models: Any, tiers: Any, *common: Any) -> Any:
    """Model i gets `tiers[i]`, unless there is one observation, or one set of them, for all."""
    if tiers.ndim == 1 or len(tiers) == 1:
        return each(query, (models,), tiers if tiers.ndim == 1 else tiers[0], *common)
    check_pairing(len(models), tiers.shape)
    return each(query, (models, tiers), *common)


def check_pairing(n_models: int, shape: tuple[int, ...]) -> None:
    if shape[0] not in (1, n_models):
        raise ValueError(
            f"this is a batch of {n_models} models, each of which takes its own part of the "
            f"first axis, and tiers have shape {shape}. For the same rows under every model, "
            "pass tiers[None]"
        )


def on_own_device(query: Callable[..., Any], *arguments: Any) -> Any:
    """Call a query that has no gradient, so that a caller's `vmap` of it goes by `map_rows`.

    JAX cannot itself map a look-up in a shared table along an explicitly sharded axis.
    """
    call = jax.custom_batching.custom_vmap(query)

    @call.def_vmap
    def call_each(_: int, batched: list[Any], *arrays: Any) -> tuple[Any, Any]:
        def pick(if_batched: Any, if_not: Any) -> Any:
            return jax.tree.map(lambda has, a, b: a if has else b, batched, if_batched, if_not)

        def one(own: list[Any], shared: list[Any]) -> Any:
            return query(*pick(own, shared))

        holes = jax.tree.map(lambda _: None, batched)
        own, shared = pick([*arrays], holes), pick(holes, [*arrays])
        results = each(one, (own,), shared)
        return results, jax.tree.map(lambda _: True, results)

    return call(*jax.lax.stop_gradient(arguments))


@dataclass(frozen=True)
class _Mapped:
    """A closure that equals its like, so that a query of a sharded batch is compiled once."""

    query: Callable[..., Any]
    structure: Any
    fixed: tuple[Any, ...]  # The arguments' leaves that are not arrays.

    def __call__(self, arrays: list[Any], batches: tuple[Any, ...]) -> Any:
        pairs = zip(arrays, self.fixed, strict=True)
        common, options = self.structure.unflatten([a if b is None else b for a, b in pairs])
        return jax.vmap(lambda *own: self.query(*own, *common, **options))(*batches)
