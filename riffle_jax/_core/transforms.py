"""What loops and branches need in order to work under a caller's `vmap` and `shard_map`."""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

Result = TypeVar("Result")


def varying(values: Result, *sources: Any) -> Result:
    """The same values, typed to vary over every device that the sources vary over.

    Inside a `shard_map`, a loop's carry must have from the start the type that its steps give it.
    """
    # An axis index has the type of a plain integer unless `shard_map` tracks what varies.
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if not axes or jax.typeof(jax.lax.axis_index(axes[0])) == jax.typeof(jnp.zeros((), jnp.int32)):
        return values
    # The flag is always false, but its type varies wherever any of these arrays does.
    flags = (jnp.zeros_like(leaf, bool, shape=()) for leaf in jax.tree.leaves((values, sources)))
    flag = reduce(jnp.logical_or, flags, jnp.array(False))
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, leaf), values)


def if_any(
    flags: Bool[Array, "..."], general: Callable[[], Result], shortcut: Callable[[], Result]
) -> Result:
    """`general()` if a flag is set in any member of a `vmap`, and otherwise `shortcut()`.

    `general` must be right for every member. A plain `cond` under `vmap` would run both.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return jax.lax.cond(_any(flags), general, shortcut)
    both = general(), shortcut()  # Only for their types. The compiler drops them.
    return jax.lax.cond(
        _any(flags), lambda: varying(general(), both), lambda: varying(shortcut(), both)
    )


@jax.custom_batching.custom_vmap
def _any(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    return flags.any()


_any.def_vmap(lambda _, __, flags: (_any(flags), False))


def side_by_side(function: Callable[[Any], Result], batch: Any) -> Result:
    """`vmap`, except that a batch of one runs with no batch axis, which a CPU does faster."""
    if len(jax.tree.leaves(batch)[0]) == 1:
        result = function(jax.tree.map(lambda array: array[0], batch))
        return jax.tree.map(lambda array: array[None], result)
    return jax.vmap(function)(jax.tree.map(jnp.asarray, batch))
