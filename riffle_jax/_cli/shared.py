"""Arguments and wording that the commands which use a model have in common."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from riffle_jax._base.draws import are_draws
from riffle_jax._base.names import listing
from riffle_jax._base.people import Values
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.weighting import Units
from riffle_jax._cli.output import ballot_count, note, show
from riffle_jax._cli.reading import Reader
from riffle_jax._cli.startup import enable_compilation_cache
from riffle_jax._files.report import Report

if TYPE_CHECKING:
    from riffle_jax import RiffleMixture, RiffleModel
    from riffle_jax._models.distribution import Distribution
    from riffle_jax._models.scoring import Score

ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A file that `fit` wrote.")]
Seed = Annotated[int, typer.Option(min=0, max=2**31 - 1, metavar="N", help="The random seed.")]
Replicates = Annotated[
    int, typer.Option(min=0, metavar="N", help="Refit N times, to see how firm the findings are.")
]
Ties = Annotated[
    str,
    typer.Option(metavar="unknown|half", help="A tied pair says nothing, or is half a win each."),
]
Samples = Annotated[
    int | None,
    typer.Option(min=2, metavar="N", help="Estimate from N draws where items are not compared."),
]


def open_model(path: Path) -> "RiffleModel | RiffleMixture":
    enable_compilation_cache()
    from riffle_jax._storage.model_file import load

    return load(path)


def read_for_model(
    read: Reader, files: list[str], model: "RiffleModel | RiffleMixture", cluster: str | None = None
) -> tuple[Rankings, Report]:
    """Ballots over the model's items. An item that the file lacks is omitted on every ballot."""
    data, source = read.with_report(files, model.items, cluster, model.covariates)
    covariates = matched_covariates(read, data.covariates, model)
    return replace(data.keep(model.items), covariates=covariates, notes=data.notes), source


def matched_covariates(
    read: Reader, columns: dict[str, Values], model: "Distribution"
) -> dict[str, Values]:
    """The columns, spelled as the model spells them. Notes any that file or model lacks."""
    spellings = {name.casefold(): name for name in model.covariates}
    matched = {spellings.get(name.casefold(), name): values for name, values in columns.items()}
    # A file written by riffle-jax gives all its covariates unasked, so unused ones need no note.
    if not read.options.covariates:
        matched = {name: values for name, values in matched.items() if name in model.covariates}
    if lacking := [name for name in model.covariates if name not in matched]:
        note(f"no column was read for {listing(lacking)}, so the model takes its training average")
    if unused := [name for name in matched if name not in spellings.values()]:
        note(f"the model does not depend on {listing(unused)}")
    return matched


def score_fields(score: "Score", data: Rankings) -> dict[str, Any]:
    return {
        "ballots": ballot_count(score.ballots),
        "tied_pairs": ballot_count(data.weights @ are_draws(data.tiers)),
        "mean_log_likelihood": score.mean,
        "uniform_mean_log_likelihood": score.uniform_mean,
        "estimated": score.estimated > 0,
        "standard_error": score.standard_error or 0.0,
    }


def show_score(score: "Score", data: Rankings) -> None:
    draws, people = data.weights @ are_draws(data.tiers), Units.of(data).counts.sum()
    size = f"{score.ballots:,.12g} ballots"
    if abs(people - score.ballots) > 1e-6:
        size += f" from {people:,.12g} people"
    if draws:
        size += f", of which {draws:,.12g} are tied pairs and score 0"
    show(size)
    show(f"mean log-likelihood  {score.mean:.4f} nats per ballot{score.caveat}")
    show(f"uniform model        {score.uniform_mean:.4f}")


def warn_about_score(score: "Score") -> None:
    if score.untrusted:
        note(
            f"warning: for {score.untrusted:,.12g} of {score.ballots:,.12g} ballots, the effective "
            "sample is too small to trust, and their scores tend to be low. Raise --samples"
        )
    if score.impossible:
        note(f"warning: the model gives {score.impossible:,.12g} ballots a probability of zero")
