"""`riffle-jax regress`: the table of a rank-ordered logit."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from riffle_jax._cli import shared
from riffle_jax._cli.output import JsonFlag, note, show, show_json
from riffle_jax._cli.reading import Files, Reader, with_reading_options
from riffle_jax._cli.replacing import TABLE_HEADER, Force, check_replaceable
from riffle_jax._cli.resampling import Cluster
from riffle_jax._cli.startup import enable_compilation_cache
from riffle_jax._files.spreadsheet import csv_pieces, guarded
from riffle_jax._files.strict_json import strict_json
from riffle_jax._storage.atomic import atomic_writer

if TYPE_CHECKING:
    from riffle_jax._regression.table import RegressionTable


@with_reading_options
def regress(
    file: Files,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="TABLE", help="A .csv or .json file.")
    ] = None,
    reference: Annotated[
        str | None, typer.Option(metavar="ITEM", help="Set the others against it, not their mean.")
    ] = None,
    worths: Annotated[bool, typer.Option(help="Give each item a constant of its own.")] = True,
    errors: Annotated[
        str,
        typer.Option(metavar="robust|model", help="A sandwich over people, or the model's own."),
    ] = "robust",
    ties: shared.Ties = "unknown",
    cluster: Cluster = None,
    json: JsonFlag = False,
    force: Force = False,
    *,
    read: Reader,
) -> None:
    """Print each item's worth, and the effects of --covariates and --item-covariates."""
    if output:
        if output.suffix.lower() not in (".csv", ".json"):
            raise ValueError(f"cannot write {output}: a table's extension is .csv or .json")
        check_replaceable(output, "a regression's table", force, *file)
    data, source = read.with_report(file, cluster=cluster)
    enable_compilation_cache()
    import riffle_jax as rj

    table = rj.regress(
        data,
        # A file written by riffle-jax gives its covariates unasked. Use them only on request.
        [*data.covariates] if read.options.covariates else None,
        [*data.item_covariates] if read.options.item_covariates else None,
        reference=reference,
        worths=worths,
        errors=errors,
        ties=ties,
        clusters=source.clusters,
    )
    if output:
        is_csv = output.suffix.lower() == ".csv"
        text = _csv(table) if is_csv else strict_json(_fields(table)) + "\n"
        with atomic_writer(output) as stream:
            stream.write(text.encode(errors="replace"))
        note(f"wrote {output}")
    if json:
        show_json(_fields(table))
    else:
        show(str(table))


def _fields(table: "RegressionTable") -> dict[str, Any]:
    return {
        "worths": [worth._asdict() for worth in table.worths],
        "effects": [effect._asdict() for effect in table.effects],
        "covariance": table.covariance.tolist(),
        "log_likelihood": table.log_likelihood,
        "notes": table.notes,
    }


def _csv(table: "RegressionTable") -> str:
    from riffle_jax._regression.table import interval_and_p_value

    labels = [["worth", None, None, None, worth.item] for worth in table.worths]
    labels += [["effect", e.covariate, e.level, e.reference, e.item] for e in table.effects]
    texts = [[guarded(label or "") for label in row] for row in labels]
    numbers = [(worth.estimate, worth.standard_error) for worth in table.worths]
    numbers += [(effect.estimate, effect.standard_error) for effect in table.effects]
    rows = [
        [*row, *pair, *interval_and_p_value(*pair)]
        for row, pair in zip(texts, numbers, strict=True)
    ]
    return "".join(csv_pieces(TABLE_HEADER, rows, all("".join(row).isascii() for row in texts)))
