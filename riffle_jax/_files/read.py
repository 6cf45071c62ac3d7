"""Reading rankings from a file, whatever its format."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from riffle_jax._base.in_memory import frame_rows, is_frame
from riffle_jax._base.rankings import Rankings
from riffle_jax._files.ballots import Ballots
from riffle_jax._files.content import content_of, is_workbook
from riffle_jax._files.errors import ReadError
from riffle_jax._files.finish import finish, told_apart
from riffle_jax._files.foreign import check_no_counts, check_not_foreign
from riffle_jax._files.join import joined
from riffle_jax._files.lines.abif import is_abif, read_abif
from riffle_jax._files.lines.bars import is_bars, read_bars
from riffle_jax._files.lines.blt import is_blt, read_blt
from riffle_jax._files.lines.cef import is_cef, read_cef
from riffle_jax._files.lines.json_lists import is_json, read_json
from riffle_jax._files.lines.preflib import is_preflib, read_preflib
from riffle_jax._files.options import TABLE_LAYOUTS, Options
from riffle_jax._files.report import Report
from riffle_jax._files.tables.delimited import delimited_grid
from riffle_jax._files.tables.grid import grid_of, rows_of
from riffle_jax._files.tables.layouts import read_table
from riffle_jax._files.tables.pabulib import pabulib_separator
from riffle_jax._files.tables.workbook import read_workbook
from riffle_jax._files.text import text_of
from riffle_jax._files.write import is_own_csv

_DATASET_PREFIX = "dataset:"
# How to recognise each format that is not a table, the strictest test first, and how to read it.
_LINE_FORMATS = {
    "blt": (is_blt, read_blt),
    "preflib": (is_preflib, read_preflib),
    "cef": (is_cef, read_cef),
    "abif": (is_abif, read_abif),
    "json": (is_json, read_json),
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
    id: str | int | Iterable[str | int] | None = None,
    covariates: str | Iterable[str | int] | None = None,
) -> Rankings:
    """Read a file of ballots or a table, recognised from its content.

    Rows and items keep the file's order. The result's `notes` say how the file was read, and
    each option overrides one guess.

    Args:
        source: A path, a public data set such as "dataset:meath", or a pandas or polars frame.
            A list of those is read as one contest.
        layout: "preflib", "blt", "abif", "cef", "json", "bars", "rank-columns", "item-columns",
            "item-rows", "mark-grid", "long", "one-cell", "approval-cell", "pairs", "best-worst"
            or "pabulib".
        columns: The columns to read, by heading or by number from 1, as in "10-15".
        best: "low" if the numbers are ranks, "high" if they are scores.
        scale: The words of a rating scale, or the codes of an outcome, best first.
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
        id: The column that names each voter, or several, to be kept as text in `.ids`.
        covariates: The columns to keep in `.covariates`, as numbers or as categories.

    Returns:
        `Rankings`, with tiers `[rows, items]`.

    Raises:
        ValueError: The file is missing, broken, too large or ambiguous.

    Examples:
        >>> import riffle_jax as rj
        >>> import pathlib, tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> path = pathlib.Path(folder.name, "poll.csv")
        >>> _ = path.write_text("1st choice,2nd choice\\nFig,Kale\\nPlum,Fig\\n")
        >>> rj.read(path)
        Rankings(3 items, 2 ballots in 2 rows)
        >>> folder.cleanup()
    """
    options = {name: value for name, value in locals().items() if name != "source"}
    return read_with_report(source, Options(**options))[0]


def read_with_report(
    source: Any, options: Options, expected: Sequence[str] = (), cluster: str | None = None
) -> tuple[Rankings, Report]:
    """The rankings, and the account of how they were read.

    `expected` are a model's items. The column `cluster` gives the report's `clusters`.
    """
    sources = _listed(source)
    parts = []
    for each, name in zip(sources, _names(sources), strict=True):
        with _named_in_errors(name):
            report = Report(name, cluster=cluster)
            ballots = told_apart(_ballots(each, options, report), report)
            if cluster and ballots.clusters is None:
                raise ReadError(f"it is {report.layout}, which has no column {cluster!r}")
        parts.append((ballots, report))
    with _named_in_errors(name := ", ".join(_names(sources))):
        if len(parts) > 1:
            ballots = joined(parts, options, report := Report(name, cluster=cluster))
        return finish(ballots, options, report, expected), report


def _listed(source: Any) -> list[Any]:
    sources = [*source] if isinstance(source, list | tuple | Iterator) else [source]
    for each in sources or [source]:
        if not is_frame(each) and not isinstance(each, str | os.PathLike):
            raise ValueError(
                f"read takes a path, a data frame or a list of those, not {each!r:.40}. For lists "
                "and arrays of rankings, use Rankings.from_orderings, from_ranks or from_scores"
            )
    paths = [Path(each).expanduser().resolve() for each in sources if not is_frame(each)]
    for path, count in Counter(paths).most_common(1):
        if count > 1:
            raise ValueError(f"{path.name} is given twice, so its ballots would count twice")
    return sources


def _names(sources: Sequence[Any]) -> list[str]:
    frame = "data frame {}" if sources[1:] else "the data frame"
    return [frame.format(n) if is_frame(s) else os.fspath(s) for n, s in enumerate(sources, 1)]


@contextmanager
def _named_in_errors(name: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise ValueError(
            f"{name}: its size is over the limit of memory. Read it in parts"
        ) from None
    except ValueError as error:
        line = f", line {error.line}" if isinstance(error, ReadError) and error.line else ""
        raise ValueError(f"{name}{line}: {error}") from None


def path_of(source: str | os.PathLike[str]) -> Path | None:
    """The file that `read` would open. None for a data set that it would download."""
    if isinstance(source, str) and source.startswith(_DATASET_PREFIX):
        from riffle_jax._files.datasets import copy_of

        return copy_of(source.removeprefix(_DATASET_PREFIX))
    return Path(source).expanduser()


def _ballots(source: Any, options: Options, report: Report) -> Ballots:
    if is_frame(source):
        options = replace(options, header=1)
        return read_table(grid_of(rows_of([source.columns, *frame_rows(source)])), options, report)
    if isinstance(source, str) and source.startswith(_DATASET_PREFIX):
        from riffle_jax._files.datasets import dataset_content

        content = dataset_content(source.removeprefix(_DATASET_PREFIX), report)
    else:
        content = content_of(Path(source).expanduser())
    if is_workbook(content):
        return read_workbook(content, options, report)
    if options.sheet is not None:
        raise ReadError("it is not a workbook, so it has no sheets. Leave out sheet")
    text = text_of(content, options.encoding, report)
    del content
    separator = pabulib_separator(text)
    if layout := None if separator else _line_format(text, options):
        return _LINE_FORMATS[layout][1](text, options, report)
    grid = delimited_grid(text, options.separator or separator, report)
    del text
    return read_table(grid, options, report)


def _line_format(text: str, options: Options) -> str | None:
    """The format of a text that is not a table."""
    check_not_foreign(text)
    if options.layout in TABLE_LAYOUTS:
        return "json" if is_json(text) else None
    if not options.layout and is_own_csv(text[: 2**16].encode(errors="replace")):
        return None  # Its names may hold any other format's marks.
    found = (layout for layout, (recognises, _) in _LINE_FORMATS.items() if recognises(text))
    layout = options.layout or next(found, None)
    if layout is None:
        check_no_counts(text)
    elif layout != "json" and (unused := " and ".join(options.for_tables())):
        if layout == "bars" and not options.layout:
            return None
        raise ReadError(f"it is {layout}, not a table. Leave out {unused}")
    return layout
