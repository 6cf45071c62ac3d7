"""Exact queries for one ballot, in NumPy float64. They end before JAX could have compiled.

The factors of all trees are joined into one graph of binary decisions. A pass over it takes one
step for each stage, however many factors there are and whatever their kinds. The mathematics is
that of `_core/sweep.py`, `marginals.py` and `likeliest.py`.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import logsumexp

from riffle_jax._base.tiers import NOT_COMPARED
from riffle_jax._core.decisions import END, Decisions, decisions_of, outcome_paths
from riffle_jax._core.entries import option_masses, paths_of, room_of
from riffle_jax._core.joined import joined_decisions
from riffle_jax._core.layout import Factor, Layout
from riffle_jax._core.outcomes import slot_ranks
from riffle_jax._models.distribution import Distribution, layout_of, pack

_PROPOSERS = 32  # The likeliest components of a mixture, among which the search climbs.
_LEAST_CLIMBERS = 8  # With fewer rankings in hand, a climb stops at a poorer one.
_POSITIONS_AT_ONCE = 2**18


class HostModel(NamedTuple):
    """A model, a mixture or a posterior, in NumPy. Decisions are numbered through all trees."""

    layout: Layout
    log_options: Float[np.ndarray, "decisions 2"]
    log_weights: Float[np.ndarray, " trees"]


class BackwardPass(NamedTuple):
    forbidden: Bool[np.ndarray, "2 decisions rows"]
    values: Float[np.ndarray, "decisions+1 rows"]  # The last is that of END.
    chances: Float[np.ndarray, "decisions rows"]  # Of the first option, given the row.


class HostMarginals(NamedTuple):
    rank: Float[np.ndarray, "*trees items items"]
    pairwise: Float[np.ndarray, "*trees items items"]  # The row comes before the column.


class LikeliestRankings(NamedTuple):
    """Likeliest first, and none that is impossible."""

    rankings: Int[np.ndarray, "top items"]
    log_probs: Float[np.ndarray, " top"]


class _JoinedFactors(NamedTuple):
    """The factors of all trees, with their decisions and their positions numbered throughout.

    An option that places no position has a `winner` of -1.
    """

    decisions: Decisions
    tree: Int[np.ndarray, " decisions"]
    start: Int[np.ndarray, " decisions"]  # The first position of its factor.
    roots: Int[np.ndarray, " factors"]
    item: Int[np.ndarray, " positions"]
    factor: Int[np.ndarray, " positions"]
    side: Int[np.ndarray, " positions"]  # Each item of a leaf is a side by itself.


def host_model_of(distribution: Distribution) -> HostModel:
    """The NumPy form of one model or mixture, which must not be traced."""
    distribution, layout = jax.device_get(distribution), layout_of(distribution)
    n_trees, room = len(layout.kinds), room_of(layout)
    _, tables, log_weights, _ = pack(distribution)
    entries = np.asarray(layout.entries(tables) if tables else (), float)
    masses = np.asarray(option_masses(entries, paths_of(layout), (n_trees, room)))
    is_real = np.arange(room) < np.bincount(_graph_of(layout).tree, minlength=n_trees)[:, None]
    return HostModel(layout, _normalised(masses[is_real]), np.asarray(log_weights, float))


def condition(model: HostModel, tiers: Int[np.ndarray, " items"]) -> tuple[HostModel, float]:
    """The posterior, and the ballot's log-probability. If that is -inf, so is every weight."""
    graph, n_items, n_trees = _graph_of(model.layout), len(tiers), len(model.log_weights)
    # The factors below put a side in the ballot's order, so its i-th position has its i-th tier.
    closed_up = np.unique(tiers, return_inverse=True)[1]
    by_position = np.sort(graph.side * n_items + closed_up[graph.item]) % n_items
    forbidden, values, _ = sweep_back(graph.decisions, model.log_options, by_position[:, None])
    terms = model.log_options + values[graph.decisions.child, 0]
    terms[forbidden[..., 0].T] = -np.inf
    log_masses = np.bincount(graph.tree[graph.roots], values[graph.roots, 0], n_trees)
    joint = model.log_weights + log_masses
    return HostModel(model.layout, _normalised(terms), _normalised(joint)), float(logsumexp(joint))


