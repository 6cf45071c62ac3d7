"""Reading rankings from a file, whatever its format.

`read` is the way in. `_read_sources` has the steps in order: open each source, read its ballots,
settle which end of the numbers is best, join the files, and build the result.
"""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from riffle_jax._base.in_memory import is_frame
from riffle_jax._base.names import listing
from riffle_jax._base.people import Values
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.weighting import COUNTS
from riffle_jax._files.advice import Result, read_or_advise
from riffle_jax._files.ballots import Ballots
from riffle_jax._files.content import content_of, is_workbook
from riffle_jax._files.errors import NoRankings, NoRows, ReadError, counted
from riffle_jax._files.finish import build_rankings, with_one_spelling, with_unique_names
from riffle_jax._files.foreign import check_no_counted_lists, check_not_foreign
from riffle_jax._files.join import join_files
from riffle_jax._files.lines.abif import is_abif, read_abif
from riffle_jax._files.lines.bars import is_bars, read_bars
from riffle_jax._files.lines.blt import is_blt, read_blt
from riffle_jax._files.lines.cef import is_cef, read_cef
from riffle_jax._files.lines.json_lists import is_json, read_json
from riffle_jax._files.lines.preflib import is_preflib, read_preflib
from riffle_jax._files.options import TABLE_LAYOUTS, ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.tables.delimited import delimited_grid
from riffle_jax._files.tables.direction import settle_direction
from riffle_jax._files.tables.grid import Grid, GridReader
from riffle_jax._files.tables.layouts import RecipesByHeader, read_table, read_voters
from riffle_jax._files.tables.pabulib import pabulib_separator
from riffle_jax._files.tables.typed import frame_grid, typed_format, typed_grid
from riffle_jax._files.tables.workbook import read_workbook, sheets_in
from riffle_jax._files.text import decode_text
from riffle_jax._files.write import is_written_csv

_DATASET_PREFIX = "dataset:"
_VOTER_OPTIONS = ("id", "covariates", "markers", "header", "sheet", "separator", "encoding")
# How to recognise each format that is not a table, the strictest test first.
_LINE_FORMATS = {
    "blt": is_blt,
    "preflib": is_preflib,
    "cef": is_cef,
    "abif": is_abif,
    "json": is_json,
    "bars": is_bars,
}
_LINE_READERS = {
    "blt": read_blt,
    "preflib": read_preflib,
    "cef": read_cef,
    "abif": read_abif,
    "bars": read_bars,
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
    item_covariates: str | Iterable[str | int] | None = None,
    weighting: str | None = None,
) -> Rankings:
    """Read a file of ballots or a table, recognised from its content.

    Rows and items keep the file's order. The result's `notes` say how the file was read, and
    each option overrides one guess.

    Args:
        source: A path, a public data set such as "dataset:meath", or a pandas or polars frame.
            A list of those is read as one contest.
        layout: "preflib", "blt", "abif", "cef", "json", "bars", "rank-columns", "item-columns",
            "item-rows", "mark-grid", "long", "shown-items", "one-cell", "approval-cell", "pairs",
            "best-worst" or "pabulib".
        columns: The columns to read, by heading or by number from 1, as in "10-15".
        best: "low" if the numbers are ranks, "high" if they are scores.
        scale: The words of a rating scale, or the codes of an outcome, best first.
        weight: The column that counts each row's ballots, or "none". For pairs, it may be the two
            that count each side's wins.
        unranked: Whether an omitted item is "last" or "unknown": not compared. By default it is
            last, unless the layout or the ballots show that people saw only some items.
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
        encoding: The text encoding. By default it is UTF-8, or else guessed with a warning.
        id: The column that names each voter, or several, to be kept as text in `.ids`.
        covariates: The columns to keep in `.covariates`, as numbers or as categories. They are
            given as `columns` are.
        item_covariates: The columns of a long table to keep in `.item_covariates`, as numbers
            `[rows, items]`. For pairs, "length" means two columns such as length_a and length_b.
        weighting: Whether the weights are "survey" weights or "counts" of ballots. By default the
            format says which, or else `Rankings` decides.

    Raises:
        ValueError: The file is missing, broken, too large or ambiguous. If an option settles the
            ambiguity, the message gives it.
    """
    options = {name: value for name, value in locals().items() if name != "source"}
    return read_with_report(source, ReadOptions(**options))[0]


def read_with_report(
    source: Any,
    options: ReadOptions,
    expected: Sequence[str] = (),
    cluster: str | None = None,
    model_covariates: tuple[str, ...] = (),
) -> tuple[Rankings, Report]:
    """The rankings, and the report of how they were read.

    Args:
        expected: A model's items. The file may have no others, and any that it lacks are added.
        cluster: The column whose labels become the report's `clusters`.
        model_covariates: The headings to keep as covariates, unless `options` names some.
    """
    blank_report = partial(Report, cluster=cluster, model_covariates=model_covariates)
    build_result = partial(build_rankings, expected=expected)
    return _read_sources(source, read_table, build_result, options, blank_report)


