"""Checkpoints of release 0.1.0, which have no format version.

Its parameters were one vector of *steps*, each the log-probability of one option after the choices
so far. Steps ran tree by tree, factor by factor, and within a table or a leaf rank by rank.
"""

import hashlib
import itertools
from collections import namedtuple
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from riffle_jax._base.hierarchy import nodes_of
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import is_inexact
from riffle_jax._core.layout import Layout
from riffle_jax._core.outcomes import lattice_paths, outcomes
from riffle_jax._learning.plain.archive import Fields
from riffle_jax._learning.plain.models import describe_result, read_hierarchies, read_layout
from riffle_jax._learning.result import HIERARCHY_SETTLED, OUT_OF_ITERATIONS, FitResult, stop_reason
from riffle_jax._learning.stages import Request
from riffle_jax._models.mixture import model_of_entries
from riffle_jax._models.scoring import score_rows
from riffle_jax._storage import checkpoint_1

# The fingerprint hashes the `repr` of `Limits`, so its name and fields must stay as they are.
Limits = namedtuple("Limits", "iterations tolerance")
# Its `parameters` are the steps, and the components' log-weights.
StoredRun = namedtuple("StoredRun", "parameters counts log_likelihoods objective converged")
_RECORDS = checkpoint_1.RECORDS | {
    "Run": StoredRun,
    "Structure": lambda hierarchies, scores, converged, _smoothing, imputed: (
        checkpoint_1.structure_fields(hierarchies, scores, converged, imputed)
    ),
}


