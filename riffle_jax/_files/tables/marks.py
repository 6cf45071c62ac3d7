"""The one path from cells that mark items, in any layout, to ballots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from riffle_jax._base.omissions import places_of
from riffle_jax._base.tiers import NOT_COMPARED
from riffle_jax._files.ballots import Ballots, Levels
from riffle_jax._files.errors import Doubt, ReadError, Remedy, flag, quoted
from riffle_jax._files.labels import Labels, check_thousands, folded
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.tables.direction import reorder, scores, settle_approvals
from riffle_jax._files.tables.grid import APPROVES
from riffle_jax._files.tables.hints import hinted_direction, stated_direction
from riffle_jax._files.tables.table import Column, Table
from riffle_jax._files.tables.words import TICK, UNPLACED, cell_value, scale_of

_MOST_STRAYS = 5


@dataclass
class _CellValues:
    """What each text in some columns stands for, looked up by its code."""

    kind: str
    numbers: Float[np.ndarray, " codes"]
    unknown: list[int]
    overvotes: list[int]


def marked_ballots(
    items: Sequence[str],
    codes: Int[np.ndarray, "ballots items"],
    weights: Float[np.ndarray, " ballots"],
    table: Table,
    columns: Sequence[Column],
    options: Options,
    report: Report,
) -> Ballots:
    """The ballots that give each item the mark with this code, which stood in one of `columns`.

    Words and ordinals say which end is best. Plain numbers wait for `direction.orient`.
    """
    if options.stop_at:
        raise ReadError("stop_at is for ballots that list names in order. Leave it out")
    values = _cell_values(table, columns, options, report)
    used = np.zeros(len(table.texts), bool)
    used[codes] = True
    place_of = places_of(numbers := np.where(used, values.numbers, np.nan))
    place_of[values.unknown] = NOT_COMPARED
    spellings = {numbers[code]: table.texts[code] for code in np.flatnonzero(~np.isnan(numbers))}
    levels, texts = np.array(sorted(spellings)), [spellings[n] for n in sorted(spellings)]
    overvoted = np.any(np.isin(codes, values.overvotes), axis=1)
    ballots = Ballots(items, place_of[codes], weights, {"overvote": overvoted})
    is_plain = not options.best and np.isin(levels, (0, 1)).all()
    if table.is_as_written and columns[0].question == APPROVES and is_plain:
        settle_approvals(ballots, levels == 1, options, report)
    elif values.kind == "number" and texts:
        heading = columns[0].question or ("" if columns[1:] else columns[0].name)
        ends = {column.best for column in columns} - {None}
        stated = ends.pop() if len(ends) == 1 else stated_direction(heading)
        ballots.levels = Levels(levels, texts, stated, hinted_direction(heading))
    elif values.kind == "word":
        if options.best:
            raise ReadError(f"its cells are words. Order them with {flag('scale')}")
        if np.isin(levels, (TICK, TICK - 2)).all():
            settle_approvals(ballots, levels == TICK, options, report)
        else:
            reorder(ballots.places, scores(levels, texts, report))
    elif values.kind == "percent":
        report.best = options.best or "high"
        report.remarks.append(f"percentages are scores, {report.best} is best")
        reorder(ballots.places, scores(levels, texts, report) if report.best == "high" else levels)
    elif options.best == "high":
        reorder(ballots.places, -levels)
    return ballots


def _cell_values(
    table: Table, columns: Sequence[Column], options: Options, report: Report
) -> _CellValues:
    """Read each distinct text once, and stop at one that is neither a value nor a marker."""
    used = np.unique(np.concatenate([column.distinct for column in columns])).tolist()
    unplaced = [text for code in used if UNPLACED.fullmatch(folded(text := table.texts[code]))]
    labels = Labels(dict.fromkeys(unplaced, "unranked") | dict(options.markers))
    scale = scale_of(options.scale)
    values = _CellValues("number", np.full(len(table.texts), np.nan), [], [])
    kinds: dict[str, list[int]] = {}
    ticks = {column.name for column in columns if [*column.values] == [column.name]}
    for code in used:
        text = table.texts[code]
        value = cell_value(text, scale)
        meaning = None if scale and value else labels.meaning(text)
        if meaning == "unknown":
            values.unknown.append(code)
        elif meaning == "overvote":
            values.overvotes.append(code)
        elif not meaning:
            kind, values.numbers[code] = value or (("word", TICK) if text in ticks else ("", 0))
            kinds.setdefault(kind, []).append(code)
    if report.separator:
        check_thousands(
            dict.fromkeys([table.texts[c] for c in kinds.get("number", [])], 0), options.markers
        )
    if "ordinal" in kinds:
        kinds["ordinal"] += kinds.pop("number", [])
    if "percent" in kinds and not values.numbers[kinds.get("number", [])].any():
        kinds["percent"] += kinds.pop("number", [])
    strays = kinds.pop("", None)
    odd = kinds.get("word") or min(kinds.values(), key=len, default=None)
    strays = strays or (odd if len(kinds) > 1 else None)
    if strays:
        line, column = table.line_of(strays[0], columns)
        text = table.texts[strays[0]]
        unmarked = {table.texts[code]: "unranked" for code in strays}
        # To take every cell for no mark would settle nothing.
        are_few = len(strays) <= _MOST_STRAYS and len(kinds) > (odd is strays)
        raise Doubt(
            f"{quoted(text)} under {quoted(column.title)} is not a rank or a score like the others",
            *[Remedy({"markers": unmarked}, "that means no mark")] * are_few,
            line=line,
            otherwise=f"correct it, or list a scale's words, best first, with {flag('scale')}",
        )
    values.kind = next(iter(kinds), "number")
    if values.kind == "word":
        words = sorted(kinds["word"], key=lambda code: -values.numbers[code])
        rungs = {values.numbers[code]: table.texts[code] for code in words}
        shown = ["ticked"] if ticks and len(rungs) == 1 else map(quoted, rungs.values())
        report.remarks.append(f"from best to worst: {', '.join(shown)}")
    labels.describe(report)
    return values
