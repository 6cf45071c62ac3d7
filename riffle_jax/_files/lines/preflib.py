"""PrefLib's .soc, .soi, .toc, .toi and .cat files, in the current and the legacy layout."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from riffle_jax._base.omissions import OMITTED
from riffle_jax._base.tiers import NOT_COMPARED
from riffle_jax._files.ballots import Ballots, MarkList
from riffle_jax._files.errors import ReadError, counted, quoted
from riffle_jax._files.limits import check_shape
from riffle_jax._files.lines.numbered import Line, numbered_lines, weight_of
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report

TYPES = ("soc", "soi", "toc", "toi", "cat")
# PrefLib cannot say what an omission means, so files that we write add this header line.
OMISSIONS_KEY, OMISSIONS_UNKNOWN = "OMITTED ALTERNATIVES", "not compared"

_KNOWN_KEY = re.compile(r"#\s*(NUMBER\s+ALTERNATIVES|ALTERNATIVE\s+NAME\s+\d+)\s*:", re.I)
_NAME_KEY = re.compile(r"ALTERNATIVE NAME ([0-9]{1,18})")
_COUNT = re.compile(r"([0-9]{1,18})[\s,;]*")
_LEGACY_NAME = re.compile(r"([0-9]{1,18})\s*,(.*)")
_LEGACY_TOTALS = re.compile(r"[0-9]+\s*,\s*([0-9]{1,18})\s*,\s*[0-9]+[\s,]*")
_GROUP = re.compile(r"\s*(?:\{([^{}]*)\}|([^{},]+))\s*(?:,|$)")


def is_preflib(text: str) -> bool:
    """Whether the text opens as either layout does."""
    lines = [line for _, line in islice(numbered_lines(text), 60)]
    if any(_KNOWN_KEY.match(line) for line in lines):
        return True
    first, second, *_ = [*(line for line in lines if not line.startswith("#")), "", ""]
    return bool(_COUNT.fullmatch(first) and re.match(r"[01]\s*,", second))


def read_preflib(text: str, options: Options, report: Report) -> Ballots:
    """The ballots of either layout, a row for each line."""
    lines = list(numbered_lines(text))
    header = _header(line for line in lines if line[1][0] == "#")
    body = [line for line in lines if line[1][0] != "#"]
    if body and _COUNT.fullmatch(body[0][1]) and "NUMBER ALTERNATIVES" not in header:
        report.layout = "PrefLib (legacy)"
        names, voters = _legacy_header(body)
        body, after_count = body[len(names) + 2 :], ","
    else:
        report.layout = "PrefLib"
        names, voters = _names(header), _count(header, "NUMBER VOTERS")
        after_count = ":"
    check_shape(len(body), len(names))
    ballots = _orders(body, after_count, names, options)
    if voters is not None and voters != ballots.weights.sum():
        report.warnings.append(
            f"the header promises {counted(voters, 'voter')} but the lines add up to "
            f"{ballots.weights.sum():,.12g}, so the file may be cut short or edited"
        )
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


def _count(header: dict[str, Line], key: str) -> int | None:
    number, value = header.get(key, (0, ""))
    if not value:
        return None
    if not (match := _COUNT.fullmatch(value)):
        raise ReadError(f"{key} is {quoted(value)}. It must be a whole number", number)
    return int(match[1])


def _names(header: dict[str, Line]) -> dict[int, str]:
    """Each item's name by its id. An item that has no name goes by its id."""
    number, kind = header.get("DATA TYPE", (0, ""))
    if kind.lower() in ("wmd", "tog", "mjg", "wmg", "pwg"):
        raise ReadError(f"type {kind} holds a graph. Use one of {', '.join(TYPES)}", number)
    names = {
        int(match[1]): name or match[1]
        for key, (_, name) in header.items()
        if (match := _NAME_KEY.fullmatch(key))
    }
    claimed = _count(header, "NUMBER ALTERNATIVES")
    if claimed is None:
        if not names:
            raise ReadError("it names no items. Add a line such as '# NUMBER ALTERNATIVES: 5'")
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


def _legacy_header(lines: list[Line]) -> tuple[dict[int, str], int | None]:
    """The names by id, and the number of voters."""
    number, first = lines[0]
    claimed = int(_COUNT.sub(r"\1", first))
    check_shape(0, claimed, line=number)
    if len(lines) < claimed + 2:
        raise ReadError(f"the file ends before its {claimed:,} names do. Get a whole copy", number)
    names: dict[int, str] = {}
    for number, line in lines[1 : claimed + 1]:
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
    number, line = lines[claimed + 1]
    if not (totals := _LEGACY_TOTALS.fullmatch(line)):
        raise ReadError(
            f"{quoted(line)} is not 'voters,total,distinct orders'. Check the count of items",
            number,
        )
    return names, int(totals[1])


def _orders(
    lines: list[Line], after_count: str, names: dict[int, str], options: Options
) -> Ballots:
    index_of = {str(item): index for index, item in enumerate(names)}.__getitem__
    marks, weights = MarkList(), []
    for number, line in lines:
        count, found, order = line.partition(after_count)
        if not found and after_count == ":":
            raise ReadError(f"{quoted(line)} is not an order. Write it as '3: 1,2,4'", number)
        weights.append(weight_of(count, number))
        order = order.strip(", \t")
        try:
            if "{" in order or " " in order or "\t" in order or not order:
                marks.add_groups([*map(index_of, group)] for group in _groups(order, number))
            else:
                marks.add_order([*map(index_of, order.split(","))])
        except KeyError as error:
            raise ReadError(
                f"{quoted(error.args[0])} is not the id of an item in the header. "
                "Correct it, or add the item",
                number,
            ) from None
    return marks.marks().ballots(list(names.values()), np.array(weights), options.stop_at)


def _groups(order: str, number: int) -> Iterator[list[str]]:
    position = 0
    while position < len(order):
        if not (match := _GROUP.match(order, position)):
            raise ReadError(f"cannot read {quoted(order)}. Write a tie as '1,{{2,3}},4'", number)
        ids = (match[1] or match[2] or "").strip()
        yield [item.strip() for item in ids.split(",")] if ids else []
        position = match.end()
