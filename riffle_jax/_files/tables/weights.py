"""The column that says how many ballots each row stands for."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from riffle_jax._base.tiers import distinct_rows
from riffle_jax._files.errors import Doubt, ReadError, Remedy, option, quoted
from riffle_jax._files.labels import check_thousands, folded, number_of
from riffle_jax._files.lines.numbered import weight_of
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.tables.checks import check_no_errors
from riffle_jax._files.tables.item_blocks import numbers_in
from riffle_jax._files.tables.table import Block, Column, Table

_HEADING = re.compile(
    r"(ballot |vote |voter |survey |sample |sampling )?(count|weight)s?|wt|wgt|freq(uency)?"
    r"|multiplicity|tally|((n|no|num|number|#|total) ?(of )?)?(votes|voters|ballots|respondents)"
)
_ALSO_AN_ITEM = re.compile(
    r"qty|quantity|cnt|occurrences|copies|times|multiplier|repeats|wins|votes cast|how many"
    r"|((n|no|num|number|#) ?(of )?)?(people|persons|responses|times|cases|rows)"
    r"|anzahl|aantal|antal|cantidad|effectifs?"
)
_ALSO_AN_ID = re.compile(r"#|no|nr|num|number|total|amount|")
_WHOLE = re.compile(r"[0-9]+([., ][0-9]{3})*(\.0)?")
_MOST_DISTINCT_COUNTS = 30
_UNWEIGHTED = Remedy({"weight": "none"}, "each row is one ballot")


def weight_column(table: Table, chosen: Sequence[Column], options: Options) -> Column | None:
    """The column that the user names, or else the one that is headed as a count."""
    if options.weight is not None:
        if options.weight == "none":
            return None
        found = table.named([options.weight])
        if found[1:] and set(found) < set(chosen):  # Each side's wins, which `read_pairs` counts.
            return None
    elif table.is_as_written:
        found = table.columns[:1]
    else:
        # "n" is a count, unless it is one of several items that are named by letters.
        lettered = sum(len(column.name) == 1 for column in table.columns) > 1
        found = [
            column
            for column in table.columns
            if column not in chosen
            and (len(column.headings) > 1 or not column.question)
            and (
                _HEADING.fullmatch(_spaced(column.name))
                or (column.name.lower() == "n" and not lettered)
            )
            and any(re.match(r"[\d.]", text) for text in column.values)
            and not any(re.search("[|>;]", text) for text in column.values)
        ]
    if len(found) > 1:
        raise Doubt(
            f"both {quoted(found[0].title)} and {quoted(found[1].title)} could be the weights",
            *(Remedy({"weight": c.number}, f"{quoted(c.title)} is") for c in found[:3]),
            _UNWEIGHTED,
        )
    return found[0] if found else None


def counts_beside(
    table: Table, block: Block, people: Sequence[Column], options: Options, report: Report
) -> Column | None:
    """A column that was left over, and whose heading and numbers together show counts."""
    for column in table.columns if block.layout not in ("long", "item-rows") else ():
        heading = _spaced(column.name)
        is_count = bool(_ALSO_AN_ITEM.fullmatch(heading))
        if column in (*block.columns, *people) or not (is_count or _ALSO_AN_ID.fullmatch(heading)):
            continue
        if column.question or not column.values or not all(map(_WHOLE.fullmatch, column.values)):
            continue
        if not (is_count or _could_count(column, block)):
            continue
        if is_count or (heading == "#" and _is_tallied(block) and not _numbers_rows(column)):
            report.warnings.append(
                f"{quoted(column.title)} was taken to count ballots. If it does not, "
                f"use {option('weight', 'none')}"
            )
            return column
        doubt = f"{quoted(column.title)} may count the ballots on each row, or only label them"
        if not options.columns:
            raise Doubt(doubt, Remedy({"weight": column.number}, "it counts them"), _UNWEIGHTED)
        report.warnings.append(f"{doubt}. If it counts them, use {option('weight', column.number)}")
    return None


def weights_in(
    table: Table, column: Column | None, options: Options, report: Report, blank: int | None = None
) -> Float[np.ndarray, " rows"]:
    """The weight of each row. `blank` is that of an empty cell, if it may be empty."""
    if column is None:
        return np.ones(len(table.lines))
    check_no_errors(table, [column])
    codes, first_rows, inverse = np.unique(column.codes, return_index=True, return_inverse=True)
    lines = dict(
        zip([table.texts[c] for c in codes], table.lines[first_rows].tolist(), strict=True)
    )
    # Workbooks and frames hold true numbers, and `write` uses no thousands separator.
    is_typed = report.separator and not table.is_as_written
    check_thousands({t: n for t, n in lines.items() if is_typed or "," in t}, options.markers)
    weights = []
    for text, line in lines.items():
        number = number_of(text) if text else blank
        try:
            weights.append(weight_of(text if number is None or number < 0 else repr(number), line))
        except ReadError:
            problem = f"{quoted(text)} under {quoted(column.title)} is not a count of ballots"
            raise Doubt(
                problem, _UNWEIGHTED, line=line, otherwise="give a number from 0 up"
            ) from None
    report.remarks.append(f"weights from {quoted(column.title)}")
    return np.array(weights)[inverse]


def _could_count(column: Column, block: Block) -> bool:
    """Whether the numbers could be counts, and not ids, row numbers or the sums of marks."""
    n_rows = len(column.codes)
    if not column.codes.all() or column.n_distinct == 1:
        return False
    widths = {*map(len, column.values)}
    if column.name != "#" and len(widths) == 1 and min(widths) > 2:  # As ids are.
        return False
    if column.n_distinct < n_rows:
        is_sum = block.layout == "item-columns" and _spaced(column.name) == "total"
        return not is_sum and (column.name == "#" or _is_tallied(block))
    # Among many counts some are equal. A first column with no heading is a frame's index.
    if n_rows > _MOST_DISTINCT_COUNTS or (
        column.headings and not column.name and column.number == 1
    ):
        return False
    numbers = numbers_in(column)
    in_sequence = _rises(column) and np.ptp(numbers) < 2 * n_rows
    is_shuffled = column.name != "#" and np.ptp(numbers) < n_rows and numbers.min() <= 1
    return not (in_sequence or is_shuffled) and _is_tallied(block)


def _numbers_rows(column: Column) -> bool:
    """Whether the numbers rise, or are 1 to the number of rows in some order."""
    is_run = column.n_distinct == len(column.codes) >= numbers_in(column).max()
    return _rises(column) or bool(is_run)


def _rises(column: Column) -> bool:
    return bool((np.diff(numbers_in(column)) > 0).all())


def _is_tallied(block: Block) -> bool:
    """Whether no ballot is listed twice, as when each row has a count."""
    cells = np.stack([column.sample for column in block.columns], axis=1)
    return len(distinct_rows(cells)[0]) == len(cells)


def _spaced(name: str) -> str:
    return folded(re.sub(r"[_.]|(?<=[a-z])(?=[A-Z])", " ", name))
