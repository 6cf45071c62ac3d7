"""BLT ballot files: the standard form, Droop's additions, and what Scottish councils publish."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from riffle_jax._files.ballots import NO_MARK, Ballots, MarkList
from riffle_jax._files.errors import ReadError, counted, quoted
from riffle_jax._files.limits import check_shape
from riffle_jax._files.lines.blt_names import candidate_names
from riffle_jax._files.lines.numbered import Line, numbered_lines, weight_of
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report

Words = tuple[int, list[str]]

_OPENING = re.compile(r"([0-9]{1,18})[\s,;]+[0-9]+[\s,;]*")
_END = re.compile(r'^[ \t]*0[ \t,;]*(?:#.*|/\*.*)?$|^[ \t]*0[ \t]+(?=")', re.M)
_QUOTE_OR_COMMENT = re.compile(r'"[^"\n]*"|#[^\n]*|(/\*.*?(?:\*/|\Z))', re.S)
_SETTING = re.compile(r"\[\s*(\w+)([^\]]*)\]")
_BALLOT_ID = re.compile(r"\([^)]*\)")


def is_blt(text: str) -> bool:
    """Whether the text opens with the counts of candidates and seats, and goes on as BLT does."""
    lines = [line for _, line in islice(_uncommented(_without_blocks(text[: 2**16])), 40)]
    start = _opening(lines)
    if start is None:
        return False
    ended = [re.search(r"\s0[\s,;]*$", line) for line in lines[start + 1 :]]
    # A file that was cut short has no lone 0, and should be told so.
    return bool(_END.search(text)) or sum(map(bool, ended)) > 0.8 * len(ended) > 0


def read_blt(text: str, options: Options, report: Report) -> Ballots:
    """The ballots, a row for each line, less the withdrawn candidates."""
    report.layout = "BLT"
    text = _without_blocks(text)
    if not (end := _END.search(text)):
        raise ReadError(
            "the line with a lone 0 that ends a BLT file's ballots is missing. Get a whole copy",
            text.rstrip().count("\n") + 1,
        )
    lines = list(_uncommented(text[: end.start()]))
    start = _opening([line for _, line in lines[:40]])
    if start is None:
        raise ReadError("a BLT file opens with the counts of candidates and seats, as '5 2'", 1)
    number, opening = lines[start]
    n_candidates = int(_OPENING.sub(r"\1", opening))
    check_shape(len(lines), n_candidates, line=number)
    above = text.count("\n", 0, end.end())
    below = [(above + number, line) for number, line in numbered_lines(text[end.end() :])]
    names = candidate_names(below, n_candidates, opening.endswith(","), above + 1, report)

    ids = candidate_ids(n_candidates)
    ballot_lines, withdrawn = _take_settings(lines[start + 1 :], ids)
    ballots = ballots_of(_with_weights(ballot_lines, ids, report), ids, names, options)
    if withdrawn:
        report.remarks.append(f"{counted(len(withdrawn), 'withdrawn candidate')} left out")
        report.details += [f"withdrawn: {names[index]}" for index in sorted(withdrawn)]
    return ballots.without(withdrawn)


def candidate_ids(n_candidates: int) -> dict[str, int]:
    """What each word on a ballot stands for."""
    return {"-": NO_MARK, "0": NO_MARK} | {str(index + 1): index for index in range(n_candidates)}


def ballots_of(
    lines: Iterable[Words], ids: dict[str, int], names: Sequence[str], options: Options
) -> Ballots:
    """Ballots from lines that each give a weight and then the candidates, best first."""
    marks, weights = MarkList(), []
    for number, (weight, *words) in lines:
        weights.append(weight_of(weight, number))
        marks.add_groups([_index(part, ids, number) for part in word.split("=")] for word in words)
    return marks.marks().ballots(names, np.array(weights), options.stop_at)


def _index(word: str, ids: dict[str, int], number: int) -> int:
    index = ids.get(word, ids.get(word.lstrip("0")))
    if index is None:
        last = max(ids.values()) + 1
        raise ReadError(f"{quoted(word)} is not a candidate. Use numbers from 1 to {last}", number)
    return index


def _without_blocks(text: str) -> str:
    """The text with `/* */` comments blanked, and every line where it was."""
    if "/*" not in text:
        return text
    return _QUOTE_OR_COMMENT.sub(
        lambda match: " " + "\n" * match[0].count("\n") if match[1] else match[0], text
    )


def _uncommented(text: str) -> Iterator[Line]:
    for number, line in numbered_lines(text):
        if line := line.partition("#")[0].strip():
            yield number, line


def _opening(lines: Sequence[str]) -> int | None:
    """Where the counts of candidates and seats are. A title may stand above them."""
    for index, line in enumerate(lines[:4]):
        if line[0].isdigit():
            return index if _OPENING.fullmatch(line) else None
    return None


def _take_settings(lines: Iterable[Line], ids: dict[str, int]) -> tuple[list[Line], set[int]]:
    """The ballot lines and the withdrawn candidates. Nicknames are added to `ids`."""
    ballots, withdrawn = [], set()
    n_candidates = max(ids.values()) + 1
    for number, line in lines:
        if line[0] == "[":
            for setting, values in _SETTING.findall(line):
                words = values.split()
                if setting.lower() == "nick":
                    if len(words) != n_candidates:
                        raise ReadError(f"[nick] must list {n_candidates} nicknames", number)
                    ids.update({nickname: index for index, nickname in enumerate(words)})
                elif setting.lower() == "withdrawn":
                    withdrawn |= {_index(word, ids, number) for word in words}
            line = _SETTING.sub("", line).strip()
        words = _words(line) if line.startswith("-") else []
        if words and all(word[0] == "-" or word == "0" for word in words):
            withdrawn |= {_index(word.removeprefix("-"), ids, number) for word in words}
        elif line:
            ballots.append((number, line))
    return ballots, withdrawn - {NO_MARK}


def _words(line: str) -> list[str]:
    return re.sub(r"\s*=\s*", "=", line).replace(",", " ").replace(";", " ").split()


def _with_weights(lines: list[Line], ids: dict[str, int], report: Report) -> list[Words]:
    """Each ballot's weight and choices, without its `(id)` and its closing 0."""
    ballots, with_id = [], []
    for number, line in lines:
        ballot_id = _BALLOT_ID.match(line)
        words = _words(line[ballot_id.end() :] if ballot_id else line)
        if words[-1:] != ["0"] or (len(words) < 2 and not ballot_id):
            raise ReadError(f"{quoted(line)} is not a ballot. Write 'weight id id ... 0'", number)
        words.pop()
        ballots.append((number, words))
        if ballot_id:
            with_id.append(words)
    # OpenSTV writes a weight after the id, and Droop writes the id in place of the weight.
    weighted = all(with_id) and (
        all(words[0] == "1" for words in with_id)
        or any(words[0] in words[1:] or words[0].split("=")[0] not in ids for words in with_id)
    )
    if with_id:
        first = "the ballot's weight" if weighted else "the first choice"
        report.warnings.append(f"the number after a ballot's (id) was read as {first}")
    if not weighted:
        for words in with_id:
            words.insert(0, "1")
    return ballots
