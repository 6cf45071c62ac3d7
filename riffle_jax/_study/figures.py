"""The figure of a run."""

from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from riffle_jax._base.tiers import ballot_lengths
from riffle_jax._learning.plain.models import read_layout
from riffle_jax._plots import structure, style
from riffle_jax._study.config import Config
from riffle_jax._study.data import split_for
from riffle_jax._study.summary import Interval, Record, Results, metric_of

_TITLES = {
    "test_log_likelihood": "held-out log-likelihood per ballot (nats)",
    "train_log_likelihood": "training log-likelihood per ballot (nats)",
    "kendall_tau": "Kendall's tau",
    "iterations": "iterations",
    "fit_seconds": "seconds to fit",
}
_MOST_TREES = 4


def figure_of(config: Config, records: list[Record]) -> Figure:
    figure = Figure(layout="constrained")
    kind = config.settings["figure.kind"]
    if kind == "lengths":
        _draw_lengths(figure, config)
    elif kind == "course":
        _draw_iterations(figure, [record for record in records if "log_likelihoods" in record])
    elif "figure.x" in config.settings:
        _draw_curves(figure, config, records)
    else:
        _draw_comparison(figure, config, records)
    simulated = "" if "data.file" in config.settings | config.grid else "simulated data"
    title = config.settings.get("title", simulated)
    if simulated and "simulated" not in title.casefold():
        title += f" ({simulated})"
    figure.suptitle(title, parse_math=False)
    return figure


def _point_labels(point: dict[str, Any]) -> list[str]:
    return [
        PurePath(value).name if key == "data.file" else f"{key.rpartition('.')[2]} = {value}"
        for key, value in point.items()
    ]


def _draw_lengths(figure: Figure, config: Config) -> None:
    points = config.points()
    figure.set_size_inches(6.4, 3.6 * len(points))
    for ax, point in zip(figure.subplots(len(points), squeeze=False).flat, points, strict=True):
        data = split_for(config.job_without_model(point), config.folder).train
        counts = np.bincount(ballot_lengths(data.tiers), data.weights)
        ax.bar(np.flatnonzero(counts), counts[counts > 0], color=style.COLOURS[0])
        ax.set_title(", ".join(_point_labels(point)), parse_math=False)
        style.label_axes(
            ax, "items ranked (the last follows from the others)", "ballots", integer_x=True
        )


def _draw_curves(figure: Figure, config: Config, records: list[Record]) -> None:
    key, metric, ax = config.settings["figure.x"], metric_of(config, records), figure.subplots()
    results = Results(records)
    figure.set_size_inches(6.8, 4.4)
    xs = sorted(config.grid[key])
    others = [
        {k: v for k, v in point.items() if k != key}
        for point in config.points()
        if point[key] == xs[0]
    ]
    series = [(model, rest) for model in config.models for rest in others]
    for number, (model, rest) in enumerate(series):
        intervals = [
            Interval.of([*results.by_repeat(model, rest | {key: x}, metric).values()]) for x in xs
        ]
        means, margins = np.transpose(intervals)
        label = ", ".join([model, *_point_labels(rest)])
        ax.errorbar(xs, means, margins, label=label, capsize=3, **style.series_style(number))
    positive = [x for x in xs if x > 0]
    if positive and positive[-1] > 20 * positive[0]:
        ax.set_xscale("symlog", linthresh=positive[0], linscale=0.5)
    if len(xs) <= 8:
        ax.set_xticks(xs, [f"{x:,}" for x in xs])
        ax.minorticks_off()
    style.label_axes(ax, config.settings.get("figure.x_label", key), _TITLES[metric])
    style.legend(ax)


def _draw_comparison(figure: Figure, config: Config, records: list[Record]) -> None:
    points, models, metric = config.points(), config.models, metric_of(config, records)
    results, columns = Results(records), min(2, len(points))
    rows = -(-len(points) // columns)
    figure.set_size_inches(5.5 * columns, 0.4 + rows * (1 + 0.28 * len(models)))
    for number, point in enumerate(points):
        ax = figure.add_subplot(rows, columns, number + 1)
        intervals = [Interval.of([*results.by_repeat(m, point, metric).values()]) for m in models]
        means, margins = np.transpose(intervals)
        ax.errorbar(
            means, range(len(models)), xerr=margins, fmt="o", color=style.COLOURS[0], capsize=3
        )
        for place, mean in enumerate(means):
            text = f"{mean:.3f}" if not np.isnan(mean) else "no result"
            ax.annotate(text, (1.02, place), xycoords=ax.get_yaxis_transform(), va="center", size=9)
        style.name_ticks(ax.yaxis, models)
        ax.set_ylim(len(models) - 0.5, -0.5)
        ax.grid(axis="y", alpha=0.3)
        ax.set_title(", ".join(_point_labels(point)), parse_math=False, size=10)
        style.label_axes(ax, _TITLES[metric])


def _draw_iterations(figure: Figure, records: list[Record]) -> None:
    """The likelihood of each job by iteration, and the hierarchies of the longest search."""
    longest = max(
        records, key=lambda record: len(record.get("hierarchies", {}).get("trees", ())), default={}
    )
    trees = read_layout(longest["hierarchies"]).hierarchies if "hierarchies" in longest else ()
    shown = [*enumerate(trees)]
    shown = shown if len(shown) <= _MOST_TREES else [*shown[: _MOST_TREES - 1], shown[-1]]
    figure.set_size_inches(max(6.4, 3.4 * len(shown)), 6.5)
    top, bottom = figure.subfigures(2, height_ratios=[2, 3])  # type: ignore[misc]
    ax = top.subplots()
    for number, record in enumerate(records[:8]):
        scores = record["log_likelihoods"]
        label = ", ".join([*_point_labels(record["grid"]), f"seed {record['seed']}"])
        ax.plot(range(1, len(scores) + 1), scores, label=label, **style.series_style(number))
    style.label_axes(ax, "iteration", "log-likelihood per ballot", integer_x=True)
    style.legend(ax, loc="center left", bbox_to_anchor=(1, 0.5))
    for column, (index, tree) in enumerate(shown, 1):
        ax = structure.hierarchy(tree, ax=bottom.add_subplot(1, len(shown), column))
        when = f"iteration {index + 1}" if len(trees) > 1 else "every iteration"
        ax.set_title(f"seed {longest['seed']}, {when}", size=10)