def read(value: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """Decode one stage. The encoding is that of version 1, with other records."""
    return checkpoint_1.read(value, arrays, _RECORDS)


def fingerprint(request: Request) -> str:
    """As 0.1.0 made it: from the arguments after it had resolved "auto" and a smoothing of 0."""
    arguments, (sample, ballots) = request.arguments, request.data.identity
    hierarchy, search, smoothing = (
        arguments["hierarchy"],
        arguments["search"],
        arguments["smoothing"],
    )
    if search == "auto" and not hierarchy:
        is_single = arguments["components"] == arguments["ensemble"] == 1
        search = "exact" if is_single and len(sample.items) <= 11 else "local"
    if smoothing == 0 and is_inexact(sample.tiers).any():
        smoothing = 1e-3
    asked = hierarchy and nodes_of(hierarchy), search, _interleaving(request)
    rest = arguments["components"], arguments["ensemble"], arguments["seed"], smoothing
    limits = Limits(arguments["max_iterations"], arguments["tolerance"])
    described = (*asked, *rest), limits, sample.items, ballots
    digest = hashlib.sha256(repr(described).encode())
    digest.update(sample.tiers.tobytes() + sample.weights.tobytes())
    return f"0.1.0 {jax.dtypes.canonicalize_dtype(float)} {digest.hexdigest()}"


def migrated(stages: dict[str, Any], request: Request) -> dict[str, Fields]:
    """Today's stages: the hierarchy, the number of components, and the result if the fit ended."""
    result = (
        _mixture_result(stages, request)
        if "fit 1" in stages
        else _single_tree_result(stages, request)
    )
    return checkpoint_1.migrated(stages) | ({"result": describe_result(result)} if result else {})


def _interleaving(request: Request) -> str:
    """0.1.0 chose lattices if over 5% of ballots left items not compared."""
    sample, interleaving = request.data.sample, request.arguments["interleaving"]
    is_sparse = np.average(is_inexact(sample.tiers), weights=sample.weights) > 0.05
    return "lattice" if interleaving == "auto" and is_sparse else interleaving


def _is_finished(run: StoredRun | None, request: Request) -> bool:
    most = request.arguments["max_iterations"]
    return run is not None and (run.converged or len(run.log_likelihoods) >= most)


def _single_tree_result(stages: dict[str, Any], request: Request) -> FitResult | None:
    arguments, is_exact = request.arguments, not is_inexact(request.data.sample.tiers).any()
    name = (
        "final em"
        if arguments["hierarchy"] and arguments["smoothing"] is None and is_exact
        else "em"
    )
    if "structure" not in stages or not _is_finished(stages.get(name), request):
        return None
    structure, run = stages["structure"], stages[name]
    hierarchies = read_hierarchies(request.data.sample.items, structure["hierarchies"])
    layout = Layout.of(hierarchies[-1:], _interleaving(request))
    model = model_of_entries(layout, next(_entries(layout, run)), run.parameters[1])
    if arguments["hierarchy"]:
        scores = np.array(run.log_likelihoods)
        return FitResult(
            model, scores, layout.hierarchies * len(scores), stop_reason(run.converged)
        )
    scores = np.array([*structure["log_likelihoods"], run.log_likelihoods[-1]])
    reason = HIERARCHY_SETTLED if structure["converged"] and run.converged else OUT_OF_ITERATIONS
    return FitResult(model, scores, hierarchies, reason)


def _mixture_result(stages: dict[str, Any], request: Request) -> FitResult | None:
    """Member n of an ensemble has its layout in the stage "fit n", and its EM in "fit n em"."""
    names = [f"fit {number + 1}" for number in range(request.arguments["ensemble"])]
    if not all(
        name in stages and _is_finished(stages.get(f"{name} em"), request) for name in names
    ):
        return None
    layouts = [read_layout(stages[name][0]) for name in names]
    runs = [stages[f"{name} em"] for name in names]
    entries = [[*_entries(layout, run)] for layout, run in zip(layouts, runs, strict=True)]
    log_weights = np.concatenate([run.parameters[1] for run in runs])
    order = np.argsort(-log_weights, kind="stable")
    trees, of_trees = Layout.joined(layouts).trees, [*itertools.chain(*entries)]
    model = model_of_entries(
        Layout.joined([trees[index] for index in order]),
        np.concatenate([of_trees[index] for index in order]),
        log_weights[order] - float(np.log(len(runs))),
    )

    def running_scores(chunk: Rankings) -> Float[np.ndarray, "members rows"]:
        """Under the average of the first member, of the first two, and so on."""
        scores = [
            score_rows(
                model_of_entries(layout, np.concatenate(parts), run.parameters[1]), chunk.tiers
            )[0]
            for layout, parts, run in zip(layouts, entries, runs, strict=True)
        ]
        return np.logaddexp.accumulate(scores) - np.log(1 + np.arange(len(runs)))[:, None]

    data = request.data
    if len(runs) == 1:
        scores = np.array(runs[0].log_likelihoods)
    elif data.processes.are_several:
        # Only the first process reads a checkpoint, so it cannot ask the others for their rows.
        scores = np.average(running_scores(data.sample), 1, data.sample.weights)
    else:
        scores = data.mean(running_scores)
    return FitResult(model, scores, (), stop_reason(all(run.converged for run in runs)))


def _entries(layout: Layout, run: StoredRun) -> Iterator[Float[np.ndarray, " entries"]]:
    """Each tree's log-probabilities in today's form. An entry is the sum of the steps on its path.

    `paths` lists, for each entry, the indices of its steps, with -1 where the choice was forced.
    """
    log_steps, start = run.parameters[0], 0
    for tree in layout.trees:
        parts = [log_steps[:0]]
        for factor in tree.factors:
            p, q = factor.shape
            if factor.kind == "lattice":
                paths = np.arange(2 * p * q)[:, None]
            else:
                # Outcomes are in lexicographic order, and share the steps of a common prefix. So an
                # outcome's steps are new from the first rank at which it differs from the last one.
                is_free = lattice_paths((p, q)).T >= 0 if q else np.arange(p)[:, None] < p - 1
                differs = np.diff(outcomes((p, q)).T, axis=1, prepend=-1) != 0
                is_new = np.logical_or.accumulate(differs) & is_free
                paths = np.where(is_free, is_new.cumsum().reshape(is_new.shape) - 1, -1).T[:, :-1]
            parts.append(np.where(paths < 0, 0, log_steps[start + paths]).sum(1))
            start += int(paths.max()) + 1
        yield np.concatenate(parts)
