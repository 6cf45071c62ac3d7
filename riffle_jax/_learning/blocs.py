"""Finding the components of one mixture, each with a hierarchy of its own."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from riffle_jax._base.hierarchy import hierarchy_of
from riffle_jax._base.rankings import Rankings
from riffle_jax._learning import em
from riffle_jax._learning.ballots import FEW, Picks, deal, is_top_k, share_of, with_few_picks
from riffle_jax._learning.completion import completed
from riffle_jax._learning.expectation import InMemory
from riffle_jax._learning.problem import Counts
from riffle_jax._learning.scores import joint_scores
from riffle_jax._learning.search import trees
from riffle_jax._learning.search.choices import ChoiceIndex
from riffle_jax._learning.search.exact import exact_search
from riffle_jax._learning.search.local import refine
from riffle_jax._learning.search.methods import searchable
from riffle_jax._learning.settings import Settings
from riffle_jax._learning.smoothing import Strengths
from riffle_jax._learning.steps import padded_length, steps_of, walk
from riffle_jax._learning.structure import Structure
from riffle_jax._models.layout import Layout

_MOST_ITEMS_FOR_RANDOM_STARTS = 32
_MOST_PICKS_IN_ALL = 2e6


class Care(NamedTuple):
    """How many rounds a mixture gets, and how much EM within each."""

    rounds: int
    limits: em.Limits


class Blocs(NamedTuple):
    layout: Layout
    run: em.Run


def smoothing_of_blocs(settings: Settings) -> Strengths | float:
    return Strengths() if settings.smoothing is None else settings.smoothing


def find_blocs(
    rng: np.random.Generator,
    data: Rankings,
    pooled: Structure,
    count: int,
    care: Care,
    settings: Settings,
) -> Blocs:
    """Alternate between EM and a search for each component, on top-k completions of the data."""
    n_items = len(data.items)
    # Components see few ballots each, too few for tables.
    interleaving = "lattice" if settings.interleaving == "auto" else settings.interleaving
    smoothing = smoothing_of_blocs(settings) or 1e-3  # Ballots not seen here must stay possible.
    hierarchies = [pooled.hierarchies[-1]] * count
    found: Blocs | None = None
    for number in range(care.rounds):
        if found is None or share_of(data, ~is_top_k(data.tiers)) > FEW:
            ballots = pooled.completions
            if found:
                ballots = completed(rng, data, (found.layout, found.run.parameters))
            ballots = with_few_picks(rng, searchable(rng, ballots), _MOST_PICKS_IN_ALL / count)
            picks, index = Picks.of(ballots.tiers), ChoiceIndex(ballots.tiers)
        if found:
            joint = joint_scores(found.layout, found.run.parameters, picks, len(ballots))
            membership = softmax(joint, axis=0).T
        else:
            membership = rng.dirichlet(np.full(count, 0.3), len(ballots))
        if settings.hierarchy is None and n_items > 2:
            for bloc, weights in enumerate(deal(rng, ballots.weights, membership)):
                choices, start = index.count(weights), trees.opened(hierarchies[bloc]._nodes)
                if number == 0 and n_items <= _MOST_ITEMS_FOR_RANDOM_STARTS:
                    start = trees.random(rng, n_items)
                exactly = settings.search == "exact" and number == care.rounds - 1
                nodes = exact_search(choices) if exactly else refine(choices, start)
                hierarchies[bloc] = hierarchy_of(data.items, nodes)
        layout = Layout.of(hierarchies, interleaving)
        counts = _count(layout, picks, membership.T * ballots.weights)
        run = em.Run(em.uniform_parameters(layout), counts)
        expectation = InMemory(layout, ballots, seed=0)
        run = em.iterate(expectation, steps_of(layout), run, smoothing, care.limits)
        found = Blocs(layout, run)
    assert found
    return found


def _count(layout: Layout, picks: Picks, weights: Float[np.ndarray, "trees rows"]) -> Counts:
    counts = np.zeros(padded_length(layout))
    for tree, rows, steps in walk(layout, picks):
        np.add.at(counts, steps, weights[tree, rows])
    return Counts(counts, weights.sum(1))
