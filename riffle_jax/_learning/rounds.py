"""Structural EM (Friedman, 1998): impute the ballots, search them for trees, refit, and repeat.

One tree and a batch of mixtures go through the same rounds. They differ in what they propose, and
in when they stop.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from riffle_jax._base.ballots import is_sparse, joined, reweighted, select, share_of_pairs
from riffle_jax._base.hierarchy import Hierarchy, nodes_of
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import is_inexact
from riffle_jax._core.fitted import Fitted
from riffle_jax._learning.em import Budget
from riffle_jax._learning.problem import Problem
from riffle_jax._learning.runs import Run, optimise
from riffle_jax._learning.settings import Settings
from riffle_jax._search.impute import DRAWS, impute
from riffle_jax._search.methods import find_hierarchy

# From a round's number and the runs of the round before it, to the problems and starts of new ones.
Proposer: TypeAlias = Callable[[int, tuple[Run, ...]], tuple[Sequence[Problem], Sequence[Run]]]

_EFFORT_OF_A_ROUND = 1 / 4  # It is one of several, and need not do it all.


def rounds_of(propose: Proposer, budget: Budget, settings: Settings) -> Iterator[tuple[Run, ...]]:
    """The runs of each round in turn, for as long as the caller asks for more."""
    runs: tuple[Run, ...] = ()
    for number in itertools.count():
        runs = optimise(*propose(number, runs), settings.within(budget), settings.mesh)
        yield runs


def search_under(
    rng: np.random.Generator, data: Rankings, tree: Fitted | None, search: str, draws: int = 0
) -> tuple[Hierarchy, Rankings]:
    """A new hierarchy, and the ballots that it was searched for, as imputed under the last tree."""
    start = nodes_of(tree.layout.hierarchies[0]) if tree else ()
    if is_sparse(data) and search != "anchors":
        more, less, imputed = _contrasted(rng, data, tree)
        return find_hierarchy(rng, more, search, start, _EFFORT_OF_A_ROUND, less=less), imputed
    imputed = impute(rng, data, tree, draws)
    full = impute(rng, data, tree, draws, fully=True) if search == "anchors" else None
    return find_hierarchy(rng, imputed, search, start, _EFFORT_OF_A_ROUND, full), imputed


def _contrasted(
    rng: np.random.Generator, data: Rankings, tree: Fitted | None
) -> tuple[Rankings, Rankings, Rankings]:
    """Ballots for a search to count, ballots for it to subtract, and plain posterior draws.

    Draws for a few compared items mostly repeat the model, and would only vouch for its tree. So
    the search reads `posterior + excess * (posterior - prior)`, which stresses what the ballots
    add. The fewer pairs they compare, the larger the excess.
    """
    inexact = is_inexact(data.tiers)
    subsets = select(data, inexact)
    seen = share_of_pairs(subsets)
    excess = min(9, 1.5 * (1 - seen) / max(seen, 1e-3))
    blank = Rankings(data.items, np.zeros_like(subsets.tiers), subsets.weights)
    drawn, prior = (impute(rng, part, tree, DRAWS, fully=True) for part in (subsets, blank))
    others = impute(rng, select(data, ~inexact), tree, DRAWS)
    more = joined([reweighted(drawn, (1 + excess) * drawn.weights), others])
    return more, reweighted(prior, excess * prior.weights), joined([drawn, others])
