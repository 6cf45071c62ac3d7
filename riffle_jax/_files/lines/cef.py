"""The Condorcet Election Format (github.com/CondorcetVote/CondorcetElectionFormat)."""

import re
from itertools import islice

import numpy as np

from riffle_jax._base.names import listing
from riffle_jax._files.ballots import Ballots
from riffle_jax._files.errors import ReadError, quoted
from riffle_jax._files.lines.numbered import Line, numbered_lines, weight_of
from riffle_jax._files.name_lists import Ranking, ballots_from_names
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.vocabulary import cleaned, folded

_PARAMETER = re.compile(r"#/([^:]*):(.*)")
_VOTE = re.compile(r"(?:([^|]*)\|\|)?([^|^*]+)(?:\^\s*([0-9]+)\s*)?(?:\*\s*([0-9]+))?")
_EMPTY = ("/EMPTY_RANKING/", "/EMPTY/")
_ONLY_IN_CEF = re.compile(
    r"#/\s*(candidates|implicit ranking|weight allowed|number of seats?)\s*:|[^#]*/EMPTY"
    r"|[^|#]++\|\|[^|>]*+>[^|]*+$|[^|#>]*+>[^|#^]*+\^\s*[0-9]++\s*+(\*|#|$)",
    re.I,
)


def is_cef(text: str) -> bool:
    """Whether a line has a parameter, a tag, a weight or an empty ranking as CEF writes them."""
    lines = (line for _, line in islice(numbered_lines(text), 300))
    return any(_ONLY_IN_CEF.match(line) for line in lines if "/" in line or ">" in line)


def read_cef(text: str, options: ReadOptions, report: Report) -> Ballots:
    """A ballot for each line such as `tag || A > B = C ^2 * 30`."""
    report.layout = "cef"
    parameters: dict[str, Line] = {}
    entries: list[Line] = []
    weights, counts = [], []
    for number, line in numbered_lines(text):
        if parameter := _PARAMETER.fullmatch(line):
            name = folded(parameter[1])
            if entries or name in parameters:
                raise ReadError("CEF gives each parameter once, before the votes. Move it", number)
            parameters[name] = number, parameter[2].partition("#")[0].strip()
        elif line := line.partition("#")[0].strip():
            if not (vote := _VOTE.fullmatch(line)) or re.search("[<;]", vote[2]):
                raise ReadError(
                    f"{quoted(line)} is not a CEF vote. Write 'tag || A > B = C ^2 * 30'", number
                )
            if vote[1]:
                report.columns_ignored = ["tags"]
            entries.append((number, vote[2].strip()))
            weights.append(weight_of(vote[3] or "1", number))
            counts.append(weight_of(vote[4] or "1", number))
    if not _is_true(parameters, "implicit ranking", True):
        report.unranked = "unknown"
    if _is_true(parameters, "weight allowed", False):
        counts = [count * weight for count, weight in zip(counts, weights, strict=True)]
    elif set(weights) - {1}:
        report.warnings.append("weights after ^ were ignored, for lack of '#/Weight Allowed: true'")
    names = map(cleaned, parameters.get("candidates", (0, ""))[1].split(";"))
    declared = [*dict.fromkeys(filter(None, names))]
    ballots = ballots_from_names(entries, _ranking, np.array(counts), options, report, declared)
    if not declared or not (undeclared := ballots.items[len(declared) :]):
        return ballots
    report.warnings.append(f"{listing(undeclared, 3)} left out, as #/Candidates does not list them")
    return ballots.without_items(range(len(declared), len(ballots.items)))


def _ranking(text: str) -> Ranking:
    if text in _EMPTY:
        return []
    groups = [[cleaned(name) for name in group.split("=")] for group in text.split(">")]
    if any(not name or name in _EMPTY for group in groups for name in group):
        raise ReadError(f"{quoted(text)} has an empty rank, which CEF forbids. Take it out")
    return groups


def _is_true(parameters: dict[str, Line], name: str, default: bool) -> bool:
    number, value = parameters.get(name, (0, str(default)))
    word = folded(value).strip(" ,;")
    if word not in ("true", "false"):
        raise ReadError(f"{name} is {quoted(value)}. It must be true or false", number)
    return word == "true"
