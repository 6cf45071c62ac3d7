"""A ranking written as text: `c|a|b,d`, `c > a = b`, `c;a;b`, `c a b` or `["c", ["a", "b"]]`."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise

from riffle_jax._files.errors import ReadError, quoted
from riffle_jax._files.name_lists import Ranking, names_in, recurring_share, reordered_share
from riffle_jax._files.report import Report
from riffle_jax._files.vocabulary import cleaned

# For each separator of places, the pattern that separates the names in a tie.
_TIE_SIGNS = {"|": r"[,;\t]", ">": r"[=~]", ";": None, ",": None, " ": None}
_ENOUGH_ORDERS = 12
_ARROW = re.compile(r"(?<=\s)[-=]+>|(?<=\w)-+>(?=\w)|>>+")
_LIST_TOKEN = re.compile(r"""("(?:[^"\\]|\\.)*")|'([^']*)'|([][{}])|([^][{},\s][^][{},]*)""")
# A name after a count or a label, as in '3x Tea' or 'Ann: Tea', or before one, as in 'Tea (3)'.
_WITH_PREFIX = re.compile(r"(\(?[0-9.]+\)?\s*[x\xd7*]?\s+|[^:]+:\s*)(.+)")
_WITH_SUFFIX = re.compile(r"(.+?)(\s+[x\xd7]?\s*[(\[]?[0-9.]+[)\]]?|\s*[:^/]\s*[0-9.]+)")


def separator_of(texts: Sequence[str]) -> str | None:
    """What stands between the places of these rankings, if anything does."""
    counts = {sign: sum(sign in text for text in texts) for sign in _TIE_SIGNS if sign != " "}
    most = max(counts.values())
    signs = [sign for sign, count in counts.items() if count > most / 3]
    if most <= len(texts) / 5 and _are_spaced_names(texts):
        return " "
    return next((sign for sign in signs if not is_part_of_names(sign, texts)), None)


def _are_spaced_names(texts: Sequence[str]) -> bool:
    """Whether the same few words come in various orders, unlike those of names or of prose."""
    lists = [text.split() for text in set(texts)]
    has_repeat = sum(len(set(words)) < len(words) for words in lists) > len(lists) / 10
    return not has_repeat and recurring_share(lists) >= 0.8 and reordered_share(lists) >= 0.3


def is_part_of_names(sign: str, texts: Sequence[str], separators: str = ";,") -> bool:
    """Whether a `|` or `>` is part of a name, as in 'AC|DC,Abba' beside 'Abba,AC|DC'.

    It is if, with the texts split at one of `separators`, such a name stands at various places, and
    its parts occur in no other name.
    """
    for separator in separators if sign in "|>" else "":
        places = defaultdict(set)
        for text in texts:
            for place, name in enumerate(text.split(separator)):
                places[name.strip(' "')].add(place)
        with_sign = [name for name in places if sign in name]
        n_containing = Counter(part.strip() for name in places for part in name.split(sign))
        if any(len(places[name]) > 1 for name in with_sign) and all(
            n_containing[part.strip()] == 1 for name in with_sign for part in name.split(sign)
        ):
            return True
    return False


def split_rankings(texts: Mapping[str, int], separator: str, report: Report) -> dict[str, Ranking]:
    """The ranking in each text. The texts come with how often they occur."""
    rankings: dict[str, Ranking] = {}
    places, uses = {}, Counter[str]()
    for text, count in texts.items():
        if (listed := _bracketed_ranking(text)) is not None:
            rankings[text] = listed
            continue
        plain = _ARROW.sub(">", text) if separator == ">" else text
        places[text] = [group.strip() for group in plain.split(separator.strip() or None)]
        for group in places[text]:
            uses[group] += count
    if separator == ",":
        for name in _names_with_commas([*places.values()]):
            report.warnings.append(f"{quoted(', '.join(name))} was read as one name")
            places = {text: _with_name_rejoined(parts, name) for text, parts in places.items()}
            uses[", ".join(name)] += 1
    tie = _TIE_SIGNS[separator]
    groups = {g: [name.strip() for name in re.split(tie, g)] if tie else [g] for g in uses}
    whole = [n for n in unsplittable_names(groups, uses) if ", " in n and len(groups[n]) == 2]
    if whole:
        report.warnings.append(f"{quoted(min(whole))} was read as one name, and not as a tie")
    groups |= {name: [name] for name in whole}
    return rankings | {text: [groups[group] for group in parts] for text, parts in places.items()}


