"""Checks on the arguments of queries, as far as tracing allows."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import check_least_tier, check_tiers_shape, checked_tiers


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def as_tiers(tiers: Any, n_items: int) -> Int[Array, "*batch items"]:
    """Checked tiers. Of traced ones only the shape and dtype are checked.

    Arrays on a device stay there, and only their extremes are read.
    """
    if isinstance(tiers, Rankings | str):
        raise ValueError("expected an array of tiers, such as Rankings.parse(...).tiers")
    is_whole = isinstance(tiers, Array) and jnp.issubdtype(tiers.dtype, jnp.integer)
    if is_traced(tiers) and not is_whole:
        check_tiers_shape(tiers.shape, n_items)
        raise ValueError(f"tiers must be integers, not {tiers.dtype}")
    if not is_whole:
        return checked_tiers(tiers, n_items)  # type: ignore[return-value]
    check_tiers_shape(tiers.shape, n_items)
    if is_traced(tiers):
        return tiers if tiers.dtype == np.int64 else tiers.astype(np.int32)
    least, most = _range_of(tiers)
    check_least_tier(least)
    with jax.ensure_compile_time_eval():
        return _renumbered(tiers) if most >= np.iinfo(np.int32).max else tiers.astype(np.int32)


def as_partial_rankings(tiers: Any, n_items: int) -> Int[Array, "*batch items"]:
    """Checked tiers for an exact query, which needs every item to be compared."""
    checked = as_tiers(tiers, n_items)
    if not is_traced(checked) and least_of(checked) < 0:
        raise ValueError(
            'tiers hold -1, "not compared", and only partial rankings of all items have exact '
            "answers. Use subset_log_prob, estimate_log_prob or estimate_posterior; or, if those "
            "items rank last, give them the last tier"
        )
    return checked


def as_floats(
    value: Any, name: str, least: float = -np.inf, most: float = np.inf
) -> Float[Array, "..."]:
    """An array of floats; where its values can be seen, finite and within the bounds."""
    seen = _values_to_check(value, name)
    broken = ~np.isfinite(seen) | (seen < least) | (seen > most)
    if broken.any():
        bounds = f" and from {least:g} to {most:g}" if np.isfinite(least) else ""
        raise ValueError(f"{name} must be finite{bounds}, not {seen[broken][0]}")
    return jnp.asarray(value, float)


def as_scores(value: Any, name: str) -> Float[Array, "..."]:
    """Logs of strengths; where their values can be seen, finite, or -inf for no strength."""
    seen = _values_to_check(value, name)
    if (broken := ~(seen < np.inf)).any():
        raise ValueError(f"{name} must be finite or -inf, not {seen[broken][0]}")
    return jnp.asarray(value, float)


def as_shape(shape: Any) -> tuple[int, ...]:
    """How many draws to make, from a number or a shape."""
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if not all(isinstance(size, Integral) and int(size) >= 0 for size in sizes):
        raise ValueError(f"shape must be whole numbers that are not negative, not {shape!r}")
    return tuple(map(int, sizes))


def _values_to_check(value: Any, name: str) -> Float[np.ndarray, "..."]:
    """The values to check: all on the host, the extremes on a device, and none under a trace."""
    if any(map(is_traced, jax.tree.leaves(value))):
        return np.zeros(0)
    try:
        return np.asarray(_range_of(value) if isinstance(value, Array) else value, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numeric, not {value!r}") from None


def least_of(tiers: Int[Array | np.ndarray, "..."]) -> int:
    """The least of these concrete tiers, or 0 if none is less."""
    with jax.ensure_compile_time_eval():
        return int(tiers.min(initial=0))


def _range_of(array: Array) -> tuple[Any, Any]:
    """The least and the greatest value, which are all that leaves the device."""
    if not array.size:
        return 0, 0
    with jax.ensure_compile_time_eval():
        return jax.device_get(_extremes(array))


@jax.jit
def _extremes(array: Array) -> tuple[Array, Array]:
    return array.min(), array.max()


@jax.jit
def _renumbered(tiers: Int[Array, "*batch items"]) -> Int[Array, "*batch items"]:
    """The same observations, renumbered so that every tier is less than the number of items."""
    better = (tiers[..., None, :] < tiers[..., None]).sum(-1, dtype=np.int32)
    return jnp.where(tiers < 0, np.int32(-1), better)
