"""Standard errors that hold where Plackett-Luce is not the truth: a sandwich over people.

With A the information and s a person's gradient, the covariance is the sum over people of
(A^-1 s)(A^-1 s)' (Huber, 1967; White, 1982). In a small sample that is too small twice over:

- A person pulls the estimate towards their own answers, which shrinks s. With h the share of the
  information along A^-1 s that is theirs, s is divided by sqrt(1 - h), after Kauermann and
  Carroll (2001).
- The sum is itself noisy, the more so where a few people decide it. Satterthwaite's (1946) degrees
  of freedom say how much, and each error is widened until 1.96 of it is Student's 95% interval.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.special import ndtri, stdtrit

from riffle_jax._base.weighting import Units
from riffle_jax._regression.estimate import Estimate
from riffle_jax._regression.likelihood import Curvature, Likelihood

LEAST_FREEDOM = 3
_MOST_LEVERAGE = 0.75  # As in Fay and Graubard (2001).
_CELLS_AT_ONCE = 2**22


class Errors(NamedTuple):
    covariance: Float[np.ndarray, "reported reported"]  # Before it is widened.
    freedom: Float[np.ndarray, " reported"]

    @property
    def widening(self) -> Float[np.ndarray, " reported"]:
        return stdtrit(self.freedom, 0.975) / ndtri(0.975)


def of_the_model(fitted: Estimate, contrasts: Float[np.ndarray, "reported size"]) -> Errors:
    return Errors(contrasts @ fitted.covariance @ contrasts.T, np.full(len(contrasts), np.inf))


def sandwich(
    likelihood: Likelihood,
    fitted: Estimate,
    contrasts: Float[np.ndarray, "reported size"],
    units: Units,
    most_freedom: float,
) -> Errors:
    gradients = _gradients_by_unit(likelihood, fitted, units)
    counts = np.where(units.counts, units.counts, 1)
    leverages = _leverages(likelihood, fitted, gradients, units) / counts
    influence = fitted.covariance @ contrasts.T
    covariance, fourths = np.zeros((len(contrasts),) * 2), np.zeros(len(contrasts))
    step = _CELLS_AT_ONCE // len(influence) + 1
    for rows in (slice(start, start + step) for start in range(0, len(counts), step)):
        # A row of counts is so many people, who each have an equal part of its gradient.
        moves = gradients[rows] @ influence
        moves /= np.sqrt(counts[rows] * (1 - leverages[rows].clip(0, _MOST_LEVERAGE)))[:, None]
        covariance += moves.T @ moves
        fourths += (1 / counts[rows]) @ np.square(np.square(moves))

    # Where the prior sets the limit, people agree or are silent, and their spread says nothing.
    unlimited = fitted.unlimited
    along = contrasts @ unlimited
    covariance += along @ (unlimited.T @ fitted.covariance @ unlimited) @ along.T
    # The fourth moment of a normal is three times its squared variance.
    freedom = 3 * np.diag(covariance) ** 2 / fourths.clip(np.finfo(float).tiny ** 0.5)
    return Errors(covariance, np.minimum(freedom, most_freedom))


def _gradients_by_unit(likelihood: Likelihood, fitted: Estimate, units: Units) -> sparse.csr_array:
    by_list, owners = [], []
    for block, _, slopes in likelihood.gradients(fitted.parameters):
        by_list.append(block.to_parameters(block.weights[:, None] * slopes))
        owners.append(units.of_row[block.lists.row])
    owner = np.concatenate(owners)
    entries = np.ones(len(owner)), (owner, np.arange(len(owner)))
    membership = sparse.csr_array(entries, (len(units.counts), len(owner)))
    return membership @ sparse.vstack(by_list, format="csr")


def _leverages(
    likelihood: Likelihood, fitted: Estimate, gradients: sparse.csr_array, units: Units
) -> Float[np.ndarray, " units"]:
    """For each unit's move v = A^-1 s: v' H v over v' A v, where H is its part of A."""
    n_units, design = len(units.counts), likelihood.design
    of_unit, of_all = np.zeros(n_units), np.zeros(n_units)
    step = _CELLS_AT_ONCE // design.size + 1
    for block, curvature in likelihood.curvatures(fitted.parameters):
        for rows in (slice(start, start + step) for start in range(0, len(block.weights), step)):
            owner = units.of_row[block.lists.row[rows]]
            present, index = np.unique(owner, return_inverse=True)
            moves = (some := gradients[present]) @ fitted.covariance
            of_all[present] = some.multiply(moves).sum(1)
            moved = np.einsum(
                "lps,ls->lp",
                block.by_item[rows],
                moves[index, design.size - len(design.item_scales) :],
            )
            for term, feature in enumerate(block.features[rows].T):
                moved += (
                    feature[:, None]
                    * moves[index[:, None], term * block.n_items + block.item[rows]]
                )
            bent = Curvature._make(array[rows] for array in curvature).times(moved[..., None])
            np.add.at(of_unit, owner, (moved * bent[..., 0]).sum(1))
    return of_unit / np.where(of_all > 0, of_all, np.inf)
