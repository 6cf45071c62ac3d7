"""A whole ranking in one cell, as Microsoft Forms writes it, or a list of approvals."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from riffle_jax._files.ballots import Ballots
from riffle_jax._files.errors import ReadError, option
from riffle_jax._files.labels import number_of
from riffle_jax._files.limits import check_shape
from riffle_jax._files.lines.bars import Ranking, ballots_of, separator_of, split_rankings
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.tables.table import Block, Column, Table


def find_one_cell(columns: Sequence[Column], options: Options) -> list[Block]:
    """The columns whose cells list the same few names."""
    blocks = []
    for column in columns:
        texts = [text for text in column.values if number_of(text) is None]
        separator = separator_of(texts)
        if separator is None or (column.is_bookkeeping and len(texts) == len(column.codes) > 50):
            continue
        rankings = split_rankings(texts, separator, Report(""))
        lists = [[name for group in ranking for name in group if name] for ranking in rankings]
        uses = Counter(name for names in lists for name in names)
        shared = sum(count for count in uses.values() if count > 1) >= 0.6 * uses.total()
        if sum(len(names) > 1 for names in lists) < len(lists) / 4 or not (
            shared or len(lists) == 1
        ):
            continue
        pairs = {pair for names in lists for pair in combinations(names[:30], 2)}
        # Tick boxes are always listed in the form's order, and so are "Town, State" and dates.
        asks_order = re.search("rank|order|preference", column.name, re.I)
        if separator in "|>" or asks_order or any((b, a) in pairs for a, b in pairs if a != b):
            blocks.append(Block("one-cell", [column], 3))
        elif not column.is_bookkeeping:
            blocks.append(Block("one-cell", [column], 0))
    return blocks


def read_one_cell(
    table: Table, columns: Sequence[Column], weights: np.ndarray, options: Options, report: Report
) -> Ballots:
    """A ballot for each row. Each distinct cell is split once."""
    if len(columns) != 1:
        raise ReadError(f"name the one column with the rankings, as in {option('columns', '2')}")
    codes, inverse = np.unique(columns[0].codes, return_inverse=True)
    texts = [table.texts[code] for code in codes]
    rankings: list[Ranking] = split_rankings(texts, separator_of(texts) or ";", report)
    if options.layout == "approval-cell":
        rankings = [[[name for group in ranking for name in group]] for ranking in rankings]
    distinct = ballots_of(rankings, np.ones(len(codes)), options, report)
    check_shape(len(inverse), len(distinct.items))
    faults = {fault: rows[inverse] for fault, rows in distinct.faults.items()}
    return Ballots(distinct.items, distinct.places[inverse], weights, faults)
