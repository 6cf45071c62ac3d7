"""`riffle-jax run`: a research run from a config file."""

import re
from pathlib import Path
from typing import Annotated

import typer

from riffle_jax._cli.output import note, show
from riffle_jax._cli.replacing import Force
from riffle_jax._cli.startup import enable_compilation_cache
from riffle_jax._files.errors import counted
from riffle_jax._storage.atomic import atomic_writer
from riffle_jax._study.config import Config, Job, read_config
from riffle_jax._study.schema import is_user_kind
from riffle_jax._study.user_models import UserCode

# Each compiled kernel holds memory maps, and a process dies at Linux's limit of 65,530 maps. So
# JAX's compiled code is dropped after this many jobs.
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
    jobs = config.jobs()[_shard_slice(shard)]
    if dry_run:
        for job in jobs:
            show(str(job))
        note(counted(len(jobs), "job"))
    elif output is None:
        raise ValueError("give -o DIR for the results, or --dry-run to list the jobs")
    elif failures := _run_jobs(config, jobs, output, force):
        raise ValueError(f"{counted(failures, 'job')} failed. The same command tries them again")


def _shard_slice(shard: str) -> slice:
    match = re.fullmatch(r"(\d+)/(\d+)", shard)
    if not match or int(match[1]) >= int(match[2]):
        raise ValueError(f"--shard takes I/N with I from 0 to N - 1, such as 0/4, not {shard!r}")
    return slice(int(match[1]), None, int(match[2]))


def _run_jobs(config: Config, jobs: list[Job], output: Path, force: bool) -> int:
    """Run those that are not done, write the summary and figure, and count the failures."""
    enable_compilation_cache()
    import jax

    from riffle_jax._plots.style import save_figure
    from riffle_jax._study import data
    from riffle_jax._study.figures import figure_of
    from riffle_jax._study.folder import RunFolder
    from riffle_jax._study.jobs import mesh_for, run_job
    from riffle_jax._study.summary import summary_table

    mesh = mesh_for(config.settings["devices"])
    kinds = [config.settings[f"models.{name}.kind"] for name in config.models]
    code = UserCode([*filter(is_user_kind, kinds)], config.folder)
    hashes = {}
    data.forget_files()
    for point in config.points():
        job = config.job_without_model(point)
        name, ballots = data.name_and_ballots(job, config.folder)
        if name not in hashes:
            hashes[name] = data.data_hash(ballots, job.needs_covariates)
            for line in ballots.notes:
                note(line)
    folder = RunFolder(output, config, hashes, code, force)
    waiting, failures = [job for job in jobs if not folder.is_done(job)], 0
    if len(waiting) < len(jobs):
        note(f"{len(jobs) - len(waiting):,} of {counted(len(jobs), 'job')} done already")
    for number, job in enumerate(waiting, 1):
        record = folder.results_of_same_fit(job) or run_job(job, config.folder, mesh)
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
            save_figure(figure, stream, extension)
    show(table)
    note(f"wrote {output}, with {len(records):,} of {counted(len(config.jobs()), 'job')}")
    return failures
