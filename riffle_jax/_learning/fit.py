"""`fit`: from ballots to a model."""

from collections.abc import Callable, Sequence, Sized
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from riffle_jax._base.arguments import check_choice, check_count, number_or_auto
from riffle_jax._base.ballots import bagged, is_sparse
from riffle_jax._base.draws import HALF, TIES, decided, draws_note
from riffle_jax._base.hierarchy import Hierarchy, check_item_count
from riffle_jax._base.people import covariates_named
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.weighting import SURVEY
from riffle_jax._core.budget import if_out_of_memory
from riffle_jax._core.kinds import INTERLEAVINGS
from riffle_jax._core.layout import Layout
from riffle_jax._learning import blocs, ensembles, networks
from riffle_jax._learning.cautions import (
    warn_of_disagreement,
    warn_of_gaps,
    warn_of_idle_covariates,
    warn_of_idle_search,
    warn_of_no_effects,
    warn_of_outliers,
    warn_of_rare_categories,
)
from riffle_jax._learning.data_set import DataSet, MemberBallots
from riffle_jax._learning.em import Budget
from riffle_jax._learning.evidence import Shrinkage
from riffle_jax._learning.logit import logit_model, logit_score, start_logit
from riffle_jax._learning.mixtures import TO_AVERAGE, TO_PREDICT, start_mixtures
from riffle_jax._learning.people import People
from riffle_jax._learning.plain import forms
from riffle_jax._learning.problem import Problem
from riffle_jax._learning.regression import fit_linear_head, predictor_of
from riffle_jax._learning.result import (
    HIERARCHY_SETTLED,
    OUT_OF_ITERATIONS,
    OUT_OF_ROUNDS,
    FitResult,
    stop_reason,
)
from riffle_jax._learning.runs import Run, StreamedProblem
from riffle_jax._learning.settings import Settings, in_order_of
from riffle_jax._learning.stages import Request, Stages, Store
from riffle_jax._learning.stream import Stream
from riffle_jax._learning.structure import (
    Structure,
    choose_shrinkage,
    first_run,
    learn_structure,
    rough_budget,
)
from riffle_jax._learning.trees import model_of
from riffle_jax._models.distribution import (
    smoothing_of,
    with_dependence,
    with_estimator,
    with_smoothing,
)
from riffle_jax._models.mixture import RiffleMixture
from riffle_jax._models.riffle import RiffleModel
from riffle_jax._models.scoring import score_ballots
from riffle_jax._regression.regress import MOST_EFFECTS, effects_of
from riffle_jax._regression.table import Effect
from riffle_jax._search.methods import SEARCHES, resolve_search

Choice = TypeVar("Choice")

