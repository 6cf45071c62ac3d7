"""CSV in which users' text stays text: a spreadsheet takes no cell of it for a formula."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

from riffle_jax._files.vocabulary import Vocabulary, cleaned

GUARD = "'"

_UNPRINTABLE = re.compile(r"[\x00-\x1f\ud800-\udfff]")
_ROWS_AT_A_TIME = 2**14


def guarded(text: str) -> str:
    """Text with an apostrophe in front if it would start a formula, or if it has one already."""
    return GUARD + text if text.lstrip(" ")[:1] in (*"=+-@\t\r\n", GUARD) else text


def exact_cell(text: str, guard: bool = False) -> str:
    """A cell from which `unguarded` gets the text back exactly, though reading cleans every cell.

    Text that cleaning would change is quoted as JSON: ` a` becomes `'" a"`. With `guard`, there is
    always an apostrophe, so that '12' is not read as a number.
    """
    if cleaned(text) != text or _UNPRINTABLE.search(text) or (guard and text.startswith('"')):
        return GUARD + json.dumps(text).replace("&", r"\u0026").replace("_x", r"\u005fx")
    return GUARD + text if guard or Vocabulary({}).meaning(text) == "error" else guarded(text)


def unguarded(text: str) -> str:
    """The text from which `guarded` or `exact_cell` made this cell."""
    if text.startswith(f'{GUARD}"'):
        with suppress(ValueError):
            return str(json.loads(text[1:]))
    return text.removeprefix(GUARD)


def csv_pieces(
    header: Sequence[str], rows: Iterable[Sequence[object]], is_ascii: bool, quoting: bool = False
) -> Iterator[str]:
    """The text of a table, in pieces. With `quoting`, every heading is in quotes."""
    text = io.StringIO()
    text.write("" if is_ascii else "\ufeff")  # Excel needs the byte-order mark to see UTF-8.
    csv.writer(
        text, quoting=csv.QUOTE_ALL if quoting else csv.QUOTE_MINIMAL, lineterminator="\n"
    ).writerow(header)
    rows = iter(rows)
    while piece := text.getvalue():
        yield piece
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(islice(rows, _ROWS_AT_A_TIME))
