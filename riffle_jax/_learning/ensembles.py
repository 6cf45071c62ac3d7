"""Ensembles, which are fitted to predict: averaging tames the overfitting of each fit."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from riffle_jax._base.ballots import (
    bounded,
    is_sparse,
    reweighted,
    subset_cells,
    with_few_picks,
)
from riffle_jax._base.hierarchy import nodes_of
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import is_inexact, is_top_k, uniform_log_prob
from riffle_jax._core.fitted import Fitted
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import stacked
from riffle_jax._learning.data_set import DataSet
from riffle_jax._learning.evidence import Shrinkage, optimism
from riffle_jax._learning.mixtures import TO_PREDICT, scores_of, start_mixtures
from riffle_jax._learning.runs import Run
from riffle_jax._learning.settings import Settings
from riffle_jax._learning.stacking import SHARES, blend_gains
from riffle_jax._learning.structure import Structure, can_show_structure, prior_utilities, run_like
from riffle_jax._learning.trees import Trees
from riffle_jax._search.impute import completed
from riffle_jax._search.linkage import hierarchy_by_strength
from riffle_jax._search.methods import find_hierarchy
from riffle_jax._search.plackett_luce import fit_utilities

MOST_TREES = 4096  # It stops a slip from filling the memory.
_TREES_PER_MEMBER = 128  # More add time, and next to no accuracy.
_MOST_MIXTURES_PER_MEMBER = 4
_FEWEST_COMPONENTS = 4  # Also all that a few compared items can tell apart.
# What a member may cost, each some seconds or tens of megabytes: the cells of its trees, those
# that inference visits for ties, and those of a pass through the rows that hold -1.
_MOST_CELLS, _MOST_TIED_CELLS, _MOST_SUBSET_CELLS = 2**18, 5e7, 2.5e8
_MOST_PICKS_IN_ROUNDS = 2**17
# Leaving a ballot out as for its memberships understates what a new ballot would score. So this
# share of its influence is given back. With none, blends lost 0.003 nats on validation folds.
_INFLUENCE_KEPT = 0.1
_MOST_CELLS_TO_STACK = 4e6  # Of `subset_cells`, which every tree of every member goes through.


def start_ensemble(
    rng: np.random.Generator, data: Rankings, members: int, single: Run, settings: Settings
) -> tuple[Run, ...]:
    """One or a few mixtures for each member, with as many components as the ballots can feed.

    Rows that hold -1 are completed by draws from the fit of a single tree.
    """
    count, mixtures = _FEWEST_COMPONENTS, 1
    if not settings.goes_by_strength(data):
        data = with_few_picks(rng, data, _MOST_PICKS_IN_ROUNDS)
        count, mixtures = _size(data, members, settings)
    return start_mixtures(rng, data, count, members * mixtures, TO_PREDICT, settings, single.fitted)


def needs_refit(data: Rankings, settings: Settings) -> bool:
    """Whether the runs from `start_ensemble` are to go on by EM on all ballots.

    For a few small subsets, that would only overfit the Plackett-Luces that they start from.
    """
    if settings.goes_by_strength(data):
        return settings.smoothing is not None or can_show_structure(data)
    return True


def completed_for(member: int, single: Run, rng: np.random.Generator, data: Rankings) -> Rankings:
    """A gradient through rows that hold -1 is too slow for hundreds of trees.

    So each member gets its own draws of those rows from the posteriors of a single tree.
    """
    return completed(rng.spawn(member + 1)[member], data, single.fitted)


def share_of_single(
    rng: np.random.Generator,
    data: Rankings,
    runs: Sequence[Run],
    single: Run,
    ballots: float,
    settings: Settings,
) -> float:
    """The weight of one tree beside the members. It is large where many small trees only overfit.

    Both sides were fitted to the `ballots` that `data` is a sample of, so their scores are
    corrected to what new ballots would get. That is less noisy than holding some out.
    """
    if settings.goes_by_strength(data):
        return 0.5  # Both lean on Plackett-Luces, whose optimism is not known.
    data = bounded(rng, data, subset_cells, _MOST_CELLS_TO_STACK)
    of_single = scores_of(single, data, settings.interleaving)[0, 0]
    of_single -= optimism(Trees.of(single.layout, settings.interleaving), single) / ballots
    of_members = scores_if_unseen(runs, data, settings.of_components)
    # With no share at all, the members could not serve a ballot that the tree finds very unlikely.
    return float(SHARES[blend_gains(of_single, of_members, data.weights)[:-1].argmax()])


def combined(
    data: DataSet,
    runs: Sequence[Run],
    size: int,
    single: Run | None,
    share: float,
    interleaving: str,
    settings: Settings,
) -> tuple[Fitted, Float[np.ndarray, " members"]]:
    """The average of the runs, with that `share` for the `single` tree.

    With it comes the log-likelihood per ballot as each of `size` members joins.
    """
    members, shares = [run.fitted for run in runs], [(1 - share) / len(runs)] * len(runs)
    if single and share:
        members, shares = [*members, single.fitted], [*shares, share]

    def as_members_join(chunk: Rankings) -> Float[np.ndarray, "members rows"]:
        plain = (run.again(variances=None) for run in runs)  # Leaving rows out takes a second pass.
        each = [logsumexp(scores_of(run, chunk, interleaving)[0], axis=0) for run in plain]
        running = np.logaddexp.accumulate(each) - np.log(1 + np.arange(len(runs)))[:, None]
        running = running[len(runs) // size - 1 :: len(runs) // size]
        if not (single and share):
            return running
        of_single = scores_of(single, chunk, settings.interleaving)[0]
        return np.logaddexp(np.log1p(-share) + running, np.log(share) + of_single)

    return averaged(members, np.array(shares)), data.mean(as_members_join)


def scores_if_unseen(
    runs: Sequence[Run], data: Rankings, interleaving: str
) -> Float[np.ndarray, " rows"]:
    """About what the average of the runs would give these training rows, if they were new."""
    each = [logsumexp(scores_of(run, data, interleaving), axis=1) for run in runs]
    scores, left_out = logsumexp(each, axis=0) - np.log(len(runs))
    return (1 - _INFLUENCE_KEPT) * left_out + _INFLUENCE_KEPT * scores


def start_bagged(
    rng: np.random.Generator,
    data: Rankings,
    pooled: Structure,
    shrinkage: Shrinkage,
    members: int,
    settings: Settings,
) -> tuple[Run, ...]:
    """Single models that differ by searching reweighted ballots."""
    pooled_nodes, runs = nodes_of(pooled.hierarchies[-1]), []
    like = None if is_sparse(data) else pooled.imputed
    smoothing, pooled_utilities = shrinkage.smoothing, prior_utilities(data, shrinkage.factor)
    for _ in range(members):
        if settings.hierarchy:
            hierarchy = settings.hierarchy
        elif settings.goes_by_strength(data):
            utilities = fit_utilities(reweighted(data, rng.gamma(data.weights)))
            hierarchy = hierarchy_by_strength(data.items, utilities)
        else:
            resampled = reweighted(pooled.imputed, rng.gamma(pooled.imputed.weights))
            hierarchy = find_hierarchy(
                rng, resampled, settings.quick_search, pooled_nodes, effort=1 / 2
            )
        layout = Layout.of([hierarchy], settings.interleaving)
        runs.append(run_like(layout, settings.interleaving, smoothing, pooled_utilities, like))
    return tuple(runs)


def averaged(members: Sequence[Fitted], shares: Float[np.ndarray, " members"]) -> Fitted:
    """One mixture of all the members' components, the largest first."""
    trees = [tree for member in members for tree in member.layout.trees]
    log_odds = [of_tree for member in members for of_tree in member.log_odds]
    pairs = zip(members, np.log(shares), strict=True)
    log_weights = np.concatenate([member.log_weights + share for member, share in pairs])
    order = np.argsort(-log_weights, kind="stable")
    return Fitted(
        Layout.joined([trees[index] for index in order]),
        stacked(log_odds, (len(trees), max(map(len, log_odds))))[order],
        log_weights[order],
    )


def _size(data: Rankings, members: int, settings: Settings) -> tuple[int, int]:
    """The components of a mixture, and the mixtures of a member."""
    cells = len(data.items) ** 2 / 2
    tied_rows = (~is_top_k(data.tiers) & ~is_inexact(data.tiers)).sum()
    costs = [cells / _MOST_CELLS, tied_rows * cells / _MOST_TIED_CELLS]
    trees = 1 / max(1 / _TREES_PER_MEMBER, *costs, subset_cells(data) / _MOST_SUBSET_CELLS)
    if settings.search != "auto" or settings.of_components != "lattice":
        trees = min(trees, _TREES_PER_MEMBER / 4)  # Each of those costs far more.
    # The more nats the ballots hold, the more components they can feed.
    wanted = max(0, -uniform_log_prob(data.tiers) @ data.weights) ** (2 / 3) / 20
    most = MOST_TREES // members
    count = int(max(_FEWEST_COMPONENTS, min(wanted, trees, most)))
    return count, int(
        np.clip(round(trees / count), 1, min(_MOST_MIXTURES_PER_MEMBER, most // count))
    )
