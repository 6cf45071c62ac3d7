"""Files with a ranking on each line, such as `c|a|b,d` or `3: c > a > b = d`."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice

from riffle_jax._files.ballots import Ballots
from riffle_jax._files.errors import quoted
from riffle_jax._files.lines.numbered import numbered_lines, weights_of
from riffle_jax._files.name_lists import ballots_from_names, recurring_share
from riffle_jax._files.notation import check_not_compound, is_part_of_names, split_rankings
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.plausible import check_not_orderings
from riffle_jax._files.report import Report
from riffle_jax._files.tables.hints import hints_in
from riffle_jax._files.vocabulary import cleaned

_COUNTED = re.compile(r"([0-9][0-9.]*(?:,[0-9]{3})*)\s*:(.*)|(.*)\*\s*([0-9.]+)")
_COMMENT = re.compile(r"[ \t]#.*|(?<=\w)# ?[^\W\d].*")
_TITLE = re.compile(
    r"rank|ballot|vote|order|preference|poll|survey|report|result|answer|response|\S+ \S+ \S+ ",
    re.I,
)


def is_bars(text: str) -> bool:
    """Whether the lines are rankings, and not a table whose cells or separators hold `|` or `>`.

    Each test below rules out one kind of table.
    """
    if "|" not in text and ">" not in text and "&gt;" not in text:
        return False
    if re.match(r'\s*"?#"?[,;\t]', text):  # A first column headed #, which is no comment.
        return False
    lines = [line for _, line, _ in islice(_ballot_lines(text), 300)]
    n_with_bars = sum("|" in line or ">" in line for line in lines)
    if not n_with_bars or n_with_bars < sum(bool(re.search("[,;\t]", line)) for line in lines) / 2:
        return False
    # Bars that separate cells, some of which are empty.
    if sum("||" in line or line.endswith("|") for line in lines) > n_with_bars / 3:
        return False
    # Cells such as ["a", "b"].
    if sum(bool(re.search(r"""\[["']""", line)) for line in lines) > len(lines) / 2:
        return False
    if _has_header(lines) or is_part_of_names(_separator(lines), lines):
        return False
    lines = lines[_n_title_lines(lines) :]
    # A first column of ids, as in `17,a|b`.
    cells = [re.match(r"([^|>,;\t]*)[,;\t](.*)", line) for line in lines]
    if len(lines) > 1 and all(cells):
        ids, rankings = zip(*(match.groups() for match in cells if match), strict=True)
        if not _names_in(ids) & _names_in(rankings) and len(set(ids)) > 1:
            return False
    start = next(index for index, line in enumerate(lines) if re.search("[|>,;\t]", line))
    first, others = _names_in([lines[start]]), _names_in(lines[start + 1 :])
    # A header of pairs, such as `left|right|winner`.
    if others and any("outcome" in hints_in(word) for word in first - others):
        return False
    # Rankings draw on few names, and unlike a header, the first has names that come again.
    if others and recurring_share(_names_in([line]) for line in lines) < 0.25:
        return False
    return not others or len(first & others) >= len(first) / 2


def read_bars(text: str, options: ReadOptions, report: Report) -> Ballots:
    """A ballot for each line, which may carry a count as `3: a|b` or `a|b * 3`."""
    report.layout = "bar notation"
    lines = list(_ballot_lines(text))
    n_titles = _n_title_lines([line for _, line, _ in lines[:300]])
    for number, line, _ in lines[:n_titles]:
        report.warnings.append(f"line {number}, {quoted(line)}, was skipped as a heading")
    lines = lines[n_titles:]
    texts = [line for _, line, _ in lines]
    if _first_line_is_unrelated(texts):
        report.warnings.append(
            f"{quoted(texts[0])} on line {lines[0][0]} was read as a ballot. "
            "If it is a title, put # before it"
        )
    rankings = split_rankings(Counter(texts), _separator(texts), report)
    if not options.layout:
        check_not_compound(rankings.values())
    weights = weights_of([(number, count) for number, _, count in lines], options)
    entries = ((number, line) for number, line, _ in lines)
    ballots = ballots_from_names(entries, rankings.__getitem__, weights, options, report)
    check_not_orderings(ballots, options, [])
    return ballots


def _separator(lines: Sequence[str]) -> str:
    """The commoner of `|` and `>`, unless it is part of names."""
    signs = sorted("|>", key=lambda sign: -sum(sign in line for line in lines))
    return signs[is_part_of_names(signs[0], lines[:300], separators=signs[1])]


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
    """Whether # starts comments at the ends of lines, and is not part of names such as 'Team #1'.

    It does if it has a space on each side and follows a ranking, or if it follows a name that also
    occurs without it.
    """
    lines = [line for _, line in islice(numbered_lines(text), 2000)] if "#" in text else []
    names = _names_in(re.sub(r"[^|>,;=~]*#.*|\*.*", "", line) for line in lines)
    for comment in islice(_COMMENT.finditer(text), 300):
        before = text[text.rfind("\n", 0, comment.start()) + 1 : comment.start()]
        last = re.split("[|>,;=~]", before.partition("*")[0])[-1].strip()
        is_set_off = re.match(r"\s#\s+\D", comment[0]) and re.search("[|>]", before)
        if "#" not in before and (is_set_off or (last in names and not comment[0][2:3].isdigit())):
            return True
    return False


def _names_in(lines: Iterable[str]) -> set[str]:
    return {word.strip(" -") for line in lines for word in re.split("[|>,;=~]", line)} - {""}


def _n_title_lines(lines: Sequence[str]) -> int:
    """1 if the first line is a title, and 0 if it is a ballot or a table's header."""
    if not _first_line_is_unrelated(lines) or not _TITLE.search(lines[0]):
        return 0
    has_cells = all(re.match("[^|>]*[,;]", line) for line in lines)
    return 0 if has_cells else 1


def _has_header(lines: Sequence[str]) -> bool:
    """Whether the first line names as many columns as most of the others have cells."""
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]
    counts = ([line.count(sign) for line in unquoted] for sign in ",;")
    even = any(first and rest.count(first) >= 0.8 * len(rest) for first, *rest in counts)
    return even and _first_line_is_unrelated(lines)


def _first_line_is_unrelated(lines: Sequence[str]) -> bool:
    """Whether the first line has no bar, and no name that a later line has."""
    if len(lines) < 2 or re.search("[|>]", lines[0]):
        return False
    return not _names_in(lines[:1]) & _names_in(lines[1:])
