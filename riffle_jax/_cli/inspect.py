"""`riffle-jax inspect`: how a file was read, and what is in it."""

import numpy as np

from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED
from riffle_jax._cli.output import JsonFlag, ballot_count, show, show_json
from riffle_jax._cli.reading import Files, Reader, with_reading_options
from riffle_jax._files.errors import quoted
from riffle_jax._files.read import read_with_report
from riffle_jax._files.report import Report

_BAR_WIDTH = 30
_MOST_LISTED = 50


@with_reading_options
def inspect(
    file: Files,
    json: JsonFlag = False,
    *,
    read: Reader,
) -> None:
    """Say how a file of rankings was read, and what is in it."""
    data, report = read_with_report(file, read.options)
    types = ballot_types(data)
    if not json:
        _show(data, report, types)
        return
    show_json(
        {
            "items": data.items,
            "ballots": ballot_count(data.weights.sum()),
            "rows": len(data),
            "layout": report.layout,
            "columns_used": report.columns_used,
            "columns_ignored": report.columns_ignored,
            "unranked": report.unranked,
            "repairs": {kind: ballot_count(total) for kind, total in report.repairs.items()},
            "ballot_types": {kind: ballot_count(total) for kind, total in types.items()},
            "notes": report.details + report.remarks,
            "warnings": report.warnings,
        }
    )


def ballot_types(data: Rankings) -> dict[str, float]:
    """The total weight of each kind of ballot that occurs, for tiers without gaps."""
    tiers, n_items = data.tiers, len(data.items)
    last = tiers.max(axis=1)
    above_last = (tiers < last[:, None]).sum(axis=1)
    # Each ballot gets an index into `names`: k if it is top-k, and n_items - 1 if it is full.
    types = np.select(
        [(tiers == NOT_COMPARED).any(axis=1), above_last == last, last == 1],
        [n_items + 2, last, n_items],
        n_items + 1,
    )
    names = [f"top {k}" if k else "all tied" for k in range(n_items - 1)]
    names += ["full ranking", "two tiers", "ties", "some not compared"]
    totals = np.bincount(types, data.weights, len(names))
    return {name: float(total) for name, total in zip(names, totals, strict=True) if total}


def _show(data: Rankings, report: Report, types: dict[str, float]) -> None:
    total = data.weights.sum()
    facts = {
        "file": [report.source],
        "layout": ["; ".join([report.layout, *report.details])],
        "ballots": [f"{total:,.12g} in {len(data):,} rows"],
        "columns used": _column_lines(report.columns_used),
        "ignored": _column_lines(report.columns_ignored),
        "omitted items": [report.omissions],
        "repaired": [", ".join(f"{kind} {count:,.12g}" for kind, count in report.repairs.items())],
        "notes": report.remarks,
        "check": report.warnings,
    }
    for label, lines in facts.items():
        for index, line in enumerate(lines):
            show(f"{'' if index else label:<15}{line}")
    show(f"\nitems ({len(data.items):,})")
    for name in data.items[:_MOST_LISTED]:
        show(f"  {name}")
    if len(data.items) > _MOST_LISTED:
        show(f"  and {len(data.items) - _MOST_LISTED:,} more, which --json lists")
    show("\nballot types")
    for name, count in types.items():
        bar = "#" * round(_BAR_WIDTH * count / max(types.values()))
        show(f"  {name:<18}{count:>12,.10g} {count / total:6.1%}  {bar}".rstrip())


def _column_lines(titles: list[str]) -> list[str]:
    """One line that lists the titles, or no line if there are none."""
    shown = [quoted(title, 40) for title in titles[:_MOST_LISTED]]
    if len(titles) > _MOST_LISTED:
        shown.append(f"and {len(titles) - _MOST_LISTED:,} more")
    return [", ".join(shown)] if shown else []
