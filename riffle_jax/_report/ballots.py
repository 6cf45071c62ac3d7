"""The tables of what people said. Without ballots, they hold the model's figures alone."""

from collections.abc import Iterator, Sequence

import numpy as np
from markupsafe import Markup

from riffle_jax._report import counts
from riffle_jax._report.axis import Axis, bar
from riffle_jax._report.counts import ratio
from riffle_jax._report.figures import LEAST_MEETINGS, MOST_FOLLOWED, Beside, Figures
from riffle_jax._report.markup import (
    model_cell,
    number,
    percent,
    row,
    shaded,
    table,
    tag,
)

_MOST_LENGTHS = 24
_IN_GRIDS = " In percent: the ballots' figure in bold, over the model's in italics."
_MODEL_ALONE = " In percent, and all from the model."


def tables(figures: Figures, names: Sequence[Markup]) -> Iterator[Markup]:
    if figures.kind == "approvals":
        caption = "The share of those who answered that approve of each item."
        yield from _by_item("Approval rates", caption, "approve", figures.headline, names)
    if figures.kind == "comparisons":
        yield from _wins(figures, names)
    if figures.has_first_choices:
        caption = "The model's chance that each item is ranked first."
        if observed := figures.first_choices.observed:
            caption = f"Of the {number(observed.out_of[0])} ballots with a single first choice."
        yield from _by_item("First choices", caption, "put first", figures.first_choices, names)
    if figures.answers:
        yield from _lengths(figures)
    if figures.has_first_choices and len(names) > 2:
        yield from _transfers(figures, names)
    if len(names) > 1:
        yield from _head_to_head(figures, names)
    if figures.kind == "rankings":
        yield from places(figures, names)


def places(figures: Figures, names: Sequence[Markup]) -> Iterator[Markup]:
    caption = "The chance of each rank, with ties and omissions filled in."
    if figures.places.observed:
        caption = "Each column shares out the ballots that give that rank to a single item."
    yield from _heading("Where each item ranks", caption + _of_leaders(figures), figures.places)
    rows = _grid(figures.places, [names[item] for item in figures.crossed])
    yield table(["", *range(1, len(rows) + 1)], rows, "ranks", "grid numbered")


def _by_item(
    title: str, caption: str, verb: str, beside: Beside, names: Sequence[Markup]
) -> Iterator[Markup]:
    observed, axis, rows = beside.observed, Axis.around([0, *beside.shares, *beside.model]), []
    for item in np.argsort(-beside.shares, kind="stable"):
        cells: list[object] = [bar(axis, beside.model[item])]
        if observed:
            share = observed.shares[item]
            cells = [bar(axis, share, beside.model[item]), number(observed.hits[item])]
            cells.append(percent(share))
        rows.append(row(names[item], [*cells, model_cell(beside, item)]))
    yield from _heading(title, caption, beside)
    head = ["", axis.in_percent(), *([verb, "share"] if observed else []), "model"]
    yield table(head, rows, title.lower().replace(" ", "-"), "bars")


def _wins(figures: Figures, names: Sequence[Markup]) -> Iterator[Markup]:
    beside, axis, rows = figures.headline, Axis.around([0, 1]), []
    observed = beside.observed
    assert figures.answers and observed
    met = counts.meetings(figures.answers).sum(1)
    for item in figures.order:
        share, tied = observed.shares[item], met[item] - observed.out_of[item]
        cells = [number(observed.hits[item]), number(observed.out_of[item]), percent(share)]
        rows.append(
            row(
                names[item],
                [
                    bar(axis, share, beside.model[item]),
                    *cells,
                    model_cell(beside, item),
                    number(tied),
                ],
            )
        )
    ties = "a draw is half a win" if figures.has_halves else "ties are counted apart"
    caption = (
        f"A ballot compares each two items that it holds, and {ties}. A share depends on whom the "
        "item met; the model's is against the same opponents."
    )
    yield from _heading("Wins", caption, beside)
    head = ["", axis.in_percent(), "won", "out of", "share", "model", "ties"]
    yield table(head, rows, "wins", "bars")