class CovariateRows(NamedTuple):
    """The ids and covariates of a table's rows, read without any rankings."""

    ids: Values | None
    covariates: dict[str, Values]
    notes: tuple[str, ...]


def read_covariates(
    source: Any, options: ReadOptions, model_covariates: tuple[str, ...] = ()
) -> CovariateRows:
    """Only the ids and covariates, for every row of a table."""
    given = [name for name, value in vars(options).items() if value]
    if unused := [name for name in given if name not in _VOTER_OPTIONS]:
        raise ValueError(f"no rankings are read from this table. Leave out {' and '.join(unused)}")
    blank_report = partial(Report, model_covariates=model_covariates)
    return _read_sources(source, read_voters, _covariate_rows, options, blank_report)[0]


def _covariate_rows(rows: Ballots, options: ReadOptions, report: Report) -> CovariateRows:
    covariates = with_one_spelling(rows.covariates, options, report)
    facts = [f"read {report.source}: {counted(len(rows.weights), 'row')}", *report.remarks]
    return CovariateRows(rows.ids, covariates, ("; ".join(facts), *report.warning_notes))


class _OpenFile(NamedTuple):
    """A source whose content is loaded, so that it can be read again under other options.

    Attributes:
        size: Its bytes, characters or cells, to tell which of several files is the largest.
        report: What opening it showed, such as the encoding. Each reading starts from a copy.
    """

    read: Callable[[GridReader, ReadOptions, Report], Ballots]
    size: int
    report: Report


def _read_sources(
    source: Any,
    read_grid: Callable[[RecipesByHeader, Grid, ReadOptions, Report], Ballots],
    build_result: Callable[[Ballots, ReadOptions, Report], Result],
    options: ReadOptions,
    blank_report: Callable[[str], Report],
) -> tuple[Result, Report]:
    """Read one or several sources as one contest, and turn a `Doubt` into advice.

    Args:
        read_grid: `read_table` for rankings, or `read_voters` for ids and covariates alone.
        build_result: Makes the result from the ballots of all the sources.
        blank_report: Starts the report of a source, given its name.
    """
    sources = _checked_sources(source)
    names = _source_names(sources)

    def read_all(options: ReadOptions) -> tuple[Result, Report]:
        recipes: RecipesByHeader = {}

        def read_with_shared_recipes(grid: Grid, options: ReadOptions, report: Report) -> Ballots:
            ballots = read_grid(recipes, grid, options, report)
            if not files[1:]:  # Settled here, a doubt about direction can still name its sheet.
                settle_direction([(ballots, report)], options)
            return ballots

        by_name, empty = {}, []
        # The largest file has the most evidence, so its recipe is the one that the others follow.
        for file in sorted(files, key=lambda file: -file.size):
            try:
                by_name[file.report.source] = _read_file(
                    file, read_with_shared_recipes, options, read_grid is read_table
                )
            except NoRows:
                empty.append(file.report.source)
                if len(empty) == len(files):
                    raise
        parts = [by_name[name] for name in names if name in by_name]
        settle_direction(parts, options)
        ballots, report = join_files(parts, options) if parts[1:] else parts[0]
        if empty:
            report.warnings.append(f"there are no ballots in {listing(empty, 3)}")
        return build_result(ballots, options, report), report

    with _named_in_errors(", ".join(names)):
        files = []
        for path_or_frame, name in zip(sources, names, strict=True):
            with _noting_source(name):
                files.append(_open_source(path_or_frame, options, blank_report(name)))
        return read_or_advise(read_all, options)


def _read_file(
    file: _OpenFile, read_grid: GridReader, options: ReadOptions, needs_items: bool
) -> tuple[Ballots, Report]:
    report = deepcopy(file.report)
    with _noting_source(report.source):
        ballots = file.read(read_grid, options, report)
        if not len(ballots.weights) or (needs_items and not ballots.items):
            error = ReadError if len(ballots.weights) else NoRows
            raise error("it holds no rankings. Check that it is the right file, and whole")
        if report.cluster and ballots.clusters is None:
            raise ReadError(f"it is {report.layout}, which has no column {report.cluster!r}")
    return with_unique_names(ballots, report), report


