"""A mixture whose weights depend on the person: a multinomial logit, fitted in the same loop."""

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from riffle_jax._core.fitted import Fitted
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import padded
from riffle_jax._learning.mixtures import scores_of
from riffle_jax._learning.people import People
from riffle_jax._learning.prior import Regression
from riffle_jax._learning.problem import Problem
from riffle_jax._learning.runs import Run
from riffle_jax._learning.settings import Settings
from riffle_jax._learning.trees import model_of
from riffle_jax._models.distribution import with_dependence
from riffle_jax._models.mixture import Logit, RiffleMixture
from riffle_jax._models.riffle import RiffleModel

_OF_INTERCEPT = 10.0


def start_logit(people: People, blocs: Run, settings: Settings) -> tuple[Problem, Run]:
    """To go on from blocs that were found without the covariates."""
    settings.progress("weighing the covariates")
    joint = scores_of(blocs, people.ballots, settings.of_components)[0]
    variances = people.variances_by_score(softmax(joint, axis=0).T[people.ballot_of])
    problem = people.problem(blocs.layout, settings.of_components, settings.mesh)
    return problem, with_logit(people, blocs.again(settings.smoothing), variances)


def with_logit(people: People, blocs: Run, variances: Float[np.ndarray, " covariates"]) -> Run:
    """It begins where the covariates have no effect."""
    # Böhning's (1992) bound on the curvature.
    curvature = people.design.T @ (people.rows.weights[:, None] * people.design) / 2
    regression = Regression.of(people.by_feature(_OF_INTERCEPT, variances), curvature)
    log_weights = blocs.fitted.log_weights
    run = blocs.again(coefficients=padded(log_weights[None] - log_weights.mean(), [len(curvature)]))
    return run._replace(prior=run.prior._replace(regression=regression))


def logit_model(people: People, run: Run, by_size: bool = False) -> RiffleModel | RiffleMixture:
    """Its own weights are the population's."""
    coefficients = np.array(run.state.parameters.coefficients, np.float64)
    chances = softmax(people.design @ coefficients, axis=1)
    log_weights = np.log(np.average(chances, 0, people.rows.weights))
    coefficients[0] -= log_weights
    order = np.argsort(-log_weights * by_size, kind="stable")
    layout = Layout.joined([run.layout.trees[index] for index in order])
    model = model_of(Fitted(layout, run.fitted.log_odds[order], log_weights[order]))
    return with_dependence(model, Logit(coefficients[:, order], people.covariates))


def logit_score(people: People, run: Run, settings: Settings) -> float:
    """The log-likelihood per ballot, where someone of whom nothing is known is anyone."""
    unweighted = run.again(log_weights=0 * run.fitted.log_weights, coefficients=None)
    by_bloc = scores_of(unweighted, people.ballots, settings.of_components)[0].T[people.ballot_of]
    chances = softmax(people.design @ run.state.parameters.coefficients, axis=1)
    chances = np.where(people.features[:, :1], chances, np.average(chances, 0, people.rows.weights))
    return float(np.average(logsumexp(by_bloc, 1, chances), weights=people.rows.weights))
