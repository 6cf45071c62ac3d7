"""A column of 0s and 1s for each candidate at each rank, as voting machines export."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from riffle_jax._files.ballots import NO_MARK, OVERVOTE, Ballots, RankedChoices, Weights
from riffle_jax._files.errors import Doubt, ReadError, Remedy, flag, quoted
from riffle_jax._files.evidence import NEARLY_ALL, RankingEvidence, evidence_of
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.tables.cell_values import ORDINAL, PLACE, TICK, is_marked, ordinal_number
from riffle_jax._files.tables.recipe import HeadingFit, Recipe
from riffle_jax._files.tables.table import Column, InputTable, sampled_numbers

_HEADINGS = (
    # Clear Ballot
    re.compile(r"Choice_\w+:(?P<contest>.*):(?P<rank>[0-9]{1,3}):[^:]*:(?P<name>.+):[^:]*", re.I),
    # Dominion
    re.compile(r"(?P<contest>)(?P<name>.+?)\s*[(\uff08](?P<rank>\d{1,3})[)\uff09]"),
)
_RANK = re.compile(
    rf"[\[(]?(?<![a-z0-9])(?:(?:{PLACE})[ _.#]*([0-9]{{1,3}})|({ORDINAL})(?:[ _](?:{PLACE}))?)"
    r"(?![a-z0-9])[\])]?",
    re.I,
)
_NUMBERED = re.compile(r"(.*\w)[ _.:-]+([0-9]{1,2})")


class _Oval(NamedTuple):
    """What a column stands for: one oval on the ballot paper, for a candidate at a rank.

    Attributes:
        says_rank: Whether the heading calls its number a rank, unlike a bare `Ann_2`.
    """

    contest: str
    name: str
    rank: int
    says_rank: bool = True


def propose_mark_grids(columns: Sequence[Column], options: ReadOptions) -> Iterator[Recipe]:
    """For each contest, the columns of marks whose headings give both a name and a rank."""
    contests: defaultdict[str, dict[Column, _Oval]] = defaultdict(dict)
    uses = Counter(column.headings[:1] for column in columns)
    for column in columns:
        if oval := _oval(column):
            # Voting machines repeat a contest's name in the top row of the header.
            is_named = column.headings[1:] and uses[column.headings[:1]] > 3
            contests[oval.contest or (column.headings[0] if is_named else "")][column] = oval
    for ovals in contests.values():
        _, names, ranks, says_rank = zip(*ovals.values(), strict=True)
        if not all(1 < len({*values}) < len(ovals) for values in (names, ranks)):
            continue
        if not _hold_marks([*ovals]):
            continue
        evidence = _evidence([*ovals], names, ranks)
        recipe = Recipe("mark-grid", [*ovals], evidence, HeadingFit.EACH_CELL)
        if evidence.rows > 3 and evidence.share < 1 - NEARLY_ALL:
            recipe.layout_doubt = Doubt(
                "its rows mark a rank or a name twice, as they would in several contests",
                Remedy({"layout": "mark-grid"}, "those marks are ties"),
                otherwise=f"list the columns of one contest with {flag('columns')}",
            )
        if says_rank[0] or options.layout or evidence.share >= NEARLY_ALL:
            yield recipe


def decode_mark_grid(
    table: InputTable,
    columns: Sequence[Column],
    weights: Weights,
    options: ReadOptions,
    report: Report,
) -> Ballots:
    """A ballot for each row. Several marks at one rank are an overvote, and tie."""
    items: dict[str, int] = {}
    parts = []
    for column in columns:
        if not (oval := _oval(column)):
            raise ReadError(f"{quoted(column.title)} gives no rank. Head it as in 'Ann Lee(2)'")
        rows = _marked_rows(table, column)
        item = items.setdefault(oval.name, len(items))
        parts.append(np.stack(np.broadcast_arrays(rows, max(oval.rank - 1, 0), item)))
    rows, places, _ = marks = np.concatenate(parts, axis=1)
    counts = np.zeros((len(weights), places.max(initial=0) + 1), np.int32)
    np.add.at(counts, (rows, places), 1)
    faults = [
        np.stack(np.broadcast_arrays(*np.nonzero(where), fault))
        for fault, where in ((NO_MARK, counts == 0), (OVERVOTE, counts > 1))
    ]
    everything = np.concatenate([marks, *faults], axis=1).astype(np.int32)
    return RankedChoices(*everything).ballots([*items], weights, options.stop_at)


def _oval(column: Column) -> _Oval | None:
    for text in column.headings:
        if match := next(filter(None, (pattern.fullmatch(text) for pattern in _HEADINGS)), None):
            return _Oval(
                match["contest"] or column.question, match["name"].strip(), int(match["rank"])
            )
    for text in (column.name, *reversed(column.headings)):
        if (match := _RANK.search(text)) and (name := _RANK.sub("", text, 1).strip(" _.:,-")):
            name = name[1:-1] if re.fullmatch(r"\[.*\]|\(.*\)", name) else name
            rank = ordinal_number((match[1] or match[2]).lower())
            return _Oval(column.question if text == column.name else "", name, rank)
    if not column.question and (match := _NUMBERED.fullmatch(column.name)):
        return _Oval("numbered", match[1], int(match[2]), says_rank=False)
    return None


def _hold_marks(columns: Sequence[Column]) -> bool:
    odd = [sum(is_marked(text) is None for text in column.tally) for column in columns]
    return sum(odd) < len(columns) / 2


def _evidence(
    columns: Sequence[Column], names: Sequence[str], ranks: Sequence[int]
) -> RankingEvidence:
    """A row passes if it marks no rank and no name twice, which ticked boxes would often do."""
    groups = np.hstack(
        [np.array(values)[:, None] == np.unique(values) for values in (names, ranks)]
    )

    def test(marks: Bool[np.ndarray, "rows ovals"]) -> float:
        most = (marks.astype(np.float32) @ groups).max(axis=1)
        return (most == 1).sum() / max(1, (most > 0).sum())

    return evidence_of(np.isin(sampled_numbers(columns), (1, TICK)), test)


def _marked_rows(table: InputTable, column: Column) -> Int[np.ndarray, " marked"]:
    marked = []
    for code in column.distinct.tolist():
        text = table.texts[code]
        if column.vocabulary.meaning(text):
            continue
        if is_marked(text) is None:
            raise ReadError(
                f"{quoted(text)} under {quoted(column.title)} is not a mark. Use 1 or 0",
                table.line_of(code, [column])[0],
            )
        marked += [code] * bool(is_marked(text))
    return np.flatnonzero(np.isin(column.codes, marked))