def _checked_sources(source: Any) -> list[Any]:
    sources = [*source] if isinstance(source, list | tuple | Iterator) else [source]
    for entry in sources or [source]:
        if not is_frame(entry) and not isinstance(entry, str | os.PathLike):
            raise ValueError(
                f"read takes a path, a data frame or a list of those, not {entry!r:.40}. For lists "
                "and arrays of rankings, use Rankings.from_orderings, from_ranks or from_scores"
            )
    paths = [Path(entry).expanduser().resolve() for entry in sources if not is_frame(entry)]
    for path, count in Counter(paths).most_common(1):
        if count > 1:
            raise ValueError(f"{path.name} is given twice, so its ballots would count twice")
    return sources


def _source_names(sources: Sequence[Any]) -> list[str]:
    frame = "data frame {}" if sources[1:] else "the data frame"
    return [frame.format(n) if is_frame(s) else os.fspath(s) for n, s in enumerate(sources, 1)]


@contextmanager
def _noting_source(name: str) -> Iterator[None]:
    """Note which of several files a fault is in."""
    try:
        yield
    except ReadError as error:
        error.source = name
        raise


@contextmanager
def _named_in_errors(name: str) -> Iterator[None]:
    """Put the file's name and line in front of an error's message."""
    try:
        yield
    except MemoryError:
        raise ValueError(
            f"{name}: its size is over the limit of memory. Read it in parts"
        ) from None
    except ValueError as error:
        line = f", line {error.line}" if isinstance(error, ReadError) and error.line else ""
        name = getattr(error, "source", None) or name
        kind = NoRankings if isinstance(error, NoRankings) else ValueError
        raise kind(f"{name}{line}: {error}") from None


def path_of(source: str | os.PathLike[str]) -> Path | None:
    """The file that `read` would open. None for a data set that it would download."""
    if isinstance(source, str) and source.startswith(_DATASET_PREFIX):
        from riffle_jax._files.datasets import copy_of

        return copy_of(source.removeprefix(_DATASET_PREFIX))
    return Path(source).expanduser()


def _open_source(source: Any, options: ReadOptions, report: Report) -> _OpenFile:
    def with_named_columns(grid: Grid) -> _OpenFile:
        def read(read_grid: GridReader, options: ReadOptions, report: Report) -> Ballots:
            return read_grid(grid, replace(options, header=1), report)

        return _OpenFile(read, grid.codes.size, report)

    if is_frame(source):
        return with_named_columns(frame_grid(source))
    if isinstance(source, str) and source.startswith(_DATASET_PREFIX):
        from riffle_jax._files.datasets import dataset_content

        content = dataset_content(source.removeprefix(_DATASET_PREFIX), report)
    else:
        content = content_of(Path(source).expanduser())
    if is_workbook(content):
        if options.separator or options.encoding:
            report.warnings.append("a workbook needs no separator or encoding, so none was used")
        return _OpenFile(partial(read_workbook, sheets_in(content)), len(content), report)
    if options.sheet is not None:
        raise ReadError("it is not a workbook, so it has no sheets. Leave out sheet")
    if kind := typed_format(content):
        if options.header not in (None, 1) or options.separator:
            raise ReadError(f"{kind} files name their own columns. Leave out header and separator")
        if options.encoding and kind == "Parquet":
            raise ReadError("a Parquet file is always UTF-8. Leave out encoding")
        report.details.append(f"{kind} file")
        return with_named_columns(typed_grid(content, kind, options))
    text = decode_text(content, options.encoding, report)
    del content
    is_our_csv = is_written_csv(text[: 2**16].encode(errors="replace"))
    separator = "," if is_our_csv else pabulib_separator(text)
    cells = cache(partial(delimited_grid, text, options.separator or separator))

    def read_text(read_grid: GridReader, options: ReadOptions, report: Report) -> Ballots:
        layout = None if separator else _line_format(text, options)
        if layout == "json":
            return read_json(text, read_grid, options, report)
        if layout:
            # Every such format counts ballots, but a number in CEF may also be a vote's weight.
            report.weighting = None if layout == "cef" else COUNTS
            return _LINE_READERS[layout](text, options, report)
        grid, report.separator = cells()
        report.details.append(f"separator {report.separator!r}")
        return read_grid(grid, options, report)

    return _OpenFile(read_text, len(text), report)


def _line_format(text: str, options: ReadOptions) -> str | None:
    """The name of the text's format, or None if it is to be read as a table."""
    check_not_foreign(text)
    if options.layout in TABLE_LAYOUTS:
        return "json" if is_json(text) else None
    recognised = (layout for layout, recognises in _LINE_FORMATS.items() if recognises(text))
    layout = options.layout or next(recognised, None)
    if layout is None:
        check_no_counted_lists(text)
    elif layout != "json" and (unused := " and ".join(options.for_tables())):
        if layout == "bars" and not options.layout:  # Only a guess, which those options overrule.
            return None
        raise ReadError(f"it is {layout}, not a table. Leave out {unused}")
    return layout
