"""`riffle-jax report`: one page that shows what a model found."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from riffle_jax._cli import shared
from riffle_jax._cli.output import note, progress_display
from riffle_jax._cli.reading import REPEAT, Reader, with_reading_options
from riffle_jax._cli.replacing import Force, check_replaceable
from riffle_jax._cli.resampling import Cluster, check_replicates, resample
from riffle_jax._storage.atomic import atomic_writer


@with_reading_options
def report(
    model_file: shared.ModelFile,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="OUT.html", help="The page.")],
    file: Annotated[
        list[str] | None,
        typer.Option("--data", metavar="FILE", help=f"The ballots to count. {REPEAT}"),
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
    from riffle_jax._models.scoring import score_ballots
    from riffle_jax._report.counts import answers
    from riffle_jax._report.figures import Sweeping
    from riffle_jax._report.page import Subject, report_page
    from riffle_jax._storage.model_file import findings_in

    check_replaceable(output, "a report", force, model_file, *file or ())
    if bootstrap and not file:
        raise ValueError("--bootstrap resamples ballots, so it needs --data FILE")
    check_replicates(bootstrap, cluster)
    model = shared.open_model(model_file)
    data, source = shared.read_for_model(read, file, model, cluster) if file else (None, None)
    sweeping = Sweeping()
    if data is not None and source and source.places is not None and len(source.categories) <= 2:
        sweeping = Sweeping(*(data.weights @ (source.places == own).all(1) for own in (0, 1)))
    if data is not None and file:  # The page is for sharing, so it names no folder.
        notes = [*data.notes]
        for path in sorted(file, key=len, reverse=True):
            notes = [line.replace(path, Path(path).name) for line in notes]
        data = replace(data, notes=tuple(notes))
    score, spread = None, None
    with progress_display() as progress:
        if data is not None and source:
            if (answered := answers(data)).weights.any():
                score = score_ballots(model, answered, samples, seed)
            spread = resample(model, data, bootstrap, source.clusters, seed, progress)
        progress("counting")
        name = ", ".join(Path(path).name for path in file or [str(model_file)])
        firmness = (spread.support, spread.leaderboard) if spread else ({}, [])
        subject = Subject(name, model, *findings_in(model_file), data, sweeping, score, *firmness)
        page = report_page(subject, seed)
    if score:
        shared.warn_about(score)
    with atomic_writer(output) as stream:
        stream.write(page.encode(errors="replace"))
    note(f"wrote {output}")
