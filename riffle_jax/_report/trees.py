"""A hierarchy, and how its branches are shuffled. Lines are SVG, and names are ordinary text."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Float
from markupsafe import Markup

from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._models.conversion import as_lattice
from riffle_jax._models.distribution import entries_of, layout_of
from riffle_jax._models.riffle import RiffleModel
from riffle_jax._plots.dendrogram import Joint, dendrogram
from riffle_jax._report.markup import bullets, filled, joined, listed, percent, row, table, tag

_ROW_HEIGHT = 24  # In pixels, as in the style sheet.
# A tree is drawn in strips of this many rows, between which a printed page can break. A break
# inside a drawing would put its lines out of step with its names.
_ROWS_PER_STRIP = 20
_MOST_OPEN_ITEMS = 60
_MOST_STEPS, _MOST_NAMED = 12, 6


def tree_drawing(
    hierarchy: Hierarchy, names: Sequence[Markup], support: Mapping[frozenset[str], float]
) -> Markup:
    order, joints = dendrogram(hierarchy)
    strips = []
    for top in range(0, len(order), _ROWS_PER_STRIP):
        labels = [tag("li", names[item]) for item in order[top : top + _ROWS_PER_STRIP]]
        lines = tag(
            "svg",
            *_strip_lines(joints, support, top, len(labels)),
            height=_ROW_HEIGHT * len(labels),
        )
        strips.append(tag("div", lines, tag("ol", *labels), class_="tree"))
    is_large = len(order) > _MOST_OPEN_ITEMS
    return tag("details", tag("summary", "Show the tree"), *strips) if is_large else joined(strips)


def _strip_lines(
    joints: Sequence[Joint], support: Mapping[frozenset[str], float], top: int, rows: int
) -> Iterator[Markup]:
    """The lines of one strip, which has `rows` rows from row `top` on."""
    depth, start, end = -min((joint.x for joint in joints), default=-1), top - 0.5, top + rows - 0.5

    def point(x: float, y: float, suffix: str = "") -> dict[str, str]:
        return {
            f"x{suffix}": f"{1 + x / depth:.1%}",
            f"y{suffix}": f"{_ROW_HEIGHT * (y - start):.0f}",
        }

    for joint in joints:
        for x, y in joint.children:
            if start <= y < end:
                yield tag("line", **point(joint.x, y, "1"), **point(x, y, "2"))
        ys = [y for _, y in joint.children]
        if (first := max(min(ys), start)) < (last := min(max(ys), end)):
            ends = point(joint.x, first, "1") | point(joint.x, last, "2")
            yield tag("line", class_="leaf" if joint.is_leaf else "", **ends)
        if joint.names in support and start <= joint.y < end:
            label = f"{support[joint.names]:.0%}"
            yield tag("text", label, dx=-4, dy=-3, **point(joint.x, joint.y))


def shuffle_section(
    model: RiffleModel, names: Sequence[Markup], first_choices: Float[np.ndarray, " items"]
) -> Iterator[Markup]:
    """The split with the most pairs of items across it: an example, and then all its chances."""
    layout = layout_of(model)
    pairs = [len(factor.node.a) * len(factor.node.b) for factor in layout.factors]
    if not any(pairs):
        return
    widest = pairs.index(max(pairs))
    # At `[i, j]`, the chance that the next item is from A, after i items of A and j of B.
    chances = as_lattice(np.asarray(entries_of(model), float), layout, widest)[..., 0]
    node = layout.factors[widest].node
    # The most popular first, as those make the most natural example.
    a, b = (
        [names[item] for item in sorted(side, key=lambda item: -first_choices[item])]
        for side in (node.a, node.b)
    )
    aside = ", and leave the other items aside" if len(a) + len(b) < len(names) else ""
    yield tag("h3", "How two branches are shuffled")
    yield tag("p", f"Take these two branches of the hierarchy{aside}.")
    yield bullets([_branch("A", a), _branch("B", b)])
    yield _shuffle_example(chances, a[0], b[0])
    if chances.size > 1:
        yield from _shuffle_grid(chances)


def _branch(letter: str, names: Sequence[Markup]) -> Markup:
    more = [f"{len(names) - _MOST_NAMED} more"] if len(names) > _MOST_NAMED else []
    return filled("{} {}", tag("b", f"Branch {letter}:"), listed([*names[:_MOST_NAMED], *more]))


def _shuffle_example(
    chances: Float[np.ndarray, "a b"], first_of_a: Markup, first_of_b: Markup
) -> Markup:
    """The first pick, and the second after each kind of first that leaves a choice."""
    story = [
        filled(
            "Picture someone who ranks these items from the top. In the model, the chance that "
            "they start with an item of branch A is {}.",
            percent(chances[0, 0], 0),
        )
    ]
    for name, letter, (i, j) in ((first_of_a, "A", (1, 0)), (first_of_b, "B", (0, 1))):
        if i < chances.shape[0] and j < chances.shape[1] and not np.isnan(chances[i, j]):
            sentence = "If they start with {}, of branch {}, their next is from A with chance {}."
            story.append(filled(sentence, name, letter, percent(chances[i, j], 0)))
    return tag("p", joined(story, " "))


def _shuffle_grid(chances: Float[np.ndarray, "a b"]) -> Iterator[Markup]:
    def cell(i: int, j: int) -> Markup:
        shade = f"--shade:{np.nan_to_num(chances[i, j]):.2f}"
        is_example = i + j <= 1 and not np.isnan(chances[i, j])
        content = tag("i", percent(chances[i, j], 0))
        return tag("td", content, style=shade, class_="example" if is_example else "")

    n_rows, n_columns = chances[:_MOST_STEPS, :_MOST_STEPS].shape
    yield tag(
        "p",
        "The whole ranking is made in this way, like two packs of cards being shuffled into one. "
        "A person has an order within each branch, and the shuffle keeps both orders. Which branch "
        "comes next depends on how the branches have taken turns so far, and not on which of their "
        "items were taken. When one branch runs out, the rest of the other follows.",
    )
    caption = (
        "The model's chance that the next item is from branch A, by how many items of each branch "
        "are ranked so far. Start at the top left. Move down for an item of A, and right for one "
        "of B. The example's cells are framed."
    )
    if max(chances.shape) > _MOST_STEPS:
        caption += f" Counts above {_MOST_STEPS - 1} are not shown."
    yield tag("p", caption, class_="caption")
    rows = [row(f"{i} of A", [cell(i, j) for j in range(n_columns)]) for i in range(n_rows)]
    yield table(["", *(f"{j} of B" for j in range(n_columns))], rows, "shuffle", "grid numbered")
