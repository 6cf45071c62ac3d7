"""From lists of names, in any format, to ballots."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import combinations
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from riffle_jax._files.ballots import Ballots, RankedChoicesBuilder
from riffle_jax._files.errors import ReadError
from riffle_jax._files.limits import check_shape
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.vocabulary import Vocabulary

Ranking = Sequence[Sequence[str]]  # The names at each place, best first.
Entry = TypeVar("Entry", bound=Hashable)


def ballots_from_names(
    entries: Iterable[tuple[int, Entry]],
    ranking_in: Callable[[Entry], Ranking],
    weights: Float[np.ndarray, " rows"],
    options: ReadOptions,
    report: Report,
    declared: Iterable[str] = (),
) -> Ballots:
    """A ballot for each entry, such as a line's text or a row's cells, given with its line number.

    `ranking_in` parses an entry, and is called once for each distinct one. The items are the
    declared names, and then the others in order of first use.
    """
    vocabulary, builder = Vocabulary(options.markers, declared), RankedChoicesBuilder()
    index_of: dict[Entry, int] = {}
    rows = []
    for line, entry in entries:
        if entry not in index_of:
            index_of[entry] = len(index_of)
            try:
                builder.add_ballot([*map(vocabulary.choice, group)] for group in ranking_in(entry))
            except ReadError as error:
                raise error.reworded(str(error), line) from None
        rows.append(index_of[entry])
    vocabulary.report_markers(report)
    check_shape(len(rows), len(vocabulary.items))
    distinct = builder.build().ballots(vocabulary.items, np.ones(len(index_of)), options.stop_at)
    index = np.array(rows, np.intp)
    faults = {fault: faulty[index] for fault, faulty in distinct.faults.items()}
    return Ballots(distinct.items, distinct.places[index], weights, faults)


def ranking_by_score(scored: Iterable[tuple[str, float]]) -> Ranking:
    """The names from the highest score down, with equal scores tied."""
    groups = defaultdict(list)
    for name, score in scored:
        groups[score].append(name)
    return [groups[score] for score in sorted(groups, reverse=True)]


def names_in(ranking: Ranking) -> list[str]:
    return [name for group in ranking for name in group if name]


def recurring_share(lists: Iterable[Iterable[str]]) -> float:
    """The share of mentions whose name is in several lists: high for rankings, low for prose."""
    uses = Counter(name for names in lists for name in set(names))
    return sum(count for count in uses.values() if count > 1) / max(1, uses.total())


def reordered_share(lists: Sequence[Sequence[str]]) -> float:
    """The share of lists with some a before b, where another list has b before a.

    It is high for rankings, and 0 for ticked boxes. Lists of one name are not counted.
    """
    pairs = [
        {pair for pair in combinations(names[:30], 2) if pair[0] != pair[1]} for names in lists
    ]
    swapped = {(second, first) for listed in pairs for first, second in listed}
    return sum(not swapped.isdisjoint(listed) for listed in pairs) / max(1, sum(map(bool, pairs)))
