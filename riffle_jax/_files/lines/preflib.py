"""PrefLib's .soc, .soi, .toc, .toi and .cat files, in the current and the legacy layout.

The current layout has a header of `# KEY: value` lines, and then orders such as `3: 1,{2,4}`. The
legacy one has the number of items, a line `id,name` for each, a line of totals, and then orders
such as `3,1,{2,4}`.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import islice, takewhile

import numpy as np
from jaxtyping import Float

from riffle_jax._base.omissions import OMITTED
from riffle_jax._base.tiers import NOT_COMPARED
from riffle_jax._files.ballots import Ballots, RankedChoices
from riffle_jax._files.errors import ReadError, counted, quoted
from riffle_jax._files.limits import check_shape
from riffle_jax._files.lines.numbered import Line, numbered_lines
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report

TYPES = ("soc", "soi", "toc", "toi", "cat")
# PrefLib cannot say what an omission means, so files that we write add this header line.
OMISSIONS_KEY, OMISSIONS_UNKNOWN, OMISSIONS_LAST = "OMITTED ALTERNATIVES", "not compared", "last"
# PrefLib's tools fail on an empty order, so files that we write count those in this line.
BLANKS_KEY = "BLANK BALLOTS"

_KNOWN_KEY = re.compile(r"#\s*(NUMBER\s+ALTERNATIVES|ALTERNATIVE\s+NAME\s+\d+)\s*:", re.I)
_NAME_KEY = re.compile(r"ALTERNATIVE NAME ([0-9]{1,18})")
_COUNT = re.compile(r"([0-9]{1,18})[\s,;]*")
_LEGACY_NAME = re.compile(r"([0-9]{1,18})\s*,(.*)")
_LEGACY_TOTALS = re.compile(r"[0-9]+\s*,\s*([0-9]{1,18})\s*,\s*[0-9]+[\s,]*")

_ORDER_COUNT = r"[0-9]{1,18}(?:\.[0-9]{1,20})?"
_ID = r"[0-9]{1,15}"
_GROUP = rf"(?:{_ID}|\{{(?:{_ID}(?:,{_ID})*)?\}})"
_ORDER = rf"{_GROUP}(?:,{_GROUP})*"
_BROKEN_LINE = {
    ":": re.compile(rf"\n(?!(?:{_ORDER_COUNT}:(?:{_ORDER})?)?[,;]*$)", re.M),
    ",": re.compile(rf"\n(?!(?:{_ORDER_COUNT}(?:,{_ORDER})?)?[,;]*$)", re.M),
}
_SPACE_IN_NUMBER = re.compile(r" (?<=[0-9] ) *(?=[0-9])")
_COMMENT = re.compile(r"#.*")
_TO_SPACES = bytes.maketrans(b":,;{}\n", b"      ")


def is_preflib(text: str) -> bool:
    """Whether the text opens as either layout does."""
    lines = [line for _, line in islice(numbered_lines(text), 60)]
    if any(_KNOWN_KEY.match(line) for line in lines):
        return True
    first, second, *_ = [*(line for line in lines if not line.startswith("#")), "", ""]
    return bool(_COUNT.fullmatch(first) and re.match(r"[01]\s*,", second))


def read_preflib(text: str, options: ReadOptions, report: Report) -> Ballots:
    """The ballots of either layout, a row for each line."""
    comments = list(takewhile(lambda line: line[1][0] == "#", numbered_lines(text)))
    header = _header(comments)
    lines = (line for line in numbered_lines(text) if line[1][0] != "#")
    opening = next(lines, (text.count("\n") + 2, ""))
    if _COUNT.fullmatch(opening[1]) and "NUMBER ALTERNATIVES" not in header:
        report.layout, after_count = "PrefLib (legacy)", ","
        names, voters, lines_above = _legacy_header(opening, lines)
    else:
        report.layout, after_count = "PrefLib", ":"
        names, voters = _item_names(header), _header_count(header, "NUMBER VOTERS")
        lines_above = opening[0] - 1
    if not names:
        raise ReadError("it names no items. Add a line such as '# NUMBER ALTERNATIVES: 5'")
    check_shape(text.count("\n") - lines_above, len(names))
    body = "".join(text.split("\n", lines_above)[lines_above:])
    marks, weights = _parse_orders(body, lines_above, after_count, list(names))
    ballots = marks.ballots(list(names.values()), weights, options.stop_at)
    report.check_total(voters, ballots.weights.sum())
    if blanks := _header_count(header, BLANKS_KEY):
        ballots = ballots.with_blank(blanks)
    report.metadata = {key: value for key, (_, value) in header.items()}
    if report.metadata.get("DATA TYPE", "").lower() == "cat":
        named = [value for key, value in report.metadata.items() if key.startswith("CATEGORY NAME")]
        unnamed = range(len(named), int(marks.places.max(initial=0)) + 1)
        report.categories = named + [f"Category {place + 1}" for place in unnamed]
        report.has_scores = True
    report.states_omissions = OMISSIONS_KEY in header
    if header.get(OMISSIONS_KEY, (0, ""))[1] == OMISSIONS_UNKNOWN and options.unranked != "last":
        report.unranked = "unknown"
        ballots.places[ballots.places == OMITTED] = NOT_COMPARED
    return ballots


def _header(lines: Iterable[Line]) -> dict[str, Line]:
    """The value of each `# KEY: value` line, with its line number."""
    header: dict[str, Line] = {}
    for number, line in lines:
        key, _, value = line[1:].partition(":")
        key = " ".join(key.upper().split())
        if key in header and _NAME_KEY.fullmatch(key):
            raise ReadError(f"{key} is defined twice. Give each item its own id", number)
        header[key] = number, value.strip()
    return header


def _header_count(header: dict[str, Line], key: str) -> int | None:
    number, value = header.get(key, (0, ""))
    if not value:
        return None
    if not (match := _COUNT.fullmatch(value)):
        raise ReadError(f"{key} is {quoted(value)}. It must be a whole number", number)
    return int(match[1])


def _item_names(header: dict[str, Line]) -> dict[int, str]:
    """Each item's name by its id. An item that has no name goes by its id."""
    number, kind = header.get("DATA TYPE", (0, ""))
    if kind.lower() in ("wmd", "tog", "mjg", "wmg", "pwg"):
        raise ReadError(f"type {kind} holds a graph. Use one of {', '.join(TYPES)}", number)
    names = {
        int(match[1]): name or match[1]
        for key, (_, name) in header.items()
        if (match := _NAME_KEY.fullmatch(key))
    }
    claimed = _header_count(header, "NUMBER ALTERNATIVES")
    if claimed is None:
        return names
    number = header["NUMBER ALTERNATIVES"][0]
    check_shape(0, claimed, line=number)
    if names and len(names) != claimed:
        raise ReadError(
            f"the header promises {counted(claimed, 'item')} but names {len(names):,}. "
            "Correct the count or the ALTERNATIVE NAME lines",
            number,
        )
    return names or {item: str(item) for item in range(1, claimed + 1)}


