"""A BLT file's ballots as a stream of words: one may span lines, and a line may hold several."""

import re
from collections.abc import Iterable, Iterator

from riffle_jax._files.errors import Doubt, ReadError, Remedy, quoted
from riffle_jax._files.lines.numbered import Line
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report

Words = tuple[int, list[str]]

_BALLOT_ID = re.compile(r"\([^)]*\)")


def words_in(line: str) -> list[str]:
    return re.sub(r"\s*=\s*", "=", line).replace(",", " ").replace(";", " ").split()


def ballots_in(
    lines: Iterable[Line], ids: dict[str, int], options: Options, report: Report
) -> list[Words]:
    """Each ballot's weight and choices, without its `(id)` and its closing 0."""
    ballots, with_id = [], []
    for number, has_id, words in _closed_runs(lines, report):
        ballots.append((number, words))
        if has_id:
            with_id.append(words)
    if with_id:
        _give_weights(with_id, ids, report)
    elif _zeros_end_ballots(ballots, ids, options):
        return [(number, part) for number, words in ballots for part in _parts(words)]
    return ballots


def _closed_runs(lines: Iterable[Line], report: Report) -> Iterator[tuple[int, bool, list[str]]]:
    """The words up to each line that ends in 0, with their first line and whether it has an id."""
    run: list[str] = []
    first, has_id, spanned = (0, ""), False, False
    for number, line in lines:
        if not run:
            first, ballot_id = (number, line), _BALLOT_ID.match(line)
            has_id, line = bool(ballot_id), line[ballot_id.end() if ballot_id else 0 :]
        run += words_in(line)
        if run[-1:] != ["0"]:
            continue
        if number != first[0]:
            # A closing 0 that was forgotten looks the same, but soon names a candidate twice.
            if any(len(set(part[1:])) < len(part[1:]) for part in _parts(run)):
                break
            if not spanned:
                report.warnings.append(f"line {first[0]} has no closing 0, so its ballot goes on")
            spanned = True
        if len(run) < 2 and not has_id:
            break
        yield first[0], has_id, run[:-1]
        run = []
    if run:
        raise ReadError(f"{quoted(first[1])} is not a ballot. Write 'weight id id ... 0'", first[0])


def _give_weights(with_id: list[list[str]], ids: dict[str, int], report: Report) -> None:
    """OpenSTV writes a weight after the id, and Droop writes the id in place of the weight."""
    weighted = all(with_id) and (
        all(words[0] == "1" for words in with_id)
        or any(words[0] in words[1:] or words[0].split("=")[0] not in ids for words in with_id)
    )
    first = "the ballot's weight" if weighted else "the first choice"
    report.warnings.append(f"the number after a ballot's (id) was read as {first}")
    for words in () if weighted else with_id:
        words.insert(0, "1")


def _zeros_end_ballots(ballots: list[Words], ids: dict[str, int], options: Options) -> bool:
    """Whether a 0 inside a line ends a ballot. In some files it is a skipped rank."""
    split = [(number, _parts(words)) for number, words in ballots if "0" in words[1:]]
    if not split or "0" in options.markers:
        return bool(split) and options.markers["0"] == "literal"
    later = [part for _, parts in split for part in parts[1:]]
    if not all(later):
        return False
    if any(word.lstrip("0") not in ids for part in later for word in part[0].split("=")):
        return True
    if all(words[0] == "1" for _, words in ballots) and any(part[0] != "1" for part in later):
        return False
    choices = ([word for part in parts for word in part][1:] for _, parts in split)
    if sum(len(set(words)) < len(words) for words in choices) > len(split) / 2:
        return True
    if any(len(part) == 1 for _, parts in split for part in parts):
        return False
    raise Doubt(
        "a 0 inside the line may end a ballot, or be a skipped rank",
        Remedy({"markers": {"0": "literal"}}, "it ends one"),
        Remedy({"markers": {"0": "unranked"}}, "it is a skip"),
        line=split[0][0],
    )


def _parts(words: list[str]) -> list[list[str]]:
    """The words between zeros. The first is a weight, which may itself be 0."""
    parts = [words[:1]]
    for word in words[1:]:
        if word == "0":
            parts.append([])
        else:
            parts[-1].append(word)
    return parts
