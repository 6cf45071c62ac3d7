"""Between the stages of a fit and the plain records that a checkpoint holds, by field name."""

import json
from collections.abc import Callable, Mapping
from typing import Any

from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._base.rankings import Rankings
from riffle_jax._factors.layout import Layout
from riffle_jax._files.checkpoint_1 import Record
from riffle_jax._files.model_file import (
    describe_covariates,
    describe_layout,
    read_covariates,
    read_layout,
)
from riffle_jax._learning.e_step import Statistics
from riffle_jax._learning.em import State
from riffle_jax._learning.m_step import Prior, Variances
from riffle_jax._learning.mixtures import Start
from riffle_jax._learning.result import FitResult
from riffle_jax._learning.solve import Run
from riffle_jax._learning.structure import Structure
from riffle_jax._learning.trees import Parameters
from riffle_jax._models.distribution import Distribution, entries_of, layout_of, pack
from riffle_jax._models.logit import Logit
from riffle_jax._models.mixture import assembled, logit_of, with_logit

_TUPLES: dict[str, Any] = {
    "Parameters": Parameters,
    "Prior": Prior,
    "Run": Run,
    "Start": Start,
    "State": State,
    "Statistics": Statistics,
    "Structure": Structure,
    "Variances": Variances,
}
_KINDS = {built: kind for kind, built in _TUPLES.items()}
BUILDERS: dict[str, Callable[..., Any]] = _TUPLES | {
    "FitResult": FitResult,
    "Hierarchy": lambda **header: read_layout(header).hierarchies[0],
    "Layout": lambda **header: read_layout(header),
    "Logit": lambda coefficients, covariates: Logit(
        coefficients, read_covariates(json.loads(covariates))
    ),
    "Model": assembled,
    "Rankings": Rankings,
    "with_logit": with_logit,
}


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
            model, logit = record("Model", layout=layout_of(value), **numbers), logit_of(value)
            return record("with_logit", model=model, logit=logit) if logit else model
        case Logit():
            described = json.dumps(describe_covariates(value))
            return record("Logit", coefficients=value.coefficients, covariates=described)
        case FitResult():
            return record("FitResult", **vars(value))
        case Record():  # A tuple too.
            return value
    if type(value) in _KINDS:
        return record(_KINDS[type(value)], **value._asdict())
    return tuple(map(recorded, value)) if isinstance(value, tuple) else value


def restored(value: Any, builders: Mapping[str, Callable[..., Any]] = BUILDERS) -> Any:
    if isinstance(value, Record):
        fields = {name: restored(field, builders) for name, field in value.fields.items()}
        return builders[value.kind](**fields)
    return tuple(restored(part, builders) for part in value) if isinstance(value, tuple) else value
