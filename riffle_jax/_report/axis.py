"""Bars and intervals that are drawn in a table's cells, under an axis in its heading."""

from typing import NamedTuple

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from riffle_jax._report.markup import tag

_MOST_STEPS = 4  # More labels would not fit a phone.


class Axis(NamedTuple):
    """From the first tick to the last."""

    ticks: tuple[float, ...]

    @classmethod
    def around(cls, values: ArrayLike) -> "Axis":
        """With ticks at round numbers."""
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        span = high - low or abs(high) or 1.0
        for step in 10 ** np.floor(np.log10(span / _MOST_STEPS)) * np.array([1, 2, 5, 10, 20]):
            first, last = np.floor(low / step + 1e-9), np.ceil(high / step - 1e-9)
            if last - first <= _MOST_STEPS:
                break
        return cls((*(step * np.arange(first, max(last, first + 1) + 1) + 0.0).tolist(),))

    def at(self, value: float) -> float:
        """As a share of the cell's width."""
        return (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0])

    def drawn(self, form: str = "{:.6g}", unit: float = 1) -> Markup:
        labels = ((form.format(unit * tick), f"left:{self.at(tick):.1%}") for tick in self.ticks)
        return tag("div", *(tag("small", label, style=at) for label, at in labels), kind="axis")

    def in_percent(self) -> Markup:
        return self.drawn("{:.6g}%", 100)


def bar(axis: Axis, share: float, model: float = np.nan) -> Markup:
    """A bar, with a tick where the model would end it."""
    parts = [("span", "width", share), ("i", "left", model)]
    drawn = [tag(n, style=f"{side}:{axis.at(v):.1%}") for n, side, v in parts if np.isfinite(v)]
    return tag("td", tag("div", *drawn), kind="bar")


def interval(axis: Axis, low: float, middle: float, high: float, line: float = np.nan) -> Markup:
    """A dot on a stroke, and perhaps a line to compare with."""
    low, middle, high, line = map(axis.at, (low, middle, high, line))
    drawn = [tag("u", style=f"left:{line:.1%}")] if np.isfinite(line) else []
    drawn += [tag("span", style=f"left:{low:.1%};width:{high - low:.1%}")]
    return tag("td", tag("div", *drawn, tag("b", style=f"left:{middle:.1%}")), kind="interval")
