"""A batch of models is one pytree whose leaves have leading axes, and queries map over those."""

from collections.abc import Callable
from typing import Any

import jax

from riffle_jax._models.sharding import map_rows


def each(query: Callable[..., Any], *batches: Any) -> Any:
    """`vmap`, on whichever devices hold each part of the batches."""
    return map_rows(lambda _, own: jax.vmap(query)(*own), None, batches)


def each_with(query: Callable[[Any, Any], Any], models: Any, tiers: Any) -> Any:
    """Model i gets `tiers[i]`, unless there is one observation, or one set of them, for all."""
    if tiers.ndim == 1 or len(tiers) == 1:
        common = tiers if tiers.ndim == 1 else tiers[0]
        return each(lambda one: query(one, common), models)
    if len(tiers) != len(models):
        raise ValueError(
            f"this is a batch of {len(models)} models, each of which takes its own part of the "
            f"first axis, and tiers have shape {tiers.shape}. For the same rows under every model, "
            "pass tiers[None]"
        )
    return each(query, models, tiers)
