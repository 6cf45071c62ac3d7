"""What a heading suggests that its column holds. A hint only settles what the cells leave open."""

import re
from functools import lru_cache

from riffle_jax._files.labels import folded
from riffle_jax._files.tables.words import cell_value

# Words that describe a person or a record, and that an item may just as well be called.
_TRAITS = (
    r"age|income|education|location|time|date|year|status|position|style|type|group|code|data"
    r"|duration|progress|reference|ward|district|county|card|box|case|cast|judge|split|portion"
    r"|start|end|first|second|last|point|sheet|address|weight"
    r"|frequency"
)
# Words that an item seldom is called, and then those that it hardly ever is.
_UNLIKELY = r"name|vote|total|sum|number|email|comment|note|remark|sex|gender|poll|trial|wave"
_LABELS = (
    r"index|idx|row|no|nr|num|serial|unnamed|record|cvr|voter|ballot|respondent|response|subject"
    r"|participant|user|person|precinct|pct|batch|tabulator|zip|postal|timestamp|finished|consent"
    r"|valid|invalid|remade|latitude|longitude|ip|recipient|external|cohort|session|count|in|of|id"
)
_TRAIT = rf"({_TRAITS}|{_UNLIKELY})s?( ({_TRAITS}|{_UNLIKELY})s?)?"
_RECORD_WORD = rf"(?:(?:{_TRAITS}|{_UNLIKELY}|{_LABELS})(?:s|id)?|[0-9]+)"
_NUMBER_OF = r"((n|no|num|number|#|total) ?(of )?)?"
_RANK = r"rank|position|place|preference|order"

# Each pattern is matched against a whole heading, in lower case and with spaces between words.
_HINTS = {
    "trait": _TRAIT,
    "unlikely item": rf"(?!({_TRAITS})s?$){_TRAIT}",
    "label": rf"#|(.*\W)?id\W*|(?!{_TRAIT}$)(?=.*[a-z])\W*{_RECORD_WORD}(\W+{_RECORD_WORD})*\W*",
    # The order in which a form showed its items is a perfect ranking, and nobody's preference.
    "no answer": (
        r".*display order.*"
        r"|((has|is) ?)?((over|under) ?voted?|duplicate|skipped)( ?(rank|at|count))?s?"
    ),
    "contest": r"(contest|office|question|election) ?(id|name)?",
    "weight": (
        r"(ballot |vote |voter |survey |sample |sampling )?(count|weight)s?|wt|wgt|freq(uency)?"
        rf"|multiplicity|tally|{_NUMBER_OF}(votes|voters|ballots|respondents)"
    ),
    "count": (
        r"qty|quantity|cnt|occurrences|copies|times|multiplier|repeats|wins|votes cast|how many"
        rf"|{_NUMBER_OF}(people|persons|responses|times|cases|rows)"
        r"|anzahl|aantal|antal|cantidad|effectifs?"
    ),
    "count or label": r"#|no|nr|num|number|total|amount|",
    "voter": (
        r"id|.*(voter|ballot|user|respondent|response|judge|rater|ranker|reviewer|assessor|person"
        r"|subject|participant|student|customer|session|race|event|cvr).*"
    ),
    "item": (
        r".*(item|candidate|alternative|option|choice|object|product|movie|film|song|book|driver"
        r"|team).*"
    ),
    "rank": rf"(?=.{{,24}}$).*({_RANK}).*",
    "mark": rf"(?=.{{,24}}$).*({_RANK}|score|rating|points|stars|value|grade).*",
    "ordering": r".*(rank|order|preference).*",
    "outcome": (
        r"(\w+ )?(winner|outcome|result|chosen|preferred|selected|verdict|wins?|won)"
        r"( (name|id|side))?|(is|was) \w+ (chosen|preferred|selected|better)"
        r"|choice|preference|label|vote|pick|better|answer|response|decision|judge?ment|ftr"
    ),
    "tie": r"(is ?)?(tied?|drawn?)",
    "ties": r"(n|num|no)? ?(ties?|tied|draws?|drawn)",
    "wins": r"(.*[\W\d])?(wins?|won|losses|lost|preferred|votes|counts?|freq|times)([\W\d].*)?",
    "scores": r"(.*[\W\d])?(scores?|goals|points|pts|runs|winner)([\W\d].*)?",
    "shown": r"(item|option|alt|product|variety|shown).*",
    "chosen": r"chosen|choice|selected|winner|best|preferred",
    "best and worst": (
        r".*(max[ -]?diff|\b(most|best)\b\D{0,60}(\band\b\D{0,60}|[/-] ?)\b(least|worst)\b"
        r"|\b(least|worst)\b\D{0,60}\band\b\D{0,60}\b(most|best)\b).*"
    ),
    # In a sentence, a place or an order is more often what is rated than how it is marked.
    "low is best": (
        r"(.*[^a-z])?rank.*|pref(erence)?|(\S+ )?(order|place|position)( \S+)?"
        r"|(please )?(order|place|put|sort|arrange) .*|.*\b(in|by) order\b(?! to).*"
        r"|.*\border of (pref|import|prior).*"
    ),
    "high is best": r"(.*[^a-z])?(rate|rating|score|stars|points|how much).*",
}
_PATTERNS = {role: re.compile(pattern) for role, pattern in _HINTS.items()}
_DISPLAY_ORDER_CODE = re.compile(r"^DO-|_DO(_[0-9]+)?$")  # Qualtrics

