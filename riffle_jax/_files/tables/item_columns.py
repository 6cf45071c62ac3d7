"""A column for each item, whose cells hold ranks, scores, approvals or ordered words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from riffle_jax._base.omissions import places_of
from riffle_jax._base.tiers import NOT_COMPARED
from riffle_jax._files.ballots import Ballots
from riffle_jax._files.errors import Doubt, ReadError, Remedy, flag, quoted
from riffle_jax._files.labels import Labels, check_thousands, folded
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.tables.direction import approvals, ranks_of
from riffle_jax._files.tables.table import Column, Table
from riffle_jax._files.tables.words import TICK, UNPLACED, cell_value, scale_of

_MOST_CATEGORIES, _MOST_STRAYS = 21, 5


@dataclass
class CellValues:
    """What each text in some columns stands for, looked up by its code."""

    kind: str
    numbers: Float[np.ndarray, " codes"]
    unknown: list[int]
    overvotes: list[int]
    texts: list[str]


def read_item_columns(
    table: Table, columns: Sequence[Column], weights: np.ndarray, options: Options, report: Report
) -> Ballots:
    """A ballot for each row."""
    codes = np.stack([column.codes for column in columns], axis=1)
    values = cell_values(table, columns, options, report)
    places = places_in(codes, values, columns[0].question, options, report)
    overvoted = np.any(np.isin(codes, values.overvotes), axis=1)
    return Ballots([column.title for column in columns], places, weights, {"overvote": overvoted})


def read_item_rows(
    table: Table, columns: Sequence[Column], weights: np.ndarray, options: Options, report: Report
) -> Ballots:
    """A ballot for each column. The first of the columns names the items."""
    names, *ballots = columns
    if not ballots:
        raise ReadError("item-rows needs a column of names, and then a column for each ballot")
    if options.weight not in (None, "none"):
        raise ReadError("each of its ballots is a column, so none has a weight. Leave it out")
    if not names.codes.all():
        line = int(table.lines[np.argmin(names.codes)])
        raise ReadError(f"the item has no name in {quoted(names.title)}. Give it one", line)
    codes = np.stack([column.codes for column in ballots])
    places = places_in(codes, cell_values(table, ballots, options, report), "", options, report)
    return Ballots([table.texts[code] for code in names.codes], places, np.ones(len(ballots)))


def cell_values(
    table: Table, columns: Sequence[Column], options: Options, report: Report
) -> CellValues:
    """Read each distinct text once, and stop at one that is neither a value nor a marker."""
    used = np.unique(np.concatenate([column.distinct for column in columns])).tolist()
    unplaced = [text for code in used if UNPLACED.fullmatch(folded(text := table.texts[code]))]
    labels = Labels(dict.fromkeys(unplaced, "unranked") | dict(options.markers))
    scale = scale_of(options.scale)
    values = CellValues("number", np.full(len(table.texts), np.nan), [], [], table.texts)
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


def places_in(
    codes: Int[np.ndarray, "rows items"],
    values: CellValues,
    question: str,
    options: Options,
    report: Report,
) -> Int[np.ndarray, "rows items"]:
    """The place of each item on each ballot."""
    if options.stop_at:
        raise ReadError("stop_at is for ballots that list names in order. Leave it out")
    numbers = values.numbers[codes]
    if values.kind == "number":
        ranks = ranks_of(numbers, question, options, report)
    elif values.kind == "percent":
        report.best = options.best or "high"
        report.remarks.append(f"percentages are scores, {report.best} is best")
        report.has_scores = report.best == "high"
        ranks = -numbers if report.has_scores else numbers
    elif values.kind == "ordinal":
        ranks = -numbers if options.best == "high" else numbers
    elif options.best:
        raise ReadError(f"its cells are words. Order them with {flag('scale')}")
    elif np.isin(values.numbers[~np.isnan(values.numbers)], (TICK, TICK - 2)).all():
        ranks = approvals(numbers == TICK, np.isnan(numbers), options, report)
    else:
        report.has_scores = True
        ranks = -numbers
    places = places_of(ranks)
    if report.has_scores:
        used = np.flatnonzero(np.bincount(codes.ravel(), minlength=len(values.texts)))
        names = {
            values.numbers[c]: values.texts[c] for c in used if not np.isnan(values.numbers[c])
        }
        if len(names) <= _MOST_CATEGORIES:
            report.categories = [names[value] for value in sorted(names, reverse=True)]
    places[np.isin(codes, values.unknown)] = NOT_COMPARED
    return places
