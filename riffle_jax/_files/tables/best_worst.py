"""The best and the worst of a few items, as field trials and MaxDiff surveys record them.

A row either lists the items shown and then the picks, as `Tea,Jam,Rye,C,A`, or has a column for
each item, with one code for the best, one for the worst, and perhaps one for the others shown.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from riffle_jax._files.ballots import Ballots, Weights
from riffle_jax._files.errors import Doubt, ReadError, Remedy, flag, quoted
from riffle_jax._files.evidence import RankingEvidence, evidence_of, share_without_repeats
from riffle_jax._files.name_lists import Ranking, ballots_from_names
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.tables.hints import BEST_AND_WORST, hints_in
from riffle_jax._files.tables.item_columns import decode_item_columns
from riffle_jax._files.tables.rank_columns import columns_sharing_names, hold_name_lists
from riffle_jax._files.tables.recipe import HeadingFit, Recipe, name_list_evidence
from riffle_jax._files.tables.sides import (
    TIE,
    PickReader,
    hold_item_names,
    numbered_runs,
    opposite_columns,
)
from riffle_jax._files.tables.table import Column, InputTable, ranges_of, sampled_names
from riffle_jax._files.vocabulary import folded, without_point_zero

_PICK_CODE = re.compile(r"(most|least|best|worst)\b.*|-1")


def propose_best_worst(columns: Sequence[Column], options: ReadOptions) -> list[Recipe]:
    """The items shown and then the two picks, or else a column of codes for each item."""
    return [*_propose_picks(columns, options)] or [*_propose_codes(columns, options)]


def decode_best_worst(
    table: InputTable,
    columns: Sequence[Column],
    weights: Weights,
    options: ReadOptions,
    report: Report,
) -> Ballots:
    """A ballot for each row, on which the items that were not shown are not compared."""
    report.unranked = "unknown"
    if options.scale or options.best:
        return decode_item_columns(table, columns, weights, options, report)
    if doubt := _doubt_about_codes(columns):
        raise doubt
    n_shown = len(columns) - (1 if "chosen" in columns[-1].hints else 2)
    if n_shown < 2:
        raise ReadError(
            "best-worst has the items shown, then the best, then the worst. "
            f"List the columns in that order with {flag('columns')}"
        )
    picks = PickReader(columns[:n_shown], columns[n_shown:])
    clashes = set()

    def side_of(cell: str, names: list[str]) -> int:
        side = picks.side(cell, names)
        if picks.is_blank(cell) and cell not in names:
            return TIE
        if side is None or (side != TIE and not names[side]):
            raise Doubt(
                f"{quoted(cell)} is not the name, letter or number of an item on its row",
                Remedy({"markers": {cell: "unranked"}}, "it means no pick"),
                otherwise="correct it",
            )
        return side

    def ranking_in(cells: tuple[str, ...]) -> Ranking:
        names = [*map(without_point_zero, cells[:n_shown])]
        best, worst, *_ = [*(side_of(cell, names) for cell in cells[n_shown:]), TIE]
        if best == worst != TIE:
            clashes.add(cells)
            best = worst = TIE
        places = [(side == worst) - (side == best) for side in range(n_shown)]
        return [[n for n, at in zip(names, places, strict=True) if at == p] for p in (-1, 0, 1)]

    ballots = ballots_from_names(table.rows(columns), ranking_in, weights, options, report)
    if clashes:
        report.remarks.append("where one item is both best and worst, all are tied, as an overvote")
        ballots.faults["overvote"] |= [cells in clashes for _, cells in table.rows(columns)]
    return ballots


def _propose_picks(columns: Sequence[Column], options: ReadOptions) -> Iterator[Recipe]:
    asked = [[best, worst] for best, worst, _ in opposite_columns(columns, BEST_AND_WORST)]
    asked = asked or [[c] for c in columns if "chosen" in c.hints and c.n_distinct > 1]
    if not asked:
        return
    others = [column for column in columns if not any(column in picks for picks in asked)]
    sets = _sets_shown(others, options)
    for picks in asked:
        fitting = [
            shown
            for shown in sets
            if PickReader(shown, picks).share >= (0.5 if len(picks) == 2 else 0.9)
            and (len(picks) == 2 or "shown" in shown[0].hints)
        ]
        for shown in fitting:
            yield Recipe("best-worst", [*shown, *picks], name_list_evidence(shown), HeadingFit.ALL)
        if not fitting and not options.layout and hold_name_lists(picks):
            doubt = Doubt(
                f"{quoted(picks[0].title)} and {quoted(picks[1].title)} seem to be best-worst "
                "picks, but no columns say which items were shown",
                Remedy(
                    {"layout": "pairs", "columns": ranges_of(picks)}, "comparing the two will do"
                ),
                otherwise="add those columns",
            )
            yield Recipe("best-worst", picks, RankingEvidence(), HeadingFit.AGAINST, doubt)


def _sets_shown(columns: Sequence[Column], options: ReadOptions) -> list[list[Column]]:
    """Runs such as item_a, item_b, item_c, or else the columns that draw on one list of names."""
    runs = [[*run.values()] for run in numbered_runs(columns) if len(run) > 2]
    sharing = columns_sharing_names([column for column in columns if column.kind == "text"])
    if sets := [run for run in runs if hold_item_names(run, options)]:
        return sets
    if sharing[2:] and hold_name_lists(sharing):
        return [sharing]
    # Items that are always listed in one order may each keep to a column.
    return [run for run in runs if all("shown" in c.hints and c.kind == "text" for c in run)]


def _propose_codes(columns: Sequence[Column], options: ReadOptions) -> Iterator[Recipe]:
    if options.scale and not options.layout:
        return
    questions = defaultdict(list)
    for column in columns:
        if len(column.tally) <= 3 and "label" not in column.hints:
            questions[column.question].append(column)
    for members in questions.values():
        # If no cell is empty and the user gave `best`, the codes read as plain item-columns.
        is_whole = options.best and not options.layout and all(c.codes.all() for c in members)
        if not is_whole and (doubt := _doubt_about_codes(members)):
            yield Recipe("best-worst", members, _evidence_of_codes(members), HeadingFit.ALL, doubt)


def _evidence_of_codes(columns: Sequence[Column]) -> RankingEvidence:
    """A row passes if no code comes twice on it, but for the one that marks an item as shown."""
    cells = sampled_names(columns)
    if len(codes := cells[cells != 0]) > 2 * len(cells):
        cells = np.where(cells == np.bincount(codes).argmax(), 0, cells)
    return evidence_of(cells, share_without_repeats)


def _doubt_about_codes(columns: Sequence[Column]) -> Doubt | None:
    """The question to ask if two codes each come once on a row, for the best and the worst."""
    texts = {text for column in columns for text in column.tally}
    if len(columns) < 3 or len(texts) not in (2, 3):
        return None
    cells = np.stack([column.sample for column in columns], axis=1)
    codes = [code for code in np.unique(cells).tolist() if columns[0].texts[code] in texts]
    counts = {columns[0].texts[code]: (cells == code).sum(axis=1) for code in codes}
    once = sorted(text for text, count in counts.items() if count.max() == 1 and text != "0")
    is_asked = any("best and worst" in hints_in(heading) for heading in columns[0].headings)
    if len(once) != 2 or not (is_asked or any(_PICK_CODE.fullmatch(folded(text)) for text in once)):
        return None
    shown = [*texts.difference(once)]
    # With no third code, a blank is an item that was not shown, or one that was and lies between.
    middles = [([], " and blank items were not shown"), ([""], " and blank items were shown")]
    remedies = [
        Remedy(
            {"layout": "best-worst", "scale": ",".join([best, *middle, worst])},
            f"{quoted(best)} is best{about_blanks}",
        )
        for middle, about_blanks in ([(shown, "")] if shown else middles)
        for best, worst in (once, once[::-1])
    ]
    return Doubt(
        f"columns {ranges_of(columns)} seem to be a best-worst (MaxDiff) question, and tools "
        "differ in their codes",
        *remedies,
    )
