"""Files with a ranking on each line, such as `c|a|b,d` or `3: c > a > b = d`."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice

from riffle_jax._files.ballots import Ballots
from riffle_jax._files.errors import quoted
from riffle_jax._files.labels import cleaned
from riffle_jax._files.lines.numbered import numbered_lines, weights_of
from riffle_jax._files.named import ballots_of, recurring_share
from riffle_jax._files.notation import check_names, is_part_of_names, split_rankings
from riffle_jax._files.options import Options
from riffle_jax._files.plausible import check_not_orderings
from riffle_jax._files.report import Report
from riffle_jax._files.tables.hints import hints_in

_COUNTED = re.compile(r"([0-9][0-9.]*(?:,[0-9]{3})*)\s*:(.*)|(.*)\*\s*([0-9.]+)")
_COMMENT = re.compile(r"[ \t]#.*|(?<=\w)# ?[^\W\d].*")
_HEADING = re.compile(
    r"rank|ballot|vote|order|preference|poll|survey|report|result|answer|response|\S+ \S+ \S+ ",
    re.I,
)


def is_bars(text: str) -> bool:
    """Whether the lines are rankings. Unlike a table's header, the first has names that recur."""
    if "|" not in text and ">" not in text and "&gt;" not in text:
        return False
    if re.match(r'\s*"?#"?[,;\t]', text):  # A table's first heading, and no comment.
        return False
    lines = [line for _, line, _ in islice(_ballot_lines(text), 300)]
    barred = sum("|" in line or ">" in line for line in lines)
    if not barred or barred < sum(bool(re.search("[,;\t]", line)) for line in lines) / 2:
        return False
    if sum("||" in line or line.endswith("|") for line in lines) > barred / 3:  # Empty cells.
        return False
    if sum(bool(re.search(r"""\[["']""", line)) for line in lines) > len(lines) / 2:  # Lists.
        return False
    if _has_header(lines) or is_part_of_names(_separator(lines), lines):
        return False
    lines = lines[_headings(lines) :]
    cells = [re.match(r"([^|>,;\t]*)[,;\t](.*)", line) for line in lines]
    if len(lines) > 1 and all(cells):
        ids, rankings = zip(*(match.groups() for match in cells if match), strict=True)
        if not _words(ids) & _words(rankings) and len(set(ids)) > 1:
            return False
    start = next(index for index, line in enumerate(lines) if re.search("[|>,;\t]", line))
    first, others = _words([lines[start]]), _words(lines[start + 1 :])
    if others and any("outcome" in hints_in(word) for word in first - others):  # Of pairs.
        return False
    if others and recurring_share(_words([line]) for line in lines) < 0.25:
        return False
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
    rankings = split_rankings(Counter(texts), _separator(texts), report)
    if not options.layout:
        check_names(rankings.values())
    weights = weights_of([(number, count) for number, _, count in lines], options)
    entries = ((number, line) for number, line, _ in lines)
    ballots = ballots_of(entries, rankings.__getitem__, weights, options, report)
    check_not_orderings(ballots, options, [])
    return ballots


def _separator(lines: Sequence[str]) -> str:
    """The commoner mark, unless names hold it."""
    marks = sorted("|>", key=lambda mark: -sum(mark in line for line in lines))
    return marks[is_part_of_names(marks[0], lines[:300], separators=marks[1])]


def _ballot_lines(text: str) -> Iterable[tuple[int, str, str]]:
    """Each line's number, ranking and count."""
    has_comments = _has_comments(text)
    for number, line in numbered_lines(text):
        line = _COMMENT.sub("", line) if has_comments else line
        line = cleaned(line.rstrip(",;").replace("\t", ","))
        if re.fullmatch(r'"[^"]*"', line):
            line = line[1:-1]
        if line.startswith("#") or re.fullmatch("[-=_|]{3,}", line):
            continue
        match = _COUNTED.fullmatch(line)
        if match:
            yield number, (match[2] or match[3] or "").strip(), match[1] or match[4]
        else:
            yield number, line, "1"


def _has_comments(text: str) -> bool:
    """Whether a # ends lines after a whole name, as in CEF, and is not part of 'Team #1'."""
    lines = [line for _, line in islice(numbered_lines(text), 2000)] if "#" in text else []
    whole = _words(re.sub(r"[^|>,;=~]*#.*|\*.*", "", line) for line in lines)
    for mark in islice(_COMMENT.finditer(text), 300):
        before = text[text.rfind("\n", 0, mark.start()) + 1 : mark.start()]
        last = re.split("[|>,;=~]", before.partition("*")[0])[-1].strip()
        is_set_off = re.match(r"\s#\s+\D", mark[0]) and re.search("[|>]", before)
        if "#" not in before and (is_set_off or (last in whole and not mark[0][2:3].isdigit())):
            return True
    return False


def _words(lines: Iterable[str]) -> set[str]:
    return {word.strip(" -") for line in lines for word in re.split("[|>,;=~]", line)} - {""}


def _headings(lines: Sequence[str]) -> int:
    """1 if the first line is a title, and 0 if it is a ballot or a table's header."""
    if not _opens_with_strangers(lines) or not _HEADING.search(lines[0]):
        return 0
    has_cells = all(re.match("[^|>]*[,;]", line) for line in lines)
    return 0 if has_cells else 1


def _has_header(lines: Sequence[str]) -> bool:
    """Whether the first line names as many columns as most of the others have cells."""
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]
    counts = ([line.count(mark) for line in unquoted] for mark in ",;")
    even = any(first and rest.count(first) >= 0.8 * len(rest) for first, *rest in counts)
    return even and _opens_with_strangers(lines)


def _opens_with_strangers(lines: Sequence[str]) -> bool:
    """Whether the first line has no bar, and no name that a later line has."""
    if len(lines) < 2 or re.search("[|>]", lines[0]):
        return False
    return not _words(lines[:1]) & _words(lines[1:])