TOLERANCE = 1e-5
_TO_SAVE_MEMORY = (
    'Lower components or ensemble, keep fewer items, or set interleaving to "lattice". The number '
    "of ballots matters little"
)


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
    ties: str = "unknown",
    clusters: Any = None,
    smoothing: float | Literal["auto"] = "auto",
    max_iterations: int = 300,
    tolerance: float | Literal["auto"] = "auto",
    mesh: Mesh | None = None,
    checkpoint: Store | None = None,
    progress: Callable[[str], None] | None = None,
) -> FitResult:
    """Learn a model from partial rankings by EM (Huang, Kapoor and Guestrin, 2011, section 6).

    Args:
        data: The ballots. Rows that hold -1 are scored as by `subset_log_prob`.
        hierarchy: The tree to fit, or None to search for one.
        search: "exact" (up to 16 items), "local", "anchors" (the paper's) or "auto".
        interleaving: "table", "lattice" or "auto".
        components: The number of blocs in a mixture, which is to be read. "auto" chooses it by
            validation, or for an ensemble takes as many as the ballots can feed.
        ensemble: How many fits to average. `components="auto", ensemble=8` predicts best.
        seed: The same seed gives the same model.
        covariates: Names among `data.covariates`, on which the model is to depend. For one tree
            they are a regression, with `.effects`; for blocs they set the weights; and for an
            ensemble they feed a network.
        ties: A tied pair is of "unknown" order, and says nothing, so that the model is one of
            decisive comparisons; or it is "half" a win each way.
        clusters: For the errors of `.effects`, as in `regress`.
        smoothing: "auto" chooses a prior by the evidence for it. A number adds that many
            uniform ballots to every choice, so 0 is maximum likelihood.
        max_iterations: The limit for each run of EM, and for the rounds of structural EM.
        tolerance: The last run of EM ends when an iteration gains less than this, in nats per
            ballot. "auto" is 1e-5; up to 1e-3 if many rows hold -1, or for one tree with
            covariates; and 0.01 for an ensemble of mixtures.
        mesh: Devices to spread the ballots, starts and folds over. If it spans all processes,
            each gives its own part of the ballots.
        checkpoint: A `Checkpoint`, to which progress is saved and from which it resumes.
        progress: Called with a few words at each stage.

    Returns:
        A `FitResult`, with the `.model` and the `.stop_reason`.

    Raises:
        ValueError: There are no ballots or over 1e30, a setting is unknown or out of range, the
            hierarchy has other items, or the mesh spans only some of the processes.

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
    check_choice("ties", ties, TIES)
    if ensemble * (blocs.MOST_BLOCS if components == "auto" else components) > ensembles.MOST_TREES:
        raise ValueError(f"components times ensemble can be at most {ensembles.MOST_TREES:,}")
    is_single = components == 1 and ensemble == 1
    if search == "anchors" and hierarchy is None and not is_single:
        raise ValueError('the search "anchors" fits one model. For a mixture, use "auto"')
    if checkpoint is not None and not isinstance(checkpoint, Store):
        raise ValueError(f"checkpoint must be a Checkpoint(folder), not {checkpoint!r}")
    amount, least_gain = (
        number_or_auto("smoothing", smoothing),
        number_or_auto("tolerance", tolerance),
    )

    with jax.set_mesh(None):
        data_set = DataSet(data, mesh, seed, ties)
    sample, people = data_set.sample, _people(data, covariates, mesh)
    if people and is_single:
        _check_effect_count(people)
    if clusters is not None and not (people and is_single):
        raise ValueError(
            "clusters are for the errors of effects, which need covariates and one tree"
        )
    check_item_count(len(sample.items))
    if hierarchy is None:
        resolve_search(search, len(sample.items))
    else:
        hierarchy = in_order_of(hierarchy, sample)
        Layout.of([hierarchy], interleaving)  # Refuses tables that are too large, before any work.
    arguments = {
        "hierarchy": hierarchy, "search": search, "interleaving": interleaving,
        "components": components, "ensemble": ensemble, "seed": seed, "smoothing": amount,
        "max_iterations": max_iterations, "tolerance": least_gain,
    } | ({"covariates": people.digest(clusters)} if people else {})  # fmt: skip
    if ties == HALF:
        arguments["ties"] = ties
    if data_set.identity[1] != data_set.ballots and not (data_set.identity[0].weights % 1).any():
        arguments["weighting"] = SURVEY  # The same whole weights could also be fitted as counts.
    stages = Stages(Request(data_set, arguments, people), checkpoint)
    warn_of_idle_search(search, hierarchy)
    warn_of_gaps(data_set)
    warn_of_rare_categories(people)

    # A component, an approval or a subset says too little to fill a table.
    of_components = "lattice" if interleaving == "auto" else interleaving
    if is_sparse(sample) or sample.tiers.max() < 2:
        interleaving = of_components
    if least_gain is None:
        least_gain = _usual_tolerance(data_set, components, ensemble, bool(people))
    budget, report = Budget(max_iterations, least_gain), progress or (lambda _: None)
    settings = Settings(
        hierarchy, search, interleaving, of_components, amount, budget, data_set.mesh, report
    )

    def work(_rng: np.random.Generator) -> FitResult:
        fitter = _Fit(data_set, settings, stages)
        if not people:
            return fitter.result(components, ensemble, None)
        halved = decided(people.data, ties)
        whom = people if halved is people.data else People(halved, people.covariates)
        result = fitter.result(components, ensemble, whom)
        if ensemble > 1 or isinstance(result.model, RiffleMixture):
            warn_of_outliers(people)  # For one tree, `regress` does.
            return result
        return replace(result, effects=_effects_of(people, ties, clusters))

    with jax.set_mesh(None), if_out_of_memory(_TO_SAVE_MEMORY):
        result = stages.once("result", forms.RESULT, work)
    warn_of_disagreement(result)
    warn_of_idle_covariates(result)
    note = draws_note(data, ties) if isinstance(data, Rankings) else None
    model = with_estimator(result.model, ties=ties, given_hierarchy=hierarchy is not None)
    return replace(result, model=model, notes=(note,) if note else ())


def _usual_tolerance(
    data: DataSet, components: int | str, ensemble: int, has_covariates: bool
) -> float:
    if components != 1 and ensemble > 1:  # Fitting such mixtures more closely only overfits them.
        return TO_PREDICT.budget.tolerance
    # An iteration that sweeps each row costs a hundred others, and is not worth under a nat in all.
    is_swept = is_sparse(data.sample) or (has_covariates and components == ensemble == 1)
    return float(np.clip(is_swept / data.ballots, TOLERANCE, 100 * TOLERANCE))


def _people(data: Rankings | Stream, names: object, mesh: Mesh | None) -> People | None:
    if names is None or (
        isinstance(names, Sized) and not isinstance(names, str) and not len(names)
    ):
        return None
    if not isinstance(data, Rankings):
        raise ValueError("a Stream carries no covariates. To fit with them, give Rankings")
    if mesh is not None and mesh.is_multi_process:
        raise ValueError("a fit with covariates needs all its ballots in one process")
    if not (values := covariates_named(names, data.covariates)):
        return None
    if len(data.items) < 2:
        raise ValueError("covariates need at least 2 items to tell apart")
    return People.of(data, values)


def _check_effect_count(people: People) -> None:
    if (count := people.design.shape[1] * len(people.data.items)) > MOST_EFFECTS:
        raise ValueError(
            f"these covariates have {count:,} effects on the items, and the limit is "
            f"{MOST_EFFECTS:,}. Join categories; or to predict, ask for an ensemble"
        )


def _effects_of(people: People, ties: str, clusters: Any) -> list[Effect]:
    """Covariates that cannot be told apart can still predict, so they do not stop a fit."""
    try:
        return effects_of(people.covariates, people.data, ties, clusters)
    except ValueError as cause:
        warn_of_no_effects(cause)
        return []


class _Fit:
    """Trees and a prior are chosen on a sample of the ballots, and then EM runs on all of them."""

    def __init__(self, data: DataSet, settings: Settings, stages: Stages) -> None:
        self._data, self._settings, self._stages = data, settings, stages

    def result(self, count: int | str, ensemble: int, people: People | None) -> FitResult:
        if ensemble > 1 and people:
            return self._predictor(count, ensemble, people)
        if ensemble > 1:
            return self._ensemble(count, ensemble)[0]
        if count == "auto":
            arguments = self._data.individuals, *self._pooled(), self._settings
            count = self._stages.once("components", forms.COUNT, blocs.choose_count, *arguments)
        if count != 1:
            return self._blocs(int(count), people)
        run = self._single_run("runs", self._settings.budget)
        return self._regression(people, run) if people else self._single(run)

    def _regression(self, people: People, pooled: Run) -> FitResult:
        def fit(stage: str, problem: Problem, start: Run, budget: Budget) -> Run:
            return self._run(stage, [(problem, start)], budget)[0]

        _check_effect_count(people)
        result, run = self._single(pooled), fit_linear_head(people, pooled, self._settings, fit)
        model = with_dependence(result.model, predictor_of(people, run))
        return FitResult(
            with_smoothing(model, pooled.prior.smoothing),
            np.append(result.log_likelihoods, run.log_likelihoods[-1:]),
            result.hierarchies + result.hierarchies[-1:],
            result.stop_reason if run.state.converged else OUT_OF_ITERATIONS,
        )

    def _single(self, run: Run) -> FitResult:
        structure, model = (
            self._pooled()[0],
            with_smoothing(model_of(run.fitted), run.prior.smoothing),
        )
        if self._settings.hierarchy:
            scores, reason = np.array(run.log_likelihoods), stop_reason(run.state.converged)
            return FitResult(model, scores, structure.hierarchies * len(scores), reason)
        scores = np.array([*structure.log_likelihoods, run.log_likelihoods[-1]])
        reason = HIERARCHY_SETTLED if structure.converged else OUT_OF_ROUNDS
        return FitResult(
            model,
            scores,
            structure.hierarchies,
            reason if run.state.converged else OUT_OF_ITERATIONS,
        )

    def _blocs(self, count: int, people: People | None) -> FitResult:
        settings = self._settings
        best, agreement = self._choose(
            "blocs", forms.blocs(settings.of_components), blocs.best_mixture, count
        )
        model: RiffleModel | RiffleMixture
        if people:
            (run,) = self._run("runs", [start_logit(people, best, settings)], settings.budget)
            model, last = logit_model(people, run, by_size=True), logit_score(people, run, settings)
        else:
            problem = self._data.problem(best.layout, settings.of_components)
            (run,) = self._run("runs", [(problem, best.again(settings.smoothing))], settings.budget)
            model = model_of(ensembles.averaged([run.fitted], np.ones(1)))
            last = run.log_likelihoods[-1]
        scores, reason = (
            np.array([*run.log_likelihoods[:-1], last]),
            stop_reason(run.state.converged),
        )
        return FitResult(with_smoothing(model, run.prior.smoothing), scores, (), reason, agreement)

    def _predictor(self, count: int | str, size: int, people: People) -> FitResult:
        """Networks on the covariates, blended with the ensemble that knows none."""
        settings = self._settings
        predictor, held_out = self._stages.once(
            "networks", forms.NETWORKS, networks.fit_networks, people, size, settings
        )
        result, if_unseen = self._ensemble(count, 2 if networks.is_decisive(held_out) else size)
        others = if_unseen(Rankings(people.rows.items, people.rows.tiers[held_out.rows]))
        predictor = replace(predictor, share=networks.share_of(held_out, others))
        model = with_smoothing(with_dependence(result.model, predictor), smoothing_of(result.model))
        score = score_ballots(model, people.data, mesh=settings.mesh).mean
        return replace(
            result, model=model, log_likelihoods=np.append(result.log_likelihoods, [score])
        )

    def _ensemble(
        self, count: int | str, size: int
    ) -> tuple[FitResult, Callable[[Rankings], np.ndarray]]:
        """And what it would score training rows, if they were new."""
        data, settings, budget, single = self._data, self._settings, self._settings.budget, None
        interleaving = settings.interleaving if count == 1 else settings.of_components
        choose_starts = partial(self._choose, "starts", forms.runs(interleaving))
        if count == 1:
            runs = choose_starts(ensembles.start_bagged, *self._pooled(), size)
        elif count != "auto":
            runs = choose_starts(start_mixtures, count, size, TO_AVERAGE)
        else:
            finest = min(budget.tolerance, rough_budget(data.sample, settings).tolerance)
            single = self._single_run("single", budget._replace(tolerance=finest))
            runs = choose_starts(ensembles.start_ensemble, size, single)
            budget = budget._replace(momentum=TO_PREDICT.budget.momentum)
        if not single or ensembles.needs_refit(data.sample, settings):

            def version(member: int) -> MemberBallots | None:
                # With one hierarchy, single trees can differ only by the ballots' weights.
                if count == 1 and settings.hierarchy:
                    return partial(bagged, member=member, members=len(runs))
                if single and not settings.goes_by_strength(data.sample):
                    return partial(ensembles.completed_for, member, single)
                return None

            problems = [
                data.problem(run.layout, interleaving, len(runs), version(member))
                for member, run in enumerate(runs)
            ]
            starts = [run.again(settings.smoothing) if run.log_likelihoods else run for run in runs]
            runs = self._run("runs", [*zip(problems, starts, strict=True)], budget)
        share = 0.0
        if single:
            arguments = runs, single, data.ballots
            share = self._choose("share", forms.SHARE, ensembles.share_of_single, *arguments)
        fitted, scores = ensembles.combined(data, runs, size, single, share, interleaving, settings)
        model = with_smoothing(model_of(fitted), runs[0].prior.smoothing)
        is_settled = all(run.state.converged for run in filter(None, [*runs, single]))
        if_unseen = partial(ensembles.scores_if_unseen, runs, interleaving=interleaving)
        return FitResult(model, scores, (), stop_reason(is_settled)), if_unseen

    def _pooled(self) -> tuple[Structure, Shrinkage]:
        """One hierarchy for all ballots, and its prior."""
        structure = self._choose("structure", forms.STRUCTURE, learn_structure)
        return structure, self._choose("smoothing", forms.SHRINKAGE, choose_shrinkage, structure)

    def _single_run(self, stage: str, budget: Budget) -> Run:
        interleaving = self._settings.interleaving
        start = first_run(self._data.sample, *self._pooled(), interleaving)
        problem = self._data.problem(start.layout, interleaving)
        return self._run(stage, [(problem, start)], budget)[0]

    def _choose(
        self,
        stage: str,
        form: forms.Form[Choice],
        choose: Callable[..., Choice],
        *arguments: object,
    ) -> Choice:
        return self._stages.once(stage, form, choose, self._data.sample, *arguments, self._settings)

    def _run(
        self, stage: str, fits: Sequence[tuple[Problem | StreamedProblem, Run]], budget: Budget
    ) -> tuple[Run, ...]:
        self._settings.progress("fitting by EM")
        problems, starts = zip(*fits, strict=True)
        return self._stages.optimise(stage, problems, starts, budget)
