"""Shortening the items' names, for labels and narrow columns."""

import re
import unicodedata
from collections.abc import Sequence

_LONG = 28  # Shorter names are left whole.
_LEAST_SHARED = 8  # A shared start of fewer characters is not worth dropping.
# So many shared characters after a punctuation mark are kept, as "Episode" is after "Star Wars:".
_MOST_KEPT_FOR_SENSE = 12
_MARKS = ':;?!.-–—[](){}"“”«»：；？！。、「」（）【】'  # noqa: RUF001
# Scripts that have no spaces can be cut anywhere.
_WORDS = re.compile(r"[\u2e80-\u9fff]|\w+|\W")


def on_one_line(text: str) -> str:
    return " ".join("".join(" " if unicodedata.category(c) == "Cc" else c for c in text).split())


def short_names(names: Sequence[str], longest: int = _LONG) -> list[str]:
    """The part of each name that differs from most others. Distinct names stay distinct."""
    whole = [*map(on_one_line, names)]
    parts = whole
    if max(map(len, whole), default=0) > _LONG:
        words = _without_shared_start([_WORDS.findall(name) for name in whole])
        # A shared end is a shared start of the reversed words.
        words = _without_shared_start([name[::-1] for name in words])
        parts = _where_distinct([_trimmed("".join(name[::-1])) for name in words], whole)
    cut = _where_distinct([_cut(part, longest, 0) for part in parts], [""] * len(parts))
    cut = [
        short or _cut(part, longest, longest // 2) for short, part in zip(cut, parts, strict=True)
    ]
    numbered = [f"{short} #{number}" for number, short in enumerate(cut, 1)]
    return _where_distinct(cut, numbered)


def _without_shared_start(names: list[list[str]]) -> list[list[str]]:
    """Drop the longest start that over half of the names have, from those that have it."""
    start, sharers = list[str](), names
    while True:
        following = [words[len(start)] for words in sharers if len(words) > len(start) + 1]
        word = max(following, key=following.count, default="")
        if following.count(word) <= max(1, len(names) / 2):
            break
        sharers = [words for words in sharers if words[len(start) :][:1] == [word]]
        start.append(word)
    marks = [place + 1 for place, word in enumerate(start) if word in _MARKS]
    if marks and len("".join(start[marks[-1] :])) <= _MOST_KEPT_FOR_SENSE:
        start = start[: marks[-1]]
    if len("".join(start)) < _LEAST_SHARED:
        return names
    return [words[len(start) :] if words[: len(start)] == start else words for words in names]


def _trimmed(part: str) -> str:
    """The part without a leading separator, or a closing bracket whose partner was dropped."""
    part = part.lstrip(" :-–—").strip()  # noqa: RUF001
    for opening, closing in ("[]", "()", "「」", "【】"):
        if part.count(closing) > part.count(opening):
            part = part.removesuffix(closing)
    return part.strip()


def _cut(name: str, longest: int, end: int) -> str:
    """The name with an ellipsis, if it is too long. Its last `end` characters are kept."""
    if len(name) <= longest:
        return name
    return f"{name[: longest - end - 1].rstrip()}…{name[len(name) - end :]}"


def _where_distinct(names: list[str], fallbacks: list[str]) -> list[str]:
    """Each name, or its fallback if the name is empty or is not the only one of its kind."""
    pairs = zip(names, fallbacks, strict=True)
    return [name if name and names.count(name) == 1 else fallback for name, fallback in pairs]