def _names_with_commas(lists: Sequence[list[str]]) -> Iterator[list[str]]:
    """The parts of each name that holds a comma, such as ['Smith', 'Jo'].

    In lists that were split at commas, such parts are always neighbours, at various places.
    """
    uses = Counter(part for parts in lists for part in parts)
    neighbours = Counter(pair for parts in lists for pair in pairwise(parts))
    places = Counter(part for part, _ in {(p, n) for parts in lists for n, p in enumerate(parts)})
    # In a few lists, two items may be neighbours by chance. So it takes many lists, unless the
    # second part is in lower case after a capital, as in 'Tea, iced'.
    following = {
        first: second
        for (first, second), count in neighbours.items()
        if count == uses[first] == uses[second]
        and places[first] > 1
        and (count >= _ENOUGH_ORDERS or (second[:1].islower() and first[:1].isupper()))
    }
    for first in sorted(following.keys() - following.values()):
        name = [first]
        while name[-1] in following:
            name.append(following[name[-1]])
        yield name


def _with_name_rejoined(parts: list[str], name: list[str]) -> list[str]:
    return [", ".join(name) if part == name[0] else part for part in parts if part not in name[1:]]


def unsplittable_names(groups: Mapping[str, list[str]], uses: Mapping[str, int]) -> list[str]:
    """The texts such as 'Smith, Jo' that look like a tie, but are one name.

    `groups` has the parts of each text. One name recurs, none of its parts is ever a text by
    itself, and some part occurs in no other text.
    """
    n_containing = Counter(name for names in groups.values() for name in set(names))
    return [
        group
        for group, names in groups.items()
        if uses[group] > 1
        and not any(name in groups for name in names)
        and any(n_containing[name] == 1 for name in names)
    ]


def check_not_compound(rankings: Collection[Ranking]) -> None:
    """Refuse names that show the text to be split wrongly.

    Those are 'a<b' or 'a;b' beside the names a and b, and '3x a' or 'a (3)' at one end of most
    rankings, with a plain a further in.
    """
    lists = [names for names in map(names_in, rankings) if names]
    known = {name for names in lists for name in names}
    for name in sorted(known):
        parts = [part.strip() for part in re.split("[<>|,;]", name)]
        if parts[1:] and known.issuperset(parts[:1] if "<" in name else parts):
            raise ReadError(
                f"{quoted(name)} seems to be several names. Write rankings as 'a|b,c' or as "
                "'a > b = c', or if it is one name, give the file's layout"
            )
    for end, inner, pattern, name_at in (
        (0, slice(1, None), _WITH_PREFIX, 2),
        (-1, slice(-1), _WITH_SUFFIX, 1),
    ):
        inside = {name for names in lists for name in names[inner]}
        matches = (pattern.fullmatch(names[end]) for names in lists if names[end] not in inside)
        joined = [match for match in matches if match and match[name_at] in inside]
        if len(joined) > max(1, len(lists) / 2):
            raise ReadError(
                f"{quoted(joined[0][0])} seems to be {quoted(joined[0][name_at])} with a count "
                "or a label. Write a count as '3: a|b', or give it a column of its own"
            )


def _bracketed_ranking(text: str) -> Ranking | None:
    """The ranking in `["c", ["a", "b"]]`, as JSON or Python prints it. None for other text."""
    if not (text.startswith("[") and text.endswith("]")):
        return None
    ranking: list[list[str]] = []
    depth = 0
    for double, single, bracket, bare in _LIST_TOKEN.findall(text[1:-1]):
        opens = bracket in ("[", "{")
        depth += opens - (bracket in ("]", "}"))
        if depth < 0 or re.search("[|>;]", bare):
            return None
        if depth == opens and (opens or not bracket):
            ranking.append([])
        if double:
            single = double[1:-1]
            with suppress(ValueError):
                single = json.loads(double)
        if not bracket:
            ranking[-1].append(cleaned(single or bare))
    return ranking
