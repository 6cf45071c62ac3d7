"""Item names: checking them, looking them up, and suggesting the one that was meant."""

import difflib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence


def checked_names(items: Iterable[str]) -> tuple[str, ...]:
    """The names as a tuple, once they are known to be distinct, non-blank strings."""
    if isinstance(items, str | set | frozenset) or not isinstance(items, Iterable):
        raise ValueError(f"items must be a list of names in a fixed order, not {items!r}")
    names = tuple(items)
    if not names:
        raise ValueError("items is empty: there must be at least one item")
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"an item's name must be a non-blank string, not {name!r}")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"the name {name!r} is given to {count} items: names must be distinct")
    return tuple(str(name) for name in names)


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that names the known words most like `word`, or else lists some of them."""
    known = list(known)
    typed = word.casefold().strip()

    def likeness(name: str) -> float:
        # Runs of words are compared too, so that a surname finds the full name.
        words = name.casefold().split()
        length = len(typed.split())
        runs = [" ".join(words[start : start + length]) for start in range(len(words))]
        parts = [name.casefold(), *runs]
        return max(difflib.SequenceMatcher(None, typed, part).ratio() for part in parts)

    scores = {name: likeness(name) for name in known}
    best = max(scores.values(), default=0.0)
    if best >= 0.7:
        close = [name for name in known if scores[name] == best]
        return f"Did you mean {' or '.join(map(repr, close[:3]))}?"
    return f"The choices are {listing(known)}."


def listing(names: Sequence[str], most: int = 8) -> str:
    """Quoted names for a message, cut short if there are many."""
    shown = ", ".join(map(repr, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def index_of(name: str, indices: Mapping[str, int]) -> int:
    """The index of an item, or an error that suggests the name that was meant."""
    if name not in indices:
        raise ValueError(f"unknown item {name!r}. {suggestion(str(name), indices)}")
    return indices[name]


def check_same_items(one: Sequence[str], other: Sequence[str], owner: str, user: str) -> None:
    """Refuse two lists of names that differ in more than their order."""
    extra, missing = (
        [name for name in names if name not in known]
        for names, known in ((other, set(one)), (one, set(other)))
    )
    if extra:
        hint = f" {suggestion(extra[0], missing)}" if missing else ""
        raise ValueError(f"{user} has items that {owner} lacks: {listing(extra)}.{hint}")
    if missing:
        raise ValueError(f"{owner} has items that {user} lacks: {listing(missing)}.")
