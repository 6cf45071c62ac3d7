"""Reading rankings from a file, whatever its format."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from riffle_jax._base.in_memory import frame_rows, is_frame
from riffle_jax._base.rankings import Rankings
from riffle_jax._files.ballots import Ballots
from riffle_jax._files.content import content_of, is_workbook
from riffle_jax._files.errors import ReadError
from riffle_jax._files.finish import finish
from riffle_jax._files.lines.bars import is_bars, read_bars
from riffle_jax._files.lines.blt import is_blt, read_blt
from riffle_jax._files.lines.preflib import is_preflib, read_preflib
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.tables.delimited import delimited_grid
from riffle_jax._files.tables.grid import grid_of, rows_of
from riffle_jax._files.tables.layouts import read_table
from riffle_jax._files.tables.workbook import workbook_grid
from riffle_jax._files.text import text_of

_DATASET_PREFIX = "dataset:"
# How to recognise each format that is not a table, and how to read it.
_LINE_FORMATS = {
    "preflib": (is_preflib, read_preflib),
    "blt": (is_blt, read_blt),
    "bars": (is_bars, read_bars),
}


def read(
    source: str | os.PathLike[str] | Any,
    *,
    layout: str | None = None,
    columns: str | Iterable[str | int] | None = None,
    best: str | None = None,
    scale: str | Iterable[str] | None = None,
    weight: str | int | None = None,
    unranked: str | None = None,
    markers: Mapping[str, str] | None = None,
    stop_at: str | Iterable[str] | None = None,
    drop_blank: bool = False,
    keep: str | Iterable[str] | None = None,
    drop: str | Iterable[str] | None = None,
    rename: Mapping[str, str] | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    separator: str | None = None,
    encoding: str | None = None,
) -> Rankings:
    """Read PrefLib, BLT, bar notation or a table, recognised from its content.

    Rows and items keep the file's order. The result's `notes` say how the file was read, and
    each option overrides one guess.

    Args:
        source: A path, a public data set such as "dataset:meath", or a pandas or polars frame.
        layout: "preflib", "blt", "bars", "rank-columns", "item-columns", "item-rows",
            "mark-grid", "long", "one-cell" or "approval-cell".
        columns: The columns to read, by heading or by number from 1, as in "10-15".
        best: "low" if the numbers are ranks, "high" if they are scores.
        scale: The words of a rating scale, best first.
        weight: The column that counts each row's ballots, or "none".
        unranked: Whether an omitted item is "last" (the default) or "unknown": not compared.
        markers: What a cell's text means: "unranked", "unknown", "overvote" or "literal".
        stop_at: The faults that end a ballot, among "repeat", "skip" and "overvote".
            By default a ballot goes on past them.
        drop_blank: Leave out the ballots that rank nothing. By default they tie every item.
        keep: The only items to keep.
        drop: Items to leave out, such as write-ins.
        rename: New names by old name. Items that end up with one name are joined.
        header: The line of a table's column names, or 0 if it has none.
        sheet: The sheet of a workbook, by name or by number from 1.
        separator: The character between a table's cells.
        encoding: The text encoding.

    Raises:
        ValueError: The file is missing, broken, too large or ambiguous.
    """
    options = {name: value for name, value in locals().items() if name != "source"}
    return read_with_report(source, Options(**options))[0]


def read_with_report(source: Any, options: Options) -> tuple[Rankings, Report]:
    """The rankings, and the full account of how they were read."""
    if not is_frame(source) and not isinstance(source, str | os.PathLike):
        raise ValueError(
            f"read takes a path or a data frame, not {type(source).__name__}. For lists and "
            "arrays, use Rankings.from_orderings, from_ranks or from_scores"
        )
    report = Report("the data frame" if is_frame(source) else os.fspath(source))
    try:
        data = finish(_ballots(source, options, report), options, report)
    except ValueError as error:
        line = f", line {error.line}" if isinstance(error, ReadError) and error.line else ""
        raise ValueError(f"{report.source}{line}: {error}") from None
    return data, report


def _ballots(source: Any, options: Options, report: Report) -> Ballots:
    if is_frame(source):
        options.header = 1
        return read_table(grid_of(rows_of([source.columns, *frame_rows(source)])), options, report)
    if isinstance(source, str) and source.startswith(_DATASET_PREFIX):
        from riffle_jax._files.datasets import dataset_content

        content = dataset_content(source.removeprefix(_DATASET_PREFIX), report)
    else:
        content = content_of(Path(source).expanduser())
    if is_workbook(content):
        return read_table(workbook_grid(content, options.sheet, report), options, report)
    if options.sheet is not None:
        raise ReadError("it is not a workbook, so it has no sheets. Leave out sheet")
    text = text_of(content, options.encoding, report)
    del content
    for layout, (recognises, reader) in _LINE_FORMATS.items():
        if options.layout == layout or (options.layout is None and recognises(text)):
            if not options.for_tables():
                return reader(text, options, report)
            if layout != "bars" or options.layout:
                unused = " and ".join(options.for_tables())
                raise ReadError(f"it is {layout}, not a table. Leave out {unused}")
    grid = delimited_grid(text, options.separator, report)
    del text
    return read_table(grid, options, report)
