"""A column of 0s and 1s for each candidate at each rank, as voting machines export."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from riffle_jax._files.ballots import NO_MARK, OVERVOTE, Ballots, Marks
from riffle_jax._files.errors import ReadError, quoted
from riffle_jax._files.labels import number_of
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.tables.table import Block, Column, Table

_HEADINGS = (
    # Clear Ballot
    re.compile(r"Choice_\w+:(?P<contest>.*):(?P<rank>[0-9]{1,3}):[^:]*:(?P<name>.+):[^:]*", re.I),
    # Dominion
    re.compile(r"(?P<contest>)(?P<name>.+?)\s*[(\uff08](?P<rank>\d{1,3})[)\uff09]"),
)


def find_mark_grids(columns: Sequence[Column], options: Options) -> list[Block]:
    """For each contest, the columns whose headings give both a name and a rank."""
    contests = defaultdict(list)
    for column in columns:
        if (oval := _oval(column)) and sum(number_of(t) not in (0, 1) for t in column.values) < 2:
            contests[oval["contest"] or column.question].append((column, oval))
    return [
        Block("mark-grid", [column for column, _ in ovals], 5)
        for ovals in contests.values()
        if 1 < len({oval["rank"] for _, oval in ovals}) < len(ovals)
        and len({oval["name"] for _, oval in ovals}) < len(ovals)
    ]


def read_mark_grid(
    table: Table, columns: Sequence[Column], weights: np.ndarray, options: Options, report: Report
) -> Ballots:
    """A ballot for each row. Several marks at one rank are an overvote, and tie."""
    items: dict[str, int] = {}
    parts = []
    for column in columns:
        if not (oval := _oval(column)):
            raise ReadError(f"{quoted(column.title)} gives no rank. Head it as in 'Ann Lee(2)'")
        rows = _marked_rows(table, column)
        item = items.setdefault(oval["name"].strip(), len(items))
        parts.append(np.stack(np.broadcast_arrays(rows, max(int(oval["rank"]) - 1, 0), item)))
    rows, places, _ = marks = np.concatenate(parts, axis=1)
    counts = np.zeros((len(weights), places.max(initial=0) + 1), np.int32)
    np.add.at(counts, (rows, places), 1)
    faults = [
        np.stack(np.broadcast_arrays(*np.nonzero(where), fault))
        for fault, where in ((NO_MARK, counts == 0), (OVERVOTE, counts > 1))
    ]
    everything = np.concatenate([marks, *faults], axis=1).astype(np.int32)
    return Marks(*everything).ballots([*items], weights, options.stop_at)


def _oval(column: Column) -> re.Match[str] | None:
    matches = (pattern.fullmatch(text) for text in column.headings for pattern in _HEADINGS)
    return next(filter(None, matches), None)


def _marked_rows(table: Table, column: Column) -> np.ndarray:
    marked = []
    for code in np.unique(column.codes).tolist():
        text = table.texts[code]
        if column.labels.meaning(text) or number_of(text) == 0:
            continue
        if number_of(text) != 1:
            raise ReadError(
                f"{quoted(text)} under {quoted(column.title)} is not a mark. Use 1 or 0",
                table.line_of(code, [column])[0],
            )
        marked.append(code)
    return np.flatnonzero(np.isin(column.codes, marked))
