"""A ranking written as text: `c|a|b,d`, `c > a = b`, `c;a;b`, `c a b` or `["c", ["a", "b"]]`."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise

from riffle_jax._files.errors import ReadError, quoted
from riffle_jax._files.labels import cleaned
from riffle_jax._files.named import Ranking, names_in, recurring_share, reordered_share
from riffle_jax._files.report import Report

# What may stand between one place and the next, and then between the names in a tie.
_TIES = {"|": r"[,;\t]", ">": r"[=~]", ";": None, ",": None, " ": None}
_ENOUGH_ORDERS = 12
_ARROW = re.compile(r"(?<=\s)[-=]+>|(?<=\w)-+>(?=\w)|>>+")
_LIST_TOKEN = re.compile(r"""("(?:[^"\\]|\\.)*")|'([^']*)'|([][{}])|([^][{},\s][^][{},]*)""")
_OPENING = re.compile(r"(\(?[0-9.]+\)?\s*[x\xd7*]?\s+|[^:]+:\s*)(.+)")
_CLOSING = re.compile(r"(.+?)(\s+[x\xd7]?\s*[(\[]?[0-9.]+[)\]]?|\s*[:^/]\s*[0-9.]+)")


def separator_of(texts: Sequence[str]) -> str | None:
    """What stands between the places of these rankings, if anything does."""
    counts = {mark: sum(mark in text for text in texts) for mark in _TIES if mark != " "}
    most = max(counts.values())
    marks = [mark for mark, count in counts.items() if count > most / 3]
    if most <= len(texts) / 5 and _are_spaced_names(texts):
        return " "
    return next((mark for mark in marks if not is_part_of_names(mark, texts)), None)


def _are_spaced_names(texts: Sequence[str]) -> bool:
    """Whether the same few words come in various orders, unlike those of names or of prose."""
    lists = [text.split() for text in set(texts)]
    has_repeat = sum(len(set(words)) < len(words) for words in lists) > len(lists) / 10
    return not has_repeat and recurring_share(lists) >= 0.8 and reordered_share(lists) >= 0.3


def is_part_of_names(mark: str, texts: Sequence[str], separators: str = ";,") -> bool:
    """Whether a bar or an arrow only occurs inside names that move about whole."""
    for separator in separators if mark in "|>" else "":
        places = defaultdict(set)
        for text in texts:
            for place, name in enumerate(text.split(separator)):
                places[name.strip(' "')].add(place)
        marked = [name for name in places if mark in name]
        homes = Counter(part.strip() for name in places for part in name.split(mark))
        if any(len(places[name]) > 1 for name in marked) and all(
            homes[part.strip()] == 1 for name in marked for part in name.split(mark)
        ):
            return True
    return False


def split_rankings(texts: Mapping[str, int], separator: str, report: Report) -> dict[str, Ranking]:
    """The ranking in each text. The texts come with how often they occur."""
    rankings: dict[str, Ranking] = {}
    places, uses = {}, Counter[str]()
    for text, count in texts.items():
        if (listed := _list_in(text)) is not None:
            rankings[text] = listed
            continue
        plain = _ARROW.sub(">", text) if separator == ">" else text
        places[text] = [group.strip() for group in plain.split(separator.strip() or None)]
        for group in places[text]:
            uses[group] += count
    if separator == ",":
        for name in _with_commas([*places.values()]):
            report.warnings.append(f"{quoted(', '.join(name))} was read as one name")
            places = {text: _rejoined(parts, name) for text, parts in places.items()}
            uses[", ".join(name)] += 1
    tie = _TIES[separator]
    groups = {g: [name.strip() for name in re.split(tie, g)] if tie else [g] for g in uses}
    whole = [n for n in whole_names(groups, uses) if ", " in n and len(groups[n]) == 2]
    if whole:
        report.warnings.append(f"{quoted(min(whole))} was read as one name, and not as a tie")
    groups |= {name: [name] for name in whole}
    return rankings | {text: [groups[group] for group in parts] for text, parts in places.items()}


def _with_commas(lists: Sequence[list[str]]) -> Iterator[list[str]]:
    """Runs of parts that move about together, and never apart: names that hold a comma."""
    uses = Counter(part for parts in lists for part in parts)
    neighbours = Counter(pair for parts in lists for pair in pairwise(parts))
    places = Counter(part for part, _ in {(p, n) for parts in lists for n, p in enumerate(parts)})
    # Two items may stay side by side by chance, but a part in lower case starts no name.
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


def _rejoined(parts: list[str], name: list[str]) -> list[str]:
    return [", ".join(name) if part == name[0] else part for part in parts if part not in name[1:]]


def whole_names(groups: Mapping[str, list[str]], uses: Mapping[str, int]) -> list[str]:
    """The groups such as 'Smith, Jo', which recur and of which a part is never seen elsewhere."""
    homes = Counter(name for names in groups.values() for name in set(names))
    return [
        group
        for group, names in groups.items()
        if uses[group] > 1
        and not any(name in groups for name in names)
        and any(homes[name] == 1 for name in names)
    ]


def check_names(rankings: Collection[Ranking]) -> None:
    """Refuse names that are other names joined by a sign, or with a count or a label."""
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
        (0, slice(1, None), _OPENING, 2),
        (-1, slice(-1), _CLOSING, 1),
    ):
        inside = {name for names in lists for name in names[inner]}
        matches = (pattern.fullmatch(names[end]) for names in lists if names[end] not in inside)
        joined = [match for match in matches if match and match[name_at] in inside]
        if len(joined) > max(1, len(lists) / 2):
            raise ReadError(
                f"{quoted(joined[0][0])} seems to be {quoted(joined[0][name_at])} with a count "
                "or a label. Write a count as '3: a|b', or give it a column of its own"
            )


def _list_in(text: str) -> Ranking | None:
    """The ranking in a list as JSON or Python prints it, in which an inner list is a tie."""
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