def sweep_back(
    decisions: Decisions,
    log_options: Float[np.ndarray, "decisions 2"],
    tiers: Int[np.ndarray, "positions rows"],
) -> BackwardPass:
    """value[d] = logsumexp over allowed options o of log_option[d, o] + value[child[d, o]].

    An option is forbidden if it places an item before one of a better tier. So a value is the
    log-probability of agreeing with the row from that decision on.
    """
    shape, dtype = (len(decisions.stage), tiers.shape[1]), log_options.dtype
    forbidden, chances = np.empty((2, *shape), bool), np.empty(shape, dtype)
    values = np.zeros((shape[0] + 1, shape[1]), dtype)
    # An item that is not compared must neither forbid an option nor be forbidden. So its -1 is read
    # as unsigned, the worst tier, in `best`, and as signed, the best tier, where it is placed.
    tiers = np.vstack([tiers, np.full(shape[1], NOT_COMPARED)]).astype(np.int16)
    # The best tier among the items that are still to be placed at each decision.
    best = np.full(values.shape, np.iinfo(np.int16).max, np.uint16)
    for here in reversed(_stages(decisions)):
        child, winners = decisions.child[here].T, tiers.take(decisions.winner[here].T, axis=0)
        best[here] = least = np.minimum(*np.minimum(winners.view(np.uint16), best.take(child, 0)))
        terms = values.take(child, axis=0)
        terms += log_options[here].T[..., None]
        forbidden[:, here] = is_early = winners > least.view(np.int16)
        np.putmask(terms, is_early, -np.inf)
        larger = np.maximum(*terms)
        odds = np.exp(terms - np.maximum(larger, np.finfo(dtype).min))
        total = np.maximum(odds[0] + odds[1], 1)
        values[here], chances[here] = larger + np.log(total), odds[0] / total
    return BackwardPass(forbidden, values, chances)


def forced_ranks(factor: Factor) -> Int[np.ndarray, " size+1"]:
    """Each position's rank if no decision places it: after the other side, or last in a leaf."""
    p, q = factor.shape
    return np.r_[q : p + q, p : p + q + 1] if q else np.full(p + 1, p - 1)


def marginals(model: HostModel) -> HostMarginals:
    """The marginals of the whole model: those of its trees, averaged by weight."""
    weights = np.exp(model.log_weights)
    return HostMarginals._make(np.tensordot(weights, array, 1) for array in tree_marginals(model))


def tree_marginals(model: HostModel) -> HostMarginals:
    """P(item has rank r in a node) = sum over i of P(it is its side's i-th) P(the i-th has rank r).

    The order of a pair is settled where the two items first share a node.
    """
    graph, n_items, flows = _graph_of(model.layout), len(model.layout.items), _flows(model)
    rank, pairwise = np.zeros((2, len(model.log_weights), n_items, n_items))
    rank[..., 0] = 1
    batches: dict[tuple[int, str, tuple[int, int]], list[int]] = {}
    for factor, root in zip(model.layout.factors, graph.roots, strict=True):
        batches.setdefault((factor.node.size, factor.kind, factor.shape), []).append(root)
    for (size, kind, (p, q)), roots in sorted(batches.items()):  # Children are smaller.
        decisions, tree = decisions_of(kind, (p, q)), graph.tree[roots, None]
        items = graph.item[graph.start[roots, None] + np.arange(size)]
        batch = flows[np.add.outer(roots, np.arange(len(decisions.stage)))]
        if not q:
            rank[tree, items, :p], before = _leaf_marginals(batch, p)
            pairwise[tree[..., None], items[..., None], items[:, None]] = before
            continue
        a, b = items[:, :p], items[:, p:]
        within = rank[tree, a, :p], rank[tree, b, :q]
        sides = zip((a, b), (b, a), within, within[::-1], _moves(batch, decisions), strict=True)
        for side, other, ranks, other_ranks, moves in sides:
            # A side's i-th comes before the other's j-th if its rank is at most i + j.
            i, j = np.indices((side.shape[1], other.shape[1]), sparse=True)
            precedes = moves.cumsum(2)[:, i, i + j]
            before = ranks @ precedes @ other_ranks.swapaxes(1, 2)
            pairwise[tree[..., None], side[..., None], other[:, None]] = before
            rank[tree, side, :size] = ranks @ moves
    without_mass = graph.tree[graph.roots[~flows[graph.roots].any(1)]]
    rank[without_mass] = pairwise[without_mass] = 0
    return HostMarginals(rank, pairwise)


def next_choice(
    rank: Float[np.ndarray, "items items"], tiers: Int[np.ndarray, " items"]
) -> Float[np.ndarray, " items"]:
    """From the posterior's marginals: the best of the last tier has the first rank left to it."""
    return rank[:, (tiers < tiers.max()).sum()]


