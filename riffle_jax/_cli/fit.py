"""`riffle-jax fit`: learn a model from a file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from riffle_jax._base.hierarchy import Hierarchy, nodes_of, outline
from riffle_jax._cli import shared
from riffle_jax._cli.output import JsonFlag, note, progress_display, show, show_json
from riffle_jax._cli.reading import Files, Reader, with_reading_options
from riffle_jax._cli.replacing import Force, check_replaceable
from riffle_jax._cli.startup import start_jax

if TYPE_CHECKING:
    from riffle_jax import RiffleMixture
    from riffle_jax._statistics.bootstrap import Bootstrap

_MOST_BLOCS_SHOWN = 8


def _choice(names: str, text: str) -> Any:
    return typer.Option(metavar=names, help=text)


@with_reading_options
def fit(
    file: Files,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="MODEL", help="Where to save the model."),
    ] = None,
    search: Annotated[
        str, _choice("auto|exact|local|anchors", "How to find the hierarchy.")
    ] = "auto",
    interleaving: Annotated[str, _choice("auto|table|lattice", "The form of a split.")] = "auto",
    components: Annotated[str, _choice("K|auto", "Fit K blocs of voters, to be read.")] = "1",
    ensemble: Annotated[int, _choice("N", "Average N fits, to predict.")] = 1,
    bootstrap: shared.Replicates = 0,
    checkpoint: Annotated[
        Path | None, _choice("FOLDER", "Save progress there, and resume from it.")
    ] = None,
    samples: shared.Samples = None,
    seed: shared.Seed = 0,
    json: JsonFlag = False,
    force: Force = False,
    *,
    read: Reader,
) -> None:
    """Learn a hierarchy and its probabilities from a file of rankings, and print the tree.

    To read the result, use the default, or --components 4 for blocs. With --covariates, who
    answered sets the chance of each bloc.

    To predict, use --components auto --ensemble 8, which is too large to read.
    """
    if output:
        check_replaceable(output, "a model", force, *file)
    if bootstrap == 1:
        raise ValueError(f"--bootstrap needs at least 2 refits, not {bootstrap}")
    data = read(file)
    start_jax()
    import riffle_jax as rj
    from riffle_jax._learning.result import score_fit

    count: Any = int(components) if components.isdecimal() else components
    with progress_display() as progress:
        store = rj.Checkpoint(checkpoint) if checkpoint else None
        result = rj.fit(
            data,
            None,
            search,
            interleaving,
            count,
            ensemble,
            seed,
            covariates=[*data.covariates] if read.options.covariates else None,
            checkpoint=store,
            progress=progress,
        )
        model = result.model
        if output:
            rj.save(result, output)
        spread = (
            rj.bootstrap(model, data, bootstrap, seed, progress=progress) if bootstrap else None
        )
        progress("scoring")
        score = score_fit(result, data, samples, seed)
    shared.warn_about(score)
    if not result.converged:
        note(f"warning: the fit ended because {result.stop_reason}")
    note(f"wrote {output}" if output else "the model is not saved: give -o MODEL for that")
    if json:
        blocs = [(1.0, model)] if isinstance(model, rj.RiffleModel) else _blocs(model)
        show_json(
            {"items": model.items, **shared.score_fields(score), "converged": result.converged}
            | {"components": [{"weight": w, "subtrees": _subtrees(m.hierarchy)} for w, m in blocs]}
            | ({"covariates": [*data.covariates]} if read.options.covariates else {})
            | ({} if result.agreement is None else {"agreement": result.agreement})
            | ({"bootstrap": _bootstrap_fields(spread)} if spread else {})
        )
        return
    if isinstance(model, rj.RiffleModel):
        _show_tree(model.hierarchy, spread.support if spread else {})
    else:
        _show_blocs(model, averaged=ensemble > 1)
        _show_people(model)
    if result.agreement is not None:
        show(f"\nother starts put {result.agreement:.1%} of ballots in the same blocs")
    if spread:
        _show_intervals(model.items, np.asarray(model.rank_marginals())[:, 0], spread)
    show()
    shared.show_score(score)


def _blocs(mixture: "RiffleMixture") -> list[tuple[float, Any]]:
    return list(zip(mixture.weights.tolist(), mixture.components, strict=True))


def _subtrees(hierarchy: Hierarchy) -> list[list[str]]:
    return [[hierarchy.items[item] for item in node.members] for node in nodes_of(hierarchy)[::-1]]


def _bootstrap_fields(spread: "Bootstrap") -> dict[str, Any]:
    return {
        "support": [
            {"items": sorted(names), "share": share} for names, share in spread.support.items()
        ],
        "rank_marginals": spread.rank_marginals.tolist(),
        "pairwise_marginals": spread.pairwise_marginals.tolist(),
    }


def _show_tree(hierarchy: Hierarchy, support: dict[frozenset[str], float]) -> None:
    for line, members in outline(hierarchy):
        share = support.get(frozenset(hierarchy.items[item] for item in members))
        show(line if share is None else f"{line}  [support {share:.0%}]")


def _show_blocs(mixture: "RiffleMixture", averaged: bool) -> None:
    if averaged:
        show(f"an average of {len(mixture.weights)} components, made to predict and not to be read")
        return
    blocs = _blocs(mixture)
    for number, (weight, bloc) in enumerate(blocs[:_MOST_BLOCS_SHOWN], 1):
        first = np.asarray(bloc.rank_marginals())[:, 0]
        favourites = (f"{bloc.items[item]} {first[item]:.0%}" for item in np.argsort(-first)[:3])
        show(f"{chr(10) * (number > 1)}bloc {number}: {weight:.1%} of ballots")
        show(f"first choices, in the model: {', '.join(favourites)}")
        _show_tree(bloc.hierarchy, {})
    if len(blocs) > _MOST_BLOCS_SHOWN:
        show(f"\nand {len(blocs) - _MOST_BLOCS_SHOWN} smaller blocs, which --json lists")


def _show_people(mixture: "RiffleMixture") -> None:
    from riffle_jax._report.people import chances_of_blocs

    if mixture.covariates:
        show("\nthe chance of each bloc, by who answers")
        show("".join(f"{number:6}" for number in range(1, len(mixture.weights) + 1)))
    for label, chances in chances_of_blocs(mixture):
        show(f"{''.join(f'{chance:>6}' for chance in chances)}  {label}")


def _show_intervals(items: tuple[str, ...], first: np.ndarray, spread: "Bootstrap") -> None:
    show("\nthe model's chance of being first, with its 95% interval")
    for item in np.argsort(-first):
        low, high = spread.rank_marginals[:, item, 0]
        show(f"{first[item]:7.1%}  {low:6.1%} to {high:6.1%}  {items[item]}")
