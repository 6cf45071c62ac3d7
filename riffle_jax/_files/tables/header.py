"""From a grid to a table: finding the header, and the rows below it that are ballots.

Above the header there may be titles, and it may take several rows. Below it there may be rules,
units, repeats of the header, and totals.
"""

import re
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int

from riffle_jax._files.errors import NoRows, ReadError, counted, option, quoted
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.tables.cell_values import RULE, UNIT
from riffle_jax._files.tables.column_names import FILLERS, IMPORT_ID, column_names
from riffle_jax._files.tables.grid import EMPTY, ITEM_HEADING, WEIGHT_HEADINGS, Grid
from riffle_jax._files.tables.hints import hints_in
from riffle_jax._files.tables.table import Column, InputTable
from riffle_jax._files.vocabulary import Vocabulary, folded, number_of

_TOP_ROWS = 300

CellCodes = Int[np.ndarray, "rows columns"]

_FOOTER = re.compile(
    r"(grand |sub)?totals?\b(?:[^;|>,]|,[0-9]){0,20}|sum|average|mean|end of .*|[#*] .*|[-=_]{3,}"
    r"|(source|notes?|generated|exported|printed|created|downloaded)(:| on| by| at| from).*"
)


def table_of(grid: Grid, options: ReadOptions, report: Report) -> InputTable:
    """The body of a grid, with its columns named."""
    vocabulary = Vocabulary(options.markers)
    top = _TopRows(grid, vocabulary)
    first, body = top.header_rows() if options.header is None else top.rows_at(options.header)
    headings = [top.rows[index] for index in range(first, body)]
    if first:
        title = quoted(next(filter(None, top.rows[0])), 30)
        skipped = f"{counted(first, 'title row')} skipped, from {title}"
        (report.remarks if headings else report.warnings).append(skipped)
    if headings:
        report.details.append(f"header on line {', '.join(map(str, grid.lines[first:body]))}")
    elif options.header is None:
        report.warnings.append(
            f"line {grid.lines[body]} was read as a ballot. "
            f"If it names the columns, use {option('header', int(grid.lines[body]))}"
        )
    codes, lines = _body_of(grid, first, body, report)
    if len(headings) == 1 and _is_header_one_short(headings[0], codes, grid.texts):
        headings = [["", *headings[0][:-1]]]
    texts = [*grid.texts]  # A table may add to them.
    columns = [
        Column(
            index + 1,
            tuple(row[index] for row in headings),
            *names,
            codes[:, index],
            texts,
            vocabulary,
            options.scale,
            grid.best.get(index),
            grid.cell_lines,
        )
        for index, names in enumerate(column_names(headings, codes.shape[1]))
    ]
    table = InputTable(columns, texts, lines)
    report.is_our_csv = table.is_our_csv
    if table.is_our_csv:
        report.weighting = WEIGHT_HEADINGS[columns[0].headings[0]]
    return table


