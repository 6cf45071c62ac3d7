"""Choosing one hierarchy and its prior.

Top-k ballots are searched as they are. Others take structural EM (Friedman, 1998): impute them,
search, refit, and repeat.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from riffle_jax._base.hierarchy import Hierarchy, nodes_of
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED, compared_counts, is_inexact, is_top_k
from riffle_jax._factors.layout import Layout
from riffle_jax._learning.ballots import (
    FEW,
    is_sparse,
    joined,
    reweighted,
    select,
    share_of,
    share_of_pairs,
    subset_cells,
    thinned,
)
from riffle_jax._learning.em import Budget
from riffle_jax._learning.impute import DRAWS, impute
from riffle_jax._learning.m_step import Smoothing, Variances
from riffle_jax._learning.plackett_luce import fit_utilities
from riffle_jax._learning.problem import pose
from riffle_jax._learning.quasi_newton import evident_variances
from riffle_jax._learning.search.linkage import hierarchy_by_strength, linked_hierarchies
from riffle_jax._learning.search.methods import find_hierarchy, most_picks
from riffle_jax._learning.settings import Settings
from riffle_jax._learning.solve import Run, solve
from riffle_jax._learning.trees import Fitted
from riffle_jax._learning.validation import NEARLY_UNIFORM, choose_variances, luck

_MOST_ROUNDS = 12  # A safeguard: most fits settle within four.
_WITHIN_A_ROUND = Budget(iterations=10, tolerance=3e-4)  # Finer than `_LEAST_GAIN`.
_LEAST_GAIN = 1e-3  # In nats per ballot; less is the noise of imputing.
# The variances that validation scales together, in order.
_LATTICE_MOVES = [("cell", "block", "begun"), ("cell",), ("bias",), ("block", "begun")]
_EFFORT_OF_A_ROUND = 1 / 16  # It is one of several, and need not do it all.
_MOST_SUBSET_CELLS = 2e8  # Some seconds for each gradient.
# How often an average pair must be compared. With less, no search beat Plackett-Luce's tree.
_LEAST_MEETINGS = 8


class Structure(NamedTuple):
    """What the rounds found. The last hierarchy is the result."""

    hierarchies: tuple[Hierarchy, ...]
    log_likelihoods: tuple[float, ...]  # Of each round but the last, which is yet to be fitted.
    converged: bool
    imputed: Rankings  # Top-k ballots, from the posteriors of the last round.
    run: Run | None = None  # For subsets, whose fits are too costly to repeat: that of the result.


def learn_structure(rng: np.random.Generator, data: Rankings, settings: Settings) -> Structure:
    """Choose a hierarchy, unless one is given."""
    if _is_tied(data) or (settings.search == "anchors" and not settings.hierarchy):
        return _structural_em(rng, _affordable(rng, data), settings)
    settings.progress("searching for a hierarchy")
    found = settings.hierarchy or find_hierarchy(
        rng, impute(rng, data, None, DRAWS), settings.search
    )
    return Structure((found,), (), True, impute(rng, data, None))


def _is_tied(data: Rankings) -> bool:
    return share_of(data, ~is_top_k(data.tiers)) > FEW


def _affordable(rng: np.random.Generator, data: Rankings) -> Rankings:
    """As many of the ballots as can be fitted many times over."""
    while (cells := subset_cells(data)) > 1.1 * _MOST_SUBSET_CELLS:
        data = thinned(rng, data, _MOST_SUBSET_CELLS / cells)
    return data


def _structural_em(rng: np.random.Generator, data: Rankings, settings: Settings) -> Structure:
    rounds: list[tuple[Layout, Run]] = []
    merits: list[float] = []
    tree, converged, idle = None, False, 0
    # The paper's search depends much on the draws, so it gets more rounds to gain in.
    patience = 2 if settings.search == "anchors" else 1
    is_open = not settings.hierarchy and (settings.search != "auto" or can_show_structure(data))
    while not converged and len(rounds) < min(_MOST_ROUNDS, settings.budget.iterations):
        settings.progress(f"structural EM, round {len(rounds) + 1}")
        found, imputed = _propose(rng, data, tree, settings)
        layout = Layout.of([found], "lattice")
        problem = pose(layout, data.tiers, data.weights)
        (run,) = solve([problem], [Run.start(problem, Variances(), like=imputed)], _WITHIN_A_ROUND)
        repeats = any(layout == earlier for earlier, _ in rounds)
        rounds.append((layout, run))
        tree = Fitted(layout, run.state.parameters)
        # A tree that was searched for must beat Plackett-Luce's by more than luck.
        merits.append(run.log_likelihoods[-1] + (imputed is None) * luck(data) / data.weights.sum())
        gain = merits[-1] - max(merits[:-1], default=-np.inf)
        idle = idle + 1 if repeats or gain < _LEAST_GAIN else 0
        converged = not is_open or idle == patience
    best, run = rounds[int(np.argmax(merits))]
    if best != layout:
        rounds.append((best, run))
    hierarchies = tuple(own.hierarchies[0] for own, _ in rounds)
    scores = tuple(own.log_likelihoods[-1] for _, own in rounds[:-1])
    if is_sparse(data):
        return Structure(hierarchies, scores, converged, imputed or impute(rng, data, None), run)
    imputed = impute(rng, data, Fitted(best, run.state.parameters))
    return Structure(hierarchies, scores, converged, imputed)


def can_show_structure(data: Rankings) -> bool:
    """Pairs show only who beats whom, and a few small subsets of many items little more."""
    if not is_sparse(data):
        return True
    ballots = min(data.weights.sum(), most_picks(len(data.items)) / len(data.items))
    meetings = ballots * share_of_pairs(data)
    return bool((compared_counts(data.tiers) > 2).any() and meetings >= _LEAST_MEETINGS)


def _propose(
    rng: np.random.Generator, data: Rankings, tree: Fitted | None, settings: Settings
) -> tuple[Hierarchy, Rankings | None]:
    """A hierarchy, and the ballots that it was found for, imputed under the last round's tree."""
    if is_sparse(data) and not tree:
        return settings.hierarchy or hierarchy_by_strength(data.items, fit_utilities(data)), None
    start = nodes_of(tree.layout.hierarchies[0]) if tree else ()
    if is_sparse(data) and settings.search != "anchors":
        more, less, imputed = _magnified(rng, data, tree)
        search = settings.quick_search
        return find_hierarchy(rng, more, search, start, _EFFORT_OF_A_ROUND, less=less), imputed
    imputed = impute(rng, data, tree, DRAWS)
    if settings.hierarchy:
        return settings.hierarchy, imputed
    if settings.search == "anchors":
        full = impute(rng, data, tree, DRAWS, fully=True)
        return find_hierarchy(rng, imputed, "anchors", full=full), imputed
    search = ("refine" if tree else "local") if settings.search == "auto" else settings.search
    return find_hierarchy(rng, imputed, search, start, _EFFORT_OF_A_ROUND), imputed