def likeliest(model: HostModel, k: int) -> LikeliestRankings:
    """Exact for one tree. For a mixture the list is a search's, and each probability is exact."""
    if len(model.log_weights) == 1:
        return _likeliest_of_each_tree(model, k)[0]
    kept = np.sort(np.argsort(-model.log_weights, kind="stable")[:_PROPOSERS])
    proposers = HostModel(
        Layout.joined([model.layout.trees[tree] for tree in kept]),
        model.log_options[np.isin(_graph_of(model.layout).tree, kept)],
        model.log_weights[kept],
    )
    climbers, n_items = max(k, _LEAST_CLIMBERS), len(model.layout.items)
    best = best_of(
        proposers,
        np.vstack([r.rankings for r in _likeliest_of_each_tree(proposers, climbers)]),
        climbers,
    )
    # Row r of `swaps` exchanges the ranks r - 1 and r, and the first row changes nothing.
    swaps, r = np.tile(np.arange(n_items, dtype=np.int16), (n_items, 1)), np.arange(1, n_items)
    swaps[r, r], swaps[r, r - 1] = r - 1, r
    reached = -np.inf
    while (total := logsumexp(best.log_probs)) > reached:
        reached = total
        best = best_of(proposers, swaps[:, best.rankings].reshape(-1, n_items), climbers)
    return best_of(model, best.rankings, k)


def best_of(model: HostModel, rankings: Int[np.ndarray, "rows items"], k: int) -> LikeliestRankings:
    """The k likeliest distinct rankings among these."""
    # NumPy sorts a row quickest as one string, and big-endian bytes keep the order of numbers.
    strings = np.ascontiguousarray(rankings, ">u2").view(f"V{2 * rankings.shape[1]}")
    rankings = rankings[np.unique(strings, return_index=True)[1]]
    parts = 1 + len(rankings) * len(_graph_of(model.layout).item) // _POSITIONS_AT_ONCE
    chunks = np.array_split(rankings, min(parts, max(1, len(rankings))))
    log_probs = np.concatenate([_log_probs(model, chunk) for chunk in chunks])
    best = _indices_of_least(-log_probs, k)
    return LikeliestRankings(rankings[best], log_probs[best])


def _log_probs(
    model: HostModel, rankings: Int[np.ndarray, "rows items"]
) -> Float[np.ndarray, " rows"]:
    """A full ranking takes one path through each factor, so it is followed and needs no sweep."""
    graph, (n_rows, n_items) = _graph_of(model.layout), rankings.shape
    # Factor by factor, the side that each next item is from.
    sides = graph.side[np.argsort(graph.factor * n_items + rankings[:, graph.item])]
    row, at = np.repeat(np.arange(n_rows), len(graph.roots)), np.tile(graph.roots, n_rows)
    joint = np.tile(model.log_weights, (n_rows, 1))
    while len(at):
        next_side = sides[row, graph.start[at] + graph.decisions.placed[at]]
        taken = 2 * at + (next_side != graph.side[graph.decisions.winner[at, 0]])
        cells = row * joint.shape[1] + graph.tree[at]
        np.add.at(joint.ravel(), cells, model.log_options.take(taken))
        at = graph.decisions.child.take(taken)
        row, at = row[at != END], at[at != END]
    return logsumexp(joint, axis=1)


def _likeliest_of_each_tree(model: HostModel, k: int) -> list[LikeliestRankings]:
    """peak[d] = max over options o of log_option[d, o] + peak[child[d, o]].

    An option's *regret* is how far its term falls short of that. A path can always end with no
    further regret, so a beam that keeps the k paths of least regret loses none of the k best.
    """
    graph, n_items = _graph_of(model.layout), len(model.layout.items)
    child = np.vstack([graph.decisions.child, [END, END]])  # A path that has ended waits at END.
    terms, peaks = np.vstack([model.log_options, [0, -np.inf]]), np.zeros(len(child))
    for here in reversed(_stages(graph.decisions)):
        terms[here] += peaks[child[here]]
        peaks[here] = terms[here].max(1)
    regrets = np.nan_to_num(peaks, neginf=0)[:, None] - terms
    beams = [
        LikeliestRankings(np.zeros((1, n_items), np.int16), weight[None])
        for weight in model.log_weights
    ]
    for factor, root in zip(model.layout.factors, graph.roots, strict=True):
        ranks, log_probs = beams[factor.tree]
        at, costs, steps = np.full(len(ranks), root), -log_probs - peaks[root], []
        while (at != END).any():
            costs = (costs[:, None] + regrets[at]).ravel()
            kept = _indices_of_least(costs, k)
            parent, taken = kept // 2, 2 * at[kept // 2] + kept % 2
            steps.append((parent, taken - 2 * root))
            at, costs = child.take(taken), costs[kept]
        beams[factor.tree] = LikeliestRankings(_traced_back(factor, ranks, steps), -costs)
    return beams


