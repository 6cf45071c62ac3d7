"""BLT ballot files: the standard form, Droop's additions, and what Scottish councils publish.

    3 1             the numbers of candidates and seats
    -2              candidate 2 has withdrawn
    4 1 3 0         4 ballots rank candidate 1 and then 3; a 0 closes each ballot
    0               the end of the ballots
    "Ann"           a line for each name, and then a title

A ballot may span lines, and a line may hold several. Few programs quote names in the standard way.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from riffle_jax._base.names import listing
from riffle_jax._files.ballots import NO_MARK, Ballots, RankedChoicesBuilder
from riffle_jax._files.errors import Doubt, ReadError, Remedy, counted, quoted
from riffle_jax._files.limits import check_shape
from riffle_jax._files.lines.numbered import Line, numbered_lines, weight_of
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report

_OPENING = re.compile(r"([0-9]{1,18})[\s,;]+[0-9]+[\s,;]*")
_END = re.compile(r'^[ \t]*0[ \t,;]*(?:#.*|/\*.*)?$|^[ \t]*0[ \t]+(?=")', re.M)
_END_ON_A_BALLOTS_LINE = re.compile(r'(?<=\s0)[ \t]+0(?=\s*")')
_QUOTE_OR_COMMENT = re.compile(r'"[^"\n]*"|#[^\n]*|(/\*.*?(?:\*/|\Z))', re.S)
_SETTING = re.compile(r"\[\s*(\w+)([^\]]*)\]")

BallotWords = tuple[int, list[str]]  # A line number, and a ballot's weight and choices.

_BALLOT_ID = re.compile(r"\([^)]*\)")

_STRING = re.compile(r'"((?:[^"]|"")*)"')
_NAMES_THEN_COMMENT = re.compile(r'((?:"[^"]*"[\s,]*)+)#.*')
_NAME_AND_PARTY = re.compile(r'(?:"([^"]+)"[\s,]+|([^"]+?)\s*)"[^"]*"')
_NAME_IN_COMMENT = re.compile(r"#[ \t]*ALTERNATIVE NAME[ \t]+([0-9]{1,9})[ \t]*:(.*)", re.I)


def is_blt(text: str) -> bool:
    """Whether the text opens with the counts of candidates and seats, and goes on as BLT does."""
    lines = [line for _, line in islice(_uncommented(_without_block_comments(text[: 2**16])), 40)]
    start = _opening_index(lines)
    if start is None:
        return False
    ended = [re.search(r"\s0[\s,;]*$", line) for line in lines[start + 1 :]]
    # A file that was cut short has no lone 0, and should be told so.
    return bool(_end_of_ballots(text)) or sum(map(bool, ended)) > 0.8 * len(ended) > 0


def read_blt(text: str, options: ReadOptions, report: Report) -> Ballots:
    """The ballots, a row for each line, less the withdrawn candidates."""
    report.layout = "BLT"
    text = _without_block_comments(text)
    if not (end := _end_of_ballots(text)):
        raise ReadError(
            "the line with a lone 0 that ends a BLT file's ballots is missing. Get a whole copy",
            text.rstrip().count("\n") + 1,
        )
    lines = list(_uncommented(text[: end.start()]))
    start = _opening_index([line for _, line in lines[:40]])
    if start is None:
        raise ReadError("a BLT file opens with the counts of candidates and seats, as '5 2'", 1)
    number, opening = lines[start]
    n_candidates = int(_OPENING.sub(r"\1", opening))
    check_shape(len(lines), n_candidates, line=number)
    above = text.count("\n", 0, end.end())
    below = [(above + number, line) for number, line in numbered_lines(text[end.end() :])]
    names = _names_in_comments(text, n_candidates) or _names_at_foot(
        below, n_candidates, opening.endswith(","), above + 1, report
    )
    if start:
        report.remarks.append(f"{counted(start, 'title row')} skipped")

    ids = candidate_ids(n_candidates)
    ballot_lines, withdrawn = _take_settings(lines[start + 1 :], ids)
    ballots = numbered_ballots(_ballots_in(ballot_lines, ids, options, report), ids, names, options)
    if withdrawn:
        report.remarks.append(f"{counted(len(withdrawn), 'withdrawn candidate')} left out")
        report.details += [f"withdrawn: {names[index]}" for index in sorted(withdrawn)]
    return ballots.without_items(withdrawn)


def candidate_ids(n_candidates: int) -> dict[str, int]:
    """The choice that each word on a ballot stands for. A skipped rank is written as - or 0."""
    return {"-": NO_MARK, "0": NO_MARK} | {str(index + 1): index for index in range(n_candidates)}


def numbered_ballots(
    lines: Iterable[BallotWords], ids: dict[str, int], names: Sequence[str], options: ReadOptions
) -> Ballots:
    """Ballots from lines that each give a weight and then the candidates, best first."""
    builder, weights = RankedChoicesBuilder(), []
    for number, (weight, *words) in lines:
        weights.append(weight_of(weight, number))
        builder.add_ballot(
            [_candidate_index(part, ids, number) for part in word.split("=")] for word in words
        )
    return builder.build().ballots(names, np.array(weights), options.stop_at)


def _end_of_ballots(text: str) -> re.Match[str] | None:
    """The 0 that ends the list. A lone 0 may also close a ballot that began on the line above."""
    for end in _END.finditer(text):
        above = text[max(0, end.start() - 200) : end.start()].rstrip().rpartition("\n")[2]
        is_open = re.fullmatch(r"[\s0-9=]*[1-9][0-9]*", above)
        if not (
            is_open and re.match(r"\s*[0-9][\s0-9=]*$", text[end.end() : end.end() + 200], re.M)
        ):
            return end
    return _END_ON_A_BALLOTS_LINE.search(text)


def _candidate_index(word: str, ids: dict[str, int], number: int) -> int:
    index = ids.get(word, ids.get(word.lstrip("0")))
    if index is None:
        last = max(ids.values()) + 1
        raise ReadError(f"{quoted(word)} is not a candidate. Use numbers from 1 to {last}", number)
    return index


def _without_block_comments(text: str) -> str:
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


def _opening_index(lines: Sequence[str]) -> int | None:
    """Where the counts of candidates and seats are. A title may stand above them."""
    for index, line in enumerate(lines[:4]):
        if line[0].isdigit():
            return index if _OPENING.fullmatch(line) else None
    return None


def _take_settings(lines: Iterable[Line], ids: dict[str, int]) -> tuple[list[Line], set[int]]:
    """The ballot lines, and the candidates that `-2` or `[withdrawn 2]` withdraws.

    The nicknames in Droop's `[nick a b c]` are added to `ids`.
    """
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
                    withdrawn |= {_candidate_index(word, ids, number) for word in words}
            line = _SETTING.sub("", line).strip()
        words = _words_in(line) if line.startswith("-") else []
        if words and all(word[0] == "-" or word == "0" for word in words):
            withdrawn |= {_candidate_index(word.removeprefix("-"), ids, number) for word in words}
        elif line:
            ballots.append((number, line))
    return ballots, withdrawn - {NO_MARK}


def _words_in(line: str) -> list[str]:
    return re.sub(r"\s*=\s*", "=", line).replace(",", " ").replace(";", " ").split()


def _ballots_in(
    lines: Iterable[Line], ids: dict[str, int], options: ReadOptions, report: Report
) -> list[BallotWords]:
    """Each ballot's weight and choices, without its `(id)` and its closing 0."""
    ballots, with_id = [], []
    for number, has_id, words in _closed_ballots(lines, report):
        ballots.append((number, words))
        if has_id:
            with_id.append(words)
    if with_id:
        _add_missing_weights(with_id, ids, report)
    elif _zeros_end_ballots(ballots, ids, options):
        return [(number, part) for number, words in ballots for part in _split_at_zeros(words)]
    return ballots


