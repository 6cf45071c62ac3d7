"""A mixture whose weights depend on the person: a multinomial logit, fitted in the same loop."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from riffle_jax._base.ballots import weight_scale
from riffle_jax._base.people import Values
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import distinct_rows, without_gaps
from riffle_jax._decisions.fitted import Fitted
from riffle_jax._factors.layout import Layout
from riffle_jax._factors.padding import padded
from riffle_jax._learning.mixtures import scores_of
from riffle_jax._learning.prior import Regression
from riffle_jax._learning.problem import Problem, prepare, rows_of
from riffle_jax._learning.runs import Run
from riffle_jax._learning.settings import Settings
from riffle_jax._learning.trees import model_of
from riffle_jax._models.logit import Covariate, Logit, features_of
from riffle_jax._models.mixture import RiffleMixture, with_logit

# Of a coefficient's prior: from no effect to all of a bloc's share, per category or standard
# deviation.
_VARIANCES = np.geomspace(1e-6, 10, 29)
_OF_INTERCEPT = 10.0
_LEAST_EVIDENCE = 1.5  # In nats, for a covariate to be used. Noise seldom has so much.


class People:
    """The distinct pairs of a ballot and its covariates, with the weight of each."""

    def __init__(self, data: Rankings, values: Mapping[str, Values]) -> None:
        self._covariates = tuple(Covariate.of(*pair, data.weights) for pair in values.items())
        counted = data.weights > 0
        features = features_of(self._covariates, values, len(data))[counted]
        tiers, weights = without_gaps(data.tiers[counted]), data.weights[counted]
        ballots, rows = distinct_rows(tiers)
        copies, inverse = distinct_rows(np.column_stack([rows, features]))
        self._ballots = Rankings(data.items, tiers[ballots])
        self._rows, self._features = rows[copies], features[copies]
        self._weights = np.bincount(inverse, weights * weight_scale(weights))
        # Someone of whom nothing is known is fitted as an average person.
        self._design = np.c_[np.ones(len(copies)), self._features[:, 1:]]

    def digest(self) -> str:
        """By which a checkpoint knows the same people."""
        arrays = (array.tobytes() for array in (self._rows, self._features, self._weights))
        return hashlib.sha256(repr(self._covariates).encode() + b"".join(arrays)).hexdigest()

    def prepare(self, blocs: Run, settings: Settings) -> tuple[Problem, Run]:
        """To go on from blocs that were found without the covariates."""
        settings.progress("weighing the covariates")
        rows = Rankings(self._ballots.items, self._ballots.tiers[self._rows], self._weights)
        problem = prepare(blocs.layout, settings.of_components, rows, settings.mesh)
        features = padded(self._design, [rows_of(len(rows))]).T

        log_weights = blocs.fitted.log_weights
        joint = scores_of(blocs, self._ballots, settings.of_components)[0]
        memberships = softmax(joint, axis=0).T[self._rows]
        surplus = memberships - np.average(memberships, 0, self._weights)
        gram = self._design.T @ (self._weights[:, None] * self._design)
        variances = [_OF_INTERCEPT]
        for covariate in self._covariates:
            own = slice(len(variances), len(variances) + len(covariate.means))
            variances += [self._most_evident(own, gram, surplus)] * len(covariate.means)
        used, step = np.flatnonzero(variances), np.zeros_like(gram)
        precisions = np.divide(1, variances, out=np.zeros(len(gram)), where=np.array(variances) > 0)
        curvature = gram / 2 + np.diag(precisions)
        step[np.ix_(used, used)] = np.linalg.inv(curvature[np.ix_(used, used)])
        regression = Regression(precisions, step)

        coefficients = padded(log_weights[None] - log_weights.mean(), [len(variances)])
        run = blocs.again(settings.smoothing, coefficients=coefficients)
        run = run._replace(prior=run.prior._replace(regression=regression))
        return replace(problem, features=features), run

    def finish(self, run: Run, settings: Settings) -> tuple[RiffleMixture, float]:
        """The model, whose own weights are the population's, and its log-likelihood per ballot."""
        coefficients = np.array(run.state.parameters.coefficients, np.float64)
        log_weights = np.log(np.average(softmax(self._design @ coefficients, 1), 0, self._weights))
        coefficients[0] -= log_weights
        each = run.again(log_weights=0 * log_weights, coefficients=None)
        own = scores_of(each, self._ballots, settings.of_components)[0].T[self._rows]
        logits = log_weights + self._features @ coefficients
        scores = logsumexp(own + logits, axis=1) - logsumexp(logits, axis=1)

        order = np.argsort(-log_weights, kind="stable")
        layout = Layout.joined([run.layout.trees[index] for index in order])
        model = model_of(Fitted(layout, run.fitted.log_odds[order], log_weights[order]))
        logit = Logit(coefficients[:, order], self._covariates)
        return with_logit(model, logit), float(np.average(scores, weights=self._weights))

    def _most_evident(
        self,
        own: slice,
        gram: Float[np.ndarray, "features features"],
        surplus: Float[np.ndarray, "people components"],
    ) -> float:
        """The variance for one covariate's features, by Laplace's approximation around no effect.

        There the information is the product of the features' covariance and the memberships'.
        """
        weighted = self._weights[:, None] * surplus
        of_features, by_features = np.linalg.eigh(gram[own, own])
        of_blocs, by_blocs = np.linalg.eigh(surplus.T @ weighted / self._weights.sum())
        slopes = by_features.T @ self._design[:, own].T @ weighted @ by_blocs
        variances = _VARIANCES[:, None, None]
        spread = 1 + variances * np.outer(of_features, of_blocs).clip(0)
        evidence = (variances * slopes**2 / spread - np.log(spread)).sum((1, 2)) / 2
        return _VARIANCES[evidence.argmax()] if evidence.max() > _LEAST_EVIDENCE else 0.0
