"""Version 1 of a checkpoint's stages, which release 0.2.0 began to write.

A value is JSON. A list is `[kind, content]`, and the content of a record lists its fields by
position. `FIELDS` names those positions, so nothing here depends on the classes of a fit.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

FIELDS = {
    "FitResult": ("model", "log_likelihoods", "hierarchies", "stop_reason", "agreement"),
    "Logit": ("coefficients", "covariates"),
    "Model": ("layout", "entries", "log_weights"),
    "Parameters": ("log_odds", "log_weights", "variances"),
    "Prior": ("smoothing", "mean"),
    "Rankings": ("items", "tiers", "weights"),
    "Run": ("prior", "state", "log_likelihoods"),
    "Start": ("layout", "run"),
    "State": ("parameters", "statistics", "iteration", "objective", "converged"),
    "Statistics": ("log_likelihood", "options", "components"),
    "Structure": ("hierarchies", "log_likelihoods", "converged", "imputed", "run"),
    "Variances": ("copy", "cell", "block", "begun", "bias"),
    "with_logit": ("model", "logit"),
}
_TREES = "Layout", "Hierarchy"  # Their content is the header of a model file.


class Record(NamedTuple):
    kind: str
    fields: dict[str, Any]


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
