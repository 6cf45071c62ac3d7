"""Calling compiled code: forgetting old shapes, which JAX never does, and using every core."""

from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial, wraps
from multiprocessing import cpu_count
from typing import Any, TypeVar

import jax
import numpy as np

from riffle_jax._core import budget

Result = TypeVar("Result")

_SHAPES_KEPT = 32  # One fit uses a few. Each holds some megabytes, and hundreds of memory maps.


def jit_recent(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jax.jit`, whose code is kept for the shapes that were used most recently."""

    @wraps(function)
    def call(*arguments: Any) -> Result:
        return _jitted(function, shapes_of(arguments))(*arguments)

    return call


def in_threads(function: Callable[[Any], Result], jobs: Sequence[Any]) -> list[Result]:
    """Map a function over jobs in threads, since XLA runs a long chain of small steps on one core.

    An accelerator would only take the jobs in turn, so there is one thread for each accelerator.
    """
    workers = jax.local_device_count() if budget.is_accelerator() else cpu_count()
    is_double = jax.enable_x64.value

    def call(job: Any) -> Result:
        with jax.enable_x64(is_double):  # Each thread has its own setting.
            return function(job)

    with ThreadPoolExecutor(workers) as threads:
        return [*(threads.map if min(workers, len(jobs)) > 1 else map)(call, jobs)]


def shapes_of(arrays: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(arrays)
    return structure, *map(np.shape, leaves)


@lru_cache(maxsize=_SHAPES_KEPT)
def _jitted(function: Callable[..., Any], shapes: Hashable) -> Callable[..., Any]:
    # JAX keeps compiled code for as long as the function lives. This `partial` is a new function,
    # so its code is freed when it leaves our cache.
    return jax.jit(partial(function))
