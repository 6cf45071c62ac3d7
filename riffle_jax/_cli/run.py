"""`riffle-jax run`: a research run from a config file."""

import re
from pathlib import Path
from typing import Annotated

import typer

from riffle_jax._cli.output import note, show
from riffle_jax._cli.replacing import Force
from riffle_jax._cli.startup import start_jax
from riffle_jax._files.errors import counted
from riffle_jax._storage.atomic import atomic_writer
from riffle_jax._study.config import Config, Job, read_config
from riffle_jax._study.own_models import code_hash
from riffle_jax._study.schema import is_own_kind

# Each compiled kernel holds memory maps, and a process dies at Linux's limit of 65,530.
_JOBS_PER_CACHE = 20


def run(
    config_file: Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML file.")],
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="DIR", help="Where the results go.")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Override a value. Repeat for more."),
    ] = None,
    shard: Annotated[
        str, typer.Option(metavar="I/N", help="Run only the I-th of every N jobs, from 0.")
    ] = "0/1",
    dry_run: Annotated[bool, typer.Option("--dry-run", help="List the jobs, and stop.")] = False,
    force: Force = False,
) -> None:
    """Fit and compare models as a config says. The same command resumes a run that was cut off."""
    config = read_config(config_file, overrides or ())
    given = re.fullmatch(r"(\d+)/(\d+)", shard)
    if not given or int(given[1]) >= int(given[2]):
        raise ValueError(f"--shard takes I/N with I from 0 to N - 1, such as 0/4, not {shard!r}")
    jobs = config.jobs()[int(given[1]) :: int(given[2])]
    if dry_run:
        for job in jobs:
            show(str(job))
        note(counted(len(jobs), "job"))
    elif output is None:
        raise ValueError("give -o DIR for the results, or --dry-run to list the jobs")
    elif failures := _run(config, jobs, output, force):
        raise ValueError(f"{counted(failures, 'job')} failed. The same command tries them again")


def _run(config: Config, jobs: list[Job], output: Path, force: bool) -> int:
    start_jax()
    import jax

    from riffle_jax._plots.style import render
    from riffle_jax._study import data
    from riffle_jax._study.figures import figure_of
    from riffle_jax._study.folder import RunFolder
    from riffle_jax._study.jobs import mesh_for, run_job
    from riffle_jax._study.summary import summary_table

    mesh = mesh_for(config.settings["devices"])
    kinds = [config.settings[f"models.{name}.kind"] for name in config.models]
    code = code_hash([*filter(is_own_kind, kinds)], config.folder)
    hashes = {}
    data.forget_files()
    for point in config.points():
        job = Job("", point, 0, None, config.settings | point)
        name, ballots = data.source_of(job, config.folder)
        if name not in hashes:
            hashes[name] = data.data_hash(ballots, job.keeps_people)
            for line in ballots.notes:
                note(line)
    folder = RunFolder(output, config, hashes, code, force)
    waiting, failures = [job for job in jobs if not folder.is_done(job)], 0
    if len(waiting) < len(jobs):
        note(f"{len(jobs) - len(waiting):,} of {counted(len(jobs), 'job')} done already")
    for number, job in enumerate(waiting, 1):
        record = folder.results_like(job) or run_job(job, config.folder, mesh)
        folder.add(job, record)
        failures += "error" in record
        note(
            f"[{number}/{len(waiting)}] {job}  {record['status']} {record.get('error', '')}".strip()
        )
        if number % _JOBS_PER_CACHE == 0:
            jax.clear_caches()
    records = folder.collect()
    folder.write("summary.md", table := summary_table(config, records))
    figure = figure_of(config, records)
    for extension in ("png", "pdf"):
        with atomic_writer(output / f"figure.{extension}") as stream:
            render(figure, stream, extension)
    show(table)
    note(f"wrote {output}, with {len(records):,} of {counted(len(config.jobs()), 'job')}")
    return failures
