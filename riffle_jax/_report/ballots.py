"""The tables of what people said. Without ballots, they hold the model's figures alone."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float
from markupsafe import Markup

from riffle_jax._report import counts
from riffle_jax._report.counts import ratio
from riffle_jax._report.markup import (
    MARK,
    Axis,
    bar,
    format_count,
    grid_cell,
    percent,
    row,
    table,
    tag,
)
from riffle_jax._report.numbers import LEAST_MEETINGS, MOST_TRANSFER_ROWS, ReportNumbers, Statistic

_MOST_LENGTHS = 24
_IN_GRIDS = " In percent: the ballots' figure in bold, over the model's in italics."
_MODEL_ALONE = " In percent, and all from the model."


def count_tables(numbers: ReportNumbers, names: Sequence[Markup]) -> Iterator[Markup]:
    if numbers.kind == "approvals":
        caption = "The share of those who answered that approve of each item."
        yield from _bar_table("Approval rates", caption, "approve", numbers.headline, names)
    if numbers.kind == "comparisons":
        yield from _wins_table(numbers, names)
    if numbers.has_first_choices:
        caption = "The model's chance that each item is ranked first."
        if observed := numbers.first_choices.observed:
            caption = (
                f"Of the {format_count(observed.out_of[0])} ballots with a single first choice."
            )
        yield from _bar_table("First choices", caption, "put first", numbers.first_choices, names)
    if numbers.answers:
        yield from _lengths_table(numbers)
    if numbers.has_first_choices and len(names) > 2:
        yield from _transfers_table(numbers, names)
    if len(names) > 1:
        yield from _head_to_head_table(numbers, names)
    if numbers.kind == "rankings":
        yield from ranks_table(numbers, names)


def ranks_table(numbers: ReportNumbers, names: Sequence[Markup]) -> Iterator[Markup]:
    caption = "The chance of each rank, with ties and omissions filled in."
    if numbers.places.observed:
        caption = "Each column shares out the ballots that give that rank to a single item."
    yield from _heading("Where each item ranks", caption + _leaders_note(numbers), numbers.places)
    rows = _grid_rows(numbers.places, [names[item] for item in numbers.leaders])
    yield table(["", *range(1, len(rows) + 1)], rows, "ranks", "grid numbered")


def _bar_table(
    title: str, caption: str, verb: str, statistic: Statistic, names: Sequence[Markup]
) -> Iterator[Markup]:
    observed, axis, rows = (
        statistic.observed,
        Axis.around([0, *statistic.shares, *statistic.model]),
        [],
    )
    for item in np.argsort(-statistic.shares, kind="stable"):
        cells: list[object] = [bar(axis, statistic.model[item])]
        if observed:
            share = observed.shares[item]
            cells = [bar(axis, share, statistic.model[item]), format_count(observed.hits[item])]
            cells.append(percent(share))
        rows.append(row(names[item], [*cells, _model_cell(statistic, item)]))
    yield from _heading(title, caption, statistic)
    head = ["", axis.in_percent(), *([verb, "share"] if observed else []), "model"]
    yield table(head, rows, title.lower().replace(" ", "-"), "bars")


def _wins_table(numbers: ReportNumbers, names: Sequence[Markup]) -> Iterator[Markup]:
    statistic, axis, rows = numbers.headline, Axis.around([0, 1]), []
    observed = statistic.observed
    assert numbers.answers and observed
    met = counts.meetings(numbers.answers).sum(1)
    for item in numbers.order:
        share, tied = observed.shares[item], met[item] - observed.out_of[item]
        cells: list[object] = [
            format_count(observed.hits[item]),
            format_count(observed.out_of[item]),
            percent(share),
        ]
        cells += [_model_cell(statistic, item), format_count(tied)]
        rows.append(row(names[item], [bar(axis, share, statistic.model[item]), *cells]))
    ties = "a draw is half a win" if numbers.has_halves else "ties are counted apart"
    caption = (
        f"A ballot compares each two items that it holds, and {ties}. A share depends on whom the "
        "item met; the model's is against the same opponents."
    )
    yield from _heading("Wins", caption, statistic)
    head = ["", axis.in_percent(), "won", "out of", "share", "model", "ties"]
    yield table(head, rows, "wins", "bars")


def _lengths_table(numbers: ReportNumbers) -> Iterator[Markup]:
    ballots = numbers.lengths
    used = np.flatnonzero(ballots)
    verb = {"rankings": "ranked", "approvals": "approved", "comparisons": "compared"}[numbers.kind]
    yield tag("h3", "How long the ballots are")
    if len(used) == 1:
        yield tag("p", f"Each ballot {verb} {used[0]} of the {len(ballots) - 1} items.")
        return
    # Where there are many lengths, a row of the table is a band of them.
    width = 1 if len(used) <= _MOST_LENGTHS else -(-(np.ptp(used) + 1) // _MOST_LENGTHS)
    spanned = np.arange(used[0], used[-1] + 1)
    bands = np.split(spanned, np.arange(width, len(spanned), width))
    totals = np.array([ballots[band].sum() for band in bands])
    labels = [" to ".join(map(str, sorted({band[0], band[-1]}))) for band in bands]
    shares = totals / totals.sum()
    axis = Axis.around([0, *shares])
    rows = [
        row(label, [bar(axis, share), format_count(total), percent(share)])
        for label, total, share in zip(labels, totals, shares, strict=True)
        if total
    ]
    mean = ballots @ np.arange(len(ballots)) / ballots.sum()
    caption = f"By the number of items {verb}: {mean:.1f} on average."
    if numbers.kind == "rankings":
        caption += " Ranking all but one is ranking all."
    yield tag("p", caption, class_="caption")
    yield table(["", axis.in_percent(), "ballots", "share"], rows, "lengths", "bars")


def _transfers_table(numbers: ReportNumbers, names: Sequence[Markup]) -> Iterator[Markup]:
    """A row for each first choice, and a column for each leader and for each other way to go on."""
    statistic, columns = numbers.second_choices, numbers.leaders
    others = np.setdiff1d(numbers.order, columns)
    head: list[object] = [names[item] for item in columns]
    if len(others):
        head.append("any other")

    def with_others(shares: Float[np.ndarray, "items items"]) -> Float[np.ndarray, "items shown"]:
        if not len(others):
            return shares[:, columns]
        return np.column_stack([shares[:, columns], shares[:, others].sum(1)])

    model, firsts = with_others(statistic.model), numbers.order[:MOST_TRANSFER_ROWS]
    observed, differs = np.full(model.shape, np.nan), np.zeros(model.shape, bool)
    caption, totals = "The chance of each second choice, given the first choice of a row.", None
    if numbers.answers and statistic.differs is not None:
        transfers = counts.transfers(numbers.answers)
        totals, firsts = transfers.totals, firsts[transfers.totals[firsts] > 0]
        ends = {"a tie": transfers.to_tie} if transfers.to_tie.any() else {}
        ends["nobody"] = transfers.to_nobody
        observed = ratio(
            np.column_stack([with_others(transfers.to_item), *ends.values()]), totals[:, None]
        )
        model = model * ratio(transfers.to_item.sum(1), totals)[:, None]
        model = np.pad(model, [(0, 0), (0, len(ends))], constant_values=np.nan)
        differs = np.pad(
            statistic.differs[:, columns], [(0, 0), (0, model.shape[1] - len(columns))]
        )
        head += ends
        caption = (
            "Each row is the ballots that put its item first, by what they put next. The model "
            "does not say who stops, so it shares out those that go on."
        )
    # No item follows itself.
    observed[columns, np.arange(len(columns))] = model[columns, np.arange(len(columns))] = np.nan
    darkest = np.nanmax([observed[firsts], model[firsts]], initial=0)
    rows = []
    for first in firsts:
        shares = zip(observed[first], model[first], differs[first], strict=True)
        cells = [grid_cell(seen, expected, darkest, mark) for seen, expected, mark in shares]
        rows.append(
            row(names[first], cells if totals is None else [format_count(totals[first]), *cells])
        )
    if totals is not None:
        head.insert(0, "ballots")
    if len(names) > MOST_TRANSFER_ROWS:
        caption += f" These are the {len(firsts)} leading items."
    yield from _heading("Transfers: where first choices go next", caption, statistic)
    yield table(["", *head], rows, "transfers", "grid")


def _head_to_head_table(numbers: ReportNumbers, names: Sequence[Markup]) -> Iterator[Markup]:
    statistic, shown = numbers.head_to_head, [names[item] for item in numbers.leaders]
    caption = "How often the item of a row comes before that of a column"
    if statistic.observed:
        caption += f", on the ballots that order the two, if {LEAST_MEETINGS} or more do"
    caption += "."
    yield from _heading("Head to head", caption + _leaders_note(numbers), statistic)
    model = np.where(np.eye(len(shown)), np.nan, statistic.model)
    yield table(
        ["", *shown], _grid_rows(statistic._replace(model=model), shown), "head-to-head", "grid"
    )


def _grid_rows(statistic: Statistic, labels: Sequence[Markup]) -> list[Markup]:
    observed = (
        statistic.observed.shares if statistic.observed else np.full(statistic.model.shape, np.nan)
    )
    differs = np.zeros(observed.shape, bool) if statistic.differs is None else statistic.differs
    darkest = np.nanmax([observed, statistic.model], initial=0)
    return [
        row(
            label,
            [
                grid_cell(seen, expected, darkest, mark)
                for seen, expected, mark in zip(*shares, strict=True)
            ],
        )
        for label, *shares in zip(labels, observed, statistic.model, differs, strict=True)
    ]


def _model_cell(statistic: Statistic, item: int) -> Markup:
    differs = statistic.differs is not None and statistic.differs[item]
    return tag("td", percent(statistic.model[item]), MARK if differs else "", class_="model")


def _leaders_note(numbers: ReportNumbers) -> str:
    shown = len(numbers.leaders)
    return f" These are the {shown} leading items." if shown < len(numbers.order) else ""


def _heading(title: str, caption: str, statistic: Statistic) -> Iterator[Markup]:
    if statistic.model.ndim > 1:
        caption += _IN_GRIDS if statistic.observed else _MODEL_ALONE
    elif statistic.observed:
        caption += " Bars show the ballots, and ticks the model."
    if statistic.is_simulated:
        caption += " The model's figures are from simulated ballots of the same shapes."
    if statistic.n_differing:
        caption += f" {MARK} marks a gap beyond sampling noise."
    yield tag("h3", title)
    yield tag("p", caption, class_="caption")
