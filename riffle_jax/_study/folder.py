"""The output folder. Each job is one file that appears whole, so a run may die at any moment."""

import json
import platform
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from riffle_jax import __version__
from riffle_jax._files.strict_json import strict_json
from riffle_jax._storage.atomic import atomic_writer
from riffle_jax._study.config import Config, Job
from riffle_jax._study.user_models import UserCode

VERSION = 1
# These change how a run looks or where it runs, and none of its numbers.
_COSMETIC = ("title", "figure.", "devices")
# How often a run rewrites `results.jsonl`. Doing so after every job would take quadratic time.
_MOST_COLLECTIONS = 32


class RunFolder:
    def __init__(
        self, path: Path, config: Config, data_hashes: dict[str, str], code: UserCode, force: bool
    ) -> None:
        """Claim a folder, or check that it holds this very study."""
        self.path, self._jobs, self._code = path, config.jobs(), code
        self._uncollected = 0
        self._records: dict[str, dict[str, Any]] = {}
        # Through JSON and back, so that it compares equal to what an earlier run stored.
        study = json.loads(
            json.dumps({"config": config.settings, "grid": config.grid, "data_hashes": data_hashes})
        )
        manifest = path / "config.json"
        if manifest.exists():
            _check_same_study(path, _read_manifest(manifest), study)
        elif any(path.glob("jobs/*.json")) or (path / "results.jsonl").exists():
            raise ValueError(f"{path} holds results, but no config.json. Give a new folder")
        elif not force:
            _check_unused(path)
        (path / "jobs").mkdir(parents=True, exist_ok=True)
        if not manifest.exists():
            self.write(
                "config.json", json.dumps({"version": VERSION, **study, **environment()}, indent=2)
            )
        self._discard_stale(force)
        self._done_by_fit = {job.fit_id: job for job in self._jobs if self.is_done(job)}

    def is_done(self, job: Job) -> bool:
        return (self._record(job) or {}).get("status") == "done"

    def results_of_same_fit(self, job: Job) -> dict[str, Any] | None:
        """The record of a finished job that did this job's fit, if there is one."""
        return (
            self._record(self._done_by_fit[job.fit_id]) if job.fit_id in self._done_by_fit else None
        )

    def add(self, job: Job, results: dict[str, Any]) -> None:
        identity = {
            "job": job.id,
            "model": job.model,
            "grid": job.point,
            "seed": job.seed,
            "fold": job.fold,
        }
        if job.is_user_model:
            identity["code"] = self._code.hash
            if imports := results.get("later_imports") or self._code.later_imports():
                identity["later_imports"] = imports
        # The identity leads the line, and overrides that in results which came from another job.
        record = identity | results | identity | environment()
        self.write(f"jobs/{job.id}.json", strict_json(record))
        if self.is_done(job):
            self._done_by_fit[job.fit_id] = job
        self._uncollected += 1
        if self._uncollected * _MOST_COLLECTIONS >= len(self._jobs):
            self.collect()

    def _discard_stale(self, force: bool) -> None:
        """Refuse results from before the user's code was edited, or with `force` delete them."""
        stale = [
            job
            for job in self._jobs
            if self.is_done(job) and self._code.has_changed(self._records[job.id])
        ]
        if stale and not force:
            raise ValueError(
                f"{self.path} holds results of {stale[0].model!r}, whose code has changed. Give a "
                "new folder, or --force to run its jobs again"
            )
        for job in stale:
            (self.path / "jobs" / f"{job.id}.json").unlink(missing_ok=True)
            del self._records[job.id]

    def collect(self) -> list[dict[str, Any]]:
        """Write `results.jsonl`, again if another shard has finished a job meanwhile."""
        written, self._uncollected = None, 0
        while written != (records := [r for r in map(self._record, self._jobs) if r]):
            self.write("results.jsonl", "\n".join(map(strict_json, records)))
            written = records
        return records

    def write(self, name: str, text: str) -> None:
        with atomic_writer(self.path / name) as stream:
            stream.write(f"{text}\n".encode() if text else b"")

    def _record(self, job: Job) -> dict[str, Any] | None:
        """Read afresh unless it is known to be done, as another shard may have written it."""
        file = self.path / "jobs" / f"{job.id}.json"
        if self._records.get(job.id, {}).get("status") != "done" and file.exists():
            self._records[job.id] = _read_object(file)
        return self._records.get(job.id)


def environment() -> dict[str, Any]:
    versions = {name: version(name) for name in ("jax", "jaxlib", "numpy", "optax", "scipy")}
    return {
        "versions": {"riffle-jax": __version__, "python": platform.python_version(), **versions},
        "device": jax.devices()[0].device_kind,
        "float64": jax.config.values["jax_enable_x64"],
    }


def _read_object(file: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(file.read_bytes()))
    except (ValueError, TypeError):
        raise ValueError(f"{file} is damaged. Delete it, or give a new folder") from None


def _read_manifest(file: Path) -> dict[str, Any]:
    """A config.json that does not read may be another program's, so we never advise deleting it."""
    with suppress(ValueError):
        manifest = _read_object(file)
        if manifest.get("version") == VERSION and {"config", "grid", "data_hashes"} <= {*manifest}:
            return manifest
    raise ValueError(f"{file} is not that of a run that this release reads. Give a new folder")


def _check_unused(path: Path) -> None:
    """Refuse to overwrite a user's files that happen to have the names of a run's."""
    for file in (path / name for name in ("summary.md", "figure.png", "figure.pdf")):
        if file.is_file() and file.stat().st_size:
            raise ValueError(f"cannot write {file}: no run wrote it. Give a new folder, or --force")


def _check_same_study(path: Path, old: dict[str, Any], new: dict[str, Any]) -> None:
    for part, label in (("config", ""), ("grid", "grid."), ("data_hashes", "the data in ")):
        for key in {**old[part], **new[part]}:
            before, now = old[part].get(key), new[part].get(key)
            if part == "data_hashes" and before and now:  # A stored one may lack that of the ids.
                now = now[: len(before)]
            if before != now and not key.startswith(_COSMETIC):
                raise ValueError(
                    f"{path} holds results from another study: {label}{key} has changed. "
                    "Give a new folder"
                )
