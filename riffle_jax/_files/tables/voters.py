"""The columns of a table that say who gave each ballot."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from riffle_jax._base.names import listing
from riffle_jax._base.people import Values
from riffle_jax._files.ballots import Ballots
from riffle_jax._files.errors import Doubt, ReadError, Remedy, option, quoted
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.spreadsheet import unguarded
from riffle_jax._files.tables.amounts import amounts_in, dates_in
from riffle_jax._files.tables.checks import check_no_errors
from riffle_jax._files.tables.grid import EMPTY, Grid
from riffle_jax._files.tables.table import Column, InputTable
from riffle_jax._files.vocabulary import half_width, number_in_covariate

_MANY_LEVELS, _MOST_LISTED = 8, 8


class VoterColumns(NamedTuple):
    """The columns that say who voted.

    Attributes:
        id_parts: Those that name the voter together, such as Batch and Paper.
        id: The same, combined into one.
        cluster: That which labels each ballot's cluster, such as its school.
    """

    id_parts: list[Column]
    id: Column | None
    covariates: dict[str, Column]
    cluster: Column | None

    @classmethod
    def of(cls, table: InputTable, options: ReadOptions, report: Report) -> "VoterColumns":
        """The columns that the user names, or else a model's, or all in a file that we wrote."""
        items = {*table.written_items}
        others = [c for c in table.columns[1:] if table.is_our_csv and c not in items]
        ids = [column for column in others[:1] if column.headings == ("id",)]
        covariates = {unguarded(c.headings[0]): c for c in others[len(ids) :]}
        if options.id:
            ids = [*table.by_name(options.id).values()]
        if options.covariates:
            covariates = table.by_name(options.covariates)
        elif not covariates:
            covariates = table.by_heading(report.model_covariates)
        labels = [*table.by_name([report.cluster]).values()] if report.cluster else []
        return cls(ids, table.combined(ids), covariates, table.combined(labels))

    @property
    def columns(self) -> list[Column]:
        return [*self.id_parts, *self.covariates.values(), *filter(None, [self.cluster])]

    def attached(
        self, ballots: Ballots, table: InputTable, options: ReadOptions, report: Report
    ) -> Ballots:
        """The ballots, with their ids and covariates."""
        check_no_errors(table, self.columns)

        def texts_in(column: Column) -> Values:
            texts = np.array(table.texts, object)[_codes_by_ballot(column, table, ballots)]
            return np.array([*map(unguarded, texts)], object) if table.is_our_csv else texts

        if self.id:
            ids = texts_in(self.id)
            ballots = replace(
                ballots, ids=ids, voters=ids if ballots.voters is None else ballots.voters
            )
            report.remarks.append(f"ids from {listing([part.title for part in self.id_parts])}")
        elif ballots.voters is None and (serial := _serial_column(table, ballots)):
            ballots = replace(ballots, voters=texts_in(serial))
        if self.cluster:
            ballots = replace(ballots, clusters=(labels := texts_in(self.cluster)))
            if not all(labels):
                line = table.line_of(0, [self.cluster])[0]
                raise ReadError(f"{quoted(self.cluster.title)} is empty. Label every row", line)
        covariates = {
            name: _covariate_values(
                _codes_by_ballot(column, table, ballots), column, table, options, report
            )
            for name, column in self.covariates.items()
        }
        if covariates:
            report.remarks.append(f"covariates {listing([*covariates])}")
        return replace(ballots, covariates=covariates)


def with_empty_records(table: InputTable, grid: Grid) -> InputTable:
    """The table with its rows of empty cells put back, so that later people keep their numbers."""
    header = grid.lines[grid.lines < table.lines[0]].max(initial=0)
    has_footer = grid.lines[-1] > table.lines[-1]
    empty = grid.empty_records[grid.empty_records > header]
    empty = empty[empty < table.lines[-1]] if has_footer else empty
    places = np.searchsorted(table.lines, empty)
    columns = [replace(c, codes=np.insert(c.codes, places, EMPTY)) for c in table.columns]
    return InputTable(columns, table.texts, np.insert(table.lines, places, empty))


def _serial_column(table: InputTable, ballots: Ballots) -> Column | None:
    """A column that names each row, by which the same row is known in another file."""
    serials = [
        column
        for column in table.columns
        if "label" in column.hints and column.hints.isdisjoint(("weight", "count or label"))
        if column.n_distinct == len(column.codes) == len(ballots.weights)
    ]
    # A long id is more likely to stay with its row than a row's number is.
    return max(serials, key=lambda column: len(table.texts[column.codes[0]]), default=None)


