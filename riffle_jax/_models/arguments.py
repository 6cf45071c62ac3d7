"""Checks on the arguments of queries, as far as tracing allows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import check_tiers_shape, checked_tiers


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def as_tiers(tiers: Any, n_items: int) -> Int[Array, "*batch items"]:
    """Checked tiers. Traced values cannot be seen, and device arrays stay where they are."""
    if isinstance(tiers, Rankings | str):
        raise ValueError("expected an array of tiers, such as Rankings.parse(...).tiers")
    if is_traced(tiers):
        check_tiers_shape(tiers.shape, n_items)
        if not jnp.issubdtype(tiers.dtype, jnp.integer):
            raise ValueError(f"tiers must be integers, not {tiers.dtype}")
        return tiers if tiers.dtype == np.int64 else tiers.astype(np.int32)
    if isinstance(tiers, Array) and tiers.dtype == np.int32 and not _any_negative(tiers):
        check_tiers_shape(tiers.shape, n_items)
        return tiers
    return checked_tiers(tiers, n_items)  # type: ignore[return-value]


def as_partial_rankings(tiers: Any, n_items: int) -> Int[Array, "*batch items"]:
    """Checked tiers for an exact query, which needs every item to be compared."""
    checked = as_tiers(tiers, n_items)
    if isinstance(checked, np.ndarray) and _any_negative(checked):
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
    if not any(map(is_traced, jax.tree.leaves(value))):
        try:
            seen = np.asarray(value, np.float64)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be numeric, not {value!r}") from None
        broken = ~np.isfinite(seen) | (seen < least) | (seen > most)
        if broken.any():
            bounds = f" and from {least:g} to {most:g}" if np.isfinite(least) else ""
            raise ValueError(f"{name} must be finite{bounds}, not {seen[broken][0]}")
    return jnp.asarray(value, float)


def _any_negative(tiers: Int[Array | np.ndarray, "..."]) -> bool:
    with jax.ensure_compile_time_eval():
        return bool(tiers.min(initial=0) < 0)
