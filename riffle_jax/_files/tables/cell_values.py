"""The value of a cell that ranks or rates an item: a number, an ordinal, a tick or a word."""

import re

from riffle_jax._files.vocabulary import folded, number_of

ORDINAL_WORDS = [
    *("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth"),
    *("tenth", "eleventh", "twelfth", "thirteenth", "fourteenth", "fifteenth"),
]
ORDINAL = rf"[0-9]{{1,6}} ?(?:st|nd|rd|th)|{'|'.join(ORDINAL_WORDS)}"
PLACE = r"choice|pref(?:erence)?|rank(?:ing|ed)?|place|position|pick|priority"
# What stands in a row below the header that holds no ballot: dashes, or units such as '(1-5)'.
RULE = re.compile(r"[-=_:+\u2013\u2014]*")
UNIT = re.compile(
    rf"{RULE.pattern}|\(.*\)|\[[^\"',]*\]|<.*>|[#%$€£]|[0-9]+ ?(-|to|\.\.) ?[0-9]+|units?"
    r"|text|string|names?|ranks?|number|numeric|int|integer|score|points|pts|stars|id|date|count|years",
    re.I,
)
# The numbers that surveys use for a missing answer.
MISSING_CODES = (-999, -99, -98, -77, -9, -8, 97, 98, 99, 997, 998, 999, 9999)
# In a column of places, how a race's results mark those who have none.
NOT_CLASSIFIED = re.compile(
    r"nc|dn[fsq]|dnpq|ds?q|ret|wd|retired|disqualified|not classified|did not \w+"
)

_ORDINAL_CELL = re.compile(
    rf"(?:({ORDINAL})(?: (?:{PLACE}))?|(?:(?:{PLACE}) ?#?|[#=t])([0-9]{{1,6}})|([0-9]{{1,6}})[=t])"
    r"(?: ?\(.*\))?"
)
# In other languages, as in "3ª opción", "1er choix" and "2. Wahl". Folding turns ª into a.
_FOREIGN_ORDINAL = re.compile(
    r"([0-9]{1,2})\.?(?:°|:?[a-zè]{1,3})?"
    r"(?:°| (?:op[cçz]\w+|choix|wahl|keuze|scelta|escolha|valg?|lugar|luogo|posto|puesto"
    r"|platz|plaats|rang|prefer\w+|priori\w+))"
)
_LABELLED_NUMBER = re.compile(r"([0-9]{1,3})(?: ?\(\D*\)| [-=\u2013] \D+| stars?| points?)")

# Rating scales, best first. Bars join the words that mean the same.
_WORD_SCALES = (
    "excellent, very good, good, fair|average|ok|okay|acceptable, poor|bad, very poor|very bad, "
    "terrible|awful|reject",
    "always, very often|usually, often|frequently, sometimes, occasionally, rarely|seldom, never",
    "very high, high, medium|moderate, low, very low",
    "yes|y|true|x|checked|selected|approved|✓|✔, maybe|if need be, "
    "no|n|false|unchecked|not selected",
)
# A word's value also says which scale it is on: the first counts down from 100, the second from
# 200, and so on. Opinions such as 'strongly agree' lie between -5 and 5.
_WORD_VALUES = {
    word: 100.0 * (scale_index + 1) - step
    for scale_index, text in enumerate(_WORD_SCALES)
    for step, words in enumerate(text.split(", "))
    for word in words.split("|")
}
TICK, NO_TICK = _WORD_VALUES["yes"], _WORD_VALUES["no"]
TICK_KIND = f"word {round(TICK / 100)}"  # The `Column.kind` of yes and no.

_STRENGTHS = {
    **dict.fromkeys(["extremely", "completely", "totally"], 5.0),
    **dict.fromkeys(["very", "strongly", "highly"], 4.0),
    "": 3.0,
    **dict.fromkeys(["moderately", "fairly", "mostly"], 2.0),
    "somewhat": 1.5,
    "slightly": 1.0,
    **dict.fromkeys(["not very", "not so", "not too"], -1.0),
    "not": -3.0,
    "not at all": -5.0,
}
_OPINION = re.compile(
    rf"(?:({'|'.join(filter(None, _STRENGTHS))}) )?(dis|un)?"
    r"(agree|approve|like|likely|favou?rabl[ey]|satisfied|important|interested|useful|helpful"
    r"|effective|support|oppose)"
)
_NEUTRAL = re.compile(r"neutral|undecided|indifferent|neither .* nor .*")


def ordinal_number(word: str) -> int:
    """The number in '2', '2nd' or 'second'."""
    if word in ORDINAL_WORDS:
        return ORDINAL_WORDS.index(word) + 1
    return int(word.rstrip("stndrh "))


def cell_value(text: str, scale: dict[str, float]) -> tuple[str, float] | None:
    """A cell's kind, "number", "percent", "ordinal" or "word", and value. Better words are high."""
    word = folded(text)
    if scale:
        return ("word", scale[word]) if word in scale else None
    if (number := number_of(text)) is not None:
        return "number", number
    if word.endswith("%") and (number := number_of(word[:-1].rstrip())) is not None:
        return "percent", number
    if match := _ORDINAL_CELL.fullmatch(word):
        return "ordinal", ordinal_number(match[1] or match[2] or match[3])
    if match := _FOREIGN_ORDINAL.fullmatch(word):
        return "ordinal", int(match[1])
    if match := _LABELLED_NUMBER.fullmatch(word):
        return "number", float(match[1])
    if word in _WORD_VALUES:
        return "word", _WORD_VALUES[word]
    if _NEUTRAL.fullmatch(word):
        return "word", 0.0
    if match := _OPINION.fullmatch(word):
        against = bool(match[2]) != (match[3] == "oppose")
        return "word", _STRENGTHS[match[1] or ""] * (-1 if against else 1)
    return None


def is_marked(text: str) -> bool | None:
    """True for a cell such as 1 or "yes", False for 0 or "no", and None for any other."""
    _, value = cell_value(text, {}) or ("", -1)
    return {1: True, TICK: True, 0: False, NO_TICK: False}.get(value)


def scale_number(value: float) -> int:
    """Which of the built-in scales a word's value belongs to."""
    return round(value / 100)


def scale_values(entries: tuple[str, ...]) -> dict[str, float]:
    """The values of the user's words, given best first, one by one or joined by commas."""
    words = entries[0].split(",") if len(entries) == 1 else entries
    return {folded(word): -1.0 - step for step, word in enumerate(words)}
