"""The estimator that gave a model, to be run again on reweighted ballots."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from riffle_jax._base.ballots import is_mostly_missing, prepared
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import distinct_rows, without_gaps
from riffle_jax._base.weighting import COUNTS, in_ballots
from riffle_jax._core.budget import if_out_of_memory
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import padded
from riffle_jax._heads.predictor import Predictor
from riffle_jax._learning import logit, regression
from riffle_jax._learning.em import Budget
from riffle_jax._learning.evidence import Shrinkage, most_evident
from riffle_jax._learning.mixtures import pooled_means
from riffle_jax._learning.people import People
from riffle_jax._learning.prior import Prior, Smoothing, Variances, draw_effects
from riffle_jax._learning.problem import Problem, prepare, rows_of
from riffle_jax._learning.runs import Run, optimise
from riffle_jax._learning.settings import Settings
from riffle_jax._learning.structure import (
    first_run,
    learn_structure,
    prior_mean,
    prior_utilities,
)
from riffle_jax._learning.trees import Trees, fitted_of, model_of
from riffle_jax._models import one_ballot
from riffle_jax._models.distribution import (
    Distribution,
    dependence_of,
    estimator_of,
    layout_of,
    smoothing_of,
    with_dependence,
)
from riffle_jax._search.impute import completed

_REFIT = Budget(iterations=50, tolerance=5e-5)  # Replicates begin at the fitted model.
# Beyond this, a replicate's weight falls on so few people that it is no longer like a sample.
_MOST_VARIANCE = 4.0


class Refits:
    def __init__(
        self, rng: np.random.Generator, model: Distribution, data: Rankings, mesh: Mesh | None
    ) -> None:
        self._rng, self._mesh, layout = rng, mesh, layout_of(model)
        self._weights, self._model = in_ballots(data), model
        tiers = without_gaps(data.tiers)
        copies, self._inverse = distinct_rows(tiers)
        self._tiers, dependence = tiers[copies], dependence_of(model)
        has_people = dependence and data.covariates.keys() >= {*model.covariates}
        self._people = People(data, dependence.covariates) if dependence and has_people else None
        self._interleaving = "auto" if any(f.kind == "table" for f in layout.factors) else "lattice"
        self._trees = Trees.of(layout, self._interleaving)
        self._fitted = fitted_of(jax.device_get(model), self._trees.even.shape[1])
        self._smoothing: Smoothing = Variances()
        self.utilities: list[Any] = []  # Of each refit's prior, for one tree and subsets.
        if recorded := smoothing_of(model):
            self._smoothing = Variances(*recorded) if recorded[1:] else recorded[0]
        else:
            (run,) = self._runs([prepared(data)], is_drawn=False)
            self._smoothing = most_evident(self._trees, run, was_searched=False).smoothing
        if isinstance(self._smoothing, Variances):
            # Few ballots cannot tell weak preferences from none, and then choose a prior so narrow
            # that every replicate would be the same.
            self._smoothing = Variances(*map(max, self._smoothing, Variances()))

    def ballots(self, multipliers: Float[np.ndarray, " rows"]) -> Rankings:
        """Merged. Every replicate has the same rows, and so shares compiled code."""
        weights = np.bincount(self._inverse, self._weights * multipliers)
        return Rankings(self._model.items, self._tiers, weights, weighting=COUNTS)

    @if_out_of_memory("Bootstrap a model of fewer components, or keep fewer items")
    def models(self, batch: list[Float[np.ndarray, " rows"]]) -> list[Distribution]:
        """One for each of some multipliers of the rows' weights."""
        runs = self._runs([*map(self.ballots, batch)], is_drawn=True)
        if not self._people:
            return [model_of(run.fitted) for run in runs]
        each = [self._people.reweighted(multipliers) for multipliers in batch]
        if isinstance(dependence := jax.device_get(dependence_of(self._model)), Predictor):
            return self._regressions(dependence, each, runs)
        problems, starts = zip(*map(self._logit, each, runs), strict=True)
        fitted_runs = optimise(problems, starts, _REFIT, self._mesh)
        return [
            logit.logit_model(people, run) for people, run in zip(each, fitted_runs, strict=True)
        ]

    def variance_for_tree(self, batch: list[Float[np.ndarray, " rows"]]) -> float:
        """By what factor fits to these weights vary more, if each searches for its tree anew.

            1 + mean (with a new tree - with the model's)^2 / variance with the model's

        The quantities are the log-odds that one item precedes another, over all pairs.
        """
        estimator = estimator_of(self._model)
        # A model with no record of a fit was built on a tree that its user chose.
        was_searched = estimator.smoothing and not estimator.given_hierarchy
        if not was_searched or len(self._fitted.log_weights) > 1 or len(self._model.items) <= 2:
            return 1.0
        replicates = [*map(self.ballots, batch)]
        kept = self._runs(replicates, is_drawn=False)
        searched = [*map(self._with_new_tree, replicates, kept)]
        if_kept, if_searched = _pairwise_log_odds(kept), _pairwise_log_odds(searched)
        ratio = np.mean((if_searched - if_kept) ** 2) / (if_kept.var(0, ddof=1).mean() + 1e-12)
        return min(1 + float(ratio), _MOST_VARIANCE)

    def _with_new_tree(self, data: Rankings, kept: Run) -> Run:
        form = self._interleaving
        settings = Settings(None, "auto", form, form, None, _REFIT, None, lambda _: None)
        structure = learn_structure(self._rng, data, settings)
        if Layout.of(structure.hierarchies[-1:], form) == kept.layout:
            return kept
        start = first_run(data, structure, Shrinkage(self._smoothing), form)
        return optimise([prepare(start.layout, form, data)], [start], _REFIT)[0]

    def _logit(self, people: People, blocs: Run) -> tuple[Problem, Run]:
        variances = np.full(len(people.covariates), regression.VAGUE)
        problem = people.problem(blocs.layout, self._interleaving)
        return problem, logit.with_logit(people, blocs, variances)

    def _regressions(
        self, fitted: Predictor, each: list[People], pooled: tuple[Run, ...]
    ) -> list[Distribution]:
        """As for its effects, no covariate is shrunk: one that was left out is uncertain too."""
        coefficients = np.asarray(fitted.layers[0][0], np.float64)
        problem = each[0].problem(fitted.layout, self._interleaving, utilities=coefficients[0])
        starts = [run.again(coefficients=coefficients) for run in pooled]
        gradients = regression.row_gradients(problem, starts[0].state.parameters, len(each[0].rows))
        curvature = regression.curvature_of(self._people or each[0], gradients)
        variances = np.full(len(fitted.covariates), regression.VAGUE)
        starts = [regression.with_variances(each[0], run, curvature, variances) for run in starts]
        weights = (padded(people.rows.weights, [rows_of(len(people.rows))]) for people in each)
        problems = [replace(problem, weights=w, ballots=float(w.sum())) for w in weights]
        fitted_runs = optimise(problems, starts, _REFIT, self._mesh)
        return [
            with_dependence(model_of(everyone.fitted), regression.predictor_of(each[0], run))
            for everyone, run in zip(pooled, fitted_runs, strict=True)
        ]

    def _runs(self, replicates: list[Rankings], is_drawn: bool) -> tuple[Run, ...]:
        layout, log_odds, log_weights = self._fitted
        starts = []
        for mean in self._means(replicates):
            # New weights show only the noise in the ballots. Where the ballots are silent the prior
            # decides, and a new draw of its mean shows how uncertain that is.
            noise = is_drawn * draw_effects(self._rng, self._trees, self._smoothing)
            start = Run.start(layout, Prior(self._smoothing, mean + noise))
            starts.append(start.again(log_odds=log_odds, log_weights=log_weights))
        return optimise([*map(self._problem, replicates)], starts, _REFIT, self._mesh)

    def _means(self, replicates: list[Rankings]) -> list[Float[np.ndarray, "components decisions"]]:
        """Of the prior. They depend on the ballots for subsets, and for a mixture."""
        layout = self._fitted.layout
        if len(layout.trees) == 1:
            self.utilities += (each := [*map(prior_utilities, replicates)])
            return [prior_mean(layout, self._trees, utilities) for utilities in each]
        if is_mostly_missing(replicates[0]):  # Each component was centred on its own strengths.
            return [self._fitted.log_odds] * len(replicates)
        problems = [self._problem(completed(self._rng, data, self._fitted)) for data in replicates]
        start = Run.start(layout, Prior(Variances(), self._trees.even))
        return pooled_means(problems, [start] * len(problems), self._mesh)

    def _problem(self, data: Rankings) -> Problem:
        return prepare(self._fitted.layout, self._interleaving, data)


def _pairwise_log_odds(runs: Sequence[Run]) -> Float[np.ndarray, "runs pairs"]:
    """On the host, where a new tree needs no compile."""
    trees = (one_ballot.host_model_of(model_of(run.fitted)) for run in runs)
    chances = np.array([one_ballot.marginals(tree).pairwise for tree in trees]).clip(1e-6)
    is_pair = ~np.eye(chances.shape[1], dtype=bool)
    return np.log(chances / chances.swapaxes(1, 2))[:, is_pair]
