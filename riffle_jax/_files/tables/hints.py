"""What a heading suggests that its column holds. A hint only settles what the cells leave open."""

import re
from functools import lru_cache

from riffle_jax._files.tables.cell_values import cell_value
from riffle_jax._files.vocabulary import folded

# Words that may head a fact about a person or a record, but may just as well name an item.
_TRAITS = (
    r"age|income|education|location|time|date|year|status|position|style|type|group|code|data"
    r"|duration|progress|reference|ward|district|county|card|box|case|cast|judge|split|portion"
    r"|start|end|first|second|last|point|sheet|address|weight"
    r"|frequency"
)
# The same, but an item is seldom called so.
_UNLIKELY = r"name|vote|total|sum|number|email|comment|note|remark|sex|gender|poll|trial|wave"
# Words of record-keeping, which an item is hardly ever called.
_BOOKKEEPING = (
    r"index|idx|row|no|nr|num|serial|unnamed|record|cvr|voter|ballot|respondent|response|subject"
    r"|participant|user|person|precinct|pct|batch|tabulator|zip|postal|timestamp|finished|consent"
    r"|valid|invalid|remade|latitude|longitude|ip|recipient|external|cohort|session|count|in|of|id"
)
_TRAIT = rf"({_TRAITS}|{_UNLIKELY})s?( ({_TRAITS}|{_UNLIKELY})s?)?"
_RECORD_WORD = rf"(?:(?:{_TRAITS}|{_UNLIKELY}|{_BOOKKEEPING})(?:s|id)?|[0-9]+)"
_NUMBER_OF = r"((n|no|num|number|#|total) ?(of )?)?"
_RANK = r"rank|position|place|preference|order"

# Each pattern is matched against a whole heading, in lower case and with spaces between words.
_HINTS = {
    # Age, Income: a fact about the voter, or perhaps an item.
    "trait": _TRAIT,
    # Sex, Total: a trait that is seldom an item.
    "unlikely item": rf"(?!({_TRAITS})s?$){_TRAIT}",
    # ID, Precinct, Row No: record-keeping, and no item.
    "label": rf"#|(.*\W)?id\W*|(?!{_TRAIT}$)(?=.*[a-z])\W*{_RECORD_WORD}(\W+{_RECORD_WORD})*\W*",
    # The order in which a form showed its items is a perfect ranking, and nobody's preference.
    "no answer": (
        r".*display order.*"
        r"|((has|is) ?)?((over|under) ?voted?|duplicate|skipped)( ?(rank|at|count))?s?"
    ),
    "contest": r"(contest|office|question|election) ?(id|name)?",
    # How many ballots a row stands for: surely, then probably, then possibly.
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
    # The three columns of a long table: who, what, and its rank or any other mark.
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
    # A whole ranking in one cell.
    "ordering": r".*(rank|order|preference).*",
    # In pairs: who won, a flag for a tie, counts of ties and of wins, and the score of a match.
    "outcome": (
        r"(\w+ )?(winner|outcome|result|chosen|preferred|selected|verdict|wins?|won)"
        r"( (name|id|side))?|(is|was) \w+ (chosen|preferred|selected|better)"
        r"|choice|preference|label|vote|pick|better|answer|response|decision|judge?ment|ftr"
    ),
    "tie": r"(is ?)?(tied?|drawn?)",
    "ties": r"(n|num|no)? ?(ties?|tied|draws?|drawn)",
    "wins": r"(.*[\W\d])?(wins?|won|losses|lost|preferred|votes|counts?|freq|times)([\W\d].*)?",
    "scores": r"(.*[\W\d])?(scores?|goals|points|pts|runs|winner)([\W\d].*)?",
    # In best-worst tables: an item on offer, a single pick, and a MaxDiff question.
    "shown": r"(item|option|alt|product|variety|shown).*",
    "chosen": r"chosen|choice|selected|winner|best|preferred",
    "best and worst": (
        r".*(max[ -]?diff|\b(most|best)\b\D{0,60}(\band\b\D{0,60}|[/-] ?)\b(least|worst)\b"
        r"|\b(least|worst)\b\D{0,60}\band\b\D{0,60}\b(most|best)\b).*"
    ),
    # In a long heading such as "Rate this place", "place" and "order" do not mean ranks.
    "low is best": (
        r"(.*[^a-z])?rank.*|pref(erence)?|(\S+ )?(order|place|position)( \S+)?"
        r"|(please )?(order|place|put|sort|arrange) .*|.*\b(in|by) order\b(?! to).*"
        r"|.*\border of (pref|import|prior).*"
    ),
    "high is best": r"(.*[^a-z])?(rate|rating|score|stars|points|how much).*",
}
_PATTERNS = {hint: re.compile(pattern) for hint, pattern in _HINTS.items()}
_DISPLAY_ORDER_CODE = re.compile(r"^DO-|_DO(_[0-9]+)?$")  # Qualtrics

