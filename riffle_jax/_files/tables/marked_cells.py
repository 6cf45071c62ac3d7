"""From cells that give each item a mark, in any layout, to ballots.

A *mark* is a rank, a score, a tick, or a word of a rating scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from riffle_jax._base.omissions import places_of
from riffle_jax._base.tiers import NOT_COMPARED
from riffle_jax._files.ballots import Ballots, RawNumbers
from riffle_jax._files.errors import Doubt, ReadError, Remedy, flag, quoted
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.tables.cell_values import (
    NO_TICK,
    NOT_CLASSIFIED,
    TICK,
    cell_value,
    scale_values,
)
from riffle_jax._files.tables.direction import ranks_of_scores, reorder, settle_approvals
from riffle_jax._files.tables.grid import APPROVES
from riffle_jax._files.tables.hints import stated_direction, suggested_direction
from riffle_jax._files.tables.table import Column, InputTable
from riffle_jax._files.vocabulary import Vocabulary, check_thousands, folded

_MOST_ODD_TEXTS = 5


@dataclass
class _CellValues:
    """What the texts in some columns stand for.

    Attributes:
        kind: The kind of `cell_value` that all the marks have.
        numbers: The value of each mark by its code, and NaN for other texts.
        unknown: The codes of the markers that mean "not compared".
        overvotes: The codes of those that mean an overvote.
    """

    kind: str
    numbers: Float[np.ndarray, " codes"]
    unknown: list[int]
    overvotes: list[int]


def ballots_from_marks(
    items: Sequence[str],
    codes: Int[np.ndarray, "ballots items"],
    weights: Float[np.ndarray, " ballots"],
    table: InputTable,
    columns: Sequence[Column],
    options: ReadOptions,
    report: Report,
) -> Ballots:
    """Ballots from the code of each item's mark. `columns` are those in which the marks stood.

    Words, ordinals and percentages say which end is best. Plain numbers do not, so they are left in
    `raw_numbers` for `direction.settle_direction`.
    """
    if options.stop_at:
        raise ReadError("stop_at is for ballots that list names in order. Leave it out")
    values = _cell_values(table, columns, options, report)
    used = np.zeros(len(table.texts), bool)
    used[codes] = True
    place_of = places_of(numbers := np.where(used, values.numbers, np.nan))
    place_of[values.unknown] = NOT_COMPARED
    spellings = {numbers[code]: table.texts[code] for code in np.flatnonzero(~np.isnan(numbers))}
    distinct, texts = np.array(sorted(spellings)), [spellings[n] for n in sorted(spellings)]
    overvoted = np.any(np.isin(codes, values.overvotes), axis=1)
    ballots = Ballots(items, place_of[codes], weights, {"overvote": overvoted})
    are_zeros_and_ones = not options.best and np.isin(distinct, (0, 1)).all()
    if table.is_our_csv and columns[0].question == APPROVES and are_zeros_and_ones:
        settle_approvals(ballots, distinct == 1, options, report)
    elif values.kind == "number" and texts:
        heading = columns[0].question or ("" if columns[1:] else columns[0].name)
        ends = {column.best for column in columns} - {None}
        stated = ends.pop() if len(ends) == 1 else stated_direction(heading)
        ballots.raw_numbers = RawNumbers(distinct, texts, stated, suggested_direction(heading))
    elif values.kind == "word":
        if options.best:
            raise ReadError(f"its cells are words. Order them with {flag('scale')}")
        if np.isin(distinct, (TICK, NO_TICK)).all():
            settle_approvals(ballots, distinct == TICK, options, report)
        else:
            reorder(ballots.places, ranks_of_scores(distinct, texts, report))
    elif values.kind == "percent":
        report.best = options.best or "high"
        report.remarks.append(f"percentages are scores, {report.best} is best")
        ranks = ranks_of_scores(distinct, texts, report) if report.best == "high" else distinct
        reorder(ballots.places, ranks)
    elif options.best == "high":
        reorder(ballots.places, -distinct)
    return ballots


def _cell_values(
    table: InputTable, columns: Sequence[Column], options: ReadOptions, report: Report
) -> _CellValues:
    """Read each distinct text once, and stop at one that is neither a value nor a marker."""
    used = np.unique(np.concatenate([column.distinct for column in columns])).tolist()
    unplaced = [
        text for code in used if NOT_CLASSIFIED.fullmatch(folded(text := table.texts[code]))
    ]
    vocabulary = Vocabulary(dict.fromkeys(unplaced, "unranked") | dict(options.markers))
    scale = scale_values(options.scale)
    values = _CellValues("number", np.full(len(table.texts), np.nan), [], [])
    kinds: dict[str, list[int]] = {}
    ticks = {column.name for column in columns if [*column.tally] == [column.name]}
    for code in used:
        text = table.texts[code]
        value = cell_value(text, scale)
        meaning = None if scale and value else vocabulary.meaning(text)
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
    # Texts with no value are odd. So are, where kinds are mixed, the words or the rarest kind.
    odd_codes = kinds.pop("", None)
    minority = kinds.get("word") or min(kinds.values(), key=len, default=None)
    odd_codes = odd_codes or (minority if len(kinds) > 1 else None)
    if odd_codes:
        line, column = table.line_of(odd_codes[0], columns)
        text = table.texts[odd_codes[0]]
        unmarked = {table.texts[code]: "unranked" for code in odd_codes}
        # To take every cell for no mark would settle nothing.
        are_few = len(odd_codes) <= _MOST_ODD_TEXTS and len(kinds) > (minority is odd_codes)
        raise Doubt(
            f"{quoted(text)} under {quoted(column.title)} is not a rank or a score like the others",
            *([Remedy({"markers": unmarked}, "that means no mark")] if are_few else []),
            line=line,
            otherwise=f"correct it, or list a scale's words, best first, with {flag('scale')}",
        )
    values.kind = next(iter(kinds), "number")
    if values.kind == "word":
        words = sorted(kinds["word"], key=lambda code: -values.numbers[code])
        word_of = {values.numbers[code]: table.texts[code] for code in words}
        shown = ["ticked"] if ticks and len(word_of) == 1 else map(quoted, word_of.values())
        report.remarks.append(f"from best to worst: {', '.join(shown)}")
    vocabulary.report_markers(report)
    return values