def _lengths(figures: Figures) -> Iterator[Markup]:
    ballots = figures.lengths
    used = np.flatnonzero(ballots)
    verb = {"rankings": "ranked", "approvals": "approved", "comparisons": "compared"}[figures.kind]
    yield tag("h3", "How long the ballots are")
    if len(used) == 1:
        yield tag("p", f"Each ballot {verb} {used[0]} of the {len(ballots) - 1} items.")
        return
    width = 1 if len(used) <= _MOST_LENGTHS else -(-(np.ptp(used) + 1) // _MOST_LENGTHS)
    spanned = np.arange(used[0], used[-1] + 1)
    bands = np.split(spanned, np.arange(width, len(spanned), width))
    totals = np.array([ballots[band].sum() for band in bands])
    labels = [" to ".join(map(str, sorted({band[0], band[-1]}))) for band in bands]
    shares = totals / totals.sum()
    axis = Axis.around([0, *shares])
    rows = [
        row(label, [bar(axis, share), number(total), percent(share)])
        for label, total, share in zip(labels, totals, shares, strict=True)
        if total
    ]
    caption = (
        f"By the number of items {verb}: {ballots @ np.arange(len(ballots)) / ballots.sum():.1f}"
    )
    caption += " on average." + " Ranking all but one is ranking all." * (verb == "ranked")
    yield tag("p", caption, kind="caption")
    yield table(["", axis.in_percent(), "ballots", "share"], rows, "lengths", "bars")


def _transfers(figures: Figures, names: Sequence[Markup]) -> Iterator[Markup]:
    beside, columns = figures.second_choices, figures.crossed
    others = np.setdiff1d(figures.order, columns)
    head: list[object] = [names[item] for item in columns] + ["any other"] * bool(len(others))

    def with_others(shares: np.ndarray) -> np.ndarray:
        return np.column_stack([shares[:, columns], shares[:, others].sum(1)])[:, : len(head)]

    model, firsts = with_others(beside.model), figures.order[:MOST_FOLLOWED]
    observed, differs = np.full(model.shape, np.nan), np.zeros(model.shape, bool)
    caption, totals = "The chance of each second choice, given the first choice of a row.", None
    if figures.answers and beside.differs is not None:
        moved = counts.transfers(figures.answers)
        totals, firsts = moved.totals, firsts[moved.totals[firsts] > 0]
        ends = {"a tie": moved.to_tie} if moved.to_tie.any() else {}
        ends["nobody"] = moved.to_nobody
        observed = ratio(
            np.column_stack([with_others(moved.to_item), *ends.values()]), totals[:, None]
        )
        model = model * ratio(moved.to_item.sum(1), totals)[:, None]
        model = np.pad(model, [(0, 0), (0, len(ends))], constant_values=np.nan)
        differs = np.pad(beside.differs[:, columns], [(0, 0), (0, model.shape[1] - len(columns))])
        head += ends
        caption = (
            "Each row is the ballots that put its item first, by what they put next. The model "
            "does not say who stops, so it shares out those that go on."
        )
    observed[columns, np.arange(len(columns))] = model[columns, np.arange(len(columns))] = np.nan
    full = np.nanmax([observed[firsts], model[firsts]], initial=0)
    rows = []
    for first in firsts:
        cells = [
            shaded(o, m, full, d)
            for o, m, d in zip(observed[first], model[first], differs[first], strict=True)
        ]
        rows.append(
            row(names[first], [*([] if totals is None else [number(totals[first])]), *cells])
        )
    caption += f" These are the {len(firsts)} leading items." * (len(names) > MOST_FOLLOWED)
    yield from _heading("Transfers: where first choices go next", caption, beside)
    yield table(["", *["ballots"] * (totals is not None), *head], rows, "transfers", "grid")


def _head_to_head(figures: Figures, names: Sequence[Markup]) -> Iterator[Markup]:
    beside, shown = figures.head_to_head, [names[item] for item in figures.crossed]
    caption = "How often the item of a row comes before that of a column"
    caption += (
        f", on the ballots that order the two, if {LEAST_MEETINGS} or more do."
        if beside.observed
        else "."
    )
    yield from _heading("Head to head", caption + _of_leaders(figures), beside)
    model = np.where(np.eye(len(shown)), np.nan, beside.model)
    yield table(["", *shown], _grid(beside._replace(model=model), shown), "head-to-head", "grid")


def _grid(beside: Beside, labels: Sequence[Markup]) -> list[Markup]:
    observed = beside.observed.shares if beside.observed else np.full(beside.model.shape, np.nan)
    differs = np.zeros(observed.shape, bool) if beside.differs is None else beside.differs
    full = np.nanmax([observed, beside.model], initial=0)
    return [
        row(
            label, [shaded(own, model, full, mark) for own, model, mark in zip(*parts, strict=True)]
        )
        for label, *parts in zip(labels, observed, beside.model, differs, strict=True)
    ]


def _of_leaders(figures: Figures) -> str:
    is_cut = len(figures.crossed) < len(figures.order)
    return f" These are the {len(figures.crossed)} leading items." * is_cut


def _heading(title: str, caption: str, beside: Beside) -> Iterator[Markup]:
    if beside.model.ndim > 1:
        caption += _IN_GRIDS if beside.observed else _MODEL_ALONE
    elif beside.observed:
        caption += " Bars show the ballots, and ticks the model."
    caption += (
        " The model's figures are from simulated ballots of the same shapes." * beside.is_simulated
    )
    caption += " † marks a gap beyond sampling noise." * bool(beside.misses)
    yield tag("h3", title)
    yield tag("p", caption, kind="caption")
