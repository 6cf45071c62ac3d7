"""For each stage of a fit, the way from its result to plain fields and back."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from riffle_jax._base.rankings import Rankings
from riffle_jax._heads.predictor import Predictor
from riffle_jax._learning.evidence import Shrinkage
from riffle_jax._learning.networks import HeldOut
from riffle_jax._learning.plain.archive import Fields
from riffle_jax._learning.plain.models import (
    describe_hierarchies,
    describe_predictor,
    describe_result,
    read_hierarchies,
    read_predictor,
    read_result,
)
from riffle_jax._learning.plain.runs import (
    describe_run,
    describe_runs,
    describe_smoothing,
    read_run,
    read_smoothing,
)
from riffle_jax._learning.runs import Run
from riffle_jax._learning.structure import Structure

Value = TypeVar("Value")


class Form(NamedTuple, Generic[Value]):
    describe: Callable[[Value], Fields]
    read: Callable[[Fields], Value]


def runs(interleaving: str) -> Form[tuple[Run, ...]]:
    return Form(
        describe_runs, lambda fields: tuple(read_run(run, interleaving) for run in fields["runs"])
    )


def blocs(interleaving: str) -> Form[tuple[Run, float]]:
    return Form(
        lambda best: {"run": describe_run(best[0]), "agreement": best[1]},
        lambda fields: (read_run(fields["run"], interleaving), fields["agreement"]),
    )


def _describe_structure(structure: Structure) -> Fields:
    return {
        "items": structure.imputed.items,
        "hierarchies": describe_hierarchies(structure.hierarchies),
        "log_likelihoods": np.array(structure.log_likelihoods),
        "converged": bool(structure.converged),
        "imputed": {"tiers": structure.imputed.tiers, "weights": structure.imputed.weights},
        "run": structure.run and describe_run(structure.run),
    }


def _read_structure(fields: Fields) -> Structure:
    items, imputed = tuple(fields["items"]), fields["imputed"]
    return Structure(
        hierarchies=read_hierarchies(items, fields["hierarchies"]),
        log_likelihoods=tuple(fields["log_likelihoods"].tolist()),
        converged=fields["converged"],
        imputed=Rankings(items, imputed["tiers"], imputed["weights"]),
        run=read_run(fields["run"], "lattice") if fields.get("run") else None,
    )


def _describe_networks(networks: tuple[Predictor, HeldOut]) -> Fields:
    predictor, held_out = networks
    return {
        "predictor": describe_predictor(predictor),
        "rows": held_out.rows,
        "weights": held_out.weights,
        "scores": held_out.scores,
        "shuffled_scores": held_out.if_shuffled,
    }


def _read_networks(fields: Fields) -> tuple[Predictor, HeldOut]:
    held_out = HeldOut(
        rows=fields["rows"],
        weights=fields["weights"],
        scores=fields["scores"],
        if_shuffled=fields["shuffled_scores"],
    )
    return read_predictor(fields["predictor"]), held_out


COUNT: Form[int] = Form(lambda count: {"count": count}, lambda fields: fields["count"])
NETWORKS = Form(_describe_networks, _read_networks)
RESULT = Form(describe_result, read_result)
SHARE: Form[float] = Form(lambda share: {"share": share}, lambda fields: fields["share"])
SHRINKAGE: Form[Shrinkage] = Form(
    lambda chosen: describe_smoothing(chosen.smoothing) | {"shrinkage_factor": chosen.factor},
    lambda fields: Shrinkage(read_smoothing(fields), fields.get("shrinkage_factor", 1.0)),
)
STRUCTURE = Form(_describe_structure, _read_structure)
