"""Compiling that forgets. JAX keeps a function's code for every shape that it has ever seen."""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial, wraps
from typing import Any, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")

_SHAPES_KEPT = 32  # One fit uses a few. Each holds some megabytes, and hundreds of memory maps.


def jit_recent(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jax.jit`, whose code is kept for the shapes that were used most recently."""

    @wraps(function)
    def call(*arguments: Any) -> Result:
        return _jitted(function, shapes_of(arguments))(*arguments)

    return call


def shapes_of(arrays: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(arrays)
    return structure, *map(np.shape, leaves)


@lru_cache(maxsize=_SHAPES_KEPT)
def _jitted(function: Callable[..., Any], shapes: Hashable) -> Callable[..., Any]:
    return jax.jit(partial(function))  # A new object, with which JAX's caches for it will go.
