"""Tables whose columns have names and types: data frames, and Parquet, SPSS and Stata files."""

import io
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from importlib import import_module
from itertools import chain
from typing import Any

from riffle_jax._base.in_memory import frame_rows, is_missing
from riffle_jax._files.content import parsing
from riffle_jax._files.errors import ReadError
from riffle_jax._files.limits import MAX_ROWS, check_shape
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.tables.cell_values import MISSING_CODES
from riffle_jax._files.tables.grid import Grid, grid_of, rows_of, text_of_cell
from riffle_jax._files.tables.hints import direction_of_ends
from riffle_jax._files.vocabulary import Vocabulary

_MAGIC = re.compile(
    rb"(?P<Parquet>PAR1[\x00-\x1f])|(?P<SPSS>\$FL[23])|(?P<Stata><stata_dta>|[f-s][\x01\x02]\x01\x00)"
)
_VARIABLE_CODE = re.compile(r"(q|v|var)[0-9][0-9_.]*", re.I)


def typed_format(content: bytes) -> str | None:
    return match.lastgroup if (match := _MAGIC.match(content)) else None


def frame_grid(frame: Any) -> Grid:
    check_shape(len(frame), len(frame.columns), "columns")
    return grid_of(rows_of(chain([frame.columns], frame_rows(frame))))


def typed_grid(content: bytes, kind: str, options: ReadOptions) -> Grid:
    """The cells, below a row of the columns' names."""
    try:
        library = import_module("pyarrow.parquet" if kind == "Parquet" else "pyreadstat")
    except ImportError:
        raise ReadError(
            f"{kind} files need the extra 'formats': pip install 'riffle-jax[formats]'"
        ) from None
    with parsing(f"{kind} file"):
        if kind == "Parquet":
            file = library.ParquetFile(io.BytesIO(content))
            check_shape(file.metadata.num_rows, file.metadata.num_columns, "columns")
            table = file.read().flatten()
            named = [*chain(*map(_arrow_columns, table.column_names, table.columns))]
            return _grid([[name for name, _ in named]], [cells for _, cells in named])
        read = library.read_sav if kind == "SPSS" else library.read_dta
        settings = {"output_format": "dict", "encoding": options.encoding, "user_missing": True}
        metadata = read(io.BytesIO(content), metadataonly=True, **settings)[1]
        check_shape(metadata.number_rows or 0, metadata.number_columns, "columns")
        columns, metadata = read(io.BytesIO(content), row_limit=MAX_ROWS + 1, **settings)
    # A variable called Q1_2 says what it is only in its label.
    labels = [
        label
        if _VARIABLE_CODE.fullmatch(name or "") and metadata.column_labels.count(label) == 1
        else None
        for name, label in zip(columns, metadata.column_labels, strict=True)
    ]
    grid = _grid(
        [[*columns], labels][: 1 + any(labels)], _with_value_labels(columns, metadata, options)
    )
    directions = {index: _direction(name, metadata, options) for index, name in enumerate(columns)}
    return replace(grid, best={index: best for index, best in directions.items() if best})


def _arrow_columns(name: str, column: Any) -> list[tuple[str, list[Any]]]:
    """An Arrow column's name and cells. A map gives a column for each key, such as `score [a]`."""
    cells = column.to_pylist()
    if not hasattr(column.type, "key_type"):
        return [(name, cells)]
    maps = [dict(cell or ()) for cell in cells]
    keys = dict.fromkeys(chain.from_iterable(maps))
    check_shape(len(maps), len(keys), "columns")
    return [(f"{name} [{text_of_cell(key)}]", [cell.get(key) for cell in maps]) for key in keys]


def _direction(name: str, metadata: Any, options: ReadOptions) -> str | None:
    """Whether "low" or "high" is best, from the labels of a variable's lowest and highest marks."""
    labels = {
        value: text
        for value, text in metadata.variable_value_labels.get(name, {}).items()
        if isinstance(value, int | float)
        and value not in MISSING_CODES
        and not (
            Vocabulary(options.markers).meaning(text) or _is_declared_missing(value, name, metadata)
        )
    }
    return direction_of_ends(labels[min(labels)], labels[max(labels)]) if labels else None


def _grid(header: Sequence[Sequence[Any]], columns: Iterable[Iterable[Any]]) -> Grid:
    grid = grid_of(rows_of(chain(header, zip(*columns, strict=True))))
    return replace(grid, header_rows=len(header))


def _with_value_labels(
    columns: dict[str, list[Any]], metadata: Any, options: ReadOptions
) -> Iterable[list[Any]]:
    """Labels in place of codes, unless they name only some points of a scale, such as its ends."""
    markers = Vocabulary(options.markers)
    sharing = defaultdict(list)
    for name in columns:
        sharing[tuple(metadata.variable_value_labels.get(name, {}).items())].append(name)
    for pairs, names in sharing.items():
        labels = dict(pairs)
        used = {value for name in names for value in columns[name] if not is_missing(value)}
        missing = {
            name: {v for v in used if _is_declared_missing(v, name, metadata)} for name in names
        }
        is_complete = used.difference(*missing.values()) <= labels.keys()
        if not is_complete or (options.best and names[1:]):
            labels = {v: t for v, t in labels.items() if markers.meaning(t) or v in MISSING_CODES}
        for name in names:
            # A missing answer keeps a label such as "Don't know", which means more than a blank.
            blanks = {v: "" for v in missing[name] if not markers.meaning(labels.get(v, "?"))}
            texts = labels | blanks
            columns[name] = [texts.get(value, value) for value in columns[name]]
    return columns.values()


def _is_declared_missing(value: Any, name: str, metadata: Any) -> bool:
    ranges = metadata.missing_ranges.get(name, ())
    return value in metadata.missing_user_values.get(name, ()) or any(
        type(value) is type(span["lo"]) and span["lo"] <= value <= span["hi"] for span in ranges
    )
