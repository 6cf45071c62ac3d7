"""The plot of how groups differ."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from riffle_jax._plots import style
from riffle_jax._statistics.groups import GroupComparison

_MOST_ITEMS, _MOST_GROUPS = 20, 7


def groups(comparison: GroupComparison, *, ax: Axes | None = None) -> Axes:
    """A result of `compare_groups`: each item's share of wins in the largest groups.

    The items with the widest gaps are at the top.
    """
    if not isinstance(comparison, GroupComparison):
        raise ValueError(f"expected the result of compare_groups, not {type(comparison).__name__}")
    shown = np.sort(np.argsort(-comparison.ballots, kind="stable")[:_MOST_GROUPS])
    order = np.argsort(-np.ptp(comparison.wins[shown], axis=0), kind="stable")[:_MOST_ITEMS]
    wins, rows = comparison.wins[np.ix_(shown, order)], np.arange(len(order))
    ax = style.axes_for(ax, 6.4, height_of(comparison))
    ax.hlines(rows, wins.min(0), wins.max(0), color=style.GREY, linewidth=1)
    names = style.names_of(comparison.groups, shown)
    for number, (group, name, shares) in enumerate(zip(shown, names, wins, strict=True)):
        label = f"{name} ({comparison.ballots[group]:,.0f})"
        series = style.series_style(number)
        ax.plot(shares, rows, ls="", fillstyle="none", markeredgewidth=1.5, label=label, **series)
    style.name_ticks(ax.yaxis, style.names_of(comparison.items, order))
    ax.set_ylim(len(order) - 0.5, -0.5)
    ax.grid(axis="y", alpha=0.2)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    style.legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return style.label_axes(ax, f"share of comparisons won (p = {comparison.p_value:.2g})")


def height_of(comparison: GroupComparison) -> float:
    legend = 0.12 * min(len(comparison.groups), _MOST_GROUPS)
    return legend + style.height_for(min(len(comparison.items), _MOST_ITEMS))
