"""Delimited text: finding the separator, and splitting the lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from riffle_jax._files.errors import ReadError, flag
from riffle_jax._files.limits import check_shape
from riffle_jax._files.lines.numbered import lines_of
from riffle_jax._files.tables.grid import Grid, Row, grid_of
from riffle_jax._files.tables.hints import hints_in
from riffle_jax._files.vocabulary import number_of

_SEPARATORS = ",\t;|"
_EXCEL_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.I)
_SAMPLE_LINES = 300


def delimited_grid(text: str, separator: str | None) -> tuple[Grid, str]:
    """The cells of CSV, TSV and their kin, and what separates them."""
    if declared := _EXCEL_SEP_LINE.match(text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator = separator or _guessed_separator(text)
    n_lines = text.count("\n") - text.count("\n\n")
    if '"' not in text:  # Without quotes, every separator starts a cell, so their count is known.
        check_shape(n_lines, text.count(separator) // (n_lines + 1) + 1, "columns")
    try:
        return grid_of(_rows(text, separator, strict=True)), separator
    except csv.Error:
        # Spaces after a closing quote are harmless, as long as no quote swallows a line.
        return grid_of(_rows(text, separator, strict=False)), separator


def _reader(lines: Iterator[str], separator: str, strict: bool = False) -> Any:
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _rows(text: str, separator: str, strict: bool) -> Iterator[Row]:
    # An extra line at the end lets a quote left open on the last line show itself.
    reader = _reader(chain(lines_of(text), [] if strict else ["\n"]), separator, strict)
    line = 1
    try:
        for row in reader:
            if not strict and reader.line_num > line:
                raise csv.Error("a quote is not closed")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise
        raise ReadError(
            f"cannot split it at {separator!r}: {error}. Mend the quotes, "
            f"or name the separator with {flag('separator')}",
            line,
        ) from None


def _guessed_separator(text: str) -> str:
    lines = [line for line in islice(lines_of(text), _SAMPLE_LINES) if line.strip()]
    lines = [line for line in lines if not line.startswith("# ")] or lines
    samples = {candidate: _split_lines(lines, candidate) for candidate in _SEPARATORS + " "}
    fits = {candidate: _separator_fit(samples[candidate]) for candidate in _SEPARATORS}
    best = max(fits, key=fits.__getitem__)
    if best == ";" and lines[2:] and _is_one_column(lines) and not fits["\t"][0]:
        return "\t"
    # Names hold spaces too, so spaces separate only a table of numbers.
    words = [word for row in samples[" "][1:] for word in row]
    numbers = sum(number_of(word) is not None or word == "NA" for word in words)
    return " " if not fits[best][0] and numbers > len(words) / 2 else best


def _is_one_column(lines: list[str]) -> bool:
    """Whether the file is one column: a heading such as "Ranking" over lines such as `a;b;c`."""
    heading, first, *rest = (line.strip('"\n ').split(";") for line in lines)
    # A number that keeps to its place is an id or a count.
    places = Counter(cell for cell, _ in {(c, n) for row in rest for n, c in enumerate(row)})
    names = {cell for cell, count in places.items() if count > 1 or number_of(cell) is None}
    return len(heading) == 1 and "ordering" in hints_in(heading[0]) and names.issuperset(first)


def _split_lines(lines: list[str], separator: str) -> list[list[str]]:
    try:
        return list(_reader(iter(lines), separator))
    except (csv.Error, ValueError):
        return []


def _separator_fit(rows: list[list[str]]) -> tuple[bool, bool, int, int]:
    """How well a separator splits the lines, as a key of which greater is better.

    In order: whether it splits enough rows, whether into equally many cells, how early the header
    comes, and how many cells a row has. Ballots may hold other separators, but a header seldom
    does.
    """
    widths = [len(row) for row in rows]
    if max(widths, default=0) < 2:
        return False, False, 0, 0
    used = sorted(len(row) - (not row[-1].strip()) for row in rows if row)
    usual_width = max(2, used[(len(used) - 1) * 9 // 10])
    header = next(index for index, width in enumerate(widths) if width >= usual_width)
    below = widths[header + 1 :]
    splits = sum(width > 1 for width in below) >= len(below) / 4 and (bool(below) or not header)
    even = len(set(widths[header:])) == 1 and len(below) > header
    return splits, splits and even, -header, usual_width
