"""How much to do at once. The device decides these sizes, and never which algorithm runs.

Memory is counted in *cells*: an element of a kernel's largest array, with the few like it that a
gradient keeps. A CPU wants small steps that fit its cache. An accelerator wants a few wide ones,
since each costs it a launch.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, wraps
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")

LONG_BATCH = 256  # From so many rows, code that is quicker to run repays its slower compile.

_BYTES_PER_CELL = 16
_SHARE_OF_MEMORY = 1 / 8  # The rest is for the caller's arrays, and for the caller's `vmap`.
_CPU_MEMORY = 2**32  # The bytes that a host is assumed to have to spare.
_USUAL_MEMORY = 2**35  # The bytes assumed of an accelerator that reports no limit.
_CACHE_CELLS = 2**21
_MOST_CPU_ROWS = 2**14
_FITS_ON_ACCELERATOR = 8
_LAYOUTS_KEPT = 32
_STEPS_PER_TRIP = 16  # Each trip of a loop costs a launch for its counter, which these steps share.


def is_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def cells(fits: int = 1) -> int:
    """How many cells one piece of work may take, where so many fits run side by side."""
    memory = _CPU_MEMORY
    if is_accelerator():
        memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
    return int(memory * _SHARE_OF_MEMORY) // (_BYTES_PER_CELL * fits)


def rows_per_chunk(cells_per_row: int, fits: int = 1) -> int:
    """How many rows to work on at once: a power of two."""
    if is_accelerator():
        return _floor_power_of_two(cells(fits) // max(cells_per_row, 1))
    return rows_in_cache(cells_per_row)


def rows_in_cache(cells_per_row: int) -> int:
    """How many rows fit a CPU's cache: a power of two.

    A large model gets more than would fit, within a limit, so that it has rows to vectorise over.
    """
    fitting = _CACHE_CELLS // max(cells_per_row, 1)
    return _floor_power_of_two(min(_MOST_CPU_ROWS, max(fitting, min(LONG_BATCH, 8 * fitting), 16)))


def block_width(on_cpu: int, widest: int) -> int:
    """How many independent things a loop visits per step: a few on a CPU, and otherwise all."""
    return widest if is_accelerator() else on_cpu


def unroll(steps: int) -> int:
    """The `unroll` of a loop of so many steps. On a CPU, unrolling would only slow the compile.

    JAX also writes out the steps that do not fill a last trip, so this divides them about evenly.
    """
    return steps // -(-steps // _STEPS_PER_TRIP) if is_accelerator() else 1


def loop_length() -> int:
    """The longest sequential loop that is worth running, where it could be cut into blocks."""
    return 4 if is_accelerator() else 32


def fits_per_call() -> int:
    """How many fits to batch. A CPU gains nothing by it, and single fits share one compile."""
    return _FITS_ON_ACCELERATOR if is_accelerator() else 1


def cached_by_device(lay_out: Callable[[Any], Result]) -> Callable[[Any], Result]:
    """Keep the latest results of a function whose arrays are sized for the device."""
    cached = lru_cache(_LAYOUTS_KEPT)(lambda layout, _: lay_out(layout))
    return wraps(lay_out)(lambda layout: cached(layout, is_accelerator()))


@contextmanager
def if_out_of_memory(remedy: str) -> Iterator[None]:
    """Turn JAX's report of an exhausted device into a `MemoryError` that says what to lower."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        # JAX has no exception type for this. A compiled function's first call raises a
        # `JaxRuntimeError`, but later calls raise a bare `ValueError`, which has no status code.
        # All that they share is the name of XLA's status, with which the message begins.
        if not str(error).startswith("RESOURCE_EXHAUSTED"):
            raise
        raise MemoryError(f"the device ran out of memory. {remedy}") from error


def _floor_power_of_two(most: int) -> int:
    return 1 << max(most, 1).bit_length() - 1
