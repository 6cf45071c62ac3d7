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
_CPU_MEMORY = 2**32  # What we take a host to have to spare.
_USUAL_MEMORY = 2**35  # For an accelerator that does not say.
_CACHE_CELLS = 2**21
_MOST_CPU_ROWS = 2**14
_FITS_ON_ACCELERATOR = 8
_LAYOUTS_KEPT = 32
_STEPS_PER_TRIP = 16  # A loop's counter then adds one launch in so many.


def is_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def cells(fits: int = 1) -> int:
    """The memory that one piece of work may take, where so many fits run side by side."""
    memory = _CPU_MEMORY
    if is_accelerator():
        memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
    return int(memory * _SHARE_OF_MEMORY) // (_BYTES_PER_CELL * fits)


def rows_per_chunk(cells_per_row: int, fits: int = 1) -> int:
    """How many rows to work on at once: a power of two."""
    if is_accelerator():
        return _power_of_two(cells(fits) // max(cells_per_row, 1))
    return rows_in_cache(cells_per_row)


def rows_in_cache(cells_per_row: int) -> int:
    """A CPU's chunk. A large model still gets rows to vectorise over, as far as memory allows."""
    fitting = _CACHE_CELLS // max(cells_per_row, 1)
    return _power_of_two(min(_MOST_CPU_ROWS, max(fitting, min(LONG_BATCH, 8 * fitting), 16)))


def block_width(on_cpu: int, widest: int) -> int:
    """How many independent things a loop visits in one step: a few, or all that there are."""
    return widest if is_accelerator() else on_cpu


def unroll(steps: int) -> int:
    """How many of a loop's steps to write out. On a CPU that would only slow the compile.

    Steps that are left over are written out as well, so trips are made of about even length.
    """
    return steps // -(-steps // _STEPS_PER_TRIP) if is_accelerator() else 1


def loop_length() -> int:
    """How many steps to take in turn, where more could be cut into blocks that run side by side."""
    return 4 if is_accelerator() else 32


def fits_per_call() -> int:
    """A CPU gains nothing from more than one, and one at a time needs one compile for all."""
    return _FITS_ON_ACCELERATOR if is_accelerator() else 1


def cached_by_device(lay_out: Callable[[Any], Result]) -> Callable[[Any], Result]:
    """Keep the latest results of a function whose arrays are sized for the device."""
    cached = lru_cache(_LAYOUTS_KEPT)(lambda layout, _: lay_out(layout))
    return wraps(lay_out)(lambda layout: cached(layout, is_accelerator()))


@contextmanager
def if_out_of_memory(remedy: str) -> Iterator[None]:
    """Turn the device's report of its buffers into an error that says what to lower."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX reports it as either.
        if not str(error).startswith("RESOURCE_EXHAUSTED"):
            raise
        raise MemoryError(f"the device ran out of memory. {remedy}") from error


def _power_of_two(most: int) -> int:
    return 1 << max(most, 1).bit_length() - 1
