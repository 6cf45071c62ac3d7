"""Drawing what ballots leave open. It is cheaper in NumPy than its compile."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp, softmax

from riffle_jax._base.ballots import joined, one_row_each, select, until_implied
from riffle_jax._base.hierarchy import Side
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED, ballot_lengths, is_inexact, is_top_k
from riffle_jax._core.decisions import END, decisions_of, log_options_of
from riffle_jax._core.fitted import Fitted
from riffle_jax._models.one_ballot import forced_ranks, sweep_back

_MOST_BALLOTS_APART = 2**15  # The searches read no more than some millions of picks.
DRAWS = 4096  # Imputed rows for a search: a dozen for each of a few hundred ballots.
_PARTICLES = 16  # For a row that holds -1.
_CELLS_AT_ONCE = 2**22  # 16 MB for each array.


def impute(
    rng: np.random.Generator,
    data: Rankings,
    tree: Fitted | None,
    draws: int = 0,
    fully: bool = False,
) -> Rankings:
    """Top-k ballots (or full ones) from each ballot's posterior under a tree, or else the uniform.

    Ballots are shared among about `draws` rows in all. That is less noisy than one draw each, but
    a row is then no longer an observation.
    """
    is_full = ballot_lengths(data.tiers) == len(data.items) - 1
    known = is_top_k(data.tiers) & (is_full | (not fully))
    if known.all():
        return data
    rest = one_row_each(select(data, ~known), _MOST_BALLOTS_APART)
    least = _PARTICLES if draws and tree and is_inexact(rest.tiers).any() else 1
    copies = max(least, min(64, draws // len(rest)))
    tiers, weights = np.tile(rest.tiers, (copies, 1)), np.tile(rest.weights / copies, copies)
    if tree:
        ranks = draw(rng, tree, rest.tiers, copies)[0][0, -copies:].reshape(tiers.shape)
    else:
        ranks = uniform_draws(rng, tiers)
    drawn = Rankings(data.items, ranks if fully else until_implied(tiers, ranks), weights)
    return joined([select(data, known), drawn]).merged()


def completed(rng: np.random.Generator, data: Rankings, fitted: Fitted | None) -> Rankings:
    """A full ranking in place of each ballot that holds -1: from a posterior, or else uniform."""
    if not (inexact := is_inexact(data.tiers) & (data.weights > 0)).any():
        return data
    subsets = one_row_each(select(data, inexact), _MOST_BALLOTS_APART)
    if fitted:
        ranks, joint = draw(rng, fitted, subsets.tiers, 1)
        component = (joint + rng.gumbel(size=joint.shape)).argmax(0)
        full = ranks[component, rng.integers(ranks.shape[1]), np.arange(len(subsets))]
    else:
        full = uniform_draws(rng, subsets.tiers)
    return joined([select(data, ~inexact), Rankings(data.items, full, subsets.weights)])


def draw(
    rng: np.random.Generator, fitted: Fitted, tiers: Int[np.ndarray, "rows items"], copies: int
) -> tuple[Int[np.ndarray, "components copies rows items"], Float[np.ndarray, "components rows"]]:
    """At least so many rankings from each posterior, and the joint log-probability of each row.

    Both are exact for partial rankings. With -1, a row's draws are the particles of a filter that
    resamples at every node, so that errors add up and do not multiply.
    """
    layout, log_weights = fitted.layout, fitted.log_weights
    copies = max(copies, _PARTICLES if is_inexact(tiers).any() else 1)
    parts = 1 + len(tiers) * copies * int(layout.trees[0].first_decisions[-1]) // _CELLS_AT_ONCE
    chunks = np.array_split(tiers, min(parts, len(tiers)))
    ranks, scores = [], []
    for index in range(len(layout.trees)):
        by_chunk = [_draw_tree(rng, fitted.component(index), chunk, copies) for chunk in chunks]
        ranks.append(np.concatenate([drawn for drawn, _ in by_chunk], axis=1))
        scores.append(np.concatenate([score for _, score in by_chunk]))
    return np.stack(ranks), np.stack(scores) + np.asarray(log_weights)[:, None]


def uniform_draws(
    rng: np.random.Generator, tiers: Int[np.ndarray, "rows items"]
) -> Int[np.ndarray, "rows items"]:
    """Shuffle all items, and then sort the compared ones among the places that they hold."""
    ranks = rng.random(tiers.shape).argsort(1)
    is_free, n_items = tiers == NOT_COMPARED, tiers.shape[1]
    by_place = np.argsort(is_free * n_items + ranks, axis=1)
    by_tier = np.argsort(np.where(is_free, n_items, tiers) * n_items + ranks, axis=1)
    np.put_along_axis(ranks, by_tier, np.take_along_axis(ranks, by_place, axis=1), axis=1)
    return ranks


def _draw_tree(
    rng: np.random.Generator, tree: Fitted, tiers: Int[np.ndarray, "rows items"], copies: int
) -> tuple[Int[np.ndarray, "copies rows items"], Float[np.ndarray, " rows"]]:
    """Order the items of each node in turn, from the leaves up."""
    (n_rows, n_items), resamples = tiers.shape, is_inexact(tiers).any()
    log_options = log_options_of(np.asarray(tree.log_odds[0], np.float32))
    draws, scores = np.arange(copies * n_rows), np.zeros(n_rows)
    orders: dict[Side, np.ndarray] = {(i,): np.full((1, len(draws)), i) for i in range(n_items)}
    for factor, start in zip(tree.layout.factors, tree.layout.first_decisions, strict=False):
        node, decisions = factor.node, decisions_of(factor.kind, factor.shape)
        items = np.vstack([orders.pop(side) for side in (node if node.b else zip(node.a))])
        options = log_options[start : start + len(decisions.stage)]
        _, values, chances = sweep_back(decisions, options, tiers[draws % n_rows, items])
        log_mass = values[0].reshape(copies, n_rows)
        scores += logsumexp(log_mass, axis=0) - np.log(copies) if resamples else log_mass[0]
        source = _ancestors(rng, log_mass) if resamples else draws
        places = np.tile(forced_ranks(factor)[:, None], len(draws))
        walking, at = draws, np.zeros_like(draws)
        while len(walking):
            taken = 2 * at + (rng.random(len(at)) >= chances[at, source[walking]])
            places[decisions.winner.take(taken), walking] = decisions.placed[at]
            at = decisions.child.take(taken)
            walking, at = walking[at != END], at[at != END]
        orders[node.members] = np.empty_like(items)
        orders[node.members][places[:-1], draws] = items[:, source]
    return orders.popitem()[1].T.argsort(1).reshape(copies, n_rows, n_items), scores


def _ancestors(
    rng: np.random.Generator, log_mass: Float[np.ndarray, "copies rows"]
) -> Int[np.ndarray, " draws"]:
    """Systematic resampling among each row's draws."""
    copies, n_rows = log_mass.shape
    points = (np.arange(copies)[:, None] + rng.random(n_rows)) / copies
    chosen = (softmax(log_mass, axis=0).cumsum(0)[None, :-1] <= points[:, None]).sum(1)
    return (chosen * n_rows + np.arange(n_rows)).ravel()
