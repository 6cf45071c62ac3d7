"""Bar notation: `c|a|b,d` ranks c, then a, then b and d in a tie."""

import re
from collections.abc import Mapping

import numpy as np
from jaxtyping import Int

from riffle_jax._base.arguments import check_choice
from riffle_jax._base.names import index_of
from riffle_jax._base.omissions import UNRANKED_CHOICES
from riffle_jax._base.tiers import NOT_COMPARED

_SEPARATOR = re.compile(r"([|,])")


def parse_bars(
    text: str, indices: Mapping[str, int], unranked: str = "last"
) -> Int[np.ndarray, " items"]:
    """The tiers of one observation. Items that it does not name tie for last, or are "unknown"."""
    check_choice("unranked", unranked, UNRANKED_CHOICES)
    if not isinstance(text, str):
        raise ValueError(f"expected a ranking in bar notation, such as 'a|b,c', not {text!r}")
    tier_of: dict[int, int] = {}
    tier = 0
    for name, separator in _names(text, indices) if text.strip() else ():
        if not name:
            raise ValueError(f"{text!r} has a '|' or ',' with no name beside it")
        item = index_of(name, indices)
        if item in tier_of:
            raise ValueError(f"{text!r} names {name!r} twice")
        tier_of[item] = tier
        tier += separator != ","
    tiers = np.full(len(indices), tier if unranked == "last" else NOT_COMPARED, np.int32)
    tiers[list(tier_of)] = list(tier_of.values())
    return tiers


def _names(text: str, indices: Mapping[str, int]) -> list[tuple[str, str]]:
    """Each name with the separator after it. The longest known name wins, as in 'Smith, Jo'."""
    pieces = [*_SEPARATOR.split(text), ""]
    names = []
    start = 0
    while start < len(pieces):
        match = pieces[start].strip(), start + 1
        longest = max(map(len, indices))
        for stop in range(start + 1, len(pieces), 2):
            joined = "".join(pieces[start:stop])
            if len(joined.strip()) > longest:
                break
            for name in (joined.strip(), joined):
                if name in indices:
                    match = name, stop
        name, stop = match
        names.append((name, pieces[stop]))
        start = stop + 1
    return names
