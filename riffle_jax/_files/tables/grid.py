"""A table's cells before any header is known, each stored as a code into one list of texts."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, count, islice
from typing import Any

import numpy as np
from jaxtyping import Int

from riffle_jax._base.weighting import WEIGHTINGS
from riffle_jax._files.ballots import Ballots
from riffle_jax._files.errors import EMPTY_FILE, ReadError
from riffle_jax._files.limits import check_shape
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.vocabulary import cleaned

Row = tuple[int, Sequence[str]]

EMPTY = 0
# The headings that `write` gives to a CSV file. An item's name in them is never cleaned.
RANK, APPROVES = "Rank", "Approves"
ITEM_HEADING = re.compile(rf"({RANK}|{APPROVES}) \[(.*)\]", re.S)
WEIGHT_HEADINGS = {"weight": None} | {f"weight ({kind})": kind for kind in WEIGHTINGS}

_ROWS_AT_A_TIME = 512


@dataclass
class Grid:
    """The rows of a table that are not empty. `texts[codes[row, column]]` is a cell.

    Attributes:
        lines: The line of each row in the file, from 1.
        empty_lines: The lines of the rows that were left out as empty.
        empty_records: Those of them that have a cell for each column, such as `,,,`.
        header_rows: How many rows the header takes, if the format says so, as JSON and Parquet do.
        merged: The first column and line, and then the last, of each merged range, from 1.
        best: "low" or "high" by column, where the labels of a scale's ends say which is best.
        cell_lines: For each cell that had line breaks, its lines, by its cleaned text.
    """

    texts: list[str]
    codes: Int[np.ndarray, "rows columns"]
    lines: Int[np.ndarray, " rows"]
    empty_lines: Int[np.ndarray, " empty"]
    empty_records: Int[np.ndarray, " records"]
    header_rows: int = 0
    merged: Sequence[tuple[int, int, int, int]] = ()
    best: Mapping[int, str] = field(default_factory=dict)
    cell_lines: Mapping[str, list[str]] = field(default_factory=dict)

    def row(self, index: int) -> list[str]:
        return [self.texts[code] for code in self.codes[index].tolist()]


GridReader = Callable[[Grid, ReadOptions, Report], Ballots]


def grid_of(rows: Iterable[Row]) -> Grid:
    """Gather rows of any lengths, each given with its line number."""
    code_of: defaultdict[str, int] = defaultdict(count().__next__)
    code_of[""]  # The first text to be looked up gets the code 0, which is `EMPTY`.
    blocks, lines, sizes = [], [], []
    n_rows = width = 0
    rows = iter(rows)
    while chunk := list(islice(rows, _ROWS_AT_A_TIME)):
        numbers, cells = zip(*chunk, strict=True)
        lengths = np.fromiter(map(len, cells), np.int32, len(cells))
        n_rows, width = n_rows + len(cells), max(width, int(lengths.max()))
        check_shape(n_rows, width, "columns", numbers[-1])
        block = np.zeros((len(cells), lengths.max()), np.int32)
        codes = map(code_of.__getitem__, map(str.strip, chain.from_iterable(cells)))
        block[np.arange(block.shape[1]) < lengths[:, None]] = np.fromiter(codes, np.int32)
        blocks.append(block)
        lines.append(np.array(numbers, np.int32))
        sizes.append(lengths)
    if len(code_of) == 1:
        raise ReadError(EMPTY_FILE)
    table = np.concatenate([np.pad(b, ((0, 0), (0, width - b.shape[1]))) for b in blocks])
    del blocks
    cell_lines = {
        cleaned(text): [*filter(None, map(cleaned, text.split("\n")))]
        for text in code_of
        if "\n" in text
    }
    texts, table = _cleaned(code_of, table)
    filled, every_line = np.any(table, axis=1), np.concatenate(lines)
    if not filled.any():
        raise ReadError(EMPTY_FILE)
    width = np.flatnonzero(table.any(axis=0))[-1] + 1
    # With one column, a missing value may be a blank line, unless that only ends the file.
    is_record = np.concatenate(sizes) >= width
    is_record |= (width == 1) & (every_line < every_line[filled][-1])
    empty = every_line[~filled], every_line[~filled & is_record]
    return Grid(texts, table[filled, :width], every_line[filled], *empty, cell_lines=cell_lines)


def rows_of(values: Iterable[Iterable[Any]]) -> Iterator[Row]:
    """Numbered rows of text, from the values of a sheet or a data frame."""
    for number, row in enumerate(values, 1):
        yield number, [*map(text_of_cell, row)]


def text_of_cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else repr(float(value)).removesuffix(".0")
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, list | tuple | dict | np.ndarray):
        return json.dumps(value, ensure_ascii=False, default=_for_json)
    return "" if value is None else str(value)


def _for_json(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else text_of_cell(value)


def _cleaned(
    code_of: defaultdict[str, int], codes: Int[np.ndarray, "rows columns"]
) -> tuple[list[str], Int[np.ndarray, "rows columns"]]:
    """Clean each distinct text once, and give texts that become equal one code."""
    changes = {
        code: code_of[clean]
        for code, text in enumerate(list(code_of))
        if (clean := cleaned(text)) != text and not ITEM_HEADING.fullmatch(text)
    }
    if changes:
        recoded = np.arange(len(code_of), dtype=np.int32)
        recoded[list(changes)] = list(changes.values())
        codes = recoded[codes]
    return list(code_of), codes
