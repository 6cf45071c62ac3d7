"""The column that says how many ballots each row stands for."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from riffle_jax._files.errors import ReadError, option, quoted
from riffle_jax._files.labels import folded, number_of
from riffle_jax._files.lines.numbered import weight_of
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.tables.table import Column, Table

_HEADING = re.compile(
    r"(ballot |vote |voter |survey |sample |sampling )?(count|weight)s?|wt|wgt|freq(uency)?"
    r"|multiplicity|tally|((n|no|num|number|#|total) ?(of )?)?(votes|voters|ballots|respondents)"
)
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}")


def weight_column(table: Table, chosen: Sequence[Column], options: Options) -> Column | None:
    """The column that the user names, or else the one that is headed as a count."""
    if options.weight is not None:
        if options.weight == "none":
            return None
        found = table.named([options.weight])
    else:
        # "n" is a count, unless it is one of several items that are named by letters.
        lettered = sum(len(column.name) == 1 for column in table.columns) > 1
        found = [
            column
            for column in table.columns
            if column not in chosen
            and (len(column.headings) > 1 or not column.question)
            and (_is_count(column.name) or (column.name.lower() == "n" and not lettered))
            and any(re.match(r"[\d.]", text) for text in column.values)
            and not any(re.search("[|>;]", text) for text in column.values)
        ]
    if len(found) > 1:
        raise ReadError(
            f"both {quoted(found[0].title)} and {quoted(found[1].title)} could be the weights. "
            f"Choose with {option('weight', found[0].number)}, or 'none'"
        )
    return found[0] if found else None


def weights_in(table: Table, column: Column | None, report: Report) -> Float[np.ndarray, " rows"]:
    """The weight of each row."""
    if column is None:
        return np.ones(len(table.lines))
    codes, first_rows, inverse = np.unique(column.codes, return_index=True, return_inverse=True)
    weights = []
    for code, line in zip(codes.tolist(), table.lines[first_rows].tolist(), strict=True):
        text = table.texts[code]
        grouped = _THOUSANDS.fullmatch(text)
        if grouped and (grouped[1] == "," or report.separator == ";"):
            raise ReadError(
                f"the weight {text} may have a decimal mark or a thousands separator. "
                "Save the column without thousands separators, or with another number of decimals",
                line,
            )
        number = number_of(text)
        try:
            weights.append(weight_of(text if number is None or number < 0 else repr(number), line))
        except ReadError as error:
            raise ReadError(
                f"{error}, or if {quoted(column.title)} is not the weights, "
                f"use {option('weight', 'none')}",
                line,
            ) from None
    report.remarks.append(f"weights from {quoted(column.title)}")
    return np.array(weights)[inverse]


def _is_count(name: str) -> bool:
    return bool(_HEADING.fullmatch(folded(re.sub(r"[_.]|(?<=[a-z])(?=[A-Z])", " ", name))))
