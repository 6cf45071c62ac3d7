"""ABIF, the Aggregated Ballot Information Format (github.com/electorama/abif)."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise

from riffle_jax._files.ballots import Ballots
from riffle_jax._files.errors import ReadError, quoted
from riffle_jax._files.lines.numbered import Line, numbered_lines, weights_of
from riffle_jax._files.name_lists import Ranking, ballots_from_names, ranking_by_score
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.vocabulary import cleaned

_NAME = r'\[[^\]]*\]|"(?:[^"\\]|\\.)*"|[^\s\[\]"{}:#/*<>=,|;][^\[\]"{}:#/*<>=,|;]*+'
_CHOICE = re.compile(rf"\s*({_NAME})\s*(?:[/*]\s*(-?[0-9]+(?:\.[0-9]+)?)\s*)?([>=,]|$)")
_CANDIDATE = re.compile(rf"=?\s*({_NAME})\s*:\s*({_NAME})")
_BALLOT = re.compile(r"([0-9][0-9.,]*)\s*:(.*?)(:\s*\{.*\})?")
_BEFORE_COMMENT = re.compile(r'(?:\[[^][]*+\]|"(?:[^"\\]|\\.)*+"|[^#])*+')
_BALLOT_COUNT = re.compile(r'"?ballotcount"?\s*:\s*"?([0-9]{1,18})')
# What ABIF has and bar notation lacks: metadata, declarations, scores and quoted names.
_ONLY_IN_ABIF = re.compile(
    r'[{=\[].*:|[0-9]+\s*:(?:.*(?:/\s*[0-9]+\s*(?:[>=,]|$)|:\s*\{)|(?:.*[>=,])?\s*["\[])'
)
_PLAIN_BALLOT = re.compile(r"[0-9]+\s*:\s*(?:[^\W\d][\w-]*\s*(?:[>=]\s*|$))*")


def is_abif(text: str) -> bool:
    """Whether lines open with counts, and are ABIF and not bar notation.

    Either some use syntax that only ABIF has, or all are as plain as `3: A > B = C`.
    """
    if not re.search(r"\n[ \t]*+[0-9=][^\n:,]*+:", f"\n{text[: 2**17]}"):
        return False
    lines = [line for _, line in islice(_uncommented(text), 2000)]
    ballots = [line for line in lines if re.match(r"[0-9]+\s*[:*]", line)]
    if any(re.match(r"=\s*\S+\s*:\s*\[", line) for line in lines):
        return True
    n_only_in_abif = sum(bool(_ONLY_IN_ABIF.match(line)) for line in lines if "|" not in line)
    if not ballots or re.match(r"[0-9]+:[0-9]{2}\b", ballots[0]):  # 12:30 is a time, and no count.
        return False
    fits = len(ballots) + n_only_in_abif >= len(lines) - 2
    return (n_only_in_abif > 0 and fits) or all(map(_PLAIN_BALLOT.fullmatch, lines))


def read_abif(text: str, options: ReadOptions, report: Report) -> Ballots:
    """A ballot for each line such as `3: A > B = C` or `3: A/5, B/2`."""
    report.layout = "abif"
    names: dict[str, str] = {}
    counts, entries, promised = [], [], None
    for number, line in _uncommented(text):
        if ballot := _BALLOT.fullmatch(line):
            counts.append((number, ballot[1]))
            entries.append((number, ballot[2].strip()))
            if ballot[3]:
                report.columns_ignored = ["extended data"]
        elif line[0] == "{" and line[-1] == "}":
            promised = int(count[1]) if (count := _BALLOT_COUNT.search(line)) else promised
        elif (candidate := _CANDIDATE.fullmatch(line)) and (line[0] == "=" or line[-1] == "]"):
            token, name = map(_unquoted, candidate.groups())
            if names.setdefault(token, name or token) != (name or token):
                raise ReadError(f"{quoted(token)} is declared twice. Keep one", number)
        else:
            raise ReadError(
                f"{quoted(line)} is not ABIF. Write a ballot as '3: A > B = C', a candidate as "
                "'=A:[Name]', and a comment after #",
                number,
            )
    tokens = {name: token for token, name in names.items()} | {token: token for token in names}
    weights = weights_of(counts, options)
    ballots = ballots_from_names(
        entries, lambda entry: _ranking(entry, tokens, report), weights, options, report, names
    )
    if names and (undeclared := ballots.items[len(names) :]):
        report.warnings.append(f"{quoted(undeclared[0])} is on ballots, but was not declared")
    report.check_total(promised, weights.sum())
    return replace(ballots, items=[names.get(token, token) for token in ballots.items])


def _ranking(text: str, tokens: dict[str, str], report: Report) -> Ranking:
    """The order that `>` and `=` give or, in a list such as `A/5, B/2`, that the scores give."""
    choices = []
    start = 0
    while start < len(text):
        if not (choice := _CHOICE.match(text, start)) or not (name := _unquoted(choice[1])):
            raise ReadError(f"{quoted(text[start:])} is not an ABIF choice, such as 'A' or 'A/5'")
        choices.append((tokens.get(name, name), float(choice[2]) if choice[2] else None, choice[3]))
        start = choice.end()
    if choices and choices[-1][2] in (">", "="):
        raise ReadError(f"{quoted(text)} ends with no candidate. Get a whole copy")
    scored = [(name, score) for name, score, _ in choices if score is not None]
    signs = {sign for _, _, sign in choices}
    report.has_scores |= bool(scored)
    if scored and ">" not in signs and "," in signs:
        unscored = [(name, -float("inf")) for name, score, _ in choices if score is None]
        return ranking_by_score(scored + unscored)
    groups: list[list[str]] = [[]]
    for name, _, sign in choices:
        groups[-1].append(name)
        if sign == ">":
            groups.append([])
    place = {name: index for index, group in enumerate(groups) for name in group}
    for (one, high), (other, low) in pairwise(scored):
        if one != other and (high < low or (high > low and place[one] == place[other])):
            raise ReadError(f"the scores in {quoted(text)} contradict its order. Mend either")
    return groups


def _uncommented(text: str) -> Iterator[Line]:
    for number, line in numbered_lines(text):
        if "#" in line and (kept := _BEFORE_COMMENT.match(line)):
            line = kept[0].rstrip()
        if line:
            yield number, line


def _unquoted(name: str) -> str:
    return cleaned(name[1:-1].replace('\\"', '"') if name[0] in '["' else name)
