"""Every key of a config: what it may hold, and its default. docs/configs.md explains them."""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from riffle_jax._base.names import suggestion
from riffle_jax._files.options import Options


class Key(NamedTuple):
    expected: str
    accepts: Callable[[Any], bool]
    default: Any = None


def _whole(least: int, default: int | None = None) -> Key:
    return Key(f"a whole number from {least} up", lambda v: type(v) is int and v >= least, default)


def _number(default: float | None = None) -> Key:
    return Key(
        "a number from 0 up", lambda v: type(v) in (int, float) and 0 <= v < math.inf, default
    )


def _text(default: str | None = None) -> Key:
    return Key("text", lambda value: isinstance(value, str), default)


def _word(*words: str) -> Key:
    """One of these words, the first by default."""
    return Key(" or ".join(map(repr, words)), lambda value: value in words, words[0])


def _either(one: Key, other: Key) -> Key:
    return Key(
        f"{one.expected}, or {other.expected}",
        lambda v: one.accepts(v) or other.accepts(v),
        one.default,
    )


def _is_seed_list(value: Any) -> bool:
    is_list = isinstance(value, list) and all(map(_whole(0).accepts, value))
    return is_list and 0 < len(value) == len(set(value))


def _are_covariates(value: Any) -> bool:
    names = value if isinstance(value, list) else [value]
    return isinstance(value, bool) or all(isinstance(name, str) for name in names)


def _is_plain(value: Any) -> bool:
    """As JSON holds it, in which a run's folder records its config."""
    if isinstance(value, list | dict):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str | int | float) and value == value


def is_own_kind(kind: Any) -> bool:
    return isinstance(kind, str) and bool(_OWN_KIND.fullmatch(kind))


_SHARE = Key("a share between 0 and 1", lambda value: type(value) is float and 0 < value < 1)
METRICS = (
    "test_log_likelihood",
    "train_log_likelihood",
    "kendall_tau",
    "iterations",
    "fit_seconds",
)
_COVARIATES = Key("true, for all that were read, or a list of names", _are_covariates)
_OWN_KIND = re.compile(r"(?!\d)\w+(\.(?!\d)\w+)*:(?!\d)\w+")
OWN_KEY = Key("text, a number, true, false, or a list or table of those", _is_plain)
_INTERLEAVING = _word("auto", "table", "lattice")

# What one job depends on, and so what a grid may sweep.
JOB_KEYS = {
    "data.file": _text(),
    **{f"data.read.{f.name}": Key("", lambda value: True) for f in dataclasses.fields(Options)},
    "data.simulate.items": _whole(2),
    "data.simulate.dispersion": _number(),
    "data.simulate.full": _whole(0, 0),
    "data.simulate.partial": _whole(0, 0),
    "data.simulate.censor": _word("top", "approval", "ratings", "mixed"),
    "data.simulate.test": _whole(0, 0),
    "data.simulate.seed": _whole(0, 0),
    "split.train": _either(_whole(1), _SHARE),
    "split.folds": _whole(2),
    "sample.min_length": _whole(0),
    "sample.max_length": _whole(0),
    "sample.size": _whole(1),
}
RUN_KEYS = {
    "version": _whole(1, 1),
    "title": _text(),
    "seeds": _either(_whole(1, 1), Key("a list of distinct seeds", _is_seed_list)),
    "devices": _either(_whole(1, 1), _word("all")),
    "figure.kind": _word("auto", "lengths", "course"),
    "figure.x": _text(),
    "figure.y": _word(*METRICS),
    "figure.x_label": _text(),
}
# With no default for `ensemble`, a run folder that was begun without that key keeps its config.
_CHOICE_KEYS = {"components": _whole(1, 1), "ensemble": _whole(1)}
MODEL_KEYS: dict[str, dict[str, Key]] = {
    "riffle": {
        "hierarchy": _word("search", "pool", "planted"),
        "search": _word("auto", "exact", "local", "anchors"),
        "interleaving": _INTERLEAVING,
        "components": _either(_whole(1, 1), _word("auto")),
        "ensemble": _whole(1, 1),
        "smoothing": _either(_word("auto"), _number()),
        "covariates": _COVARIATES,
    },
    "iterated-em": {
        "hierarchy": _word("pool", "planted"),
        "interleaving": _INTERLEAVING,
        "smoothing": _number(1.0),
        "tolerance": _number(1e-3),
        "max_iterations": _whole(1, 500),
    },
    "uniform": {},
    "mallows": {},
    "lebanon-mao": {},
    "plackett-luce": _CHOICE_KEYS | {"covariates": _COVARIATES},
    "crs": _CHOICE_KEYS,
    "network": {"ensemble": _whole(1, 4)},
}


def check_value(name: str, value: Any, keys: dict[str, Key]) -> None:
    """Refuse an unknown key, or a value that its key does not take."""
    if name not in keys:
        if inner := [key for key in keys if key.startswith(f"{name}.")]:
            raise ValueError(f"{name} must be a table, with keys such as {inner[0]}")
        siblings = [key for key in keys if key.rpartition(".")[0] == name.rpartition(".")[0]]
        raise ValueError(f"unknown key {name!r}. {_hint(name, siblings or [*keys])}")
    if not keys[name].accepts(value):
        raise ValueError(f"{name} must be {keys[name].expected}, not {value!r}")


def _hint(name: str, known: list[str]) -> str:
    """Compare what follows the shared tables, or every sibling would look alike."""
    table = name.rpartition(".")[0] + "."
    if all(key.startswith(table) for key in known):
        return suggestion(name.removeprefix(table), [key.removeprefix(table) for key in known])
    return suggestion(name, known)