def _codes_by_ballot(
    column: Column, table: InputTable, ballots: Ballots
) -> Int[np.ndarray, " ballots"]:
    """The column's codes. Where a ballot has several rows, those that give one must agree."""
    if ballots.row_of_ballot is not None:
        return column.codes[ballots.row_of_ballot]
    if ballots.ballot_of_row is None:
        return column.codes
    codes, given = np.zeros(len(ballots.weights), np.int32), column.codes != 0
    codes[ballots.ballot_of_row[given][::-1]] = column.codes[given][::-1]
    if (differs := given & (codes[ballots.ballot_of_row] != column.codes)).any():
        raise ReadError(
            f"this voter's rows differ under {quoted(column.title)}. Mend them, or leave it out",
            int(table.lines[differs.argmax()]),
        )
    return codes


def _covariate_values(
    codes: Int[np.ndarray, " ballots"],
    column: Column,
    table: InputTable,
    options: ReadOptions,
    report: Report,
) -> Values:
    """Numbers if every cell that is not missing holds one, and otherwise categories."""
    distinct, inverse = np.unique(codes, return_inverse=True)
    cells = [table.texts[code] for code in distinct.tolist()]
    texts = [None if column.vocabulary.is_missing(cell) else cell for cell in cells]
    if missing := [cell for cell, text in zip(cells, texts, strict=True) if cell and not text]:
        report.remarks.append(f"{listing(missing, 3)} under {quoted(column.title)} read as missing")
    numbers = [np.nan if text is None else number_in_covariate(text) for text in texts]
    # Only delimited text that others wrote may have thousands separators.
    if None not in numbers and (table.is_our_csv or not report.separator):
        return np.array(numbers, float)[inverse]
    if table.is_our_csv:
        return np.array([text and unguarded(text) for text in texts], object)[inverse]
    uses = {text: int(n) for text, n in zip(texts, np.bincount(inverse), strict=True) if text}
    plain = {text: n for text, n in zip(texts, numbers, strict=True) if text and n is not None}
    lines = table.first_lines(column)
    amounts = plain | amounts_in({text: lines[text] for text in uses}, options.markers)
    if len(amounts) == len(uses):
        return np.array([amounts.get(text or "", np.nan) for text in texts])[inverse]
    words = [text for text in uses if text not in amounts]
    if "literal" not in map(column.vocabulary.user_meaning, words):
        if dates := _dates(uses, lines, column, report):
            return np.array([text and dates[text] for text in texts], object)[inverse]
        _check_no_words_among_numbers(uses, words, lines, column, report)
    return np.array(texts, object)[inverse]


def _dates(
    texts: Collection[str], lines: Mapping[str, int], column: Column, report: Report
) -> dict[str, str]:
    """Each text as in 2024-03-04, if all are dates."""
    readings, text = dates_in(texts), next(iter(texts))
    if readings[1:]:
        text = next(text for text in texts if readings[0][text] != readings[1][text])
        raise Doubt(
            f"{quoted(text)} under {quoted(column.title)} may have its day or its month first",
            Remedy({"markers": {text: "literal"}}, "each date is a category"),
            line=lines[text],
            otherwise="write dates as 2024-03-04, or for a trend give a number, such as of days",
        )
    if readings:
        report.warnings.append(
            f"each date under {quoted(column.title)} is a category. For a trend, give a number, "
            "such as of days"
        )
    return readings[0] if readings else {}


def _check_no_words_among_numbers(
    uses: Mapping[str, int],
    words: Sequence[str],
    lines: Mapping[str, int],
    column: Column,
    report: Report,
) -> None:
    """Stop at a few words among numbers, which would turn every number into a category."""
    n_words, n_cells = sum(map(uses.__getitem__, words)), sum(uses.values())
    if 2 * n_words >= n_cells or any(re.fullmatch("0[0-9]+", half_width(text)) for text in words):
        return
    line = lines[words[0]]
    cell = f"{quoted(words[0])} under {quoted(column.title)}"
    # A few levels, such as 0, 1, 2 and 3+, are categories.
    if n_words > max(1, n_cells / 20) and len(uses) < _MANY_LEVELS * len(words):
        report.warnings.append(
            f"{cell}, on line {line}, makes that column categories. If it means missing, "
            f"use {option('markers', {words[0]: 'unknown'})}"
        )
        return
    raise Doubt(
        f"{cell} is not a number, as most of that column is",
        Remedy({"markers": dict.fromkeys(words[:_MOST_LISTED], "unknown")}, "the value is missing"),
        Remedy({"markers": {words[0]: "literal"}}, "the column holds categories"),
        line=line,
        otherwise="correct the cell",
    )
