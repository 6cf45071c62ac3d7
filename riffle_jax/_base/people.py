"""Who gave each ballot: ids, which are text, and covariates, which are numbers or categories."""

from collections.abc import Collection, Iterable, Mapping
from datetime import UTC, datetime
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Shaped

from riffle_jax._base.in_memory import is_frame, is_missing
from riffle_jax._base.names import suggestion

# Floats with NaN for a missing value, or else objects: text, with None for a missing value.
Values: TypeAlias = Shaped[np.ndarray, " rows"]


def checked_ids(ids: Any, n_rows: int) -> Values | None:
    if ids is None:
        return None
    texts = [
        v if type(v) is str else as_text(v) or ""
        for v in _checked_column(ids, "ids", n_rows).tolist()
    ]
    return _read_only(np.array(texts, object))


def checked_covariates(covariates: Any, n_rows: int) -> dict[str, Values]:
    if is_frame(covariates):
        covariates = {str(name): covariates[name] for name in covariates.columns}
    if not isinstance(covariates, Mapping | None):
        raise ValueError(f"covariates must be a dictionary of columns, not {covariates!r}")
    checked = {}
    for name, column in (covariates or {}).items():
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"a covariate's name must be a non-blank string, not {name!r}")
        checked[name] = _read_only(_checked_values(column, f"the covariate {name!r}", n_rows))
    return checked


def covariates_named(names: Any, known: Mapping[str, Values]) -> dict[str, Values]:
    return {name: known[name] for name in names_among(names, known, "covariates")}


def names_among(names: Any, known: Collection[str], argument: str) -> list[str]:
    """The covariates that the user asks for, by one name or several."""
    wanted = [*names] if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    for name in wanted:
        if not isinstance(name, str) or name not in known:
            hint = suggestion(str(name), known) if known else f"Name it in read({argument}=...)"
            raise ValueError(f"the data has no covariate {name!r}. {hint}")
    return [*dict.fromkeys(wanted)]


def plain_category(text: str) -> str:
    """The text without case or extra spaces, which never tell two categories apart."""
    return " ".join(text.casefold().split())


def as_text(value: Any) -> str | None:
    """A value as a category: 3.0 is "3", and a missing or empty one is None."""
    if isinstance(value, str):
        return str(value) or None
    if is_missing(value):
        return None
    if isinstance(value, np.datetime64):
        return as_text(_to_microseconds(value).item())
    return str(value).removesuffix(".0") if isinstance(value, Real) else str(value)


def as_days(text: str) -> float:
    """A date or a time as ISO 8601 writes it, in days since 1970. Other text is NaN."""
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        return np.nan
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp() / 86_400


def are_known(values: Values) -> Bool[np.ndarray, " rows"]:
    return ~np.isnan(values) if is_numeric(values) else values.astype(bool)


def is_numeric(values: Values) -> bool:
    return values.dtype.kind == "f"


def _checked_values(column: Any, what: str, n_rows: int) -> Values:
    array = _checked_column(column, what, n_rows)
    if array.dtype.kind not in "biuf":
        cells = [None if is_missing(value) else value for value in array.tolist()]
        is_labelled = "categor" in str(getattr(column, "dtype", "")).lower()
        if is_labelled or not all(isinstance(cell, Real | np.bool_ | None) for cell in cells):
            return np.array([*map(as_text, cells)], object)
        array = np.array([np.nan if cell is None else cell for cell in cells])
    if np.isinf(numbers := array.astype(np.float64)).any():
        raise ValueError(f"{what} holds an infinite number. Use NaN for a missing value")
    return numbers


def _checked_column(column: Any, what: str, n_rows: int) -> np.ndarray:
    is_plain = isinstance(column, np.ndarray) and not np.ma.isMaskedArray(column)
    array = column if is_plain else np.array(getattr(column, "tolist", lambda: column)(), object)
    if array.shape != (n_rows,):
        raise ValueError(f"{what} must have one value for each of the {n_rows} rows")
    return _to_microseconds(array) if array.dtype.kind == "M" else array


def _to_microseconds(times: Any) -> Any:
    """The times, cut to microseconds if they are finer. `item()` makes finer ones bare numbers."""
    return times if np.can_cast(times.dtype, "datetime64[us]") else times.astype("datetime64[us]")


def _read_only(values: Values) -> Values:
    values.flags.writeable = False
    return values
