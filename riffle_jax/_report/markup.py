"""Pieces of HTML. Whatever is not `Markup` already is escaped, so users' text stays text."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from riffle_jax._base.short_names import on_one_line, short_names

_LONGEST_NAME = 60
_MOST_OPEN_ROWS = 60
_MOST_COLUMNS_ON_A_PHONE = 9
_MOST_AXIS_STEPS = 4  # More labels would not fit a phone.
MARK = "†"  # Beside a figure of the model that differs from the ballots by more than noise.


def tag(name: str, *content: object, **attributes: object) -> Markup:
    """An element. `class_` stands for `class`, and an empty attribute is left out."""
    pairs = [(key.removesuffix("_"), value) for key, value in attributes.items()]
    opening = joined(Markup(' {}="{}"').format(*pair) for pair in pairs if pair[1] != "")
    return Markup("<{0}{1}>{2}</{0}>").format(name, opening, joined(content))


def joined(parts: Iterable[Any], between: str = "") -> Markup:
    return Markup(between).join(parts)


def filled(sentence: str, *parts: object) -> Markup:
    """Our sentence, with its `{}` filled by parts that are escaped."""
    return Markup(sentence).format(*parts)


def listed(words: Sequence[object]) -> Markup:
    """As in "a, b and c"."""
    return joined([joined(words[:-1], ", "), words[-1]] if len(words) > 1 else words, " and ")


def bullets(lines: Iterable[object]) -> Markup:
    return tag("ul", *(tag("li", line) for line in lines))


def user_text(words: str) -> Markup:
    """Users' words, isolated so that right-to-left ones do not reorder what is around them."""
    return tag("bdi", on_one_line(words))


def item_labels(items: Sequence[str]) -> list[Markup]:
    """Short names, each with its full text as a tooltip."""
    pairs = zip(short_names(items, _LONGEST_NAME), map(on_one_line, items), strict=True)
    return [tag("bdi", short, title="" if short == whole else whole) for short, whole in pairs]


def full_names(items: Sequence[str]) -> list[Markup]:
    """The names that were shortened, for paper and phones, which have no tooltips."""
    pairs = zip(short_names(items, _LONGEST_NAME), map(on_one_line, items), strict=True)
    return [
        tag("dt", user_text(short)) + tag("dd", user_text(whole))
        for short, whole in pairs
        if short != whole
    ]


def format_count(count: float) -> str:
    return f"{count:,.0f}" if count >= 1000 or abs(count - round(count)) < 1e-9 else f"{count:.4g}"


def percent(share: float, decimals: int = 1) -> str:
    return "" if np.isnan(share) else f"{share:.{decimals}%}"


def table(head: Sequence[object], rows: Sequence[Markup], name: str, class_: str = "") -> Markup:
    """It scrolls sideways on a phone. The rows of a very long one are folded away."""

    def heading(title: object) -> Markup:
        if isinstance(title, Markup) and title.startswith('<div class="axis"'):
            return tag("th", title, scope="col", class_="scale")
        return tag("th", tag("span", title), scope="col")

    titles = tag("tr", *map(heading, head))

    def scrolling_table(body: Sequence[Markup]) -> Markup:
        whole = tag("table", tag("thead", titles), tag("tbody", *body), class_=class_)
        return tag("div", whole, class_="wide")

    parts = []
    if len(head) > _MOST_COLUMNS_ON_A_PHONE:
        parts.append(tag("p", "Slide the table sideways to see it all.", class_="slide"))
    parts.append(scrolling_table(rows[:_MOST_OPEN_ROWS]))
    if rest := rows[_MOST_OPEN_ROWS:]:
        summary = tag("summary", f"The other {len(rest)}")
        parts.append(tag("details", summary, scrolling_table(rest)))
    return tag("div", *parts, id=name)


def row(label: object, cells: Iterable[object]) -> Markup:
    """Each of `cells` is either a `<td>` already, or the content for one."""
    elements = (
        cell if isinstance(cell, Markup) and cell.startswith("<td") else tag("td", cell)
        for cell in cells
    )
    return tag("tr", tag("th", label, scope="row"), *elements)


def grid_cell(observed: float, model: float, darkest: float, differs: bool = False) -> Markup:
    """A cell of a grid in whole percent: the ballots' share, above the model's. NaN is left out.

    The shade follows the ballots' share if there is one, and is full at the share `darkest`.
    """
    lines = []
    if not np.isnan(observed):
        lines.append(tag("b", f"{100 * observed:.0f}"))
    if not np.isnan(model):
        lines.append(tag("i", f"{100 * model:.0f}", MARK if differs else ""))
    share = model if np.isnan(observed) else observed
    depth = np.nan_to_num(share / max(darkest, 1e-9)).clip(0, 1)
    return tag("td", *lines, style=f"--shade:{depth:.2f}")


class Axis(NamedTuple):
    """A scale in a column's heading, for the bars or intervals in the cells under it."""

    ticks: tuple[float, ...]

    @classmethod
    def around(cls, values: ArrayLike) -> "Axis":
        """The axis that covers these values, with ticks at round numbers."""
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        span = high - low or abs(high) or 1.0
        for step in 10 ** np.floor(np.log10(span / _MOST_AXIS_STEPS)) * np.array([1, 2, 5, 10, 20]):
            first, last = np.floor(low / step + 1e-9), np.ceil(high / step - 1e-9)
            if last - first <= _MOST_AXIS_STEPS:
                break
        ticks = step * np.arange(first, max(last, first + 1) + 1) + 0.0  # This turns -0 into 0.
        return cls(tuple(ticks.tolist()))

    def position(self, value: float) -> float:
        """As a share of the cell's width."""
        return (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0])

    def drawn(self, form: str = "{:.6g}", unit: float = 1) -> Markup:
        labels = (
            (form.format(unit * tick), f"left:{self.position(tick):.1%}") for tick in self.ticks
        )
        return tag("div", *(tag("small", label, style=at) for label, at in labels), class_="axis")

    def in_percent(self) -> Markup:
        return self.drawn("{:.6g}%", 100)


def bar(axis: Axis, share: float, model: float = np.nan) -> Markup:
    """A bar, with a tick where the model would end it."""
    drawn = []
    if np.isfinite(share):
        drawn.append(tag("span", style=f"width:{axis.position(share):.1%}"))
    if np.isfinite(model):
        drawn.append(tag("i", style=f"left:{axis.position(model):.1%}"))
    return tag("td", tag("div", *drawn), class_="bar")


def interval(axis: Axis, low: float, middle: float, high: float, line: float = np.nan) -> Markup:
    """A dot at `middle` on a stroke from `low` to `high`, and an upright line at `line`."""
    low, middle, high, line = map(axis.position, (low, middle, high, line))
    drawn = [tag("u", style=f"left:{line:.1%}")] if np.isfinite(line) else []
    drawn += [tag("span", style=f"left:{low:.1%};width:{high - low:.1%}")]
    return tag("td", tag("div", *drawn, tag("b", style=f"left:{middle:.1%}")), class_="interval")
