"""`fit`: from ballots to a model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float
from scipy.special import logsumexp

from riffle_jax._base.counts import check_count
from riffle_jax._base.hierarchy import Hierarchy, check_item_count
from riffle_jax._base.names import check_choice
from riffle_jax._base.people import covariates_named
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import is_inexact
from riffle_jax._factors.kinds import INTERLEAVINGS
from riffle_jax._factors.layout import Layout
from riffle_jax._learning import blocs, ensembles
from riffle_jax._learning.ballots import is_sparse
from riffle_jax._learning.covariates import People, fit_with_covariates
from riffle_jax._learning.data_set import DataSet
from riffle_jax._learning.doubts import warn_of_gaps, warn_of_luck
from riffle_jax._learning.em import Budget
from riffle_jax._learning.m_step import Smoothing, Variances
from riffle_jax._learning.mixtures import MEMBER_TOLERANCE, TO_AVERAGE, Start, start_mixtures
from riffle_jax._learning.problem import joint_scores
from riffle_jax._learning.result import (
    HIERARCHY_SETTLED,
    OUT_OF_ITERATIONS,
    OUT_OF_ROUNDS,
    FitResult,
    stop_reason,
)
from riffle_jax._learning.search.methods import SEARCHES, resolve_search
from riffle_jax._learning.settings import Settings, checked_number, in_order_of
from riffle_jax._learning.solve import Run, using
from riffle_jax._learning.stages import Request, Stages, Store
from riffle_jax._learning.stream import Stream
from riffle_jax._learning.structure import Structure, choose_smoothing, learn_structure
from riffle_jax._learning.trees import Fitted, model_of


def fit(
    data: Rankings | Stream,
    hierarchy: Hierarchy | None = None,
    search: str = "auto",
    interleaving: str = "auto",
    components: int | Literal["auto"] = 1,
    ensemble: int = 1,
    seed: int = 0,
    *,
    covariates: str | Sequence[str] | None = None,
    smoothing: float | Literal["auto"] = "auto",
    max_iterations: int = 300,
    tolerance: float = 1e-5,
    mesh: Mesh | None = None,
    checkpoint: Store | None = None,
    progress: Callable[[str], None] | None = None,
) -> FitResult:
    """Learn a model from partial rankings by EM (Huang, Kapoor and Guestrin, 2011, section 6).

    Args:
        data: The ballots. Rows that hold -1 are fitted by `subset_log_prob`, with L-BFGS.
        hierarchy: The tree to fit, or None to search for one.
        search: "exact" (up to 16 items), "local", "anchors" (the paper's) or "auto".
        interleaving: "table", "lattice" or "auto".
        components: The number of blocs in a mixture, which is to be read. "auto" chooses it by
            validation, or for an ensemble takes as many as the ballots can feed.
        ensemble: How many fits to average. `components="auto", ensemble=8` predicts best.
        seed: The same seed gives the same model.
        covariates: Names among `data.covariates`, on which the blocs' weights are to depend.
        smoothing: "auto" chooses a prior by cross-validation. A number adds that many
            uniform ballots to every choice, so 0 is maximum likelihood.
        max_iterations: The limit for each run of EM, and for the rounds of structural EM.
        tolerance: EM ends when an iteration gains less than this, in nats per ballot.
        mesh: Devices to spread the ballots, starts and folds over. If it spans processes, each
            gives its own part of the ballots.
        checkpoint: A `Checkpoint`, to which progress is saved and from which it resumes.
        progress: Called with a few words at each stage.

    Returns:
        A `FitResult`, with the `.model` and the `.stop_reason`.

    Raises:
        ValueError: There are no ballots, a setting is unknown or out of range, or the hierarchy has
            other items.

    Examples:
        >>> import riffle_jax as rj
        >>> data = rj.Rankings.parse(["a|b", "a|c", "b"], ["a", "b", "c"], weights=[70, 20, 10])
        >>> rj.fit(data).model.mode().tolist()
        [0, 1, 2]
    """
    if components != "auto":
        check_count('components, if not "auto",', components)
    check_count("ensemble", ensemble)
    check_count("seed", seed, least=0)
    check_count("max_iterations", max_iterations)
    check_choice("interleaving", interleaving, INTERLEAVINGS)
    check_choice("search", search, SEARCHES)
    if ensemble * (blocs.MOST_BLOCS if components == "auto" else components) > ensembles.MOST_TREES:
        raise ValueError(f"components times ensemble can be at most {ensembles.MOST_TREES:,}")
    is_single = components == 1 and ensemble == 1
    if search == "anchors" and hierarchy is None and not is_single:
        raise ValueError('the search "anchors" fits one model. For a mixture, use "auto"')
    if checkpoint is not None and not isinstance(checkpoint, Store):
        raise ValueError(f"checkpoint must be a Checkpoint(folder), not {checkpoint!r}")
    budget = Budget(max_iterations, checked_number("tolerance", tolerance))
    amount = None if smoothing == "auto" else checked_number("smoothing", smoothing, '"auto" or ')

    with using(mesh):
        data_set = DataSet(data, mesh, seed)
    sample, people = data_set.sample, _people(data, covariates, components, ensemble, mesh)
    check_item_count(len(sample.items))
    if hierarchy is None:
        resolve_search(search, len(sample.items))
    else:
        hierarchy = in_order_of(hierarchy, sample)
        Layout.of([hierarchy], interleaving)  # Refuses tables that are too large, before any work.
    arguments = {
        "hierarchy": hierarchy, "search": search, "interleaving": interleaving,
        "components": components, "ensemble": ensemble, "seed": seed, "smoothing": amount,
        "max_iterations": max_iterations, "tolerance": budget.tolerance,
    } | ({"covariates": people.digest()} if people else {})  # fmt: skip
    stages = Stages(Request(data_set, arguments), checkpoint)
    warn_of_gaps(data_set)
    if amount == 0 and is_inexact(sample.tiers).any():
        amount = 1e-3  # L-BFGS needs an optimum whose log-odds are finite.
    if interleaving == "auto" and is_sparse(sample):
        interleaving = "lattice"  # Such ballots say too little to fill a table.
    report = progress or (lambda _: None)
    settings = Settings(hierarchy, search, interleaving, amount, budget, report)
    with using(mesh):
        result = stages.once(
            "result", lambda _: _fit(data_set, people, components, ensemble, settings, stages)
        )
    warn_of_luck(result)
    return result


def _people(
    data: Rankings | Stream, names: object, components: int | str, ensemble: int, mesh: Mesh | None
) -> People | None:
    if names is None or not (values := covariates_named(names, getattr(data, "covariates", {}))):
        return None
    if components == 1 or ensemble > 1:
        raise ValueError(
            "covariates set the weights of blocs. Ask for some with --components 4 "
            '(Python: components=4) or "auto", and for no ensemble'
        )
    if not isinstance(data, Rankings) or (mesh is not None and mesh.is_multi_process):
        raise ValueError("a fit with covariates needs all its ballots in one process")
    return People(data, values)


def _fit(
    data: DataSet,
    people: People | None,
    count: int | str,
    ensemble: int,
    settings: Settings,
    stages: Stages,
) -> FitResult:
    def pooled() -> tuple[Structure, Smoothing]:
        found = stages.once("structure", learn_structure, data.sample, settings)
        return found, stages.once("smoothing", choose_smoothing, data.sample, found, settings)

    def starts(start: Callable[..., tuple[Start, ...]], *arguments: object) -> tuple[Start, ...]:
        return stages.once("starts", start, data.sample, *arguments, settings)

    if count == "auto" and ensemble == 1:
        count = stages.once("components", blocs.choose_count, data.sample, *pooled(), settings)
        count = max(int(count), 2 if people else 1)
    if count == 1 and (ensemble == 1 or settings.hierarchy):
        return _fit_single(data, *pooled(), settings, stages)
    if ensemble == 1:
        best, agreement = stages.once("blocs", blocs.best_mixture, data.sample, count, settings)
        if people:
            result = stages.once("covariates", fit_with_covariates, people, best, settings)
        else:
            result = _fit_members(data, (best,), 1, settings, stages)
        return replace(result, agreement=agreement)
    if count == 1:
        members = starts(ensembles.start_bagged, *pooled(), ensemble)
    elif count == "auto":
        members = starts(ensembles.start_ensemble, ensemble)
    else:
        members = starts(start_mixtures, count, ensemble, TO_AVERAGE)
    refits = count != "auto" or ensembles.needs_refit(data.sample, settings)
    return _fit_members(data, members, ensemble, settings, stages, refits)


def _fit_single(
    data: DataSet, found: Structure, smoothing: Smoothing, settings: Settings, stages: Stages
) -> FitResult:
    settings.progress("fitting by EM")
    # Tables whose copies cannot differ are lattices, and those are much faster to fit.
    is_flat = isinstance(smoothing, Variances) and smoothing.copy == 0
    interleaving = "lattice" if is_flat else settings.interleaving
    layout, fills_ties = (
        Layout.of(found.hierarchies[-1:], interleaving),
        settings.smoothing is not None,
    )
    problem = data.problem(layout, interleaving != "lattice", fills_ties)
    if found.run and interleaving == "lattice":
        start = found.run.again(smoothing)
    else:
        like = found.imputed if problem.sample or not settings.hierarchy else None
        start = Run.start(problem, smoothing, like=like)
    (run,) = stages.solve([problem], [start], settings.budget)
    model = model_of(
        Fitted(layout, run.state.parameters), Layout.of(layout.hierarchies, settings.interleaving)
    )
    if settings.hierarchy:
        scores, reason = np.array(run.log_likelihoods), stop_reason(run.state.converged)
        return FitResult(model, scores, layout.hierarchies * len(scores), reason)
    scores = np.array([*found.log_likelihoods, run.log_likelihoods[-1]])
    reason = HIERARCHY_SETTLED if found.converged else OUT_OF_ROUNDS
    return FitResult(
        model, scores, found.hierarchies, reason if run.state.converged else OUT_OF_ITERATIONS
    )


def _fit_members(
    data: DataSet,
    starts: tuple[Start, ...],
    ensemble: int,
    settings: Settings,
    stages: Stages,
    refits: bool = True,
) -> FitResult:
    settings.progress("fitting by EM")
    is_mixed, budget = len(starts[0].layout.hierarchies) > 1, settings.budget
    with_tables = (settings.of_components if is_mixed else settings.interleaving) != "lattice"
    if len(starts) > 1:
        budget = budget._replace(tolerance=max(budget.tolerance, MEMBER_TOLERANCE))
    runs = tuple(start.run for start in starts)
    if refits:
        problems = [data.problem(start.layout, with_tables, fills_ties=False) for start in starts]
        runs = stages.solve(problems, [run.again(settings.smoothing) for run in runs], budget)
    members = [
        Fitted(start.layout, run.state.parameters) for start, run in zip(starts, runs, strict=True)
    ]

    def running_scores(chunk: Rankings) -> Float[np.ndarray, "members rows"]:
        """Under the first member, the average of the first two, and so on."""
        scores = [logsumexp(joint_scores(member, chunk.tiers), axis=0) for member in members]
        running = np.logaddexp.accumulate(scores) - np.log(1 + np.arange(len(members)))[:, None]
        return running[len(members) // ensemble - 1 :: len(members) // ensemble]

    scores = data.mean(running_scores) if len(runs) > 1 else np.array(runs[0].log_likelihoods)
    reason = stop_reason(all(run.state.converged for run in runs))
    return FitResult(model_of(ensembles.averaged(members)), scores, (), reason)
