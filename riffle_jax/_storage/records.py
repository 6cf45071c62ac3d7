"""The stages of a fit as JSON and arrays, which is how a checkpoint holds them.

A list is `[kind, content]`, and the content of a record lists its fields by position. `FIELDS`
names those positions, so that what is stored does not depend on the classes of a fit.
"""

import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._base.rankings import Rankings
from riffle_jax._core.layout import Layout
from riffle_jax._heads.predictor import Predictor
from riffle_jax._learning.e_step import Parameters, Statistics
from riffle_jax._learning.em import State
from riffle_jax._learning.prior import Mode, Prior, Variances
from riffle_jax._learning.regression import Effect
from riffle_jax._learning.result import FitResult
from riffle_jax._learning.runs import Run
from riffle_jax._learning.structure import Structure
from riffle_jax._models.covariates import Covariate
from riffle_jax._models.distribution import (
    Distribution,
    dependence_of,
    entries_of,
    layout_of,
    pack,
    smoothing_of,
    with_dependence,
    with_smoothing,
)
from riffle_jax._models.mixture import Logit, assembled
from riffle_jax._storage.model_file import (
    describe_covariates,
    describe_layout,
    read_covariates,
    read_layout,
)

FIELDS = {
    "Effect": ("covariate", "level", "item", "estimate", "standard_error", "reference"),
    "FitResult": ("model", "log_likelihoods", "hierarchies", "stop_reason", "agreement", "effects"),
    "Logit": ("coefficients", "covariates"),
    "Mode": ("parameters", "pull"),
    "Model": ("layout", "entries", "log_weights"),
    "Parameters": ("log_odds", "log_weights", "variances", "coefficients"),
    "Predictor": ("layers", "log_odds", "layout", "covariates", "share"),
    "Prior": ("smoothing", "mean", "regression"),
    "Rankings": ("items", "tiers", "weights"),
    "Run": ("layout", "prior", "state", "log_likelihoods"),
    "State": (
        "parameters", "statistics", "mode", "objective", "iteration", "streak", "caution",
        "converged",
    ),
    "Statistics": ("log_likelihood", "options", "observed", "components", "slopes"),
    "Structure": ("hierarchies", "log_likelihoods", "converged", "imputed", "run"),
    "Variances": ("copy", "cell", "block", "begun", "bias"),
    "with_logit": ("model", "logit"),
    "with_smoothing": ("model", "smoothing"),
}  # fmt: skip
_TREES = "Layout", "Hierarchy"  # Their content is the header of a model file.
_TUPLES = Effect, Mode, Parameters, Prior, Run, State, Statistics, Structure, Variances
BUILDERS: dict[str, Callable[..., Any]] = {kind.__name__: kind for kind in _TUPLES} | {
    "FitResult": lambda effects=(), **others: FitResult(**others, effects=[*effects]),
    "Hierarchy": lambda **header: read_layout(header).hierarchies[0],
    "Layout": lambda **header: read_layout(header),
    "Logit": lambda covariates, **others: Logit(covariates=_covariates(covariates), **others),
    "Model": assembled,
    "Predictor": lambda covariates, **rest: Predictor(covariates=_covariates(covariates), **rest),
    "Rankings": Rankings,
    "with_logit": lambda model, logit: with_dependence(model, logit),  # Or a predictor.
    "with_smoothing": with_smoothing,
}


class Record(NamedTuple):
    kind: str
    fields: dict[str, Any]


def recorded(value: Any) -> Any:
    def record(kind: str, **fields: Any) -> Record:
        return Record(kind, {name: recorded(field) for name, field in fields.items()})

    match value:
        case Layout():
            return Record("Layout", describe_layout(value))
        case Hierarchy():
            return Record("Hierarchy", describe_layout(Layout.of([value], "lattice")))
        case Rankings():
            return record("Rankings", items=value.items, tiers=value.tiers, weights=value.weights)
        case Distribution():
            numbers = {"entries": entries_of(value), "log_weights": pack(value).log_weights}
            model, logit = record("Model", layout=layout_of(value), **numbers), dependence_of(value)
            model = record("with_logit", model=model, logit=logit) if logit else model
            return record("with_smoothing", model=model, smoothing=smoothing_of(value))
        case Logit() | Predictor():
            described = json.dumps(describe_covariates(value.covariates))
            return record(type(value).__name__, **vars(value) | {"covariates": described})
        case FitResult():
            return record("FitResult", **vars(value) | {"effects": (*value.effects,)})
        case Record():  # A tuple too.
            return value
    if type(value) in _TUPLES:
        return record(type(value).__name__, **value._asdict())
    return tuple(map(recorded, value)) if isinstance(value, tuple) else value


def restored(value: Any, builders: Mapping[str, Callable[..., Any]] = BUILDERS) -> Any:
    if isinstance(value, Record):
        fields = {name: restored(field, builders) for name, field in value.fields.items()}
        return builders[value.kind](**fields)
    return tuple(restored(part, builders) for part in value) if isinstance(value, tuple) else value


def _covariates(text: str) -> tuple[Covariate, ...]:
    return read_covariates(json.loads(text))


def decode(
    value: Any, arrays: Mapping[str, Any], fields: Mapping[str, tuple[str, ...]] = FIELDS
) -> Any:
    """A stored value as plain ones: numbers, text, arrays, tuples and `Record`s."""
    if not isinstance(value, list):
        return value
    kind, content = value
    if kind == "array":
        return arrays[content][()]
    if kind in _TREES:
        return Record(kind, content)
    parts = tuple(decode(part, arrays, fields) for part in content)
    if kind == "tuple":
        return parts
    names = fields[kind][: len(parts)]  # Last fields that have a default may be left out.
    return Record(kind, dict(zip(names, parts, strict=True)))


def encode(value: Any, store: Callable[[Any], str]) -> Any:
    """The inverse of `decode`. `store` keeps an array, and gives its name."""
    if isinstance(value, Record):
        if value.kind in _TREES:
            return [*value]
        if value.fields.keys() != {*FIELDS[value.kind]}:
            raise TypeError(f"{value.kind} has changed, and needs a new version of checkpoints")
        return [value.kind, [encode(value.fields[name], store) for name in FIELDS[value.kind]]]
    if isinstance(value, tuple):
        return ["tuple", [encode(part, store) for part in value]]
    return ["array", store(value)] if hasattr(value, "dtype") else value
