"""The one path from entries that name items, in any format, to ballots."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import combinations
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from riffle_jax._files.ballots import Ballots, MarkList
from riffle_jax._files.errors import ReadError
from riffle_jax._files.labels import Labels
from riffle_jax._files.limits import check_shape
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report

Ranking = Sequence[Sequence[str]]  # The names at each place, best first.
Entry = TypeVar("Entry", bound=Hashable)


def ballots_of(
    entries: Iterable[tuple[int, Entry]],
    ranking_in: Callable[[Entry], Ranking],
    weights: Float[np.ndarray, " rows"],
    options: Options,
    report: Report,
    declared: Iterable[str] = (),
) -> Ballots:
    """A ballot for each entry, given with its line. Each distinct entry is parsed once.

    The items are the declared names, and then the others in order of first use.
    """
    labels, marks = Labels(options.markers, declared), MarkList()
    known: dict[Entry, int] = {}
    rows = []
    for line, entry in entries:
        if entry not in known:
            known[entry] = len(known)
            try:
                marks.add_groups([*map(labels.choice, group)] for group in ranking_in(entry))
            except ReadError as error:
                raise error.reworded(str(error), line) from None
        rows.append(known[entry])
    labels.describe(report)
    check_shape(len(rows), len(labels.items))
    distinct = marks.marks().ballots(labels.items, np.ones(len(known)), options.stop_at)
    index = np.array(rows, np.intp)
    faults = {fault: faulty[index] for fault, faulty in distinct.faults.items()}
    return Ballots(distinct.items, distinct.places[index], weights, faults)


def by_score(scored: Iterable[tuple[str, float]]) -> Ranking:
    """The names from the highest score down, with equal scores tied."""
    groups = defaultdict(list)
    for name, score in scored:
        groups[score].append(name)
    return [groups[score] for score in sorted(groups, reverse=True)]


def names_in(ranking: Ranking) -> list[str]:
    return [name for group in ranking for name in group if name]


def recurring_share(lists: Iterable[Iterable[str]]) -> float:
    """The share of mentions whose name is in several lists. Rankings draw on few names."""
    uses = Counter(name for names in lists for name in set(names))
    return sum(count for count in uses.values() if count > 1) / max(1, uses.total())


def reordered_share(lists: Sequence[Sequence[str]]) -> float:
    """Of the lists of several names, the share with two that another list has the other way."""
    pairs = [
        {pair for pair in combinations(names[:30], 2) if pair[0] != pair[1]} for names in lists
    ]
    turned = {(second, first) for listed in pairs for first, second in listed}
    return sum(not turned.isdisjoint(each) for each in pairs) / max(1, sum(map(bool, pairs)))
