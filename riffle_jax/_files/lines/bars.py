"""Rankings written as text, such as `c|a|b,d` or `c > a > b = d`, and files with one to a line."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np

from riffle_jax._files.ballots import Ballots, MarkList
from riffle_jax._files.errors import quoted
from riffle_jax._files.labels import Labels, cleaned
from riffle_jax._files.lines.numbered import numbered_lines, weight_of
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report

Ranking = list[list[str]]

# What may stand between one place and the next, and then between the names in a tie.
_TIES = {"|": r"[,;\t]", ">": r"[=~]", ";": None, ",": None}
_COUNTED = re.compile(r"([0-9.]+)\s*:(.*)|(.*)\*\s*([0-9.]+)")
_LIST = re.compile(r"\[\s*(['\"]).*\1\s*\]")
_LIST_ENTRY = re.compile(r"\"([^\"]*)\"|'([^']*)'")
_HEADING = re.compile(
    r"rank|ballot|vote|order|preference|poll|survey|report|result|\S+ \S+ \S+ ", re.I
)


def is_bars(text: str) -> bool:
    """Whether the lines are rankings. Unlike a table's header, the first has names that recur."""
    lines = [line for _, line, _ in islice(_ballot_lines(text), 300)]
    barred = sum("|" in line or ">" in line for line in lines)
    if not barred or barred < sum(bool(re.search("[,;\t]", line)) for line in lines) / 2:
        return False
    if sum("||" in line or line.endswith("|") for line in lines) > barred / 3:  # Empty cells.
        return False
    lines = lines[_headings(lines) :]
    cells = [re.match(r"([^|>,;\t]*)[,;\t](.*)", line) for line in lines]
    if len(lines) > 1 and all(cells):
        ids, rankings = zip(*(match.groups() for match in cells if match), strict=True)
        if not _words(ids) & _words(rankings) and len(set(ids)) > 1:
            return False
    start = next(index for index, line in enumerate(lines) if re.search("[|>,;\t]", line))
    first, others = _words([lines[start]]), _words(lines[start + 1 :])
    return not others or len(first & others) >= len(first) / 2


def read_bars(text: str, options: Options, report: Report) -> Ballots:
    """A ballot for each line, which may carry a count as `3: a|b` or `a|b * 3`."""
    report.layout = "bar notation"
    lines = list(_ballot_lines(text))
    headings = _headings([line for _, line, _ in lines[:300]])
    for number, line, _ in lines[:headings]:
        report.warnings.append(f"line {number}, {quoted(line)}, was skipped as a heading")
    lines = lines[headings:]
    texts = [line for _, line, _ in lines]
    if _opens_with_strangers(texts):
        report.warnings.append(
            f"{quoted(texts[0])} on line {lines[0][0]} was read as a ballot. "
            "If it is a title, put # before it"
        )
    separator = max("|>", key=lambda mark: sum(mark in line for line in texts))
    weights = np.array([weight_of(count, number) for number, _, count in lines])
    return ballots_of(split_rankings(texts, separator, report), weights, options, report)


def separator_of(texts: Sequence[str]) -> str | None:
    """What stands between the places of these rankings, if anything does."""
    counts = {mark: sum(mark in text for text in texts) for mark in _TIES}
    most = max(counts.values())
    return next((mark for mark, count in counts.items() if count > most / 3), None)


def split_rankings(texts: Sequence[str], separator: str, report: Report) -> list[Ranking]:
    """The names at each place of each ranking."""
    places = [_places(text, separator) for text in texts]
    tie = _TIES[separator]
    groups = {
        group: [name.strip() for name in re.split(tie, group)] if tie else [group]
        for group in {group for ranking in places for group in ranking}
    }
    whole = _names_with_commas(groups, Counter(group for ranking in places for group in ranking))
    if whole:
        report.warnings.append(f"{quoted(min(whole))} was read as one name, and not as a tie")
    groups |= {name: [name] for name in whole}
    return [[groups[group] for group in ranking] for ranking in places]


def ballots_of(
    rankings: Iterable[Ranking], weights: np.ndarray, options: Options, report: Report
) -> Ballots:
    """Ballots over the names that the rankings use, in order of first use."""
    labels, marks = Labels(options.markers), MarkList()
    for ranking in rankings:
        marks.add_groups([labels.choice(name) for name in group] for group in ranking)
    labels.describe(report)
    return marks.marks().ballots(labels.items, weights, options.stop_at)


def _ballot_lines(text: str) -> Iterable[tuple[int, str, str]]:
    """Each line's number, ranking and count."""
    for number, line in numbered_lines(text):
        line = cleaned(line.rstrip(",;").replace("\t", ","))
        if re.fullmatch(r'"[^"]*"', line):
            line = line[1:-1]
        if line.startswith("#"):
            continue
        match = _COUNTED.fullmatch(line)
        if match:
            yield number, (match[2] or match[3] or "").strip(), match[1] or match[4]
        else:
            yield number, line, "1"


def _words(lines: Iterable[str]) -> set[str]:
    return {word.strip() for line in lines for word in re.split("[|>,;=~]", line)} - {""}


def _headings(lines: Sequence[str]) -> int:
    """1 if the first line is a title, and 0 if it is a ballot or a table's header."""
    if not _opens_with_strangers(lines) or not _HEADING.search(lines[0]):
        return 0
    has_cells = all(re.match("[^|>]*[,;]", line) for line in lines)
    return 0 if has_cells else 1


def _opens_with_strangers(lines: Sequence[str]) -> bool:
    """Whether the first line has no bar, and no name that a later line has."""
    if len(lines) < 2 or re.search("[|>]", lines[0]):
        return False
    return not _words(lines[:1]) & _words(lines[1:])


def _places(text: str, separator: str) -> list[str]:
    if _LIST.fullmatch(text):
        return [double or single for double, single in _LIST_ENTRY.findall(text)]
    if separator == "," and text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    return [group.strip() for group in text.split(separator)]


def _names_with_commas(groups: dict[str, list[str]], uses: Counter[str]) -> set[str]:
    """The groups such as 'Smith, Jo', which recur and of which a part is never seen elsewhere."""
    homes = defaultdict(set)
    for group, names in groups.items():
        for name in names:
            homes[name].add(group)
    return {
        group
        for group, names in groups.items()
        if ", " in group
        and len(names) == 2
        and uses[group] > 1
        and not any(name in groups for name in names)
        and any(len(homes[name]) == 1 for name in names)
    }
