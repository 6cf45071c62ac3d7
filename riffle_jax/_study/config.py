"""Reading a TOML config, and listing the jobs that it asks for."""

import hashlib
import itertools
import json
import math
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from riffle_jax._base.arguments import check_choice
from riffle_jax._files.options import ReadOptions
from riffle_jax._study.schema import (
    CHECKED_ELSEWHERE,
    JOB_KEYS,
    MODEL_KEYS,
    RUN_KEYS,
    USER_KEY,
    KeyRule,
    check_value,
    is_user_kind,
)

VERSION = 1
_MOST_JOBS = 100_000
# These tables are values, whose keys are the user's text, so they are not flattened.
_WHOLE_TABLES = ("data.read.markers", "data.read.rename")


@dataclass(frozen=True)
class Job:
    """One model, fitted to one split at one point of the grid."""

    model: str
    point: dict[str, Any]  # A value for each key of the grid.
    seed: int
    fold: int | None
    settings: dict[str, Any]  # By dotted key, with the point's values and every default.

    @property
    def id(self) -> str:
        named = json.dumps([self.model, self.point, self.seed, self.fold], sort_keys=True)
        return hashlib.sha256(named.encode()).hexdigest()[:16]

    @property
    def fit_id(self) -> str:
        """Shared by jobs that do the same fit, as their points differ only for other models."""
        point = {
            key: value
            for key, value in self.point.items()
            if key.startswith(f"models.{self.model}.") or not key.startswith("models.")
        }
        return replace(self, point=point).id

    @property
    def is_user_model(self) -> bool:
        return is_user_kind(self.settings[f"models.{self.model}.kind"])

    @property
    def needs_covariates(self) -> bool:
        """Whether any model of the study may read covariates."""
        settings = self.table("models").items()
        return any(key.endswith(".covariates") or is_user_kind(value) for key, value in settings)

    def table(self, name: str) -> dict[str, Any]:
        """The settings in one table, with its name taken off their keys."""
        inside = (key for key in self.settings if key.startswith(f"{name}."))
        return {key.removeprefix(f"{name}."): self.settings[key] for key in inside}

    def __str__(self) -> str:
        fold = [] if self.fold is None else [f"fold={self.fold}"]
        point = (f"{key}={value}" for key, value in self.point.items())
        return "  ".join([self.model, *point, f"seed={self.seed}", *fold])


@dataclass(frozen=True)
class Config:
    settings: dict[str, Any]
    grid: dict[str, list[Any]]
    folder: Path  # Where the config's relative paths start.

    @property
    def models(self) -> list[str]:
        return _model_names(self.settings)

    def points(self) -> list[dict[str, Any]]:
        return [
            dict(zip(self.grid, p, strict=True)) for p in itertools.product(*self.grid.values())
        ]

    def job_without_model(self, point: dict[str, Any]) -> Job:
        """For looking at a point's settings and data, at seed 0."""
        return Job("", point, 0, None, self.settings | point)

    def jobs(self) -> list[Job]:
        seeds, jobs = self.settings["seeds"], []
        for point in self.points():
            settings = self.settings | point
            folds = range(settings["split.folds"]) if "split.folds" in settings else [None]
            repeats = itertools.product(range(seeds) if isinstance(seeds, int) else seeds, folds)
            jobs += [
                Job(name, point, seed, fold, settings)
                for seed, fold in repeats
                for name in self.models
            ]
        return jobs


def read_config(path: Path, overrides: Sequence[str] = ()) -> Config:
    """The config with its overrides and defaults, once every key is known to be right."""
    try:
        settings = dict(_flattened(tomllib.loads(path.read_text("utf-8-sig"))))
        for name, value in map(_parse_override, overrides):
            if not name.startswith("grid."):
                settings.pop(f"grid.{name}", None)  # A fixed value replaces a sweep.
            settings[name] = value
        return _checked_config({k: v for k, v in settings.items() if v is not None}, path.parent)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Values by dotted key. A table that is an argument of a user's model stays a table."""
    for name, value in table.items():
        if prefix == "models." and isinstance(value, dict):
            value = {"kind": name, **value}
        is_argument = prefix.startswith("models.") and is_user_kind(table.get("kind"))
        if isinstance(value, dict) and prefix + name not in _WHOLE_TABLES and not is_argument:
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _parse_override(text: str) -> tuple[str, Any]:
    """A value is TOML, or else bare text. An empty one gives None, which removes the key."""
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"an override is KEY=VALUE, such as seeds=3, not {text!r}")
    try:
        return name.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return name.strip(), value or None