def _traced_back(
    factor: Factor,
    ranks: Int[np.ndarray, "before items"],
    steps: list[tuple[Int[np.ndarray, " _paths"], Int[np.ndarray, " _paths"]]],
) -> Int[np.ndarray, "after items"]:
    """Turn ranks within the factor's sides into ranks within the factor, for each path of a beam.

    A step holds each path's parent and its flat option, which is negative once it has ended.
    """
    decisions, (p, q) = decisions_of(factor.kind, factor.shape), factor.shape
    paths = np.arange(len(steps[-1][0]) if steps else 0)
    places = np.tile(forced_ranks(factor), (len(paths), 1))
    for parent, taken in reversed(steps):
        walking = np.flatnonzero(taken[paths] >= 0)
        options = taken[paths[walking]]
        places[walking, decisions.winner.take(options)] = decisions.placed[options // 2]
        paths = parent[paths]
    ranks, items = ranks[paths], [*factor.node.a, *factor.node.b]
    first_positions = np.repeat([0, p], (p, q)) if q else np.arange(p)
    ranks[:, items] = np.take_along_axis(places, first_positions + ranks[:, items], axis=1)
    return ranks


def _flows(model: HostModel) -> Float[np.ndarray, "decisions 2"]:
    """flow[d, o] = reach[d] option[d, o], where reach[d] is the sum of the flows into d."""
    graph, flows = _graph_of(model.layout), np.exp(model.log_options)
    reach = np.zeros(len(flows) + 1)
    reach[graph.roots] = 1
    for here in _stages(graph.decisions):
        flows[here] *= reach[here, None]
        np.add.at(reach, graph.decisions.child[here], flows[here])
    return flows


def _moves(
    flows: Float[np.ndarray, "nodes decisions 2"], decisions: Decisions
) -> list[Float[np.ndarray, "nodes _side ranks"]]:
    """For each side of a split, the chance that its i-th item has each rank."""
    p, q = decisions.rank.max(0) + 1
    cells = decisions.winner * (p + q) + decisions.placed[:, None]
    moves = np.stack([np.bincount(cells.ravel(), node.ravel(), (p + q) ** 2) for node in flows])
    moves = moves.reshape(-1, p + q, p + q)
    a, b, i, j = moves[:, :p], moves[:, p:], np.arange(p), np.arange(q)
    # Once one side's last item is placed, the rest of the other side follows with no decision.
    a_ran_out, b_ran_out = a[:, -1].cumsum(1), b[:, -1].cumsum(1)
    a[:, i, q + i], b[:, j, p + j] = b_ran_out[:, q - 1 + i], a_ran_out[:, p - 1 + j]
    return [a, b]


def _leaf_marginals(flows: Float[np.ndarray, "nodes decisions 2"], size: int) -> HostMarginals:
    """An order's chance is the flow along the last option of its path."""
    paths, ranks = outcome_paths("leaf", (size, 0)), slot_ranks((size, 0))
    chances = flows.reshape(len(flows), -1)[:, paths.max(1)]
    rank = [chances @ (ranks[:, [item]] == np.arange(size)) for item in range(size)]
    pairwise = [chances @ (ranks[:, [item]] < ranks) for item in range(size)]
    return HostMarginals(np.stack(rank, axis=1), np.stack(pairwise, axis=1))


@lru_cache(maxsize=2)  # A mixture, and the components that propose its rankings.
def _graph_of(layout: Layout) -> _JoinedFactors:
    decisions, counts = joined_decisions(layout), np.diff(layout.first_decisions)
    nodes = [factor.node for factor in layout.factors]
    sides = [side for node in nodes for side in (node if node.b else zip(node.a))]
    sizes = np.array([node.size for node in nodes], np.intp)
    start = np.repeat(sizes.cumsum() - sizes, counts)
    is_open = decisions.winner == np.repeat(sizes, counts)[:, None]
    return _JoinedFactors(
        decisions._replace(winner=np.where(is_open, -1, start[:, None] + decisions.winner)),
        tree=np.array([factor.tree for factor in layout.factors], np.intp).repeat(counts),
        start=start,
        roots=layout.first_decisions[:-1],
        item=np.array([item for side in sides for item in side], np.intp),
        factor=np.arange(len(nodes)).repeat(sizes),
        side=np.arange(len(sides)).repeat([*map(len, sides)]),
    )


def _stages(decisions: Decisions) -> list[Int[np.ndarray, " _decisions"]]:
    """The decisions of each stage. None leads to another of the same stage or an earlier one."""
    stages = range(decisions.stage.max(initial=-1) + 1)
    return [np.flatnonzero(decisions.stage == stage) for stage in stages]


def _indices_of_least(costs: Float[np.ndarray, " options"], k: int) -> Int[np.ndarray, " top"]:
    """Where the k least finite costs are. Of equals, the first comes first."""
    order = costs.argsort(kind="stable")[:k]
    return order[costs[order] < np.inf]


def _normalised(terms: Float[np.ndarray, "*lead options"]) -> Float[np.ndarray, "*lead options"]:
    """`log_softmax`, but where there is no mass at all, everything stays -inf."""
    total = np.logaddexp.reduce(terms, axis=-1, keepdims=True)
    return terms - np.where(total == -np.inf, 0, total)
