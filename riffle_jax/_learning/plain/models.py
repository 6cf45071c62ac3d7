"""Trees, covariates and finished models as plain fields. Model files use the first two too."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from riffle_jax._base.hierarchy import Hierarchy, Node, check_item_count, hierarchy_of, nodes_of
from riffle_jax._base.names import checked_names
from riffle_jax._core.layout import Layout
from riffle_jax._heads.predictor import Predictor
from riffle_jax._learning.plain.archive import Fields
from riffle_jax._learning.result import FitResult
from riffle_jax._models.covariates import Covariate
from riffle_jax._models.distribution import (
    dependence_of,
    layout_of,
    pack,
    smoothing_of,
    with_dependence,
    with_smoothing,
)
from riffle_jax._models.mixture import Logit, RiffleMixture, model_of_entries
from riffle_jax._models.riffle import RiffleModel
from riffle_jax._regression.table import Effect


def describe_layout(layout: Layout) -> Fields:
    """Flat lists, since a long chain is too deep for a JSON parser."""
    trees: list[list[Fields]] = [[] for _ in layout.hierarchies]
    for tree, node, kind in layout.factors:
        trees[tree].append({"kind": kind, "a": node.a, "b": node.b})
    return {"items": layout.items, "trees": trees}


def read_layout(header: Mapping[str, Any]) -> Layout:
    items = checked_names(header["items"])
    check_item_count(len(items))
    hierarchies, kinds = [], []
    for tree in header["trees"]:
        nodes = _read_nodes(tree)
        hierarchies.append(hierarchy_of(items, nodes))
        kinds.append(tuple(node["kind"] for node in tree))
        allowed = [("table", "lattice") if node.b else ("leaf",) for node in nodes]
        if nodes_of(hierarchies[-1]) != nodes or not all(
            map(tuple.__contains__, allowed, kinds[-1])
        ):
            raise ValueError("its nodes are out of order, or of an unknown kind")
    if not hierarchies:
        raise ValueError("it has no hierarchy")
    return Layout(tuple(hierarchies), tuple(kinds))


def describe_covariates(covariates: Sequence[Covariate]) -> list[Fields]:
    names = "name", "categories", "means", "scale", "bounds"
    return [{name: getattr(covariate, name) for name in names} for covariate in covariates]


def read_covariates(described: Sequence[Mapping[str, Any]]) -> tuple[Covariate, ...]:
    covariates = []
    names = checked_names([fields["name"] for fields in described])
    for name, fields in zip(names, described, strict=True):
        categories = tuple(map(str, fields["categories"]))
        low, high = map(float, fields["bounds"])
        means, scale = tuple(map(float, fields["means"])), float(fields["scale"])
        is_sound = np.isfinite([*means, scale, low, high]).all() and scale > 0 and low <= high
        if not is_sound or len(means) != max(1, len(set(categories))):
            raise ValueError(f"its covariate {name!r} is not whole")
        covariates.append(Covariate(name, categories, means, scale, (low, high)))
    return tuple(covariates)


def describe_hierarchies(hierarchies: Sequence[Hierarchy]) -> list[list[Fields]]:
    return [[{"a": node.a, "b": node.b} for node in nodes_of(tree)] for tree in hierarchies]


def read_hierarchies(items: tuple[str, ...], trees: list[list[Fields]]) -> tuple[Hierarchy, ...]:
    return tuple(hierarchy_of(items, _read_nodes(tree)) for tree in trees)


def describe_predictor(predictor: Predictor) -> Fields:
    return describe_layout(predictor.layout) | {
        "covariates": describe_covariates(predictor.covariates),
        "layers": [*predictor.layers],
        "log_odds": predictor.log_odds,
        "share": predictor.share,
    }


def read_predictor(fields: Fields) -> Predictor:
    layout, covariates = read_layout(fields), read_covariates(fields["covariates"])
    return Predictor((*fields["layers"],), fields["log_odds"], layout, covariates, fields["share"])


def describe_result(result: FitResult) -> Fields:
    return {
        "model": _describe_model(result.model),
        "log_likelihoods": result.log_likelihoods,
        "hierarchies": describe_hierarchies(result.hierarchies),
        "stop_reason": result.stop_reason,
        "agreement": result.agreement,
        "effects": [effect._asdict() for effect in result.effects],  # Their names are public.
    }


def read_result(fields: Fields) -> FitResult:
    model = _read_model(fields["model"])
    return FitResult(
        model,
        fields["log_likelihoods"],
        read_hierarchies(model.items, fields["hierarchies"]),
        fields["stop_reason"],
        fields["agreement"],
        [Effect(**effect) for effect in fields["effects"]],
    )


def _describe_model(model: RiffleModel | RiffleMixture) -> Fields:
    arrays, layout = jax.device_get(pack(model)), layout_of(model)
    fields = describe_layout(layout) | {
        "log_probs": layout.entries(arrays.tables),
        "log_weights": arrays.log_weights,
        "smoothing": smoothing_of(model),
    }
    match dependence_of(model):
        case Logit(coefficients, covariates):
            fields |= {"covariates": describe_covariates(covariates), "coefficients": coefficients}
        case Predictor() as predictor:
            fields["predictor"] = describe_predictor(predictor)
    return fields


def _read_model(fields: Fields) -> RiffleModel | RiffleMixture:
    model = model_of_entries(read_layout(fields), fields["log_probs"], fields["log_weights"])
    if "coefficients" in fields:
        logit = Logit(fields["coefficients"], read_covariates(fields["covariates"]))
        model = with_dependence(model, logit)
    if "predictor" in fields:
        model = with_dependence(model, read_predictor(fields["predictor"]))
    return with_smoothing(model, fields.get("smoothing"))


def _read_nodes(tree: list[Fields]) -> tuple[Node, ...]:
    return tuple(Node(tuple(node["a"]), tuple(node["b"])) for node in tree)