def _magnified(
    rng: np.random.Generator, data: Rankings, tree: Fitted | None
) -> tuple[Rankings, Rankings, Rankings]:
    """Up to ten times the posteriors, the nine times the prior to take off, and plain posteriors.

    Draws for a few compared items mostly repeat the model, and would only vouch for its tree.
    """
    inexact = is_inexact(data.tiers)
    subsets = select(data, inexact)
    seen = share_of_pairs(subsets)
    excess = min(9, 1.5 * (1 - seen) / max(seen, 1e-3))
    blank = Rankings(data.items, np.full_like(subsets.tiers, NOT_COMPARED), subsets.weights)
    drawn, prior = (impute(rng, part, tree, DRAWS, fully=True) for part in (subsets, blank))
    others = impute(rng, select(data, ~inexact), tree, DRAWS)
    more = joined([reweighted(drawn, (1 + excess) * drawn.weights), others])
    return more, reweighted(prior, excess * prior.weights), joined([drawn, others])


def choose_smoothing(
    rng: np.random.Generator, data: Rankings, found: Structure, settings: Settings
) -> Smoothing:
    """Imputed ballots echo the model, so ties are validated as they are, though on lattices."""
    if settings.smoothing is not None:
        return settings.smoothing
    settings.progress("choosing the smoothing")
    hierarchy, imputed = found.hierarchies[-1], found.imputed
    if found.run:
        data = _affordable(rng, data)
        problem = pose(Layout.of([hierarchy], "lattice"), data.tiers, data.weights)
        return evident_variances(problem, found.run.prior, found.run.state)
    data, interleaving = (data, "lattice") if _is_tied(data) else (imputed, settings.interleaving)

    def search_again(weights: Float[np.ndarray, " rows"]) -> Layout:
        ballots = impute(rng, reweighted(data, weights), None)
        (start,) = linked_hierarchies(rng, ballots, np.ones((1, len(ballots))))
        return Layout.of([find_hierarchy(rng, ballots, "refine", nodes_of(start))], interleaving)

    layout, with_tables = Layout.of([hierarchy], interleaving), interleaving != "lattice"
    moves = [("copy",), *_LATTICE_MOVES, ("copy",)] if with_tables else _LATTICE_MOVES
    again = None if settings.hierarchy else search_again
    chosen = choose_variances(rng, data, layout, with_tables, moves, Variances(), again)
    if interleaving == settings.interleaving or chosen == NEARLY_UNIFORM:
        return chosen
    if data.tiers.max() < 2:  # Approvals show only which cell is reached, and not by what way.
        return chosen._replace(copy=0.0)
    layout = Layout.of([hierarchy], settings.interleaving)
    return choose_variances(rng, imputed, layout, True, [("copy",)], chosen)