class _TopRows:
    """The first rows of a grid, and which of them look like ballots."""

    def __init__(self, grid: Grid, vocabulary: Vocabulary) -> None:
        self.grid, self.vocabulary = grid, vocabulary
        self.codes = grid.codes[:_TOP_ROWS]
        self.filled = (self.codes != EMPTY).sum(axis=1)

    @cached_property
    def rows(self) -> list[list[str]]:
        return [self.grid.row(index) for index in range(len(self.codes))]

    def rows_at(self, line: int) -> tuple[int, int]:
        """Where the header starts and ends, given its line."""
        if not line:
            return 0, 0
        if line not in self.grid.lines[:_TOP_ROWS]:
            raise ReadError(f"the header must be among the first {_TOP_ROWS} filled lines", line)
        index = int(np.searchsorted(self.grid.lines, line))
        if self.grid.header_rows:
            return index, index + self.grid.header_rows
        return index - self._has_questions_above(index), self._end_of_header(index)

    def header_rows(self) -> tuple[int, int]:
        """Where the header starts and ends. They are equal if there is none."""
        if self.rows[0][0] in WEIGHT_HEADINGS and ITEM_HEADING.fullmatch(self.rows[0][-1]):
            return 0, 1
        if self._opens_with_sizes():
            return 1, 1
        wide = self.filled >= 0.6 * self.filled.max()
        start = next((row for row in np.flatnonzero(wide).tolist() if not self._is_title(row)), 0)
        if self._is_ballot(start):
            while start and self._is_ballot(start - 1):
                start -= 1
            if start and self._are_write_ins(start):
                return 0, 0
            if not start or self.filled[start - 1] < 2 or self._is_title(start - 1):
                return start, start
            start -= 1
        return start - self._has_questions_above(start), self._end_of_header(start)

    def _opens_with_sizes(self) -> bool:
        """Whether the first line gives the table's size, as `150,4` above 150 rows of numbers."""
        first, n_rows = self.rows[0], len(self.grid.codes) - 1
        is_short = n_rows > 3 and self.filled[0] < self.filled[1:].min() == len(first)
        return is_short and first[0] == str(n_rows) and "".join(first).isdigit()

    def _are_write_ins(self, stop: int) -> bool:
        """Whether the rows before `stop` are ballots for a write-in, though they look like titles.

        They are if they are short and adjoin the rest, and either they are many, or later ballots
        also hold just one name that occurs nowhere else.
        """
        uses = np.bincount(self.codes.ravel())
        lone = (self.filled == 1) & (uses[self.codes[:, 0]] == 1)
        adjoin = self.grid.lines[stop] - self.grid.lines[0] == stop
        short = (self.filled[:stop] <= 2).all() and self.codes[:stop, 0].all()
        return bool(short and adjoin and lone[0] and (lone[stop:].sum() > 1 or stop > 5))

    def _is_title(self, index: int) -> bool:
        """Whether a row is a remark such as 'Exported:,May 1' above a wider header."""
        first = self.rows[index][0]
        if index + 1 == len(self.rows) or not first:
            return False
        if self.filled[index] >= self.filled.max() > 1:
            return False
        if first.startswith("# ") or first.endswith(":"):
            return True
        wider = np.flatnonzero(self.filled[index:] > self.filled[index])
        short = self.filled[index] <= 2 and len(wider) > 0 and not self._is_ballot(index)
        return short and not self._is_ballot(index + int(wider[0]))

    def _has_questions_above(self, index: int) -> bool:
        """Whether the row above has gaps, as when a question heads the first of its columns."""
        if not index or self.grid.lines[index] - self.grid.lines[index - 1] > 1:
            return False
        return not self.codes[index - 1, : self.filled[index - 1]].all()

    def _end_of_header(self, start: int) -> int:
        end = start + 1
        while end < min(start + 4, len(self.rows) - 1) and self._continues_header(end):
            end += 1
        return end

    def _continues_header(self, index: int) -> bool:
        """Whether a row goes on with the header, as in Qualtrics and SurveyMonkey exports."""
        above, row = self.rows[index - 1], self.rows[index]
        if any(IMPORT_ID.match(cell) or folded(cell) in FILLERS for cell in row):
            return True
        if "startdate" in {folded(cell).replace(" ", "") for cell in row}:
            return True
        verdicts = self._cell_verdicts(index)
        # One odd cell is a slip on a ballot, so most of the columns of numbers must agree.
        if verdicts.count("heading") > max(1, len(verdicts) - verdicts.count("new")) / 2:
            return True
        fills_gaps = any(cell and not upper for upper, cell in zip(above[1:], row[1:], strict=True))
        lacks_id = not row[0] and bool(above[0]) and self.codes[index + 1 :, 0].all()
        return fills_gaps and bool(lacks_id) and not self._is_ballot(index)

    def _is_ballot(self, index: int) -> bool:
        verdicts = self._cell_verdicts(index)
        if verdicts.count("heading") > verdicts.count("usual") / 4 or self._heads_ticks(index):
            return False
        return verdicts.count("usual") >= len(verdicts) / 2 and not self._heads_pairs(index)

    def _cell_verdicts(self, index: int) -> list[str]:
        """How each filled cell of a row compares with the rows below it.

        It is "usual" if they have the like, a "heading" if it is text above numbers, and else
        "new".
        """
        below = self.codes[index + 1 :]
        below = below[(below != self.codes[index]).any(axis=1)]
        seen = set(np.unique(below).tolist())
        parts = {part for code in seen for part in _names_in_cell(self.grid.texts[code])}
        words = (
            {word for part in parts for word in part.split()} if len(self.rows[0]) == 1 else set()
        )
        verdicts = []
        for column, cell in enumerate(self.rows[index]):
            if not cell:
                continue
            texts = [self.grid.texts[code] for code in np.unique(below[:, column])]
            values = [number_of(text) for text in texts if not self.vocabulary.meaning(text)]
            numbers = [value for value in values if value is not None]
            number = number_of(cell)
            if self.vocabulary.meaning(cell):
                verdicts.append("usual")
            elif len(numbers) > len(values) / 2:
                reach = max(numbers) - min(numbers) + len(self.rows[index])
                near = number is not None and abs(number - min(numbers)) <= 2 * reach
                verdicts.append("heading" if number is None else "usual" if near else "new")
            else:
                is_list = len(cell.split()) > 1 and words.issuperset(cell.split())
                known = number is None and (is_list or parts.issuperset(_names_in_cell(cell)))
                verdicts.append("usual" if known else "new")
        return verdicts

    def _heads_pairs(self, index: int) -> bool:
        """Whether a row is like `left,right,winner`, whose headings come again as outcomes.

        That makes it look like a ballot, since its cells occur in the rows below.
        """
        row, below = self.codes[index], self.codes[index + 1 :]
        for column in np.flatnonzero(~np.isin(row, below) & (row != EMPTY)):
            if "outcome" in hints_in(self.rows[index][column]) and np.isin(row, below).sum() < 3:
                return True
            sides = np.setdiff1d(np.intersect1d(row, below[:, column]), [EMPTY])
            if len(below) > 3 and len(sides) == 2 and np.isin(below, sides).any(axis=0).sum() == 1:
                return True
        return False

    def _heads_ticks(self, index: int) -> bool:
        """Whether the rows below tick an item by repeating its heading."""
        row, below = self.codes[index], self.codes[index + 1 :]
        ticked = ((below == row) | (below == EMPTY)).all(axis=0) & (row != EMPTY)
        gaps = (below[:, :-1] == EMPTY) & (below[:, 1:] != EMPTY) & ticked[:-1] & ticked[1:]
        return bool(gaps.any())


