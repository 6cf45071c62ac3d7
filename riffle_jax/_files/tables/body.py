"""The rows below a header that are ballots, unlike rules, units, totals and repeated headers."""

import re

import numpy as np
from jaxtyping import Bool, Int

from riffle_jax._files.errors import NoRows, counted, quoted
from riffle_jax._files.labels import folded, number_of
from riffle_jax._files.report import Report
from riffle_jax._files.tables.grid import EMPTY, Grid
from riffle_jax._files.tables.words import RULE, UNIT

Codes = Int[np.ndarray, "rows columns"]

_FOOTER = re.compile(
    r"(grand |sub)?totals?\b(?:[^;|>,]|,[0-9]){0,20}|sum|average|mean|end of .*|[#*] .*|[-=_]{3,}"
    r"|(source|notes?|generated|exported|printed|created|downloaded)(:| on| by| at| from).*"
)


def body_of(
    grid: Grid, header: int, body: int, report: Report
) -> tuple[Codes, Int[np.ndarray, " rows"]]:
    """The ballots' rows and their lines, given the rows at which the header and the body start."""
    codes, lines = grid.codes[body:], grid.lines[body:]
    kept = np.arange(len(codes)) < len(codes) - _footer_rows(grid, body, report)
    for index in range(header, body):
        kept &= ~_repeats_of(grid.codes[index], codes, report)
    if header < body < len(grid.codes):
        kept &= ~_rules_and_units(codes, lines, grid, report)
    if not kept.all():
        codes, lines = codes[kept], lines[kept]
    if not len(codes):
        raise NoRows("it has no rows below its header. Check that the export finished")
    if grid.merged:
        _fill_merged(codes := codes.copy(), lines, grid, report)
    return codes, lines


def _footer_rows(grid: Grid, body: int, report: Report) -> int:
    """How many of the last rows are totals or remarks."""
    count = 0
    for index in range(len(grid.codes) - 1, max(body, len(grid.codes) - 10), -1):
        code = grid.codes[index][grid.codes[index] != EMPTY][0]
        if not _FOOTER.fullmatch(folded(grid.texts[code])) or code in grid.codes[body:index]:
            break
        if folded(grid.texts[code]) in ("total", "sum") and _is_marked_alike(grid, body, index):
            break
        line, text = grid.lines[index], quoted(grid.texts[code])
        report.warnings.append(f"line {line}, {text}, was skipped as a footer")
        count += 1
    return count


def _is_marked_alike(grid: Grid, body: int, index: int) -> bool:
    """Whether a row has the marks of those above it, and some too small to be their sum."""
    row, above = grid.codes[index, 1:], grid.codes[body:index, 1:]
    if len({*row.tolist()} - {EMPTY}) < 2 or not np.isin(row[row != EMPTY], above).all():
        return False
    numbers = np.array([number_of(text) for text in grid.texts], float)
    return bool((numbers[row] < numbers[above]).any())


def _repeats_of(
    header: Int[np.ndarray, " columns"], codes: Codes, report: Report
) -> Bool[np.ndarray, " rows"]:
    """The rows that repeat the header, as happens when files are joined end to end."""
    repeats = (codes == header).all(axis=1)
    # Where a tick repeats its heading, a row that ticks everything is a ballot.
    if repeats.any() and not (codes[~repeats] == header)[:, header != EMPTY].any():
        report.remarks.append(f"{counted(repeats.sum(), 'repeated header row')} skipped")
        return repeats
    return np.zeros(len(codes), bool)


def _rules_and_units(
    codes: Codes, lines: Int[np.ndarray, " rows"], grid: Grid, report: Report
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


def _fill_merged(codes: Codes, lines: Int[np.ndarray, " rows"], grid: Grid, report: Report) -> None:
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