def _model_names(settings: Mapping[str, Any]) -> list[str]:
    tables = (key.removeprefix("models.") for key in settings if key.startswith("models."))
    return list(dict.fromkeys(table.rpartition(".")[0] or table for table in tables))


def _checked_config(given: dict[str, Any], folder: Path) -> Config:
    if isinstance(given.get("version"), int) and given["version"] > VERSION:
        raise ValueError(f"this release reads configs up to version {VERSION}. Upgrade riffle-jax")
    sweepable = dict(JOB_KEYS)
    for name in _model_names(given):
        kind = given.setdefault(f"models.{name}.kind", name)
        if is_user_kind(kind):
            sweepable |= _user_model_keys(given, f"models.{name}.")
            continue
        check_choice(f"models.{name}.kind", kind, [*MODEL_KEYS, "package.module:function"])
        sweepable |= {f"models.{name}.{key}": spec for key, spec in MODEL_KEYS[kind].items()}
    kinds = {f"models.{name}.kind": CHECKED_ELSEWHERE for name in _model_names(given)}
    keys, grid = sweepable | RUN_KEYS | kinds, {}
    for name, value in list(given.items()):
        if not name.startswith("grid."):
            check_value(name, value, keys)
            continue
        if not isinstance(value, list) or not value or any(value.count(v) > 1 for v in value):
            raise ValueError(f"{name} must be a list of distinct values, not {value!r}")
        grid[name.removeprefix("grid.")] = given.pop(name)
        for entry in value:
            check_value(name.removeprefix("grid."), entry, sweepable)
    is_simulated = any(key.startswith("data.simulate.") for key in [*given, *grid])
    for name, key in keys.items():
        if key.default is not None and (is_simulated or not name.startswith("data.simulate.")):
            given.setdefault(name, key.default)
    seeds = given["seeds"] if isinstance(given["seeds"], int) else len(given["seeds"])
    if seeds * math.prod(map(len, grid.values())) > _MOST_JOBS:
        raise ValueError(f"the grid and the seeds make more than {_MOST_JOBS:,} jobs")
    config = Config(given, grid, folder)
    for point in config.points():
        _check_combination(config.job_without_model(point), config)
    return config


def _user_model_keys(given: Mapping[str, Any], table: str) -> dict[str, KeyRule]:
    """Any key in a user's model's table is allowed, as only its function knows what it takes."""
    names = {key.removeprefix("grid.") for key in given} - {f"{table}kind"}
    if taken := names & {f"{table}train", f"{table}seed"}:
        raise ValueError(f"{min(taken)} cannot be set: the run passes it to the function")
    return {name: USER_KEY for name in names if name.startswith(table)}


def _check_combination(job: Job, config: Config) -> None:
    """Refuse settings that are each valid, but do not go together."""
    settings, simulation = job.settings, job.table("data.simulate")
    ReadOptions(**job.table("data.read"))  # Which checks the reading options.
    if ("data.file" in settings) == bool(simulation):
        raise ValueError("give the data once: either data.file, or a data.simulate table")
    if simulation and ("items" not in simulation or not simulation["full"] + simulation["partial"]):
        raise ValueError("data.simulate needs items, and some full or partial rankings")
    if ("split.train" in settings) + ("split.folds" in settings) + bool(simulation.get("test")) > 1:
        raise ValueError("give only one of split.train, split.folds and data.simulate.test")
    if not config.models and settings["figure.kind"] != "lengths":
        raise ValueError("there is no model. Add a table such as [models.riffle]")
    if not simulation and "planted" in (
        settings.get(f"models.{m}.hierarchy") for m in config.models
    ):
        raise ValueError('only simulated data has a "planted" hierarchy')
    for name in config.models:
        options = job.table(f"models.{name}")
        if (
            options["kind"] == "plackett-luce"
            and options.get("covariates")
            and options["components"] > 1
        ):
            raise ValueError(f"models.{name} has covariates, and so takes only 1 component")
    if "figure.x" in settings:
        values = config.grid.get(settings["figure.x"], [None])
        if not all(isinstance(value, int | float) for value in values):
            raise ValueError("figure.x must be a key of the grid whose values are numbers")
