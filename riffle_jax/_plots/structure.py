"""Plots of what a model is made of."""

from collections.abc import Collection, Mapping

import numpy as np
from matplotlib.axes import Axes

from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._base.names import index_of, listing
from riffle_jax._learning.result import FitResult
from riffle_jax._models.conversion import as_lattice
from riffle_jax._models.distribution import entries_of, layout_of
from riffle_jax._models.mixture import RiffleMixture
from riffle_jax._models.riffle import RiffleModel
from riffle_jax._plots import style
from riffle_jax._plots.dendrogram import dendrogram
from riffle_jax._plots.fonts import families_for

_MOST_BLOCS = 12


def hierarchy(
    tree: Hierarchy,
    support: Mapping[frozenset[str], float] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The tree, with a thick bar for a leaf.

    Args:
        tree: Such as `model.hierarchy`.
        support: A share to write at each subtree, such as `bootstrap(...).support`.
    """
    if not isinstance(tree, Hierarchy):
        raise ValueError(
            f"expected a Hierarchy, such as model.hierarchy, not {type(tree).__name__}"
        )
    ax = style.axes_for(ax, 6.4, style.height_for(len(tree.items)))
    order, joints = dendrogram(tree)
    for names, is_leaf, x, y, children in joints:
        xs, ys = np.transpose(children)
        ax.hlines(ys, x, xs, color=style.GREY, linewidth=1.2)
        colour, width = (style.COLOURS[0], 4) if is_leaf else (style.GREY, 1.2)
        ax.plot([x, x], [ys.min(), ys.max()], color=colour, linewidth=width)
        share = (support or {}).get(names)
        if share is not None:
            label = ax.annotate(f"{share:.0%}", (x, y), (-3, 2), textcoords="offset points")
            label.set(ha="right", size=7, color=style.COLOURS[1])
    ax.yaxis.tick_right()
    style.name_ticks(ax.yaxis, style.names_of(tree.items, order))
    ax.set(
        xticks=[],
        xlim=(min((joint.x for joint in joints), default=0) - 0.3, 0),
        ylim=(len(order) - 0.5, -0.5),
    )
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax


def interleaving(
    model: RiffleModel, side: Collection[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """The chance that a split's next choice is from one side, given how many of each are ranked.

    Moving down a column, more of this side is ranked already. If the chance rises, then people who
    choose one of its items tend to choose another next.

    Args:
        model: A single model, and not a mixture.
        side: The names on one side of a split. By default, the root's smaller side.

    Raises:
        ValueError: The hierarchy has no such split.
    """
    if not isinstance(model, RiffleModel):
        raise ValueError("expected a RiffleModel. For a mixture, plot one of its components")
    layout, indices = layout_of(model), {name: index for index, name in enumerate(model.items)}
    splits = [index for index, factor in enumerate(layout.factors) if factor.node.b]
    if not splits:
        raise ValueError("this model is a single leaf, so it has no split")
    names = [side] if isinstance(side, str) else list(side or ())
    members = tuple(sorted(index_of(name, indices) for name in names)) or layout.factors[-1].node.a
    split = next((index for index in splits if members in layout.factors[index].node), None)
    if split is None:
        raise ValueError(f"no split of the hierarchy has {listing(names)} as one side")
    steps = as_lattice(np.asarray(entries_of(model), float), layout, split)
    chances = steps[..., 0] if members == layout.factors[split].node.a else steps[..., 1].T
    ax = style.axes_for(ax, 6.4, 1 + style.height_for(len(chances)))
    style.heatmap(ax, chances, "next is from this side")
    title = "This side: " + ", ".join(style.names_of(model.items, members))
    ax.set_title(style.wrapped(title), parse_math=False, size=10, family=families_for([title]))
    ax.set_yticks(range(0, len(chances), -(-len(chances) // 12)))
    return style.label_axes(
        ax, "ranked so far from the other side", "from this side", integer_x=True
    )


def blocs(mixture: RiffleMixture, *, ax: Axes | None = None) -> Axes:
    """The first choices of a mixture's components, or of its 12 largest."""
    if not isinstance(mixture, RiffleMixture):
        raise ValueError(f"expected a RiffleMixture, not {type(mixture).__name__}")
    weights = np.asarray(mixture.weights)
    largest = np.argsort(-weights, kind="stable")[:_MOST_BLOCS]
    components = mixture.components
    first = np.array([components[bloc].rank_marginals()[:, 0] for bloc in largest]).T
    order = np.lexsort([-first.max(1), first.argmax(1)])
    ax = style.axes_for(ax, 6.4, style.height_for(len(order)))
    style.heatmap(ax, first[order], "first choice within the bloc")
    style.name_ticks(ax.yaxis, style.names_of(mixture.items, order))
    ax.set_xticks(range(len(largest)), [f"{bloc + 1}\n{weights[bloc]:.0%}" for bloc in largest])
    part = f" (largest {len(largest)} of {len(weights)})" if len(largest) < len(weights) else ""
    return style.label_axes(ax, f"bloc, and its share of ballots{part}")


def course(result: FitResult, *, ax: Axes | None = None) -> Axes:
    """The training log-likelihood by iteration, from `fit` or `fit_by_gradient`.

    A ring marks a change of hierarchy.
    """
    if not isinstance(result, FitResult):
        raise ValueError(f"expected the result of fit, not {type(result).__name__}")
    ax, scores = style.axes_for(ax, 6.4, 3.4), result.log_likelihoods
    ax.plot(np.arange(len(scores)) + 1, scores, color=style.COLOURS[0], marker=".")
    trees = result.hierarchies
    changes = np.array([i for i in range(1, len(trees)) if trees[i] != trees[i - 1]], int)
    ax.scatter(changes + 1, scores[changes], 110, facecolors="none", edgecolors=style.COLOURS[1])
    ax.set_title(result.stop_reason, size=10)
    return style.label_axes(ax, "iteration", "log-likelihood per ballot (nats)", integer_x=True)