def _closed_ballots(lines: Iterable[Line], report: Report) -> Iterator[tuple[int, bool, list[str]]]:
    """For each run of lines that ends in 0: its first line, whether it has an id, and its words."""
    run: list[str] = []
    first, has_id, has_warned = (0, ""), False, False
    for number, line in lines:
        if not run:
            first, ballot_id = (number, line), _BALLOT_ID.match(line)
            has_id, line = bool(ballot_id), line[ballot_id.end() if ballot_id else 0 :]
        run += _words_in(line)
        if run[-1:] != ["0"]:
            continue
        if number != first[0]:
            # Two ballots run together if the first lacks its 0. They seldom fail to name a
            # candidate twice, and are then refused.
            if any(len(set(part[1:])) < len(part[1:]) for part in _split_at_zeros(run)):
                break
            if not has_warned:
                report.warnings.append(f"line {first[0]} has no closing 0, so its ballot goes on")
            has_warned = True
        if len(run) < 2 and not has_id:
            break
        yield first[0], has_id, run[:-1]
        run = []
    if run:
        raise ReadError(f"{quoted(first[1])} is not a ballot. Write 'weight id id ... 0'", first[0])


def _add_missing_weights(with_id: list[list[str]], ids: dict[str, int], report: Report) -> None:
    """Put a weight of 1 in front of ballots that have an id in place of a weight.

    OpenSTV writes `(id) weight choices`, and Droop `(id) choices`. The first words are weights if
    all are 1, or if one comes again on its ballot or is no candidate.
    """
    weighted = all(with_id) and (
        all(words[0] == "1" for words in with_id)
        or any(words[0] in words[1:] or words[0].split("=")[0] not in ids for words in with_id)
    )
    first = "the ballot's weight" if weighted else "the first choice"
    report.warnings.append(f"the number after a ballot's (id) was read as {first}")
    for words in () if weighted else with_id:
        words.insert(0, "1")


