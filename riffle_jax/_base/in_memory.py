"""Rankings held in lists, arrays and data frames.

A frame is recognised by its attributes, so that neither pandas nor polars need be imported.
"""

from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from riffle_jax._base.names import checked_names, index_of
from riffle_jax._base.omissions import OMITTED


def is_frame(value: Any) -> bool:
    """Whether a value is a pandas or polars data frame."""
    return hasattr(type(value), "columns") and hasattr(value, "to_numpy")


def frame_rows(frame: Any) -> Iterator[list[Any]]:
    """A frame's rows, with None for a missing value."""
    polars = hasattr(type(frame), "iter_rows")
    for row in frame.iter_rows() if polars else frame.itertuples(index=False, name=None):
        yield [None if is_missing(value) else value for value in row]


def numbers_by_item(
    table: Any, items: Iterable[str] | None, what: str
) -> tuple[tuple[str, ...], Float[np.ndarray, "rows items"]]:
    """The items' names and a column of numbers for each, with NaN where one is missing."""
    names = None if items is None else checked_names(items)
    if is_frame(table):
        labels = checked_names([str(label) for label in table.columns])
        indices = {label: index for index, label in enumerate(labels)}
        names = names or labels
        table = table.to_numpy()[:, [index_of(name, indices) for name in names]]
    try:
        array = np.ma.asarray(table)
        if array.dtype == object:
            array = np.ma.masked_where(np.vectorize(is_missing, [bool])(array), array)
        numbers = np.where(np.ma.getmaskarray(array), np.nan, array.filled(0).astype(np.float64))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} must be rows of numbers of one length, with NaN for an omission ({error}). "
            "For a frame with other columns, name the items"
        ) from None
    if numbers.ndim != 2 or (names and numbers.shape[1] != len(names)):
        width = len(names) if names else "items"
        raise ValueError(f"{what} must have shape [rows, {width}], not {numbers.shape}")
    return names or tuple(map(str, range(numbers.shape[1]))), numbers


def places_in_orderings(
    orderings: Any, items: Iterable[str] | None
) -> tuple[tuple[str, ...], Int[np.ndarray, "rows items"]]:
    """The items' names and each one's place on each row.

    Without `items`, names come in order of first use, and indices name themselves.
    """
    if is_frame(orderings):
        orderings = frame_rows(orderings)
    elif hasattr(orderings, "__array__"):
        orderings = np.asarray(orderings).tolist()
    if isinstance(orderings, str) or not isinstance(orderings, Iterable):
        raise ValueError(f"orderings must be a list of lists of items, not {orderings!r}")
    rows = [_entries_with_places(ordering, row) for row, ordering in enumerate(orderings)]
    used = list(dict.fromkeys(entry for row in rows for entry, _ in row))
    if items is None and not all(isinstance(entry, str) for entry in used):
        if any(isinstance(entry, str) for entry in used):
            raise ValueError("orderings mix names and indices. Give items, to say what each is")
        rows = [[(str(entry), place) for entry, place in row] for row in rows]
        used = [str(entry) for entry in sorted(used)]
    names = checked_names(map(str, used) if items is None else items)
    indices = {name: index for index, name in enumerate(names)}
    columns = {entry: _column(entry, indices) for entry in used}
    places = np.full((len(rows), len(names)), OMITTED, np.int32)
    for row, entries in enumerate(rows):
        for entry, place in entries:
            if places[row, columns[entry]] != OMITTED:
                raise ValueError(f"row {row} lists {names[columns[entry]]!r} twice. Keep one")
            places[row, columns[entry]] = place
    return names, places


def _entries_with_places(ordering: Any, row: int) -> list[tuple[str | int, int]]:
    """Each name or index in an ordering, with its place."""
    if isinstance(ordering, str | set | frozenset | Mapping) or not isinstance(ordering, Iterable):
        raise ValueError(
            f"row {row} is {ordering!r}, not a list of items from best to worst. "
            "For text such as 'a|b', use Rankings.parse"
        )
    placed = []
    for place, group in enumerate(ordering):
        if isinstance(group, set | frozenset):
            group = sorted(group, key=str)
        tied = group if isinstance(group, list | tuple | np.ndarray) else [group]
        placed += [(_checked_entry(entry, row), place) for entry in tied if not is_missing(entry)]
    return placed


def _checked_entry(entry: Any, row: int) -> str | int:
    if isinstance(entry, str):
        return str(entry)
    if isinstance(entry, Real) and float(entry).is_integer() and float(entry) >= 0:
        return int(float(entry))
    raise ValueError(
        f"row {row} holds {entry!r}, which is not a name or an index. Use None for an empty place"
    )


def _column(entry: str | int, indices: Mapping[str, int]) -> int:
    if isinstance(entry, str):
        return index_of(entry, indices)
    if entry >= len(indices):
        raise ValueError(f"index {entry} is past the {len(indices)} items. Indices start at 0")
    return entry


def is_missing(value: Any) -> bool:
    if isinstance(value, float | np.floating):
        return bool(np.isnan(value))
    return value is None or type(value).__name__ in ("NAType", "NaTType")
