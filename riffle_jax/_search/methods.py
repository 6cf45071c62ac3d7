"""The searches by name, and what each can take on."""

from collections.abc import Sequence

import numpy as np

from riffle_jax._base.arguments import check_choice
from riffle_jax._base.ballots import bounded, with_few_picks
from riffle_jax._base.hierarchy import Hierarchy, Node, hierarchy_of
from riffle_jax._base.rankings import Rankings
from riffle_jax._search import anchors, exact
from riffle_jax._search.local import local_search, refine
from riffle_jax._search.score import LARGEST_LEAF, ChoiceCounts
from riffle_jax._search.tree_score import TreeScore

SEARCHES = ("auto", "exact", "local", "anchors")
_MOST_ITEMS = {"exact": exact.MOST_ITEMS, "anchors": anchors.MOST_ITEMS}
_MOST_ITEMS_FOR_AUTO_EXACT = 11  # Under a second.
_TIERS_IMPUTED = 2**16, 2**18  # The search of a round then takes a second or two.
# The difference of two samples is noisy, so a search reads so many times the picks of each. It then
# tries fewer moves, but its trees scored better on validation folds of ratings.
_FOR_A_DIFFERENCE = 3


def resolve_search(search: str, n_items: int) -> str:
    """The search that a name stands for, once it is known to cope with this many items."""
    check_choice("search", search, SEARCHES)
    if n_items > _MOST_ITEMS.get(search, n_items):
        raise ValueError(
            f"the {search} search takes at most {_MOST_ITEMS[search]} items, and the data has "
            f'{n_items}. Use the search "local" or "auto"'
        )
    if search == "auto":
        return "exact" if n_items <= _MOST_ITEMS_FOR_AUTO_EXACT else "local"
    return search


def find_hierarchy(
    rng: np.random.Generator,
    data: Rankings,
    search: str,
    start: Sequence[Node] = (),
    effort: float = 1.0,
    full: Rankings | None = None,
    less: Rankings | None = None,
) -> Hierarchy:
    """Search top-k ballots, with those in `less` taken off the counts.

    "refine" climbs briefly from `start`. "local" also has other starts, within its `effort`.
    "anchors" needs `full` rankings to propose cuts from.
    """
    if len(data.items) == 1:
        return hierarchy_of(data.items, ())
    search = resolve_search(search, len(data.items)) if search == "auto" else search
    most = np.inf if search == "exact" else most_picks(len(data.items))
    if less is None:
        part = with_few_picks(rng, data, most)
        tiers, weights = part.tiers, part.weights
    else:
        part, taken = (with_few_picks(rng, each, _FOR_A_DIFFERENCE * most) for each in (data, less))
        # Both must stand for the same share of their ballots.
        scale = part.weights.sum() / data.weights.sum() * less.weights.sum() / taken.weights.sum()
        tiers = np.vstack([part.tiers, taken.tiers])
        weights = np.append(part.weights, -scale * taken.weights)
    choices = ChoiceCounts.of(tiers, weights)
    if search == "exact":
        nodes = exact.exact_search(choices)
    elif search == "anchors" and full:
        tree_score = TreeScore(choices, LARGEST_LEAF)
        nodes = tree_score.nodes(
            anchors.anchors_search(with_few_picks(rng, full, most), tree_score)
        )
    elif search == "refine":
        nodes = refine(choices, start)
    else:
        nodes = local_search(rng, choices, start, effort)
    return hierarchy_of(data.items, nodes)


def sample_to_search(rng: np.random.Generator, data: Rankings) -> Rankings:
    """As many of the ballots as are worth imputing."""
    most = np.clip(most_picks(len(data.items)) / 2, *_TIERS_IMPUTED)
    return bounded(rng, data, lambda part: part.tiers.size, most)


def most_picks(n_items: int) -> float:
    """As many as leave a heuristic search the effort to try its moves.

    With few items there are few distinct choices, however many ballots make them.
    """
    return 4e6 if n_items <= 14 else max(2e4, 4e6 / n_items)
