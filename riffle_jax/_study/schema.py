"""Every key of a config: what it may hold, and its default. docs/configs.md explains them."""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from riffle_jax._base.names import suggestion
from riffle_jax._files.options import ReadOptions


class KeyRule(NamedTuple):
    expected: str  # What the key takes, in the words of an error message.
    accepts: Callable[[Any], bool]
    default: Any = None


def _integer(least: int, default: int | None = None) -> KeyRule:
    return KeyRule(
        f"a whole number from {least} up", lambda v: type(v) is int and v >= least, default
    )


def _number(default: float | None = None) -> KeyRule:
    return KeyRule(
        "a number from 0 up", lambda v: type(v) in (int, float) and 0 <= v < math.inf, default
    )


def _text(default: str | None = None) -> KeyRule:
    return KeyRule("text", lambda value: isinstance(value, str), default)


def _one_of(*words: str) -> KeyRule:
    """One of these words, the first by default."""
    return KeyRule(" or ".join(map(repr, words)), lambda value: value in words, words[0])


def _either(one: KeyRule, other: KeyRule) -> KeyRule:
    return KeyRule(
        f"{one.expected}, or {other.expected}",
        lambda v: one.accepts(v) or other.accepts(v),
        one.default,
    )


def _is_seed_list(value: Any) -> bool:
    is_list = isinstance(value, list) and all(map(_integer(0).accepts, value))
    return is_list and 0 < len(value) == len(set(value))


def _are_covariates(value: Any) -> bool:
    names = value if isinstance(value, list) else [value]
    return isinstance(value, bool) or all(isinstance(name, str) for name in names)


def _is_json(value: Any) -> bool:
    """A run's folder records its config in JSON, so dates and NaN are refused."""
    if isinstance(value, list | dict):
        return all(map(_is_json, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str | int | float) and value == value


def is_user_kind(kind: Any) -> bool:
    """Whether a model's kind names a user's function, as `package.module:function`."""
    return isinstance(kind, str) and bool(_USER_KIND.fullmatch(kind))


_SHARE = KeyRule("a share between 0 and 1", lambda value: type(value) is float and 0 < value < 1)
METRICS = (
    "test_log_likelihood",
    "train_log_likelihood",
    "kendall_tau",
    "iterations",
    "fit_seconds",
)
_COVARIATES = KeyRule("true, for all that were read, or a list of names", _are_covariates)
_USER_KIND = re.compile(r"(?!\d)\w+(\.(?!\d)\w+)*:(?!\d)\w+")
USER_KEY = KeyRule("text, a number, true, false, or a list or table of those", _is_json)
CHECKED_ELSEWHERE = KeyRule("anything", lambda value: True)
_INTERLEAVING = _one_of("auto", "table", "lattice")

# What one job depends on, and so what a grid may sweep.
JOB_KEYS = {
    "data.file": _text(),
    **{f"data.read.{field.name}": CHECKED_ELSEWHERE for field in dataclasses.fields(ReadOptions)},
    "data.simulate.items": _integer(2),
    "data.simulate.dispersion": _number(),
    "data.simulate.full": _integer(0, 0),
    "data.simulate.partial": _integer(0, 0),
    "data.simulate.censor": _one_of("top", "approval", "ratings", "mixed"),
    "data.simulate.test": _integer(0, 0),
    "data.simulate.seed": _integer(0, 0),
    "split.train": _either(_integer(1), _SHARE),
    "split.folds": _integer(2),
    "sample.min_length": _integer(0),
    "sample.max_length": _integer(0),
    "sample.size": _integer(1),
}
RUN_KEYS = {
    "version": _integer(1, 1),
    "title": _text(),
    "seeds": _either(_integer(1, 1), KeyRule("a list of distinct seeds", _is_seed_list)),
    "devices": _either(_integer(1, 1), _one_of("all")),
    "figure.kind": _one_of("auto", "lengths", "course"),
    "figure.x": _text(),
    "figure.y": _one_of(*METRICS),
    "figure.x_label": _text(),
}
# Run folders store their config with its defaults, and some have no `ensemble` here. A default for
# it would make those folders look like another study.
_CHOICE_KEYS = {"components": _integer(1, 1), "ensemble": _integer(1)}
MODEL_KEYS: dict[str, dict[str, KeyRule]] = {
    "riffle": {
        "hierarchy": _one_of("search", "pool", "planted"),
        "search": _one_of("auto", "exact", "local", "anchors"),
        "interleaving": _INTERLEAVING,
        "components": _either(_integer(1, 1), _one_of("auto")),
        "ensemble": _integer(1, 1),
        "smoothing": _either(_one_of("auto"), _number()),
        "covariates": _COVARIATES,
    },
    "iterated-em": {
        "hierarchy": _one_of("pool", "planted"),
        "interleaving": _INTERLEAVING,
        "smoothing": _number(1.0),
        "tolerance": _number(1e-3),
        "max_iterations": _integer(1, 500),
    },
    "uniform": {},
    "mallows": {},
    "lebanon-mao": {},
    "plackett-luce": _CHOICE_KEYS | {"covariates": _COVARIATES},
    "crs": _CHOICE_KEYS,
    "network": {"ensemble": _integer(1, 4)},
}


def check_value(name: str, value: Any, keys: dict[str, KeyRule]) -> None:
    """Refuse an unknown key, or a value that its key does not take."""
    if name not in keys:
        if inner := [key for key in keys if key.startswith(f"{name}.")]:
            raise ValueError(f"{name} must be a table, with keys such as {inner[0]}")
        siblings = [key for key in keys if key.rpartition(".")[0] == name.rpartition(".")[0]]
        raise ValueError(f"unknown key {name!r}. {_hint(name, siblings or [*keys])}")
    if not keys[name].accepts(value):
        raise ValueError(f"{name} must be {keys[name].expected}, not {value!r}")


def _hint(name: str, known: list[str]) -> str:
    """A suggestion that ignores the table's name, which would make all its keys look alike."""
    table = name.rpartition(".")[0] + "."
    if all(key.startswith(table) for key in known):
        return suggestion(name.removeprefix(table), [key.removeprefix(table) for key in known])
    return suggestion(name, known)
