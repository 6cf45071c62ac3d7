"""What all plots share. No matplotlib setting is changed, and a name is never read as markup."""

import textwrap
import warnings
from collections.abc import Iterable, Sequence
from typing import IO, Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from riffle_jax._base.short_names import short_names
from riffle_jax._plots.fonts import families_for

# Okabe and Ito's palette, whose colours stay apart under the common colour blindnesses.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"
_MARKERS = "osD^vPX*"
_MOST_NAMES = 60
_MOST_CELLS_WITH_NUMBERS = 16


def axes_for(ax: Axes | None, width: float, height: float) -> Axes:
    """The given axes, or new ones of this size in inches."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(width, height), layout="constrained")[1]


def height_for(rows: int) -> float:
    return 1.3 + min(rows, _MOST_NAMES) * (0.27 if rows <= 20 else 0.18)


def text_size(rows: int) -> float:
    return 10 if rows <= 20 else 8 if rows <= _MOST_NAMES else 8 * _MOST_NAMES / rows


def names_of(items: Sequence[str], chosen: Iterable[int]) -> list[str]:
    """Short names, which are the same whichever of the items are chosen."""
    names = short_names(items)
    return [names[item] for item in chosen]


def wrapped(text: str, width: int = 60) -> str:
    return textwrap.fill(text, width, max_lines=3, placeholder=" …")


def name_ticks(axis: Axis, names: Sequence[str], upright: bool = False) -> None:
    """Label an axis with short names. If there are many, only every few get a label."""
    step = -(-len(names) // _MOST_NAMES)
    labels = names[::step]
    axis.set_ticks(
        range(0, len(names), step),
        labels,
        family=families_for(labels),
        parse_math=False,
        size=text_size(len(labels)),
        rotation=90 * upright,
    )


def series_style(number: int) -> dict[str, Any]:
    """A colour and a marker, so that neither has to tell series apart alone."""
    return {"color": COLOURS[number % len(COLOURS)], "marker": _MARKERS[number % len(_MARKERS)]}


def legend(ax: Axes, **options: Any) -> None:
    # Labels are passed explicitly, or matplotlib would drop those that start with an underscore.
    handles: list[Any] = list(ax.containers or ax.lines)
    if handles:
        labels = [str(handle.get_label()) for handle in handles]
        for text in ax.legend(handles, labels, frameon=False, **options).get_texts():
            text.set(parse_math=False, family=families_for(labels))


def label_axes(ax: Axes, x_label: str, y_label: str = "", integer_x: bool = False) -> Axes:
    ax.set_xlabel(x_label, parse_math=False)
    ax.set_ylabel(y_label, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    if integer_x:
        ax.xaxis.set_major_locator(MaxNLocator(14, integer=True, min_n_ticks=1))
    return ax


def heatmap(
    ax: Axes,
    chances: Float[np.ndarray, "rows columns"],
    label: str,
    span: tuple[float, float] | None = None,
) -> None:
    """Chances as shades, in percent, with NaN left grey.

    Shades run from white at 0 to blue. Given a `span`, they run from red through white to blue.
    """
    low, high = span or (0, max(float(np.nan_to_num(chances).max()), 1e-6))
    image = ax.imshow(chances, "RdBu" if span else "Blues", aspect="auto", vmin=low, vmax=high)
    ax.set_facecolor("#cccccc")
    ax.figure.colorbar(image, ax=ax, label=label, format=PercentFormatter(1), aspect=30, pad=0.02)
    if max(chances.shape) <= _MOST_CELLS_WITH_NUMBERS:
        for (row, column), chance in np.ndenumerate(chances):
            if abs(chance) >= 0.005:
                shade = (chance - low) / (high - low)
                is_dark = abs(shade - 0.5) > 0.32 if span else shade > 0.6
                size, colour = 7 if chances.shape[1] > 8 else 9, "white" if is_dark else "black"
                ax.text(
                    column,
                    row,
                    f"{100 * chance:.0f}",
                    ha="center",
                    va="center",
                    size=size,
                    color=colour,
                )


def save_figure(figure: Figure, stream: IO[bytes], extension: str, description: str = "") -> None:
    """A PNG or SVG file can carry a `description` in its metadata."""
    metadata = {"Description": description} if description else None
    # Matplotlib warns of each missing glyph, where `families_for` has already named the font to
    # install. Its other warnings here are about our layout, which a command's user cannot change.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        figure.savefig(stream, format=extension, dpi=130, metadata=metadata)
