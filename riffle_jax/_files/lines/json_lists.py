"""JSON and JSON Lines: a list of rankings, or of records that make a table."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from riffle_jax._files.ballots import Ballots
from riffle_jax._files.errors import Doubt, ReadError, Remedy, quoted
from riffle_jax._files.limits import check_shape
from riffle_jax._files.lines.numbered import numbered_lines
from riffle_jax._files.name_lists import Ranking, ballots_from_names, names_in, recurring_share
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.plausible import check_not_orderings
from riffle_jax._files.report import Report
from riffle_jax._files.tables.grid import GridReader, grid_of, rows_of
from riffle_jax._files.vocabulary import cleaned

_OPENING = re.compile(
    r"""(\s*//.*)*\s*(\[\s*([]\[{"']|(null|-?[0-9.]+)\s*(,|]\s*$))|\{\s*["'}])""", re.M
)
_VENDORS = {"Sessions": "a Dominion export", "CVR": "a NIST cast vote record report"}
_ADVICE = 'Give a list of rankings, as in [["a", "b"], ["b", ["a", "c"]]]'


def is_json(text: str) -> bool:
    return bool(_OPENING.match(text))


def read_json(text: str, read_grid: GridReader, options: ReadOptions, report: Report) -> Ballots:
    """A ballot for each list of names. Records and lists of numbers are read as a table."""
    entries, lines = _entries(text)
    check_shape(len(entries), 0)
    are_surely_rankings = options.layout == "json" or len(entries) < 3
    if options.layout == "json":
        options = replace(options, layout=None)
    try:
        ballots = _ballots(entries, are_surely_rankings, read_grid, options, report)
    except ReadError as error:
        index = (error.line or 0) - 2
        if index < 0 or lines:
            raise error.reworded(
                f"as JSON, {error}", lines[index] if index >= 0 else None
            ) from None
        raise error.reworded(f"in entry {index + 1} of the JSON list, {error}", None) from None
    if report.layout:
        report.remarks.insert(0, f"its entries are laid out as {report.layout}")
    report.layout, report.table_layout = "json", report.layout
    return ballots


def _entries(text: str) -> tuple[list[Any], list[int]]:
    """The values in the list, and for JSON Lines the line of each."""
    try:
        whole = json.loads(text)
    except (ValueError, RecursionError) as error:
        entries, lines, parsed = [], [], cache(json.loads)
        for number, line in numbered_lines(text):
            try:
                entries.append(parsed(line.rstrip(",")))
            except (ValueError, RecursionError) as line_error:
                cause = getattr(
                    line_error if entries else error, "msg", "it is too deep or too long"
                )
                at = number if entries else getattr(error, "lineno", None)
                raise ReadError(f"it is not valid JSON ({cause}). {_ADVICE}", at) from None
            lines.append(number)
        return entries, lines
    if not isinstance(whole, list):
        keys = whole if isinstance(whole, dict) else ()
        kind = next((name for key, name in _VENDORS.items() if key in keys), "one value")
        raise ReadError(f"it is JSON that holds {kind}, and not a list. {_ADVICE}, or a .csv file")
    return whole, []


def _ballots(
    entries: list[Any],
    are_surely_rankings: bool,
    read_grid: GridReader,
    options: ReadOptions,
    report: Report,
) -> Ballots:
    """The ballots in a list of records, of texts, of rows of numbers, or of lists of names.

    In errors, entries are numbered from 2, as the rows below a header are. `read_json` turns that
    number into a line or an index.
    """

    def read_as_table(rows: Sequence[list[Any]], header: int) -> Ballots:
        """`rows[0]` is for the keys, and may be empty. `header` is the row of names, from 1."""
        if blank := sum(all(cell is None for cell in row) for row in rows[1:]):
            report.warnings.append(f"{blank:,} of its entries are empty, and were skipped")
        grid = replace(grid_of(rows_of(rows)), header_rows=1)
        return read_grid(grid, replace(options, header=header), report)

    if entries and all(isinstance(entry, dict) for entry in entries):
        records = [_flat_record(entry) for entry in entries]
        keys = [*dict.fromkeys(key for record in records for key in record)]
        return read_as_table([keys, *([*map(record.get, keys)] for record in records)], 1)
    if entries and all(isinstance(entry, str) for entry in entries):
        return read_as_table([[entry] for entry in ("entries", *entries)], 1)
    if not are_surely_rankings and _has_header(entries):
        return read_as_table([[], *entries], 2)
    values = {type(value) for entry in entries if isinstance(entry, list) for value in entry}
    if values & {int, float} and values <= {int, float, type(None)}:
        rows = [_checked_list(entry, number) for number, entry in enumerate(entries, 2)]
        return read_as_table([[], *rows], 0)
    if unused := options.for_tables():
        raise ReadError(f"its lists of names are no table. Leave out {' and '.join(unused)}")
    # Equal lines are one object, and so are converted once.
    ranking_by_identity: dict[int, Ranking] = {}
    for number, entry in enumerate(entries, 2):
        if id(entry) not in ranking_by_identity:
            ranking_by_identity[id(entry)] = _ranking(entry, number)
    rankings = [ranking_by_identity[id(entry)] for entry in entries]
    if not are_surely_rankings and recurring_share(map(names_in, rankings[:2000])) < 0.25:
        raise Doubt("its lists share few names", Remedy({"layout": "json"}, "they are rankings"))
    weights = np.ones(len(rankings))
    ballots = ballots_from_names(
        enumerate(rankings, 2), lambda ranking: ranking, weights, options, report
    )
    check_not_orderings(ballots, options, [])
    return ballots


def _has_header(entries: list[Any]) -> bool:
    """Whether the first list names the columns of the others."""
    rows = entries[:2000]
    if not all(isinstance(row, list) and len(row) == len(rows[0]) for row in rows):
        return False
    below = {str(cell) for row in rows[1:] for cell in row}
    return all(isinstance(cell, str) and cell not in below for cell in rows[0])


def _flat_record(record: dict[str, Any]) -> dict[str, Any]:
    """A record's cells. One such as `"scores": {"a": 5}` gives the column `scores [a]`."""
    cells: dict[str, Any] = {}
    for key, value in record.items():
        inner = value.items() if isinstance(value, dict) else None
        cells |= {key: value} if inner is None else {f"{key} [{k}]": v for k, v in inner}
    return cells


def _checked_list(entry: Any, number: int) -> list[Any]:
    if not isinstance(entry, list):
        raise ReadError(f"{quoted(json.dumps(entry))} is not a list. {_ADVICE}", number)
    return entry


def _ranking(entry: Any, number: int) -> Ranking:
    groups = [
        group if isinstance(group, list) else [group] for group in _checked_list(entry, number)
    ]
    for name in (name for group in groups for name in group):
        if not isinstance(name, str | None):
            raise ReadError(
                f"{quoted(json.dumps(name))} is not a name in quotes. {_ADVICE}", number
            )
    return tuple(tuple(cleaned(name or "") for name in group) for group in groups)