def _zeros_end_ballots(
    ballots: list[BallotWords], ids: dict[str, int], options: ReadOptions
) -> bool:
    """Whether a 0 inside a line ends a ballot. In some files it is a skipped rank."""
    split = [(number, _split_at_zeros(words)) for number, words in ballots if "0" in words[1:]]
    if not split or "0" in options.markers:
        return bool(split) and options.markers["0"] == "literal"
    later = [part for _, parts in split for part in parts[1:]]
    # Two zeros in a row are skipped ranks.
    if not all(later):
        return False
    # What follows a 0 and is no candidate must be the next ballot's weight.
    if any(word.lstrip("0") not in ids for part in later for word in part[0].split("=")):
        return True
    # Where every weight is 1, another number after a 0 is a candidate.
    if all(words[0] == "1" for _, words in ballots) and any(part[0] != "1" for part in later):
        return False
    # Read as one ballot, most of these lines would name a candidate twice.
    choices = ([word for part in parts for word in part][1:] for _, parts in split)
    if sum(len(set(words)) < len(words) for words in choices) > len(split) / 2:
        return True
    # Read as several ballots, one would be a weight with no choices.
    if any(len(part) == 1 for _, parts in split for part in parts):
        return False
    raise Doubt(
        "a 0 inside the line may end a ballot, or be a skipped rank",
        Remedy({"markers": {"0": "literal"}}, "it ends one"),
        Remedy({"markers": {"0": "unranked"}}, "it is a skip"),
        line=split[0][0],
    )


def _split_at_zeros(words: list[str]) -> list[list[str]]:
    """The words between zeros. The first is a weight, which may itself be 0."""
    parts = [words[:1]]
    for word in words[1:]:
        if word == "0":
            parts.append([])
        else:
            parts[-1].append(word)
    return parts


def _names_in_comments(text: str, n_candidates: int) -> list[str]:
    """The names, if comments such as `# ALTERNATIVE NAME 1: Ann` give them."""
    names = {
        int(match[1]): _unquoted(match[2].strip()) for match in _NAME_IN_COMMENT.finditer(text)
    }
    if not names:
        return []
    if sorted(names) != [*range(1, n_candidates + 1)]:
        raise ReadError(
            f"the file promises {counted(n_candidates, 'candidate')} but its comments name "
            f"{len(names)}. Number them from 1"
        )
    return [names[number] or str(number) for number in sorted(names)]


def _names_at_foot(
    lines: list[Line], n_candidates: int, stray_commas: bool, last_line: int, report: Report
) -> list[str]:
    """The candidates' names, without the party in lines such as `"Ann Lee" "Green"`.

    `stray_commas` says that the file went through a spreadsheet, which split names into cells.
    """
    entries = [
        match[1] if (match := _NAMES_THEN_COMMENT.fullmatch(line)) else line
        for _, line in lines
        if not line.startswith("#")
    ]
    entries = [entry.strip(",; \t") for entry in entries]
    if len(entries) < n_candidates:
        entries = [match[0] for entry in entries for match in _STRING.finditer(entry)]
    if len(entries) < n_candidates:
        raise ReadError(
            f"the file promises {counted(n_candidates, 'candidate')} but names fewer. "
            "Give a name on each line, then a title",
            lines[-1][0] if lines else last_line,
        )
    if len(entries) == n_candidates:
        report.warnings.append("no title follows the names, so one name may be missing")
    else:
        report.details.append(f"title: {_unquoted(entries[n_candidates])}")
    if extra := entries[n_candidates + 1 :]:
        report.remarks.append(f"ignored {listing([*map(_unquoted, extra)], 2)} below the title")
    if stray_commas:
        entries = [entry if '"' in entry else re.sub(r",+\s*", " ", entry) for entry in entries]
    names = [_unquoted(entry) for entry in entries[:n_candidates]]
    with_party = [match for name in names if (match := _NAME_AND_PARTY.fullmatch(name))]
    # A second string is a party if most lines have one, as all but independents do. On a few lines
    # it is a nickname, and stays.
    if len(with_party) > len(names) / 2:
        names = [
            _NAME_AND_PARTY.sub(r"\1\2", n) if _NAME_AND_PARTY.fullmatch(n) else n for n in names
        ]
    return [name.strip() or str(number) for number, name in enumerate(names, 1)]


def _unquoted(entry: str) -> str:
    """Undo quoting, which a trip through a spreadsheet may have applied twice."""
    while match := _STRING.fullmatch(entry):
        entry = match[1].replace('""', '"').strip()
    if entry.startswith('"') and entry.endswith('"') and not _NAME_AND_PARTY.fullmatch(entry):
        return _unquoted(entry[1:-1])
    return entry
