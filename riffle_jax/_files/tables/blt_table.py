"""BLT as a table, the form in which Scottish council elections are also published."""

import re

from riffle_jax._files.ballots import Ballots
from riffle_jax._files.errors import ReadError, counted
from riffle_jax._files.limits import check_shape
from riffle_jax._files.lines.blt import candidate_ids, numbered_ballots
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.tables.grid import Grid
from riffle_jax._files.vocabulary import without_point_zero

_CANDIDATE = re.compile(r"candidate\s*([0-9]{1,9})", re.I)
_WHOLE = re.compile(r"[0-9]{1,18}")


def is_blt_table(grid: Grid) -> bool:
    """Whether two counts open the table, and a 'Candidate 1' row stands near its end."""
    if _opening_row(grid) is None:
        return False
    return any(_CANDIDATE.fullmatch(grid.texts[code]) for code in grid.codes[-5:, 0])


def read_blt_table(grid: Grid, options: ReadOptions, report: Report) -> Ballots:
    """Rows of a count and candidates' numbers, then a row for each candidate, then a title."""
    report.layout = "BLT (as a table)"
    start = _opening_row(grid) or 0
    rows = [
        (int(grid.lines[index]), _cells(grid, index)) for index in range(start, len(grid.lines))
    ]
    (line, (claimed, *_)), *rows = rows
    check_shape(len(rows), int(claimed), line=line)
    end = next(index for index, (_, cells) in enumerate(rows) if _CANDIDATE.fullmatch(cells[0]))
    names = {
        int(match[1]): [*cells[1:], ""][0] or cells[0]
        for _, cells in rows[end:]
        if (match := _CANDIDATE.fullmatch(cells[0]))
    }
    if sorted(names) != list(range(1, int(claimed) + 1)):
        raise ReadError(
            f"the file promises {counted(int(claimed), 'candidate')} but lists {len(names)}. "
            "Give a row for each, numbered from 1",
            line,
        )
    ballots = [(line, [cell or "-" for cell in cells]) for line, cells in rows[:end]]
    ordered = [names[number] for number in sorted(names)]
    return numbered_ballots(ballots, candidate_ids(len(names)), ordered, options)


def _opening_row(grid: Grid) -> int | None:
    """The row with the counts of candidates and seats. A title may stand above it."""
    for index in range(min(4, len(grid.lines))):
        cells = _cells(grid, index)
        if _WHOLE.fullmatch(cells[0]):
            return index if len(cells) == 2 and _WHOLE.fullmatch(cells[1]) else None
    return None


def _cells(grid: Grid, index: int) -> list[str]:
    cells = [*map(without_point_zero, grid.row(index))]
    while not cells[-1]:
        cells.pop()
    return cells
