"""Maximum likelihood by Newton's method, with a prior only where the data sets no limit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import cholesky, solve_triangular

from riffle_jax._base.names import listing
from riffle_jax._lists.fitting import minimise
from riffle_jax._regression.design import Design
from riffle_jax._regression.likelihood import Likelihood

# In log-odds for each standard deviation. It is the scale that Gelman, Jakulin, Pittau and Su
# (2008) give a logistic regression's coefficients.
PRIOR_DEVIATION = 2.5
_LEAST_INFORMATION = 1e-3  # Along a direction with less, an error would be over 30 in log-odds.
# The relative error that float32 leaves in a log-probability, or in the information.
_ROUNDING = 1e-6
# The next two are shares of the information where all parameters are 0. The ridge stops Newton's
# method before rounding misleads it, where the likelihood has no maximum. It stops at odds of about
# 100,000 to 1, and a direction that has got to 40,000 is taken to have no limit.
_RIDGE, _LEAST_SHARE = 2e-6, 1e-4
_MOST_STEPS = 60


class Estimate(NamedTuple):
    parameters: Float[np.ndarray, " size"]
    log_likelihood: float
    covariance: Float[np.ndarray, "size size"]  # The inverse of the information.
    unlimited: Float[np.ndarray, "size directions"]  # Orthonormal. The prior holds these.


def estimate(likelihood: Likelihood) -> Estimate:
    design, zeros = likelihood.design, np.zeros(likelihood.design.size)
    at_zero = likelihood.information(zeros)
    # A penalty on the shifts that no ranking sees changes nothing else, and fixes them at 0.
    shifts = design.shifts()
    fixed = shifts * np.maximum(np.diag(at_zero), 1).mean()
    flat = _flat_directions(at_zero + fixed)
    _refuse_collinear(design, flat)
    penalty = fixed + _RIDGE * at_zero + flat @ flat.T * (1 + _ROUNDING * at_zero.trace())
    parameters, information = _maximise(likelihood, penalty, zeros, at_zero)

    sizes, directions = np.linalg.eigh(information + penalty - _LEAST_SHARE * at_zero)
    unlimited = np.hstack([flat, directions[:, sizes < _LEAST_INFORMATION]])
    if unlimited.shape[1] > flat.shape[1]:
        penalty += (unlimited @ unlimited.T - flat @ flat.T) / PRIOR_DEVIATION**2
        parameters, information = _maximise(likelihood, penalty, zeros, at_zero)
    else:  # One more step takes back the ridge's pull.
        penalty -= _RIDGE * at_zero
        parameters += np.linalg.solve(information + penalty, _RIDGE * at_zero @ parameters)
    # The flat directions were held at 0, and now get the prior's variance.
    seen = np.eye(design.size) - shifts - flat @ flat.T
    covariance = seen @ np.linalg.inv(information + penalty) @ seen
    covariance += PRIOR_DEVIATION**2 * flat @ flat.T
    return Estimate(parameters, -likelihood.loss(parameters)[0], covariance, unlimited)


def _flat_directions(information: Float[np.ndarray, "size size"]) -> Float[np.ndarray, "size flat"]:
    """Those along which no score of any list moves against the others of its list."""
    scales = np.sqrt(np.diag(information)).clip(_ROUNDING)
    sizes, directions = np.linalg.eigh(information / scales / scales[:, None])
    return np.linalg.qr(directions[:, sizes < _ROUNDING] / scales[:, None])[0]


def _refuse_collinear(design: Design, flat: Float[np.ndarray, "size flat"]) -> None:
    """A flat direction with no item covariate in it comes from items that were not compared."""
    n_slopes = len(design.item_scales)
    involved = flat @ flat[design.size - n_slopes :].T
    if not (is_involved := (abs(involved) > 1e-3).any(1)).any():
        return
    names = dict.fromkeys(
        name for name, flag in zip(design.names(), is_involved, strict=True) if flag
    )
    covariates = [name for name in names if name is not None]
    if None in names:
        raise ValueError(
            f"the effect of {listing(covariates)} cannot be told from the items' own worths, as "
            "happens if it is the same for everyone. Leave it out, or leave out the worths"
        )
    if len(covariates) == 1:
        raise ValueError(
            f"the item covariate {covariates[0]!r} never differs between items that are compared. "
            "If it describes the person, name it among the covariates"
        )
    raise ValueError(f"the covariates {listing(covariates)} are collinear. Leave one of them out")


def _maximise(
    likelihood: Likelihood,
    penalty: Float[np.ndarray, "size size"],
    parameters: Float[np.ndarray, " size"],
    information: Float[np.ndarray, "size size"],
) -> tuple[np.ndarray, np.ndarray]:
    """The parameters and the information, at the maximum.

    A Hessian costs as many gradients as a list has places. So while the maximum is far, each one
    serves for a whole run of L-BFGS, in the coordinates in which it is the identity.
    """

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = likelihood.loss(point)
        return value + point @ penalty @ point / 2, gradient + penalty @ point

    ballots, last_gain = sum(block.weights.sum() for block in likelihood.blocks), np.inf
    for _ in range(_MOST_STEPS):
        root, start = cholesky(information + penalty), parameters

        def whitened(step: np.ndarray, root: np.ndarray = root, start: np.ndarray = start) -> tuple:
            value, gradient = loss(start + solve_triangular(root, step))
            return value, solve_triangular(root, gradient, trans="T")

        value, gradient = whitened(0 * start)
        step, gain = -gradient, gradient @ gradient / 2  # Newton's, and what it should gain.
        noise = _ROUNDING * (value + ballots)
        if gain > max(1, 10 * noise) or whitened(step)[0] > value + max(gain, noise):
            step = minimise(whitened, 0 * start, np.ones(len(start)), _ROUNDING / 10)
        parameters = start + solve_triangular(root, step)
        if gain < max(1e-7, 1e-12 * value) or last_gain <= gain < noise:
            return parameters, information
        last_gain = gain
        information = likelihood.information(parameters)
    raise ValueError(
        "the regression did not converge. Look for covariates that say nearly the same"
    )