def _names_in_cell(cell: str) -> list[str]:
    return [part.strip() for part in re.split("[|>;,]", cell) if part.strip()]


def _is_header_one_short(header: list[str], codes: CellCodes, texts: list[str]) -> bool:
    """Whether the header is a cell short, as R writes it above a first column of row numbers."""
    if len(header) < 3 or header[-1] or not all(header[:-1]) or not codes[:, -1].all():
        return False
    if re.search(r"id\b|voter|ballot|number|#", header[0], re.I):
        return False
    return [texts[code] for code in codes[:20, 0]] == [
        str(row + 1) for row in range(len(codes[:20]))
    ]


def _body_of(
    grid: Grid, header: int, body: int, report: Report
) -> tuple[CellCodes, Int[np.ndarray, " rows"]]:
    """The ballots' rows and their lines, given the rows at which the header and the body start."""
    codes, lines = grid.codes[body:], grid.lines[body:]
    kept = np.arange(len(codes)) < len(codes) - _n_footer_rows(grid, body, report)
    for index in range(header, body):
        kept &= ~_repeated_headers(grid.codes[index], codes, report)
    if header < body < len(grid.codes):
        kept &= ~_rules_and_units(codes, lines, grid, report)
    if not kept.all():
        codes, lines = codes[kept], lines[kept]
    if not len(codes):
        raise NoRows("it has no rows below its header. Check that the export finished")
    if grid.merged:
        _fill_merged(codes := codes.copy(), lines, grid, report)
    return codes, lines


def _n_footer_rows(grid: Grid, body: int, report: Report) -> int:
    """How many of the last rows are totals or remarks."""
    count = 0
    for index in range(len(grid.codes) - 1, max(body, len(grid.codes) - 10), -1):
        code = grid.codes[index][grid.codes[index] != EMPTY][0]
        if not _FOOTER.fullmatch(folded(grid.texts[code])) or code in grid.codes[body:index]:
            break
        is_total = folded(grid.texts[code]) in ("total", "sum")
        if is_total and _is_ballot_named_total(grid, body, index):
            break
        line, text = grid.lines[index], quoted(grid.texts[code])
        report.warnings.append(f"line {line}, {text}, was skipped as a footer")
        count += 1
    return count


def _is_ballot_named_total(grid: Grid, body: int, index: int) -> bool:
    """Whether a row that opens with 'Total' has marks like those above, too small to be sums."""
    row, above = grid.codes[index, 1:], grid.codes[body:index, 1:]
    if len({*row.tolist()} - {EMPTY}) < 2 or not np.isin(row[row != EMPTY], above).all():
        return False
    numbers = np.array([number_of(text) for text in grid.texts], float)
    return bool((numbers[row] < numbers[above]).any())


def _repeated_headers(
    header: Int[np.ndarray, " columns"], codes: CellCodes, report: Report
) -> Bool[np.ndarray, " rows"]:
    """The rows that repeat the header, as happens when files are joined end to end."""
    repeats = (codes == header).all(axis=1)
    # Where a tick repeats its heading, a row that ticks everything is a ballot.
    if repeats.any() and not (codes[~repeats] == header)[:, header != EMPTY].any():
        report.remarks.append(f"{counted(repeats.sum(), 'repeated header row')} skipped")
        return repeats
    return np.zeros(len(codes), bool)


def _rules_and_units(
    codes: CellCodes, lines: Int[np.ndarray, " rows"], grid: Grid, report: Report
) -> Bool[np.ndarray, " rows"]:
    """A first row of dashes or units, and its copies, unless ballots are marked in that way."""
    cells = [grid.texts[code] for code in codes[0]]
    copies = (codes == codes[0]).all(axis=1)
    if all(map(RULE.fullmatch, cells)):
        is_ballot = copies.sum() > 1 and max(map(len, cells)) < 3
    else:
        words = [code for code in codes[0] if not RULE.fullmatch(grid.texts[code])]
        is_ballot = not all(map(UNIT.fullmatch, cells)) or np.isin(codes[1:], words).any()
    if is_ballot:
        return np.zeros(len(codes), bool)
    report.remarks.append(f"line {lines[0]} skipped as a row of dashes or units")
    return copies


def _fill_merged(
    codes: CellCodes, lines: Int[np.ndarray, " rows"], grid: Grid, report: Report
) -> None:
    """Give every cell of a merged range the text that only its first one holds."""
    filled = 0
    for left, top, right, bottom in grid.merged:
        start, stop = np.searchsorted(lines, [top, bottom + 1])
        if start < len(lines) and lines[start] == top and left <= codes.shape[1]:
            codes[start:stop, left - 1 : right] = codes[start, left - 1]
            filled += 1
    if filled:
        report.warnings.append(
            f"in {counted(filled, 'merged range')}, each cell has the first's text"
        )
