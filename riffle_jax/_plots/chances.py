"""Plots of what a model predicts, alone and beside ballots."""

import jax
import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike

from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED
from riffle_jax._models.arguments import as_tiers
from riffle_jax._models.distribution import Distribution, check_model
from riffle_jax._models.estimates import estimate_posterior
from riffle_jax._plots import style
from riffle_jax._plots.top_choices import top_choices

_MOST_ROWS = 40
_MOST_NAMED_COLUMNS = 18
_FIRST_CHOICES_FOLLOWED = 14
_LEAST_BALLOTS = 10


def rank_marginals(model: Distribution, *, ax: Axes | None = None) -> Axes:
    """Each item's chance of each rank, with the items in order of their expected rank.

    Args:
        model: A model or a mixture.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: `model` is not one model or mixture.

    Examples:
        >>> import riffle_jax as rj
        >>> model = rj.RiffleModel.mallows(["a", "b", "c"], 1.0)
        >>> rj.plots.rank_marginals(model).get_xlabel()
        'rank'
    """
    marginals, order = _ranked(model)
    ax = style.axes_for(ax, 7, style.height_for(len(order)))
    style.heat(ax, marginals[order], "chance")
    style.name_ticks(ax.yaxis, style.names_of(model.items, order))
    _number_columns(ax, len(order))
    return style.finish(ax, "rank")


def pairwise_marginals(model: Distribution, *, ax: Axes | None = None) -> Axes:
    """The chance that each row's item comes before each column's.

    Args:
        model: A model or a mixture.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: `model` is not one model or mixture.

    Examples:
        >>> import riffle_jax as rj
        >>> model = rj.RiffleModel.mallows(["a", "b", "c"], 1.0)
        >>> rj.plots.pairwise_marginals(model).images[0].get_array().shape
        (3, 3)
    """
    order = _ranked(model)[1]
    chances = np.array(model.pairwise_marginals())[np.ix_(order, order)]
    np.fill_diagonal(chances, np.nan)
    ax = style.axes_for(ax, 7, 1.3 + style.height_for(len(order)))
    style.heat(ax, chances, "row before column", span=(0, 1))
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
        model: A model or a mixture.
        tiers: One observation `[items]`. If it holds -1, the posterior is sampled.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: The observation is impossible, or there are several.

    Examples:
        >>> import riffle_jax as rj
        >>> model = rj.RiffleModel.mallows(["a", "b", "c"], 1.0)
        >>> rj.plots.posterior(model, [1, 1, 0]).get_xlabel()
        'expected rank'
    """
    before = _ranked(model)[0]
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
    labels = "before", "given the ballot" + " (estimated)" * is_estimate
    ax = _pairs(ax, style.names_of(model.items, order), old[order], new[order], labels)
    return style.finish(ax, "expected rank", whole_x=True)


def first_choices(model: Distribution, data: Rankings, *, ax: Axes | None = None) -> Axes:
    """First choices on the ballots that have a single one, beside the model's.

    Args:
        model: A model or a mixture.
        data: Ballots over the same items.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: The items differ, or no ballot has a single first choice.

    Examples:
        >>> import riffle_jax as rj
        >>> model = rj.RiffleModel.mallows(["a", "b", "c"], 1.0)
        >>> data = rj.Rankings.parse(["a|b", "a|c", "b"], ["a", "b", "c"], weights=[70, 20, 10])
        >>> rj.plots.first_choices(model, data).get_xlabel()
        'share of first choices'
    """
    counts, expected = top_choices(model, data).firsts, _ranked(model)[0][:, 0]
    if not counts.any():
        raise ValueError("no ballot has a single first choice among all items")
    order = np.argsort(-counts, kind="stable")[:_MOST_ROWS]
    names = style.names_of(model.items, order)
    ax = _pairs(ax, names, counts[order] / counts.sum(), expected[order], ("ballots", "model"))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set_xlim(left=0)
    return style.finish(ax, "share of first choices")


def second_choices(model: Distribution, data: Rankings, *, ax: Axes | None = None) -> Axes:
    """Second choice given the first: the ballots' share less the model's, so that misfit shows.

    Args:
        model: A model or a mixture.
        data: Ballots over the same items.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: The items differ, or no first choice has 10 ballots with a second.

    Examples:
        >>> import riffle_jax as rj
        >>> model = rj.RiffleModel.mallows(["a", "b", "c"], 1.0)
        >>> data = rj.Rankings.parse(["a|b", "a|c", "b"], ["a", "b", "c"], weights=[70, 20, 10])
        >>> rj.plots.second_choices(model, data).get_xlabel()
        'second choice'
    """
    seconds = top_choices(model, data).seconds
    order = np.argsort(-seconds.sum(1), kind="stable")[:_FIRST_CHOICES_FOLLOWED]
    order = order[seconds[order].sum(1) >= _LEAST_BALLOTS]
    if not len(order):
        raise ValueError(f"no first choice has {_LEAST_BALLOTS} ballots with a second choice")
    columns = np.concatenate([order, [i for i in np.argsort(-seconds.sum(0)) if i not in order]])
    columns = columns[:_FIRST_CHOICES_FOLLOWED].astype(int)
    expected = np.array([model.next_choice(1 * (np.arange(len(seconds)) != i)) for i in order])
    misfit = (seconds[order] / seconds[order].sum(1, keepdims=True) - expected)[:, columns]
    misfit[order[:, None] == columns] = np.nan
    ax = style.axes_for(ax, 7, 1.3 + style.height_for(len(order)))
    reach = max(0.1, float(np.abs(np.nan_to_num(misfit)).max()))
    style.heat(ax, misfit, "ballots less model", span=(-reach, reach))
    style.name_ticks(ax.yaxis, style.names_of(model.items, order))
    style.name_ticks(ax.xaxis, style.names_of(model.items, columns), upright=True)
    return style.finish(ax, "second choice", "first choice")


def _ranked(
    model: Distribution,
) -> tuple[Float[np.ndarray, "items items"], Int[np.ndarray, " items"]]:
    check_model(model)
    marginals = np.asarray(model.rank_marginals())
    return marginals, np.argsort(marginals @ np.arange(len(marginals)), kind="stable")


def _number_columns(ax: Axes, count: int) -> None:
    places = range(0, count, 1 if count <= 14 else -(-count // 10))
    ax.set_xticks(places, [str(place + 1) for place in places])


def _pairs(
    ax: Axes | None, names: list[str], one: np.ndarray, other: np.ndarray, labels: tuple[str, str]
) -> Axes:
    ax, rows = style.axes_for(ax, 6.4, style.height_for(len(names))), np.arange(len(names))
    ax.hlines(rows, one, other, color=style.GREY, linewidth=1)
    ax.plot(one, rows, "o", color=style.COLOURS[1], fillstyle="none", markersize=9, label=labels[0])
    ax.plot(other, rows, "o", color=style.COLOURS[0], markersize=5, label=labels[1])
    style.name_ticks(ax.yaxis, names)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.grid(axis="y", alpha=0.2)
    style.legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax
