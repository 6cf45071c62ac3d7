"""Running one job: fit a model, score it, and describe the outcome."""

import time
from copy import deepcopy
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._base.people import Values, covariates_named
from riffle_jax._base.rankings import Rankings
from riffle_jax._baselines.baseline import Baseline, Uniform
from riffle_jax._baselines.choice import fit_choice_model
from riffle_jax._baselines.mallows import fit_lebanon_mao, fit_mallows
from riffle_jax._baselines.network import fit_choice_networks
from riffle_jax._baselines.regression import ChoiceRegression, fit_choice_regression
from riffle_jax._core.layout import Layout
from riffle_jax._learning.fit import fit
from riffle_jax._learning.plain.models import describe_layout
from riffle_jax._learning.result import FitResult, stop_reason
from riffle_jax._learning.stepwise import EM
from riffle_jax._models.distribution import Distribution, dependence_of, layout_of
from riffle_jax._study.config import Job
from riffle_jax._study.data import TrainTestSplit, data_hash, split_for
from riffle_jax._study.measures import kendall_tau, log_likelihood_fields
from riffle_jax._study.user_models import function_named

# By the hash of the ballots, so that all the jobs with one pool share a search.
_pooled_hierarchies: dict[str, Hierarchy] = {}


def mesh_for(devices: int | str) -> Mesh | None:
    count = len(jax.local_devices()) if devices == "all" else int(devices)
    if count > len(jax.local_devices()):
        raise ValueError(f"devices is {count}, but JAX has {len(jax.local_devices())}")
    return Mesh(np.array(jax.local_devices()[:count]), ("rows",)) if count > 1 else None


def run_job(job: Job, folder: Path, mesh: Mesh | None) -> dict[str, Any]:
    """The job's results. A failure is recorded there, and does not end the run."""
    try:
        return {"status": "done", **_fit_and_score(job, folder, mesh)}
    except (Exception, SystemExit) as error:  # A user's model may call `sys.exit`.
        cause = str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
        return {"status": "failed", "error": cause}


def _fit_and_score(job: Job, folder: Path, mesh: Mesh | None) -> dict[str, Any]:
    split = split_for(job, folder)
    # A dotted key here belongs to another model, whose name begins with this one's and a dot.
    options = {k: v for k, v in job.table(f"models.{job.model}").items() if "." not in k}
    kind, parts = options.pop("kind"), {"train": split.train, "test": split.test}
    if not job.is_user_model:
        if "hierarchy" in options:
            options["hierarchy"] = _hierarchy(options["hierarchy"], split)
        if "covariates" in options:
            options["covariates"] = _covariates(options["covariates"], split.train)
    started = time.perf_counter()
    if job.is_user_model:
        fitted = function_named(kind, folder)(split.train, job.seed, **deepcopy(options))
    elif kind == "riffle":
        fitted = fit(split.train, seed=job.seed, mesh=mesh, **options)
    elif kind == "iterated-em":
        fitted = _iterated_em(split, **options)
    else:
        fitted = _fit_baseline(kind, np.random.default_rng(job.seed), split, options)
    fields: dict[str, Any] = {"fit_seconds": time.perf_counter() - started}
    model = fitted.model if isinstance(fitted, FitResult) else fitted
    for name, ballots in parts.items():
        if ballots is None:
            continue
        fields[f"{name}_ballots"] = float(ballots.weights.sum())
        # Lebanon-Mao has a kernel on each training ballot, so its training score is slow to
        # compute and far too high to mean anything. It is given only if nothing was held out.
        if name == "test" or split.test is None or kind != "lebanon-mao":
            measured = log_likelihood_fields(model, ballots, job.seed, mesh)
            fields |= {f"{name}_{key}": value for key, value in measured.items()}
    if (tau := kendall_tau(model, split.test or split.train)) is not None:
        fields["kendall_tau"] = tau
    if isinstance(fitted, FitResult):
        fields |= _fit_fields(fitted)
    elif hasattr(model, "n_parameters"):
        fields["parameters"] = int(model.n_parameters)
    return fields


def _covariates(asked: bool | str | list[str], data: Rankings) -> dict[str, Values]:
    if asked and not data.covariates:
        raise ValueError("the data has no covariates. Name their columns in data.read.covariates")
    return covariates_named(data.covariates if asked is True else asked or [], data.covariates)


def _fit_baseline(
    kind: str, rng: np.random.Generator, split: TrainTestSplit, options: dict[str, Any]
) -> Baseline | ChoiceRegression:
    if covariates := options.pop("covariates", None):
        return fit_choice_regression(rng, split.train, covariates, options.get("ensemble", 1))
    if kind == "uniform":
        return Uniform(len(split.train.items))
    if kind == "mallows":
        return fit_mallows(split.train)
    if kind == "lebanon-mao":
        return fit_lebanon_mao(rng, split.train)
    if kind == "network":
        return fit_choice_networks(rng, split.train, **options)
    return fit_choice_model(rng, split.train, has_context=kind == "crs", **options)


def _hierarchy(source: str, split: TrainTestSplit) -> Hierarchy | None:
    if source != "pool":
        return split.planted if source == "planted" else None
    if (key := data_hash(split.pool)) not in _pooled_hierarchies:
        _pooled_hierarchies[key] = fit(split.pool).hierarchies[-1]
    return _pooled_hierarchies[key]


def _iterated_em(
    split: TrainTestSplit,
    hierarchy: Hierarchy,
    interleaving: str,
    smoothing: float,
    tolerance: float,
    max_iterations: int,
) -> FitResult:
    """EM as in Huang, Kapoor and Guestrin (2011): each iteration fills in every unranked item."""
    em = EM(split.train, hierarchy, interleaving, smoothing=smoothing, closed_form=False)
    state, converged = em.init(), False
    scores: list[float] = []
    while not converged and len(scores) < max_iterations:
        state, info = em.step(state)
        scores.append(float(info.log_likelihood))
        converged = len(scores) > 1 and abs(scores[-1] - scores[-2]) <= tolerance
    return FitResult(
        em.model(state), np.array(scores), (hierarchy,) * len(scores), stop_reason(converged)
    )


def _count_parameters(model: Distribution) -> int:
    """Free ones: each distribution over options, and the mixture's weights, must add up to 1."""
    layout = layout_of(model)
    n_distributions = sum(int(np.prod(factor.entry_shape[:-1])) for factor in layout.factors)
    of_trees, of_weights = int(layout.offsets[-1]) - n_distributions, len(layout.hierarchies) - 1
    of_covariates = sum(array.size for array in jax.tree.leaves(dependence_of(model)))
    return of_trees + of_weights + of_covariates


def _fit_fields(result: FitResult) -> dict[str, Any]:
    fields = {
        "parameters": _count_parameters(result.model),
        "iterations": len(result.log_likelihoods),
        "converged": result.converged,
        "log_likelihoods": result.log_likelihoods.tolist(),
    }
    if result.hierarchies:
        # One for each iteration, or a single one if it never changed.
        shown = result.hierarchies if len(set(result.hierarchies)) > 1 else result.hierarchies[:1]
        fields["hierarchies"] = describe_layout(Layout.of(shown, "lattice"))
    return fields
