"""A batch of models is one pytree whose leaves have leading axes, and queries map over those."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax

from riffle_jax._models.sharding import map_rows

Query = TypeVar("Query", bound=Callable[..., Any])


def for_each(query: Query) -> Query:
    """Let a method of one model serve a batch, with the same arguments for all."""

    @wraps(query)
    def call(model: Any, *arguments: Any, **options: Any) -> Any:
        if not model._batch_shape:
            return query(model, *arguments, **options)
        return each(lambda one: call(one, *arguments, **options), model)

    return cast(Query, call)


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
