"""A hierarchy, and how its branches are shuffled. Lines are SVG, and the browser sets the names."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from markupsafe import Markup

from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._models.conversion import as_lattice
from riffle_jax._models.distribution import entries_of, layout_of
from riffle_jax._models.riffle import RiffleModel
from riffle_jax._plots.dendrogram import Joint, dendrogram
from riffle_jax._report.markup import joined, listed, row, say, shaded, table, tag

_ROW = 24  # Pixels, as in the style sheet.
_STRIP = 20  # Rows. A page that breaks inside a drawing parts its lines from its names.
_MOST_OPEN_ITEMS = 60
_MOST_STEPS, _MOST_NAMED = 12, 6


def tree(
    hierarchy: Hierarchy, names: Sequence[Markup], support: Mapping[frozenset[str], float]
) -> Markup:
    order, joints = dendrogram(hierarchy)
    strips = []
    for top in range(0, len(order), _STRIP):
        labels = [tag("li", names[item]) for item in order[top : top + _STRIP]]
        lines = tag("svg", *_lines(joints, support, top, len(labels)), height=_ROW * len(labels))
        strips.append(tag("div", lines, tag("ol", *labels), kind="tree"))
    is_large = len(order) > _MOST_OPEN_ITEMS
    return tag("details", tag("summary", "Show the tree"), *strips) if is_large else joined(strips)


def _lines(
    joints: Sequence[Joint], support: Mapping[frozenset[str], float], top: int, rows: int
) -> Iterator[Markup]:
    """The part of a tree that lies beside so many rows."""
    depth, start, end = -min((joint.x for joint in joints), default=-1), top - 0.5, top + rows - 0.5

    def point(x: float, y: float, suffix: str = "") -> dict[str, str]:
        return {f"x{suffix}": f"{1 + x / depth:.1%}", f"y{suffix}": f"{_ROW * (y - start):.0f}"}

    for joint in joints:
        for x, y in joint.children:
            if start <= y < end:
                yield tag("line", **point(joint.x, y, "1"), **point(x, y, "2"))
        ys = [y for _, y in joint.children]
        if (first := max(min(ys), start)) < (last := min(max(ys), end)):
            ends = point(joint.x, first, "1") | point(joint.x, last, "2")
            yield tag("line", kind="leaf" * joint.is_leaf, **ends)
        if joint.names in support and start <= joint.y < end:
            label = f"{support[joint.names]:.0%}"
            yield tag("text", label, dx=-4, dy=-3, **point(joint.x, joint.y))


def shuffle(model: RiffleModel, names: Sequence[Markup]) -> Iterator[Markup]:
    """The split with the most pairs across it."""
    layout = layout_of(model)
    pairs = [len(factor.node.a) * len(factor.node.b) for factor in layout.factors]
    if not any(pairs):
        return
    widest = pairs.index(max(pairs))
    steps = as_lattice(np.asarray(entries_of(model), float), layout, widest)
    chances, side = steps[:_MOST_STEPS, :_MOST_STEPS, 0], layout.factors[widest].node.a
    more = [f"{len(side) - _MOST_NAMED} more"] * (len(side) > _MOST_NAMED)
    caption = say(
        "The model's chance that the next item comes from the branch of {}, in percent. Columns "
        "count the items ranked so far from the other branch. Where the chance rises down a "
        "column, one choice from this branch draws the next.",
        listed([*(names[item] for item in side[:_MOST_NAMED]), *more]),
    )
    rows = [
        row(f"{taken} from this one", [shaded(np.nan, chance, 1) for chance in own])
        for taken, own in enumerate(chances)
    ]
    yield tag("h3", "How two branches are shuffled")
    yield tag("p", caption, kind="caption")
    yield table(["", *range(chances.shape[1])], rows, "shuffle", "grid numbered")
