"""Pieces of HTML. Whatever is not `Markup` already is escaped, so users' text stays text."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from riffle_jax._base.short_names import on_one_line, short_names
from riffle_jax._report.figures import Beside

_LONGEST_NAME = 60
_MOST_OPEN_ROWS = 60
_MOST_ON_A_PHONE = 9  # Columns.
MARK = "†"


def tag(name: str, *content: object, **attributes: object) -> Markup:
    """An element. `kind` stands for `class`."""
    pairs = [("class" if key == "kind" else key, value) for key, value in attributes.items()]
    opening = joined(Markup(' {}="{}"').format(*pair) for pair in pairs if pair[1] != "")
    return Markup("<{0}{1}>{2}</{0}>").format(name, opening, joined(content))


def joined(parts: Iterable[Any], between: str = "") -> Markup:
    return Markup(between).join(parts)


def say(sentence: str, *parts: object) -> Markup:
    return Markup(sentence).format(*parts)


def listed(words: Sequence[object]) -> Markup:
    return joined([joined(words[:-1], ", "), words[-1]] if len(words) > 1 else words, " and ")


def bullets(lines: Iterable[object]) -> Markup:
    return tag("ul", *(tag("li", line) for line in lines))


def text(words: str) -> Markup:
    """Users' words, isolated so that right-to-left ones do not reorder what is around them."""
    return tag("bdi", on_one_line(words))


def item_labels(items: Sequence[str]) -> list[Markup]:
    """Short names, each with its full text as a tooltip."""
    pairs = zip(short_names(items, _LONGEST_NAME), map(on_one_line, items), strict=True)
    return [tag("bdi", short, title="" if short == whole else whole) for short, whole in pairs]


def full_names(items: Sequence[str]) -> list[Markup]:
    """The names that were shortened, for paper and phones, which have no tooltips."""
    pairs = zip(short_names(items, _LONGEST_NAME), map(on_one_line, items), strict=True)
    return [tag("dt", text(own)) + tag("dd", text(whole)) for own, whole in pairs if own != whole]


def number(count: float) -> str:
    return f"{count:,.0f}" if count >= 1000 or abs(count - round(count)) < 1e-9 else f"{count:.4g}"


def percent(share: float, decimals: int = 1) -> str:
    return "" if np.isnan(share) else f"{share:.{decimals}%}"


def table(head: Sequence[object], rows: Sequence[Markup], name: str, kind: str = "") -> Markup:
    """It scrolls sideways on a phone. The rows of a very long one are folded away."""

    def heading(title: object) -> Markup:
        if isinstance(title, Markup) and title.startswith('<div class="axis"'):
            return tag("th", title, scope="col", kind="scale")
        return tag("th", tag("span", title), scope="col")

    titles = tag("tr", *map(heading, head))

    def part(own: Sequence[Markup]) -> Markup:
        return tag(
            "div", tag("table", tag("thead", titles), tag("tbody", *own), kind=kind), kind="wide"
        )

    rest = rows[_MOST_OPEN_ROWS:]
    folded = [tag("details", tag("summary", f"The other {len(rest)}"), part(rest))] if rest else []
    hint = [tag("p", "Slide the table sideways to see it all.", kind="slide")] * (
        len(head) > _MOST_ON_A_PHONE
    )
    return tag("div", *hint, part(rows[:_MOST_OPEN_ROWS]), *folded, id=name)


def row(label: object, cells: Iterable[object]) -> Markup:
    own = (c if isinstance(c, Markup) and c.startswith("<td") else tag("td", c) for c in cells)
    return tag("tr", tag("th", label, scope="row"), *own)


def model_cell(found: Beside, cell: int) -> Markup:
    differs = found.differs is not None and found.differs[cell]
    return tag("td", percent(found.model[cell]) + MARK * bool(differs), kind="model")


def shaded(observed: float, model: float, full: float, differs: bool = False) -> Markup:
    """A cell of a grid in whole percent: the ballots' figure, over the model's."""
    figures = [] if np.isnan(observed) else [tag("b", f"{100 * observed:.0f}")]
    figures += [] if np.isnan(model) else [tag("i", f"{100 * model:.0f}{MARK * bool(differs)}")]
    depth = np.nan_to_num((model if np.isnan(observed) else observed) / max(full, 1e-9)).clip(0, 1)
    return tag("td", *figures, style=f"--shade:{depth:.2f}")
