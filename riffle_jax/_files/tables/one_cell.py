"""A whole ranking in one cell, as Microsoft Forms writes it, or a list of approvals."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import chain, pairwise, zip_longest

import numpy as np

from riffle_jax._base.ranks import sample_of
from riffle_jax._files.ballots import Ballots, Weights
from riffle_jax._files.errors import Doubt, ReadError, Remedy, flag, quoted
from riffle_jax._files.evidence import RankingEvidence, evidence_of, share_without_repeats
from riffle_jax._files.name_lists import (
    Ranking,
    ballots_from_names,
    names_in,
    recurring_share,
    reordered_share,
)
from riffle_jax._files.notation import check_not_compound, separator_of, split_rankings
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.tables.checks import check_scales
from riffle_jax._files.tables.direction import DIRECTION_REMEDIES
from riffle_jax._files.tables.item_columns import decode_item_columns
from riffle_jax._files.tables.recipe import HeadingFit, Recipe
from riffle_jax._files.tables.table import Column, InputTable
from riffle_jax._files.vocabulary import Vocabulary, number_of

_RECORD = re.compile(r"""\[?\s*\{\s*["'][^"']*["']\s*:""")
_LONGEST_NAME = _LONGEST_LIST = 200


def propose_one_cell(columns: Sequence[Column], options: ReadOptions) -> Iterator[Recipe]:
    """The columns whose cells list the same few names."""
    headings = {column.name for column in columns}
    for column in columns:
        texts = [text for text in column.tally if number_of(text) is None]
        separator = _separator(column, texts)
        if separator is None or (column.describes_rows and len(texts) == len(column.codes) > 50):
            continue
        rankings = _rankings(column, dict.fromkeys(texts, 1), separator, Report(""))
        lists = [*map(names_in, rankings.values())]
        # Qualtrics lists the picked items once more, beside their ranks.
        if _RECORD.match(texts[0]) or not _are_names(lists) or headings >= set().union(*lists):
            continue
        # The heading is a ranking too, so this is no table.
        if len(lists) == 1 and separator in "|>" and separator in column.name:
            continue
        # Tick boxes are always listed in the form's order, and so are "Town, State" and dates.
        if separator == ">" or "ordering" in column.hints or reordered_share(lists):
            # Prose has spaces too.
            fit = HeadingFit.AGAINST if separator == " " else HeadingFit.NOTHING
            yield Recipe("one-cell", [column], _evidence(lists), fit)
        elif not column.describes_rows or separator == "|":
            doubt = Doubt(
                f"found no rankings: {quoted(column.title)} always lists its names in one order, "
                "as tick boxes do",
                Remedy({"layout": "approval-cell"}, "they are approvals"),
                Remedy({"layout": "one-cell"}, "they are rankings after all"),
            )
            yield Recipe("one-cell", [column], RankingEvidence(), HeadingFit.AGAINST, doubt)


def _separator(column: Column, texts: Sequence[str]) -> str | None:
    """What stands between the places: a line break, if most cells have a name on each line."""
    lines = [column.cell_lines[text] for text in texts if text in column.cell_lines]
    is_listed = len(lines) > len(texts) / 2 and recurring_share(lines) >= 0.6
    return "\n" if is_listed else separator_of(texts)


def _rankings(
    column: Column, texts: Mapping[str, int], separator: str, report: Report
) -> dict[str, Ranking]:
    if separator == "\n":
        return {text: [[name] for name in column.cell_lines.get(text, [text])] for text in texts}
    return split_rankings(texts, separator, report)


def _evidence(lists: Sequence[Sequence[str]]) -> RankingEvidence:
    code_of = {name: code for code, name in enumerate(dict.fromkeys(chain(*lists)), 1)}
    places = zip_longest(*(map(code_of.get, names[:_LONGEST_LIST]) for names in lists), fillvalue=0)
    return evidence_of(np.array([*places], int).reshape(-1, len(lists)).T, share_without_repeats)


def decode_one_cell(
    table: InputTable,
    columns: Sequence[Column],
    weights: Weights,
    options: ReadOptions,
    report: Report,
) -> Ballots:
    """A ballot for each row."""
    if len(columns) != 1:
        raise ReadError(f"name the one column with the rankings, with {flag('columns')}")
    texts = Counter(columns[0].cells())
    are_approvals = options.layout == "approval-cell"
    separator = _separator(columns[0], [*sample_of(np.array([*texts], object))]) or (
        " " if options.layout and _are_word_combinations(texts) else ";"
    )
    if not are_approvals and (boxes := _numbers_in_boxes([*columns[0].tally], separator, options)):
        if options.best:
            return _decode_boxes(table, columns[0], separator, weights, options, report)
        if boxes == "surely" or not options.layout:
            as_items = Remedy({"layout": "one-cell"}, "they name items, best first")
            raise Doubt(
                f"the numbers under {quoted(columns[0].title)} may be a mark for each box on the "
                "ballot paper, and not items in order",
                *DIRECTION_REMEDIES,
                *([as_items] if boxes == "maybe" else []),
            )
    elif options.best:
        raise ReadError("its cells list names, and have no marks for best to order. Leave it out")
    rankings = _rankings(columns[0], texts, separator, report)
    if not options.layout:
        check_not_compound(rankings.values())
    elif are_approvals:
        rankings = {text: [names_in(ranking)] for text, ranking in rankings.items()}
        report.categories = ["Yes"]
    entries = zip(table.lines.tolist(), columns[0].cells(), strict=True)
    return ballots_from_names(entries, rankings.__getitem__, weights, options, report)


def _are_word_combinations(texts: Collection[str]) -> bool:
    """Whether a few words make many texts, as ticked boxes do and names of two words do not."""
    return len({word for text in texts for word in text.split()}) < len(set(texts) - {""})


def _boxes(text: str, separator: str) -> list[str]:
    """The mark in each box of a ballot paper, from a cell such as `2,,1`.

    In Australian files, / and * stand for a tick and a cross, which count as 1.
    """
    cells = (cell.strip() for cell in text.strip("[]").split(separator))
    return ["1" if cell in ("/", "*") else cell for cell in cells]


def _numbers_in_boxes(texts: Sequence[str], separator: str, options: ReadOptions) -> str:
    """Whether a cell such as `2,3,1` has each item's mark, and not the items' numbers in order.

    "surely" if cells have gaps or repeats, "maybe" if each counts up from 1, and otherwise "".
    """
    rows = [_boxes(text, separator) for text in texts]
    cells = [
        cell
        for row in rows
        for cell in row
        if cell and not Vocabulary(options.markers).meaning(cell)
    ]
    if separator in "|>" or not cells or sum(number_of(c) is None for c in cells) > len(cells) / 20:
        return ""
    width, count = Counter(map(len, rows)).most_common(1)[0]
    marks = [[cell for cell in row if cell] for row in rows]
    has_gap = sum(any(not a and b for a, b in pairwise(row)) for row in rows)
    has_repeat = sum(len(set(row) - {"0"}) < len(row) - row.count("0") for row in marks)
    is_even = width > 1 and count >= 0.9 * len(rows)
    if max(has_gap, has_repeat * is_even) > len(rows) / 4 or (options.best and width > 1):
        return "surely"
    # A list of items' numbers need not hold 1, nor every number below its length.
    count_up = [
        {*map(number_of, row)} - {0} == {*range(1, len(row) - row.count("0") + 1)} for row in marks
    ]
    return "maybe" if is_even and sum(count_up) >= 0.9 * len(rows) else ""


def _decode_boxes(
    table: InputTable,
    column: Column,
    separator: str,
    weights: Weights,
    options: ReadOptions,
    report: Report,
) -> Ballots:
    texts = (table.texts[code] for code in column.distinct.tolist())
    boxes = table.split_column(column, {text: _boxes(text, separator) for text in texts})
    report.remarks.append("each number marks an item, which is named by its place in the cell")
    check_scales(boxes, options, report)
    return decode_item_columns(table, boxes, weights, options, report)


def _are_names(lists: list[list[str]]) -> bool:
    """Whether lists share their entries, and are not prose or a mix of questions and numbers."""
    names = [name for names in lists for name in names]
    if sum(len(names) > 1 for names in lists) < len(lists) / 4:
        return False
    if max(map(len, names), default=0) > _LONGEST_NAME:
        return False
    # If each place has only numbers or only words, the cells are records such as 'Age;34'.
    numbers = {name for name in names if number_of(name) is not None}
    places = {(place, name in numbers) for names in lists for place, name in enumerate(names)}
    if (
        len(lists) > 2
        and {kind for _, kind in places} == {True, False}
        and len(places) == len(dict(places))
    ):
        return False
    return len(lists) == 1 or recurring_share(lists) >= 0.6