def _legacy_header(opening: Line, rest: Iterator[Line]) -> tuple[dict[int, str], int | None, int]:
    """The names by id, the number of voters, and the number of the header's last line."""
    number, first = opening
    claimed = int(_COUNT.sub(r"\1", first))
    check_shape(0, claimed, line=number)
    lines = list(islice(rest, claimed + 1))
    if len(lines) <= claimed:
        raise ReadError(f"the file ends before its {claimed:,} names do. Get a whole copy", number)
    names: dict[int, str] = {}
    for number, line in lines[:-1]:
        if not (match := _LEGACY_NAME.fullmatch(line)):
            raise ReadError(f"{quoted(line)} is not 'id,name'. Check the count of items", number)
        item = int(match[1])
        if item in names:
            raise ReadError(
                f"id {item} is given to both {quoted(names[item])} and {quoted(match[2])}. "
                "Give each item its own id",
                number,
            )
        names[item] = match[2].strip(", \t") or match[1]
    number, line = lines[-1]
    if not (totals := _LEGACY_TOTALS.fullmatch(line)):
        raise ReadError(
            f"{quoted(line)} is not 'voters,total,distinct orders'. Check the count of items",
            number,
        )
    return names, int(totals[1]), number


def _parse_orders(
    body: str, lines_above: int, after_count: str, ids: list[int]
) -> tuple[RankedChoices, Float[np.ndarray, " rows"]]:
    """The choices and the count of each line such as `3: 1,{2,4}`.

    For speed, one pattern checks all the lines, and NumPy then splits them as an array of bytes.
    Each number is a count if it opens a line, and otherwise an id. An id starts a new place unless
    it follows another inside braces.
    """
    compact = _compact_orders(body, lines_above, after_count)
    characters = np.frombuffer(compact, np.uint8)
    in_number = (characters >= ord(".")) & (characters <= ord("9"))
    starts = np.flatnonzero(in_number[1:] & ~in_number[:-1]) + 1
    kind = float if b"." in compact else int  # Whole numbers parse several times faster.
    numbers = np.fromstring(compact.translate(_TO_SPACES), kind, sep=" ")[: len(starts)]

    is_count = characters[starts - 1] == ord("\n")
    braces = (characters == ord("{")).view(np.int8) - (characters == ord("}")).view(np.int8)
    in_tie = np.cumsum(braces, dtype=np.int8)[starts - 2] > 0
    groups = np.cumsum(~in_tie | is_count, dtype=np.int32)
    if b"{}" in compact:  # An empty category holds no number, but takes a place.
        empties = np.flatnonzero((braces[:-1] == 1) & (braces[1:] == -1))
        groups += np.searchsorted(empties, starts)
    rows = np.cumsum(is_count, dtype=np.int32)[~is_count] - 1
    places = groups[~is_count] - groups[is_count][rows] - 1

    given, order = numbers[~is_count], np.argsort(ids)
    # Ids nearly always run without a gap, and then need no search.
    are_consecutive = max(ids) - min(ids) == len(ids) - 1
    nth = given - min(ids) if are_consecutive else np.searchsorted(ids, given, sorter=order)
    choices = order[nth.clip(0, len(ids) - 1).astype(np.intp)]
    undeclared = np.flatnonzero(np.array(ids)[choices] != given)
    if len(undeclared):
        raise ReadError(
            f"{given[undeclared[0]]:.0f} is not the id of an item in the header. "
            "Correct it, or add the item",
            lines_above + compact.count(b"\n", 0, starts[~is_count][undeclared[0]]),
        )
    return RankedChoices(rows, places, choices.astype(np.int32)), numbers[is_count].astype(float)


def _compact_orders(body: str, lines_above: int, after_count: str) -> bytes:
    """The lines without spaces or comments, each after a newline, once all are well formed."""
    spaced = _COMMENT.sub("", body).replace("\t", " ").replace("\xa0", " ")
    compact = "\n" + _SPACE_IN_NUMBER.sub("?", spaced).replace(" ", "")
    if broken := _BROKEN_LINE[after_count].search(compact):
        index = compact.count("\n", 0, broken.start())
        line = body.split("\n", index + 1)[index].strip()
        raise ReadError(
            f"{quoted(line)} is not a count and an order. Write it as '3{after_count} 1,{{2,4}},5'",
            lines_above + index + 1,
        )
    return compact.encode()
