"""`riffle-jax fit`: learn a model from a file."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
import typer

from riffle_jax._base.draws import HALF
from riffle_jax._base.hierarchy import Hierarchy, nodes_of, outline
from riffle_jax._cli import shared
from riffle_jax._cli.output import JsonFlag, note, progress_display, show, show_json
from riffle_jax._cli.reading import Files, Reader, with_reading_options
from riffle_jax._cli.replacing import Force, check_replaceable
from riffle_jax._cli.resampling import Cluster, Uncertainty, check_replicates, resample
from riffle_jax._cli.startup import enable_compilation_cache

if TYPE_CHECKING:
    from riffle_jax import FitResult, Rankings, RiffleMixture
    from riffle_jax._models.distribution import Distribution
    from riffle_jax._models.scoring import Score
    from riffle_jax._regression.table import Effect

_MOST_BLOCS_SHOWN, _MOST_EFFECTS_SHOWN, _MOST_LEADERS_SHOWN = 8, 10, 10


class Leader(NamedTuple):
    item: str
    expected_rank: float
    chance_of_first: float


def _option(names: str, text: str) -> Any:
    return typer.Option(metavar=names, help=text)


@with_reading_options
def fit(
    file: Files,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="MODEL", help="Where to save the model."),
    ] = None,
    search: Annotated[
        str, _option("auto|exact|local|anchors", "How to find the hierarchy.")
    ] = "auto",
    interleaving: Annotated[str, _option("auto|table|lattice", "The form of a split.")] = "auto",
    components: Annotated[str, _option("K|auto", "Fit K blocs of voters, to be read.")] = "1",
    ensemble: Annotated[int, _option("N", "Average N fits, to predict.")] = 1,
    ties: shared.Ties = "unknown",
    bootstrap: shared.Replicates = 0,
    cluster: Cluster = None,
    checkpoint: Annotated[
        Path | None, _option("FOLDER", "Save progress there, and resume from it.")
    ] = None,
    samples: shared.Samples = None,
    seed: shared.Seed = 0,
    json: JsonFlag = False,
    force: Force = False,
    *,
    read: Reader,
) -> None:
    """Learn a hierarchy and its probabilities from a file of rankings, and print the tree.

    To read the result, use the default, or --components 4 for blocs. With --covariates, the
    default gives their effects on each item, and blocs get a chance that depends on them.

    To predict, use --components auto --ensemble 8, which is too large to read. With --covariates,
    it predicts each person's ranking from those.
    """
    if output:
        check_replaceable(output, "a model", force, *file)
    has_effects = bool(read.options.covariates) and components == "1" and ensemble == 1
    check_replicates(bootstrap, cluster, has_effects)
    data, source = read.with_report(file, cluster=cluster)
    enable_compilation_cache()
    import riffle_jax as rj
    from riffle_jax._learning.result import score_fit
    from riffle_jax._statistics.bootstrap import NO_NETWORKS

    if bootstrap and ensemble > 1 and read.options.covariates:
        raise ValueError(NO_NETWORKS)
    n_components: Any = int(components) if components.isdecimal() else components
    with progress_display() as progress:
        store = rj.Checkpoint(checkpoint) if checkpoint else None
        result = rj.fit(
            data,
            search=search,
            interleaving=interleaving,
            components=n_components,
            ensemble=ensemble,
            seed=seed,
            covariates=[*data.covariates] if read.options.covariates else None,
            ties=ties,
            clusters=source.clusters if has_effects else None,
            checkpoint=store,
            progress=progress,
        )
        model = result.model
        if output:
            rj.save(result, output)
        uncertainty = resample(model, data, bootstrap, source.clusters, seed, progress)
        progress("scoring")
        score = score_fit(result, data, samples, seed)
    shared.warn_about_score(score)
    if not result.converged:
        note(f"warning: the fit ended because {result.stop_reason}")
    note(f"wrote {output}" if output else "the model is not saved: give -o MODEL for that")
    if json:
        show_json(_fields(result, data, score, uncertainty, bool(read.options.covariates)))
        return
    if isinstance(model, rj.RiffleModel):
        _show_tree(model.hierarchy, uncertainty.support if uncertainty else {})
    else:
        _show_blocs(model, averaged=ensemble > 1)
        _show_bloc_chances(model)
    if result.effects:
        _show_effects(result.effects)
    if result.agreement is not None:
        show(f"\nother starts put {result.agreement:.1%} of ballots in the same blocs")
    if uncertainty:
        uncertainty.show_leaderboard(model)
    else:
        _show_leaders(_leaders(model))
    show()
    for line in result.notes:
        show(line if ties == HALF else f"{line}. With --ties half they count")
    shared.show_score(score, data)


def _fields(
    result: "FitResult",
    data: "Rankings",
    score: "Score",
    uncertainty: Uncertainty | None,
    has_covariates: bool,
) -> dict[str, Any]:
    from riffle_jax import RiffleModel

    model = result.model
    blocs = [(1.0, model)] if isinstance(model, RiffleModel) else _blocs(model)
    fields = {
        "items": model.items,
        **shared.score_fields(score, data),
        "converged": result.converged,
        "components": [
            {"weight": weight, "subtrees": _subtrees(bloc.hierarchy)} for weight, bloc in blocs
        ],
        "leaders": [leader._asdict() for leader in _leaders(model)],
        "notes": result.notes,
    }
    if has_covariates:
        fields["covariates"] = [*data.covariates]
    if result.effects:
        fields["effects"] = [effect._asdict() for effect in result.effects]
    if result.agreement is not None:
        fields["agreement"] = result.agreement
    if uncertainty:
        fields["bootstrap"] = uncertainty.fields()
    return fields


def _blocs(mixture: "RiffleMixture") -> list[tuple[float, Any]]:
    return list(zip(mixture.weights.tolist(), mixture.components, strict=True))


def _subtrees(hierarchy: Hierarchy) -> list[list[str]]:
    return [[hierarchy.items[item] for item in node.members] for node in nodes_of(hierarchy)[::-1]]


def _leaders(model: "Distribution") -> list[Leader]:
    """All the items, in order of expected rank."""
    from riffle_jax._models.one_ballot import host_model_of, marginals

    chances = marginals(host_model_of(model)).rank
    ranks = chances @ np.arange(1, len(model.items) + 1)
    leaders = map(Leader, model.items, ranks.tolist(), chances[:, 0].tolist())
    return sorted(leaders, key=lambda leader: leader.expected_rank)


def _show_leaders(leaders: list[Leader]) -> None:
    show("\nthe leading items, in the model. For intervals, give --bootstrap 200")
    show("expected rank  chance of first  item")
    for item, rank, chance in leaders[:_MOST_LEADERS_SHOWN]:
        show(f"{rank:13.2f}{chance:17.1%}  {item}")
    if len(leaders) > _MOST_LEADERS_SHOWN:
        show(f"and {len(leaders) - _MOST_LEADERS_SHOWN:,} more, which --json lists")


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
        if number > 1:
            show()
        show(f"bloc {number}: {weight:.1%} of ballots")
        show(f"first choices, in the model: {', '.join(favourites)}")
        _show_tree(bloc.hierarchy, {})
    if len(blocs) > _MOST_BLOCS_SHOWN:
        show(f"\nand {len(blocs) - _MOST_BLOCS_SHOWN} smaller blocs, which --json lists")


def _show_bloc_chances(mixture: "RiffleMixture") -> None:
    from riffle_jax._report.people import chances_of_blocs

    if rows := [*chances_of_blocs(mixture)]:
        show("\nthe chance of each bloc, for a person who is otherwise average")
        show("".join(f"{number:6}" for number in range(1, len(mixture.weights) + 1)))
    for label, chances in rows:
        show(f"{''.join(f'{chance:>6}' for chance in chances)}  {label}")


def _show_effects(effects: list["Effect"]) -> None:
    from riffle_jax._regression.table import Z
    from riffle_jax._report.effects import effect_in_words, surest_first, term_label

    shown = surest_first(effects)[:_MOST_EFFECTS_SHOWN]
    show("\nthe largest effects on an item's utility, in log-odds, with 95% intervals")
    for effect in shown:
        sizes = f"{effect.estimate:+10.3g} ± {Z * effect.standard_error:<9.2g}"
        show(f"{sizes}{term_label(effect)}: {effect.item}")
    if len(effects) > len(shown):
        show(f"and {len(effects) - len(shown):,} that are smaller beside their errors, in --json")
    show(textwrap.fill(effect_in_words(shown[0], shown[0].item), 100))
