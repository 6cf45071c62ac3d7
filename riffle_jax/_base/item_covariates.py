"""Numbers that describe the items on each row, such as a price."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int


@dataclass(frozen=True)
class Cells:
    """A sparse table `[rows, items]`: its known cells, in row-major order."""

    shape: tuple[int, ...]
    row: Int[np.ndarray, " cells"]
    item: Int[np.ndarray, " cells"]
    value: Float[np.ndarray, " cells"]

    @classmethod
    def of(cls, shape: tuple[int, ...], row: Any, item: Any, value: Any) -> "Cells":
        """From cells in any order. Of those at one place, the first is kept."""
        row, item = np.asarray(row, np.int64), np.asarray(item, np.int64)
        first = np.unique(row * shape[1] + item, return_index=True)[1]
        return cls(shape, row[first], item[first], np.asarray(value, np.float64)[first])

    @classmethod
    def stacked(cls, parts: Sequence["Cells"]) -> "Cells":
        starts = np.cumsum([0, *(part.shape[0] for part in parts)]).tolist()
        cells = [(p.row + start, p.item, p.value) for p, start in zip(parts, starts, strict=False)]
        row, item, value = map(np.concatenate, zip(*cells, strict=True))
        return cls((starts[-1], parts[0].shape[1]), row, item, value)

    def at(self, row: Any, item: Any) -> Float[np.ndarray, "*shape"]:
        """The values at these rows and items, with NaN where a cell is not known."""
        known = np.append(self.row * self.shape[1] + self.item, [-1])
        wanted = np.asarray(row, np.int64) * self.shape[1] + item
        index = known[:-1].searchsorted(wanted)
        return np.where(known[index] == wanted, np.append(self.value, np.nan)[index], np.nan)

    def of_rows(self, rows: Any) -> "Cells":
        """The table of some rows, which are given by indices, a mask or a slice."""
        is_list = not isinstance(rows, slice) and np.asarray(rows).dtype != bool
        rows = np.asarray(rows) if is_list else np.arange(self.shape[0])[rows]
        rows = np.where(rows < 0, rows + self.shape[0], rows)
        starts = self.row.searchsorted(rows)
        lengths = self.row.searchsorted(rows, "right") - starts
        row = np.arange(len(rows)).repeat(lengths)
        index = np.arange(len(row)) + (starts - (lengths.cumsum() - lengths))[row]
        return Cells((len(rows), self.shape[1]), row, self.item[index], self.value[index])

    def of_items(self, columns: Sequence[int]) -> "Cells":
        """The table of some columns. A column of -1 is a new item, of which nothing is known."""
        new_item = np.full(self.shape[1] + 1, -1)
        new_item[[*columns]] = range(len(columns))
        item = new_item[self.item]
        kept, shape = item >= 0, (self.shape[0], len(columns))
        return Cells.of(shape, self.row[kept], item[kept], self.value[kept])


class ItemCovariates(Mapping[str, np.ndarray]):
    """Maps each covariate's name to an array `[rows, items]`.

    Those read from a file are kept as `Cells`, and made dense only when they are asked for. A
    million pairs of 200 items would otherwise take 1.6 GB for each covariate.
    """

    _stored: dict[str, Any]

    def __init__(self, covariates: Any, shape: tuple[int, ...]) -> None:
        if not isinstance(covariates, Mapping | None):
            raise ValueError(f"item_covariates must be a dictionary of arrays, not {covariates!r}")
        given = covariates._stored if isinstance(covariates, ItemCovariates) else covariates or {}
        self._stored = {name: _checked(name, values, shape) for name, values in given.items()}

    def __getitem__(self, name: str) -> Float[np.ndarray, "rows items"]:
        if not isinstance(stored := self._stored[name], Cells):
            return stored
        table = np.full(stored.shape, np.nan)
        table[stored.row, stored.item] = stored.value
        table.flags.writeable = False
        return table

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)

    def __contains__(self, name: object) -> bool:
        return name in self._stored

    def __or__(self, more: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **more}

    def __repr__(self) -> str:
        return f"ItemCovariates({', '.join(map(repr, self))})"

    def at(self, name: str, row: Any, item: Any) -> Float[np.ndarray, "*shape"]:
        stored = self._stored[name]
        return stored.at(row, item) if isinstance(stored, Cells) else stored[row, item]

    def of_rows(self, rows: Int[np.ndarray, " chosen"]) -> dict[str, Any]:
        def chosen(stored: Any) -> Any:
            if isinstance(stored, Cells):
                return stored.of_rows(rows)
            return stored[0] if _is_one_row(stored) else stored[rows]

        return {name: chosen(stored) for name, stored in self._stored.items()}

    def of_items(self, columns: Sequence[int]) -> dict[str, Any]:
        def chosen(stored: Any) -> Any:
            if isinstance(stored, Cells):
                return stored.of_items(columns)
            return (stored[0] if _is_one_row(stored) else stored)[..., columns]

        return {name: chosen(stored) for name, stored in self._stored.items()}


def _is_one_row(table: Float[np.ndarray, "rows items"]) -> bool:
    """Whether it repeats one row without storing the copies, as it does if given as `[items]`."""
    return len(table) > 0 and table.strides[0] == 0


def _checked(name: object, values: Any, shape: tuple[int, ...]) -> Any:
    """The values as `Cells` or as floats of this shape.

    An array of floats is not copied, since it is as large as all the tiers.
    """
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"a covariate's name must be a non-blank string, not {name!r}")
    try:
        if not isinstance(values, Cells) and (values := np.asarray(values)).dtype.kind != "f":
            values = values.astype(np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            f"the item covariate {name!r} must be numbers. Give each category but one its own "
            "covariate, of 0 and 1"
        ) from None
    if values.shape not in (shape, shape[-1:]):
        raise ValueError(
            f"the item covariate {name!r} has shape {values.shape}, but needs one number for each "
            f"item, {shape[-1:]}, or for each row and item, {shape}"
        )
    if np.isinf(values.value if isinstance(values, Cells) else values).any():
        raise ValueError(f"the item covariate {name!r} is infinite. Use NaN if it is missing")
    return values if isinstance(values, Cells) else np.broadcast_to(values, shape)
