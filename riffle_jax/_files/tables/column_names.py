"""Splitting a column's headings into the question that it answers and its name.

`Rank these [Tea]` and `Rank these [Jam]` have the question "Rank these", and the names Tea and Jam.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import groupby, takewhile

from riffle_jax._files.tables.cell_values import UNIT
from riffle_jax._files.tables.grid import ITEM_HEADING
from riffle_jax._files.vocabulary import folded

# What SurveyMonkey puts in the second header row of a question that has one column.
FILLERS = ("response", "open-ended response")
IMPORT_ID = re.compile(r"""\{+\s*["']*ImportId""")  # Qualtrics' third header row

_SPLITS = (
    re.compile(r"(.*?)\s*\[(.+)\]"),  # Google Forms and LimeSurvey
    re.compile(r"(.+) - (.+)"),  # Qualtrics
    re.compile(r"(.+[?:])\s+(.+)"),
)
_CODED = re.compile(r"([A-Za-z]+[0-9]*)[_.](\w.*)")
_ITEM_CODE = re.compile(r"(.+)_[0-9]+(_[A-Z]+)?")
_SENTENCE_WORDS = 5


def column_names(rows: Sequence[Sequence[str]], width: int) -> list[tuple[str, str]]:
    """The question and the name of each column, from no, one or several header rows."""
    rows = [[_without_filler(cell) for cell in row] for row in rows]
    rows = [*rows[:1], *(row for row in rows[1:] if not _holds_units(row, rows[0]))]
    if not rows:
        return [("", "")] * width
    headings = [next(filter(None, reversed(cells)), "") for cells in zip(*rows, strict=True)]
    pairs = _split_headings(headings)
    if len(rows) > 1:
        for index, pair in _split_by_qualtrics_codes(rows[0], headings).items():
            pairs[index] = pair
    if len(rows) > 1 and not all(rows[-2]):  # A question stands over the first of its columns.
        question = ""
        for index, (upper, lower) in enumerate(zip(rows[-2], rows[-1], strict=True)):
            question = (upper or question) if lower else ""
            if question and not pairs[index][0]:
                pairs[index] = question, lower
    elif len(rows) > 1:  # A question is repeated over each of its columns.
        uses = Counter(rows[-2])
        for index, upper in enumerate(rows[-2]):
            if uses[upper] > 1:
                pairs[index] = upper, headings[index]
    return pairs


def _split_by_qualtrics_codes(
    codes: Sequence[str], headings: Sequence[str]
) -> dict[int, tuple[str, str]]:
    """Questions and names under Qualtrics' codes, in which Q1_2 is the second item of Q1."""
    runs = defaultdict(list)
    for index, (code, heading) in enumerate(zip(codes, headings, strict=True)):
        if code != heading and (match := _ITEM_CODE.fullmatch(code)):
            runs[match[1], match[2]].append(index)
    pairs: dict[int, tuple[str, str]] = {}
    asked = set()
    for (stem, _), run in runs.items():
        texts = [re.sub(r"_[0-9]+(?= ?- ?)", "", headings[index]) for index in run]
        start = texts[0][: _n_shared(texts)]
        end = texts[0][len(texts[0]) - _n_shared([text[::-1] for text in texts]) :]
        cut = start.rfind(" - ") + 2 if " - " in start else start.rfind("-") + 1
        tail = len(end) - end.index(" - ") if " - " in end else 0
        names = [text[cut : len(text) - tail].strip() for text in texts]
        if len(run) > 1 and all(names) and cut:
            question = start[:cut].strip(" -")
            question = f"{stem}: {question}" if question in asked else question
            asked.add(question)
            pairs |= {index: (question, name) for index, name in zip(run, names, strict=True)}
    return pairs


def _n_shared(sequences: Sequence[Sequence[str]]) -> int:
    """How many letters or words all the sequences have in common at their start."""
    return len([*takewhile(lambda nth: len(set(nth)) == 1, zip(*sequences, strict=False))])


def _without_filler(cell: str) -> str:
    return "" if IMPORT_ID.match(cell) or folded(cell) in FILLERS else cell


def _holds_units(row: Sequence[str], first: Sequence[str]) -> bool:
    """Whether a lower row says one thing of every column, and so names none of them."""
    said = [cell for cell in row if cell]
    if len(set(said)) < len(said) and all(map(UNIT.fullmatch, said)):
        return True
    return len(set(said)) < min(2, len(set(first) - {""}))


def _split_headings(headings: Sequence[str]) -> list[tuple[str, str]]:
    """The question and the name in each heading. A question is a beginning that several share."""
    pairs = [("", heading) for heading in headings]
    for index, heading in enumerate(headings):
        if written := ITEM_HEADING.fullmatch(heading):
            pairs[index] = written[1], written[2]
    for pattern in _SPLITS:
        matches = {
            index: match
            for index, (question, name) in enumerate(pairs)
            if not question and (match := pattern.fullmatch(name)) and match[2].strip()
        }
        uses = Counter(match[1] for match in matches.values())
        for index, match in matches.items():
            if uses[match[1]] > 1 and (pattern is _SPLITS[0] or _is_question(match[1])):
                pairs[index] = match[1], match[2].strip()
    start = 0
    for opening, run in groupby(pairs[:], key=_shareable_opening):
        names = [name for _, name in run]
        if opening and len(names) > 1:
            pairs[start : start + len(names)] = _without_shared_words(names, opening)
        start += len(names)
    return pairs


def _is_question(text: str) -> bool:
    """Whether shared words ask something, unlike the 'Star Wars:' of several titles."""
    asks = re.search(r"\?|\b(rank|rate|rating|score|order|vote|q[0-9])", text, re.I)
    return bool(asks) or len(text.split()) >= 4


def _shareable_opening(pair: tuple[str, str]) -> str:
    """The first words of a heading that is a sentence, or the Q1 of a code such as Q1_2."""
    question, name = pair
    if question:
        return ""
    if coded := _CODED.fullmatch(name):
        return coded[1] if _is_question(coded[1]) else ""
    words = name.split()
    return " ".join(words[:_SENTENCE_WORDS]) if len(words) > _SENTENCE_WORDS else ""


def _without_shared_words(headings: list[str], opening: str) -> list[tuple[str, str]]:
    if " " not in opening:
        names = [heading[len(opening) + 1 :] for heading in headings]
        return [(opening, h if n.isdigit() else n) for h, n in zip(headings, names, strict=True)]
    words = [heading.split() for heading in headings]
    shared = min(_n_shared(words), min(map(len, words)) - 1)
    question = " ".join(words[0][:shared])
    return [(question, " ".join(w[shared:]).rstrip(".:?") or w[-1]) for w in words]
