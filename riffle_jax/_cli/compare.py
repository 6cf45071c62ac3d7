"""`riffle-jax compare`: whether groups of people rank differently."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from jaxtyping import Float

from riffle_jax._base.people import are_known
from riffle_jax._base.short_names import short_names
from riffle_jax._base.tiers import is_blank
from riffle_jax._cli import shared
from riffle_jax._cli.output import JsonFlag, ballot_count, note, progress_bar, show, show_json
from riffle_jax._cli.reading import Files, Reader, with_reading_options
from riffle_jax._cli.replacing import PLOT_MARK, Force, check_replaceable
from riffle_jax._cli.resampling import Cluster
from riffle_jax._files.errors import counted
from riffle_jax._statistics.groups import LEVEL, GroupComparison, compare_groups
from riffle_jax._storage.atomic import atomic_writer

_PICTURES = (".png", ".svg")


@with_reading_options
def compare(
    file: Files,
    by: Annotated[str, typer.Option(metavar="COLUMN", help="The column that names the groups.")],
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="PLOT", help="A .png or .svg file.")
    ] = None,
    permutations: Annotated[
        int, typer.Option(min=1, metavar="N", help="How many shuffles.")
    ] = 1999,
    cluster: Cluster = None,
    seed: shared.Seed = 0,
    json: JsonFlag = False,
    force: Force = False,
    *,
    read: Reader,
) -> None:
    """Test whether groups rank differently, and say where."""
    if output:
        if output.suffix.lower() not in _PICTURES:
            raise ValueError(
                f"cannot write {output}: a plot's extension is {' or '.join(_PICTURES)}"
            )
        check_replaceable(output, "a plot by compare", force, *file)
    reader = Reader(replace(read.options, covariates=(by, *read.options.covariates)))
    data, source = reader.with_report(file, cluster=cluster)
    if not read.options.covariates and len(data.covariates) > 1:
        raise ValueError(f"--by takes one column, and {by!r} names {len(data.covariates)}")
    with progress_bar("shuffling") as progress:
        name = next(iter(data.covariates))
        comparison = compare_groups(
            data, name, permutations, seed, clusters=source.clusters, progress=progress
        )
    if (left_out := data.weights.sum() - comparison.ballots.sum()) > 1e-6:
        note(f"left out {counted(left_out, 'ballot')} with no value under {name!r}")
    if blank := data.weights @ (is_blank(data.tiers) & are_known(data.covariates[name])):
        note(
            f"the shares of comparisons won leave out {counted(blank, 'ballot')} with no preference"
        )
    if output:
        _write_plot(comparison, output)
    if json:
        show_json(_fields(comparison))
    else:
        _show(comparison)


def _fields(comparison: GroupComparison) -> dict[str, Any]:
    groups = [
        {"name": name, "ballots": ballot_count(ballots), "length": length}
        for name, ballots, length in zip(
            comparison.groups, comparison.ballots, comparison.lengths.tolist(), strict=True
        )
    ]
    if comparison.approval_rates is not None:
        for group, rates in zip(groups, comparison.approval_rates.tolist(), strict=True):
            group["approval_rates"] = dict(zip(comparison.items, rates, strict=True))
    return {
        "p_value": comparison.p_value,
        "size": comparison.size,
        "length_p_value": comparison.length_p_value,
        "groups": groups,
        "item_gaps": [gap._asdict() for gap in comparison.item_gaps],
        "pair_gaps": [gap._asdict() for gap in comparison.pair_gaps],
    }


def _show(comparison: GroupComparison) -> None:
    show(" ballots  length  group")
    for name, count, length in zip(
        comparison.groups, comparison.ballots, comparison.lengths, strict=True
    ):
        show(f"{count:8,.10g}{length:8.1f}  {name}")
    if comparison.approval_rates is not None:
        _show_approvals(comparison, comparison.approval_rates)
    differ = comparison.p_value < LEVEL
    verdict = "The groups rank differently" if differ else "No difference in preference was found"
    show(f"\n{verdict} (p = {comparison.p_value:.2g}).")
    if comparison.length_p_value < LEVEL:
        show(
            f"Their ballots differ in length or ties (p = {comparison.length_p_value:.2g}), "
            "which was not counted as preference."
        )
    if not differ:
        return
    if comparison.size:  # It is 0 where each pair is met too seldom to tell its gap from chance.
        points = 100 * comparison.size
        show(f"On a typical pair of items, a group is {points:.1f} points from the rest.")
    for title, gaps in (("items", comparison.item_gaps), ("pairs", comparison.pair_gaps)):
        show(f"\nthe {title} that differ most, by the share of comparisons won")
        show("   group    rest")
        for gap in gaps:
            contest = f"{gap.item} over {gap.over}" if gap.over else gap.item
            show(f"{gap.share:8.1%}{gap.share_of_rest:8.1%}  {gap.group}: {contest}")


def _show_approvals(comparison: GroupComparison, rates: Float[np.ndarray, "groups items"]) -> None:
    show("\napproval rates, with the widest gaps first")
    titles = short_names(comparison.groups, 12)
    width = 2 + max(6, *map(len, titles))
    show("".join(title.rjust(width) for title in titles))
    for item in np.argsort(-np.ptp(rates, axis=0), kind="stable"):
        cells = "".join(f"{rate:{width}.1%}" for rate in rates[:, item])
        show(f"{cells}  {comparison.items[item]}")


def _write_plot(comparison: GroupComparison, output: Path) -> None:
    from matplotlib.figure import Figure

    from riffle_jax._plots import style
    from riffle_jax._plots.groups import groups, height_of

    figure = Figure((6.4, height_of(comparison)), layout="constrained")
    groups(comparison, ax=figure.subplots())
    with atomic_writer(output) as stream:
        style.save_figure(figure, stream, output.suffix.lower()[1:], PLOT_MARK)
    note(f"wrote {output}")
