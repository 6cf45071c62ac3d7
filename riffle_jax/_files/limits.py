"""The sizes past which a file is refused, before the memory for it is asked for."""

from riffle_jax._files.errors import ReadError

MAX_ITEMS = 100_000
MAX_ROWS = 20_000_000
MAX_CELLS = 500_000_000
MAX_BYTES = 2**30


def check_shape(rows: int, columns: int, noun: str = "items", line: int | None = None) -> None:
    """Refuse too many rows, too many items or columns, or too many of both together."""
    if columns > MAX_ITEMS:
        excess = f"{columns:,} {noun} are over the limit of {MAX_ITEMS:,}"
    elif rows > MAX_ROWS:
        excess = f"{rows:,} rows are over the limit of {MAX_ROWS:,}"
    elif rows * columns > MAX_CELLS:
        excess = f"{rows:,} rows of {columns:,} {noun} are over the limit of {MAX_CELLS:,} cells"
    else:
        return
    raise ReadError(f"{excess}. If the count is right, read the data in parts", line)


def check_bytes(size: int) -> None:
    """Refuse a file that is too large, as it is or once unpacked."""
    if size > MAX_BYTES:
        raise ReadError(
            f"its unpacked size is over the limit of {MAX_BYTES:,} bytes. Read the data in parts"
        )