_BEST = r"best|most|favou?rite|highest|top|first|excellent"
_WORST = r"worst|least|lowest|poor|last|not at all"
_ONE_IS = r"\b(?:1|one)\b\W*(?:(?:is|being|as|for|means|the|your)\W+)*"

# Words by which the headings of two columns may differ, and the words for their sides.
NUMBERED_SIDES = {"0": ("1",), "1": ("2",), "one": ("two",), "first": ("second",)}
SIDES = NUMBERED_SIDES | {
    "left": ("right",), "a": ("b",), "x": ("y",), "i": ("j",), "white": ("black",),
    "home": ("away", "visitor", "visiting"),
    "player": ("opponent",), "team": ("opponent",),
}  # fmt: skip
THIRD_SIDES = {"1": ("2",), "2": ("3",), "b": ("c",), "y": ("z",), "second": ("third",)}
WINNER_AND_LOSER = dict.fromkeys(
    ["winner", "winning", "won", "win", "chosen", "selected", "preferred", "better", "top"],
    ("loser", "losing", "lost", "lose", "rejected", "other", "worse", "bottom"),
)
WINS_AND_LOSSES = SIDES | {"wins": ("losses",), "won": ("lost",)}
BEST_AND_WORST = {
    "best": ("worst",), "most": ("least",), "pos": ("neg",), "positive": ("negative",),
}  # fmt: skip
NAMING_WORDS = {"name", "id", "item", "index", "idx", "team", "player", "model"}


@lru_cache(maxsize=4096)
def hints_in(heading: str) -> frozenset[str]:
    """The keys of `_HINTS` that a heading suggests."""
    spaced = folded(re.sub(r"[_.]|(?<=[a-z])(?=[A-Z])", " ", heading[:500]))
    roles = {role for role, pattern in _PATTERNS.items() if pattern.fullmatch(spaced)}
    if "weight" in roles and ("trait" not in roles or "unlikely item" in roles):
        roles = roles - {"trait"} | {"label"}  # An item may be called Weight, but hardly Votes.
    return frozenset(roles | {"no answer"} if _DISPLAY_ORDER_CODE.search(heading) else roles)


def stated_direction(question: str) -> str | None:
    """Whether "low" or "high" is best, if a question says so outright, as in "1 = best"."""
    ends = {"high": _WORST, "low": _BEST}
    return next(
        (b for b, end in ends.items() if re.search(rf"(?i){_ONE_IS}({end})", question)), None
    )


def hinted_direction(question: str) -> str | None:
    """What a question's words suggest, unless they speak of both ranking and rating."""
    ways = [best for best in ("low", "high") if f"{best} is best" in hints_in(question)]
    return ways[0] if len(ways) == 1 else None


def direction_of_ends(lowest: str, highest: str) -> str | None:
    """Whether "low" or "high" is best, from the labels of a scale's ends."""

    low, high = (cell_value(label, {}) or ("", 0) for label in (lowest, highest))

    def merit(label: str) -> int:
        is_best, is_worst = (bool(re.search(rf"(?i)\b({end})", label)) for end in (_BEST, _WORST))
        return is_best - is_worst

    rise = high[1] - low[1] if low[0] == high[0] == "word" else merit(highest) - merit(lowest)
    return None if not rise else "high" if rise > 0 else "low"
