"""How much to do in one step, on a CPU and on an accelerator.

A CPU wants many small tiles that fit its cache. An accelerator wants a few wide steps, since each
costs it at least a launch. The arithmetic is the same, so a CPU can run and test both shapes.
"""

import jax

_CPU_CHUNK_CELLS = 2**21  # Enough to fill the vector units, and little enough for the cache.
_MOST_CPU_CELLS = 2**24
_READS_OF_A_PLACE = 8
_CPU_BATCH_TIERS = 2**22
_CPU_STATES = 2**10
_CPU_SUBSET_WIDTH = 4  # With fewer, a CPU does not vectorise.
_BYTES_PER_CELL = 16  # A gradient holds about four floats for each.
_SHARE_OF_MEMORY = 1 / 8  # The rest is for the caller's own arrays, and for a `vmap`.
_USUAL_MEMORY = 2**35  # For a device that does not say.
_FITS_ON_ACCELERATOR = 8


def is_wide() -> bool:
    """Whether steps are to be few and wide, with trip counts that the host knows beforehand."""
    return jax.default_backend() != "cpu"


def rows_per_chunk(cells_per_row: int) -> int:
    """How many rows to work on at once: a power of two."""
    if not is_wide():
        return rows_per_key(cells_per_row)
    return _power_of_two(_device_cells() // max(cells_per_row, 1))


def rows_per_sweep(places: int, masks: int) -> int:
    """The same, for so many places of a sweep, which it reads again, and cells of masks."""
    return rows_per_chunk(masks + places * (1 if is_wide() else _READS_OF_A_PLACE))


def rows_per_own_sweep(places: int) -> int:
    """The same where each row has its own options, whose arrays are as large as the sweep's."""
    most = rows_per_sweep(2 * places, 0)
    return most if is_wide() else min(most, max(128, most // 8))


def rows_per_key(cells_per_row: int) -> int:
    """How many rows draw from one random key: a CPU's chunk, on every device.

    The draws that a key gives depend on this, so it must not change.
    """
    # Large models still get enough rows to vectorise over, as far as memory allows.
    least = min(256, max(16, _MOST_CPU_CELLS // max(cells_per_row, 1)))
    return _power_of_two(max(least, _CPU_CHUNK_CELLS // max(cells_per_row, 128)))


def keys_per_chunk(cells_per_key: int) -> int:
    return rows_per_chunk(cells_per_key) if is_wide() else 1


def rows_per_call(n_items: int) -> int:
    """How many rows the host sends to the device at once."""
    return most_cells(_CPU_BATCH_TIERS) // n_items


def block_width(n_items: int, decisions: int) -> int:
    """How many decisions a sweep visits in one step. A stage of lattices has about n / 2."""
    if is_wide():
        return max(-(-n_items // 2), -(-decisions // n_items))
    copies = decisions - n_items**2
    return max(4, -(-n_items // 4), min(copies // 64, 32), copies // 2048)


def subset_width(widest_stage: int) -> int:
    """How many points or edges of a node a pass for subsets visits in one step."""
    return widest_stage if is_wide() else _CPU_SUBSET_WIDTH


def subset_states(n_items: int, wanted: int, cells_per_state: int) -> int:
    """How many states such a pass visits at once, where `wanted` would hold those of all rows."""
    if is_wide():
        return min(wanted, rows_per_chunk(cells_per_state))
    return min(_CPU_STATES, 16 * n_items**2)


def most_cells(on_cpu: int) -> int:
    """A bound on one array that is there to bound memory, and not to fit a cache."""
    return _device_cells() if is_wide() else on_cpu


def fits_per_call() -> int:
    """A CPU gains nothing from more than one, and one at a time needs one compile for all."""
    return _FITS_ON_ACCELERATOR if is_wide() else 1


def _device_cells() -> int:
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
    return int(memory * _SHARE_OF_MEMORY) // _BYTES_PER_CELL


def _power_of_two(most: int) -> int:
    return 1 << max(most, 1).bit_length() - 1
