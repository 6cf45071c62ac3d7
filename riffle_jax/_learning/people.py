"""Ballots beside their covariates, and how much evidence there is that those matter."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from copy import copy
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from riffle_jax._base.ballots import split_people
from riffle_jax._base.people import Values
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import distinct_rows, without_gaps
from riffle_jax._base.weighting import COUNTS, Units, in_ballots
from riffle_jax._core.layout import Layout
from riffle_jax._learning.problem import Problem, prepare
from riffle_jax._models.covariates import Covariate, features_of
from riffle_jax._models.privacy import shareable

# Of a coefficient's prior, per category or standard deviation: from no effect to a decisive one.
_VARIANCES = np.geomspace(1e-6, 10, 29)
_LEAST_EVIDENCE = 1.5  # In nats, for a covariate to be used. Noise seldom has so much.


class People:
    """The distinct pairs of a ballot and its covariates, with the weight of each."""

    def __init__(self, data: Rankings, covariates: tuple[Covariate, ...]) -> None:
        counted = data.weights > 0
        features = features_of(covariates, data.covariates, len(data))[counted]
        tiers = without_gaps(data.tiers[counted])
        ballots, rows = distinct_rows(tiers)
        copies, inverse = distinct_rows(np.column_stack([rows, features]))
        self.covariates, self.features = covariates, features[copies]
        self.ballots, self.ballot_of = Rankings(data.items, tiers[ballots]), rows[copies]
        self.data, self._person_of, self._counted = data, inverse, counted
        weights = self._merged(in_ballots(data))
        self.rows = Rankings(data.items, tiers[copies], weights, weighting=COUNTS)
        # Someone of whom nothing is known is fitted as an average person.
        self.design = np.c_[np.ones(len(copies)), self.features[:, 1:]]

    @classmethod
    def of(cls, data: Rankings, values: Mapping[str, Values]) -> "People":
        people = Units.of(data)
        whole = (Covariate.of(*pair, data.weights, people.head_counts) for pair in values.items())
        return cls(data, tuple(shareable(each, values[each.name], people) for each in whole))

    def reweighted(self, multipliers: Float[np.ndarray, " rows"]) -> "People":
        """The same people, with the weight of each row of the data multiplied."""
        weights, other = self._merged(in_ballots(self.data) * multipliers), copy(self)
        other.rows = Rankings(self.rows.items, self.rows.tiers, weights, weighting=COUNTS)
        return other

    def problem(
        self,
        layout: Layout,
        interleaving: str,
        mesh: Mesh | None = None,
        utilities: Float[np.ndarray, " items"] | None = None,
    ) -> Problem:
        """For a mixture's weights; or, given an average person's utilities, for a regression."""
        return prepare(
            layout, interleaving, self.rows, mesh, features=self.design, utilities=utilities
        )

    def folds(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "folds rows"]:
        """Each fold's part of the weights. A person is in one fold, with all their ballots."""
        return np.array([*map(self._merged, split_people(rng, self.data, np.ones(count)))])

    def digest(self, clusters: Any) -> str:
        """By which a checkpoint knows the same people, however a release encodes them."""
        data, digest = self.data, hashlib.sha256()
        for name, *_ in self.covariates:
            digest.update(json.dumps([name, data.covariates[name].tolist()]).encode())
        units = Units.of(data).of_row, Units.of(data, clusters).of_row
        for array in (without_gaps(data.tiers), in_ballots(data), *units):
            digest.update(array.astype(np.float64).tobytes())
        return digest.hexdigest()

    def _merged(self, weights: Float[np.ndarray, " given"]) -> Float[np.ndarray, " rows"]:
        return np.bincount(self._person_of, weights[self._counted])

    def columns(self) -> Iterator[slice]:
        """Each covariate's features."""
        ends = np.cumsum([1, *(len(covariate.means) for covariate in self.covariates)]).tolist()
        return map(slice, ends, ends[1:])

    def variances_by_score(
        self, gradients: Float[np.ndarray, "people outputs"]
    ) -> Float[np.ndarray, " covariates"]:
        """Each covariate's prior variance, by a score test at a fit in which none has an effect.

        There the information is the Kronecker product of the features' covariance and that of the
        people's gradients, so their eigenvectors make it diagonal.
        """
        weights, variances = self.rows.weights, []
        centred = gradients - np.average(gradients, 0, weights)
        weighted = weights[:, None] * centred
        of_outputs, by_outputs = np.linalg.eigh(centred.T @ weighted / weights.sum())
        for design in (self.design[:, columns] for columns in self.columns()):
            of_features, by_features = np.linalg.eigh(design.T @ (weights[:, None] * design))
            turned = by_features.T @ design.T @ weighted @ by_outputs
            variances.append(most_evident_variance(turned, np.outer(of_features, of_outputs)))
        return np.array(variances)

    def by_feature(
        self, of_intercept: float, of_covariates: Float[np.ndarray, " covariates"]
    ) -> Float[np.ndarray, " features"]:
        sizes = [len(covariate.means) for covariate in self.covariates]
        return np.r_[of_intercept, np.repeat(of_covariates, sizes)]


def most_evident_variance(
    gradients: Float[np.ndarray, " *directions"], information: Float[np.ndarray, " *directions"]
) -> float:
    """The prior variance v with the most evidence, or 0 if that is too little.

    For independent coefficients whose log-likelihood has gradient g and information h at 0,

        log evidence(v) = sum of (v g^2 / (1 + v h) - log(1 + v h)) / 2
    """
    spread = 1 + np.outer(_VARIANCES, information.clip(0))
    evidence = (np.outer(_VARIANCES, gradients**2) / spread - np.log(spread)).sum(1) / 2
    return _VARIANCES[evidence.argmax()] if evidence.max() > _LEAST_EVIDENCE else 0.0