_BEST = r"best|most|favou?rite|highest|top|first|excellent"
_WORST = r"worst|least|lowest|poor|last|not at all"
_ONE_IS = r"\b(?:1|one)\b\W*(?:(?:is|being|as|for|means|the|your)\W+)*"

# Pairs of words by which two headings may differ, as in home_team and away_team.
NUMBERED_SIDES = {"0": ("1",), "1": ("2",), "one": ("two",), "first": ("second",)}
SIDES = NUMBERED_SIDES | {
    "left": ("right",), "a": ("b",), "x": ("y",), "i": ("j",), "white": ("black",),
    "home": ("away", "visitor", "visiting"),
    "player": ("opponent",), "team": ("opponent",),
}  # fmt: skip
# A third such heading, as item_c beside item_a and item_b, shows that the rows are not pairs.
THIRD_SIDES = {"1": ("2",), "2": ("3",), "b": ("c",), "y": ("z",), "second": ("third",)}
WINNER_AND_LOSER = dict.fromkeys(
    ["winner", "winning", "won", "win", "chosen", "selected", "preferred", "better", "top"],
    ("loser", "losing", "lost", "lose", "rejected", "other", "worse", "bottom"),
)
WINS_AND_LOSSES = SIDES | {"wins": ("losses",), "won": ("lost",)}
BEST_AND_WORST = {
    "best": ("worst",), "most": ("least",), "pos": ("neg",), "positive": ("negative",),
}  # fmt: skip
# What else the headings of two sides may say if their cells are items, and not scores.
NAMING_WORDS = {"name", "id", "item", "index", "idx", "team", "player", "model"}


@lru_cache(maxsize=4096)
def hints_in(heading: str) -> frozenset[str]:
    """The keys of `_HINTS` that a heading suggests."""
    spaced = folded(re.sub(r"[_.]|(?<=[a-z])(?=[A-Z])", " ", heading[:500]))
    hints = {hint for hint, pattern in _PATTERNS.items() if pattern.fullmatch(spaced)}
    if "weight" in hints and ("trait" not in hints or "unlikely item" in hints):
        hints = hints - {"trait"} | {"label"}  # An item may be called Weight, but hardly Votes.
    return frozenset(hints | {"no answer"} if _DISPLAY_ORDER_CODE.search(heading) else hints)


def stated_direction(question: str) -> str | None:
    """Whether "low" or "high" is best, if a question says so outright, as in "1 = best"."""
    ends = {"high": _WORST, "low": _BEST}
    return next(
        (b for b, end in ends.items() if re.search(rf"(?i){_ONE_IS}({end})", question)), None
    )


def suggested_direction(question: str) -> str | None:
    """The best end: "low" if a question speaks of ranking, "high" if of rating, or else None."""
    ways = [best for best in ("low", "high") if f"{best} is best" in hints_in(question)]
    return ways[0] if len(ways) == 1 else None


def direction_of_ends(lowest: str, highest: str) -> str | None:
    """Whether "low" or "high" is best, from the labels of a scale's ends."""
    low, high = (cell_value(label, {}) or ("", 0) for label in (lowest, highest))

    def praise(label: str) -> int:
        is_best, is_worst = (bool(re.search(rf"(?i)\b({end})", label)) for end in (_BEST, _WORST))
        return is_best - is_worst

    rise = high[1] - low[1] if low[0] == high[0] == "word" else praise(highest) - praise(lowest)
    return None if not rise else "high" if rise > 0 else "low"
