"""`riffle-jax report`: one page that shows what a model found."""

from pathlib import Path
from typing import Annotated

import typer

from riffle_jax._cli import shared
from riffle_jax._cli.output import note, progress_display
from riffle_jax._cli.reading import REPEAT_HELP, Reader, with_reading_options
from riffle_jax._cli.replacing import Force, check_replaceable
from riffle_jax._cli.resampling import Cluster, check_replicates, resample


@with_reading_options
def report(
    model_file: shared.ModelFile,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="OUT.html", help="The page.")],
    file: Annotated[
        list[str] | None,
        typer.Option("--data", metavar="FILE", help=f"The ballots to count. {REPEAT_HELP}"),
    ] = None,
    bootstrap: shared.Replicates = 0,
    cluster: Cluster = None,
    samples: shared.Samples = None,
    seed: shared.Seed = 0,
    force: Force = False,
    *,
    read: Reader,
) -> None:
    """Write one self-contained HTML page: what people said, beside what the model says."""
    from riffle_jax._report.page import Subject
    from riffle_jax._report.report import with_ballots, with_effects, write_page
    from riffle_jax._storage.model_file import findings_in

    check_replaceable(output, "a report", force, model_file, *file or ())
    if bootstrap and not file:
        raise ValueError("--bootstrap resamples ballots, so it needs --data FILE")
    model = shared.open_model(model_file)
    title = ", ".join(Path(path).name for path in file or [str(model_file)])
    subject = Subject(title, model, *findings_in(model_file))
    data, source = shared.read_for_model(read, file, model, cluster) if file else (None, None)
    has_covariates = data is not None and data.covariates.keys() >= {*model.covariates}
    check_replicates(bootstrap, cluster, bool(subject.effects) and has_covariates)
    with progress_display() as progress:
        if data is not None and source:
            subject = with_ballots(subject, data, samples, seed)
            if cluster and subject.effects:
                subject = with_effects(subject, data, source.clusters)
            if uncertainty := resample(model, data, bootstrap, source.clusters, seed, progress):
                subject = subject._replace(
                    support=uncertainty.support, bootstrap=uncertainty.intervals
                )
        progress("counting")
        write_page(subject, output, seed)
    if subject.score:
        shared.warn_about_score(subject.score)
    note(f"wrote {output}")
