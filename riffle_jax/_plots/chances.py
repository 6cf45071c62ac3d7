"""Plots of what a model predicts, alone and beside ballots."""

import jax
import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike

from riffle_jax._base.names import check_same_items
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED
from riffle_jax._models.arguments import as_tiers
from riffle_jax._models.distribution import Distribution, check_model
from riffle_jax._models.estimates import estimate_posterior
from riffle_jax._plots import style

_MOST_ROWS = 40
_MOST_NAMED_COLUMNS = 18
_MOST_TRANSFERS = 14
_LEAST_BALLOTS = 10


def rank_marginals(model: Distribution, *, ax: Axes | None = None) -> Axes:
    """Each item's chance of each rank, with the items in order of their expected rank."""
    marginals, order = _marginals_and_order(model)
    ax = style.axes_for(ax, 7, style.height_for(len(order)))
    style.heatmap(ax, marginals[order], "chance")
    style.name_ticks(ax.yaxis, style.names_of(model.items, order))
    _number_columns(ax, len(order))
    return style.label_axes(ax, "rank")


def pairwise_marginals(model: Distribution, *, ax: Axes | None = None) -> Axes:
    """The chance that each row's item comes before each column's."""
    order = _marginals_and_order(model)[1]
    chances = np.array(model.pairwise_marginals())[np.ix_(order, order)]
    np.fill_diagonal(chances, np.nan)
    ax = style.axes_for(ax, 7, 1.3 + style.height_for(len(order)))
    style.heatmap(ax, chances, "row before column", span=(0, 1))
    names = style.names_of(model.items, order)
    if len(names) <= _MOST_NAMED_COLUMNS:
        style.name_ticks(ax.xaxis, names, upright=True)
    else:
        names = [f"{name} ({number})" for number, name in enumerate(names, 1)]
        _number_columns(ax, len(names))
        ax.set_xlabel("the item of that number")
    style.name_ticks(ax.yaxis, names)
    return ax


def posterior(model: Distribution, tiers: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Each item's expected rank, before and after one observation.

    Args:
        tiers: One observation `[items]`. If it holds -1, the posterior is sampled.

    Raises:
        ValueError: The observation is impossible, or there are several.
    """
    before = _marginals_and_order(model)[0]
    is_estimate = bool((as_tiers(tiers, len(model.items)) == NOT_COMPARED).any())
    given = (
        estimate_posterior(jax.random.key(0), model, tiers, 4096)
        if is_estimate
        else model.condition(tiers)
    )
    after = np.asarray(given.rank_marginals())
    if after.shape != before.shape or not after.any():
        raise ValueError("expected one observation that the model gives some probability")
    old, new = np.stack([before, after]) @ np.arange(1, len(before) + 1)
    order = np.argsort(new)[:_MOST_ROWS]
    labels = "before", "given the ballot (estimated)" if is_estimate else "given the ballot"
    ax = _dumbbells(ax, style.names_of(model.items, order), old[order], new[order], labels)
    return style.label_axes(ax, "expected rank", integer_x=True)


def first_choices(model: Distribution, data: Rankings, *, ax: Axes | None = None) -> Axes:
    """First choices on the ballots that have a single one, beside the model's.

    Raises:
        ValueError: The items differ, or no ballot has a single first choice.
    """
    counts, expected = _count_top_two(model, data)[0], _marginals_and_order(model)[0][:, 0]
    if not counts.any():
        raise ValueError("no ballot has a single first choice among all items")
    order = np.argsort(-counts, kind="stable")[:_MOST_ROWS]
    names = style.names_of(model.items, order)
    ax = _dumbbells(ax, names, counts[order] / counts.sum(), expected[order], ("ballots", "model"))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set_xlim(left=0)
    return style.label_axes(ax, "share of first choices")


def second_choices(model: Distribution, data: Rankings, *, ax: Axes | None = None) -> Axes:
    """Second choice given the first: the ballots' share less the model's, so that misfit shows.

    Raises:
        ValueError: The items differ, or no first choice has 10 ballots with a second.
    """
    seconds = _count_top_two(model, data)[1]
    order = np.argsort(-seconds.sum(1), kind="stable")[:_MOST_TRANSFERS]
    order = order[seconds[order].sum(1) >= _LEAST_BALLOTS]
    if not len(order):
        raise ValueError(f"no first choice has {_LEAST_BALLOTS} ballots with a second choice")
    columns = np.concatenate([order, [i for i in np.argsort(-seconds.sum(0)) if i not in order]])
    columns = columns[:_MOST_TRANSFERS].astype(int)
    # Each ballot here ranks item i first, and no other.
    expected = np.array([model.next_choice(1 * (np.arange(len(seconds)) != i)) for i in order])
    misfit = (seconds[order] / seconds[order].sum(1, keepdims=True) - expected)[:, columns]
    misfit[order[:, None] == columns] = np.nan
    ax = style.axes_for(ax, 7, 1.3 + style.height_for(len(order)))
    reach = max(0.1, float(np.abs(np.nan_to_num(misfit)).max()))
    style.heatmap(ax, misfit, "ballots less model", span=(-reach, reach))
    style.name_ticks(ax.yaxis, style.names_of(model.items, order))
    style.name_ticks(ax.xaxis, style.names_of(model.items, columns), upright=True)
    return style.label_axes(ax, "second choice", "first choice")


def _count_top_two(
    model: Distribution, data: Rankings
) -> tuple[Float[np.ndarray, " items"], Float[np.ndarray, "items items"]]:
    """Ballots by first choice, and by `[first, second]` choice, in the model's order of items.

    A ballot counts only if it compares all items, and has no tie in the places that are counted.
    """
    check_model(model)
    if not isinstance(data, Rankings):
        raise ValueError(f"expected Rankings, not {type(data).__name__}")
    check_same_items(model.items, data.items, "the model", "the data")
    data = data.keep(model.items)
    is_first, is_second = data.tiers == 0, data.tiers == 1
    with_first = data.weights * (data.tiers != NOT_COMPARED).all(1) * (is_first.sum(1) == 1)
    with_second = with_first * (is_second.sum(1) == 1)
    return with_first @ is_first, (is_first.T * with_second) @ is_second


def _marginals_and_order(
    model: Distribution,
) -> tuple[Float[np.ndarray, "items items"], Int[np.ndarray, " items"]]:
    """The chances at `[item, rank]`, and the items in order of expected rank."""
    check_model(model)
    marginals = np.asarray(model.rank_marginals())
    return marginals, np.argsort(marginals @ np.arange(len(marginals)), kind="stable")


def _number_columns(ax: Axes, count: int) -> None:
    places = range(0, count, 1 if count <= 14 else -(-count // 10))
    ax.set_xticks(places, [str(place + 1) for place in places])


def _dumbbells(
    ax: Axes | None,
    names: list[str],
    one: Float[np.ndarray, " rows"],
    other: Float[np.ndarray, " rows"],
    labels: tuple[str, str],
) -> Axes:
    """A row for each name, with a ring at `one` joined to a dot at `other`."""
    ax, rows = style.axes_for(ax, 6.4, style.height_for(len(names))), np.arange(len(names))
    ax.hlines(rows, one, other, color=style.GREY, linewidth=1)
    ax.plot(one, rows, "o", color=style.COLOURS[1], fillstyle="none", markersize=9, label=labels[0])
    ax.plot(other, rows, "o", color=style.COLOURS[0], markersize=5, label=labels[1])
    style.name_ticks(ax.yaxis, names)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.grid(axis="y", alpha=0.2)
    style.legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax
