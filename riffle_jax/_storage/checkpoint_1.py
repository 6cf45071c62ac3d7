"""Checkpoints of releases 0.2.0 and 0.3.0, which have versions 1 and 2.

Their JSON encodes anything but a number, text or null as a pair `[kind, content]`. The kind is
"array", a container, or the name of a record, whose content lists its fields by position. Version 2
only added records, and fields at their ends, so one reader serves both.
"""

import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from riffle_jax._base.ballots import weight_scale
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import distinct_rows, without_gaps
from riffle_jax._learning.plain.archive import Fields
from riffle_jax._learning.stages import Request
from riffle_jax._models.covariates import Covariate, features_of

_TOLERANCE_IN_VERSION_1 = 1e-5


def structure_fields(
    hierarchies: Any, scores: Any, converged: Any, imputed: Any, *_run: Any
) -> Fields:
    items, tiers, weights = imputed
    return {
        "items": items,
        "hierarchies": [hierarchy["trees"][0] for hierarchy in hierarchies],
        "log_likelihoods": np.array(scores),
        "converged": bool(converged),
        "imputed": {"tiers": tiers, "weights": weights},
    }


def _result_fields(
    model: Any, scores: Any, hierarchies: Any, reason: Any, agreement: Any = None, effects: Any = ()
) -> Fields:
    names = "covariate", "level", "item", "estimate", "standard_error", "reference"
    return {
        "model": model,
        "log_likelihoods": scores,
        "hierarchies": [hierarchy["trees"][0] for hierarchy in hierarchies],
        "stop_reason": reason,
        "agreement": agreement,
        "effects": [dict(zip(names, effect, strict=True)) for effect in effects],
    }


def _predictor_fields(
    layers: Any, log_odds: Any, layout: Any, covariates: Any, share: Any
) -> Fields:
    fields = {"layers": layers, "log_odds": log_odds, "share": share}
    return {"predictor": layout | fields | {"covariates": json.loads(covariates)}}


# From a record's content to the fields of version 3. Any other record becomes a list.
RECORDS: dict[str, Callable[..., Any]] = {
    "FitResult": _result_fields,
    "Logit": lambda array, text: {"coefficients": array, "covariates": json.loads(text)},
    "Model": lambda layout, probs, weights: layout | {"log_probs": probs, "log_weights": weights},
    "Predictor": _predictor_fields,
    "Structure": structure_fields,
    "with_logit": lambda model, logit_or_predictor: model | logit_or_predictor,
    "with_smoothing": lambda model, smoothing: model | {"smoothing": smoothing},
}


def request_in_version(request: Request, version: int) -> Request:
    """The request as an earlier version would have hashed it, so that fingerprints can be compared.

    Those versions had no `weighting`, and hashed covariates in another way. Up to version 1, the
    default tolerance was a number and not None.
    """
    arguments = {name: value for name, value in request.arguments.items() if name != "weighting"}
    if version <= 1 and arguments["tolerance"] is None:
        arguments["tolerance"] = _TOLERANCE_IN_VERSION_1
    if request.people:
        names = [covariate.name for covariate in request.people.covariates]
        arguments["covariates"] = _covariates_hash(request.people.data, names)
    return request._replace(arguments=arguments)


def _covariates_hash(data: Rankings, names: list[str]) -> str:
    """The hash in those versions: of each distinct pair of a ballot and its features."""
    covariates = tuple(
        Covariate.of(name, data.covariates[name], data.weights, data.weights, _are_outliers)
        for name in names
    )
    data = data.select(data.weights > 0)
    features = features_of(covariates, data.covariates, len(data))
    ballots = distinct_rows(without_gaps(data.tiers))[1]
    copies, inverse = distinct_rows(np.column_stack([ballots, features]))
    weights = np.bincount(inverse, data.weights * weight_scale(data.weights))
    arrays = (array.tobytes() for array in (ballots[copies], features[copies], weights))
    return hashlib.sha256(repr(covariates).encode() + b"".join(arrays)).hexdigest()


def _are_outliers(numbers: Float[np.ndarray, " rows"], _heads: object) -> Bool[np.ndarray, " rows"]:
    """The rule for outliers in those versions, on which their features depend.

    Take the range of the middle 80% of the numbers, or of the distinct numbers if that range is
    empty. An outlier lies outside it by over five times its width.
    """
    for pool in (numbers, np.unique(numbers)):
        tail = -(-len(pool) // 10) * (len(pool) > 4)
        low, high = np.sort(pool)[[tail, -1 - tail]] / 20  # Scaled down, so that nothing overflows.
        if low < high:
            return np.maximum(low - numbers / 20, numbers / 20 - high) > 5 * (high - low)
    return np.zeros(len(numbers), bool)


def read(
    value: Any,
    arrays: Mapping[str, np.ndarray],
    records: Mapping[str, Callable[..., Any]] = RECORDS,
) -> Any:
    """Decode one stage, or a part of one."""
    if not isinstance(value, list):
        return value
    kind, content = value
    if kind == "array":
        return arrays[content][()]
    if kind in ("Layout", "Hierarchy"):  # The `items` and `trees` of a model file.
        return content
    parts = [read(part, arrays, records) for part in content]
    return records[kind](*parts) if kind in records else parts


def migrated(stages: dict[str, Any]) -> dict[str, Fields]:
    """The stages that today's `fit` can use, in today's form. It redoes the others."""
    if "covariates" in stages:  # In version 1, a fit with covariates ended in this stage.
        stages = {"result": stages["covariates"]} | stages
    kept = {name: stage for name, stage in stages.items() if name in ("result", "structure")}
    if "smoothing" in stages:
        kept["smoothing"] = {"smoothing": np.ravel(stages["smoothing"]).tolist()}
    if "components" in stages:
        kept["components"] = {"count": int(stages["components"])}
    return kept
