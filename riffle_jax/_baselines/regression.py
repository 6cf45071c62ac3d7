"""Plackett-Luce whose utilities depend on covariates: linearly, or by an average of networks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from riffle_jax._base.people import Values
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import checked_tiers
from riffle_jax._heads.predictor import Layers, forward
from riffle_jax._learning.networks import DEPTH, train_members
from riffle_jax._learning.people import People
from riffle_jax._lists.plackett_luce import PlackettLuce
from riffle_jax._models.covariates import Covariate, features_given


class _Scorer(NamedTuple):
    """Plackett-Luce as the last layer, in the place of a tree's head."""

    def tree(self, index: int) -> "_Scorer":
        return self

    def log_prob(
        self, _: object, tiers: Int[Array, "items rows"], utilities: Float[Array, "items rows"]
    ) -> Float[Array, "1 rows"]:
        return PlackettLuce(utilities.T).subset_log_prob(tiers.T)[None]


@dataclass(frozen=True, eq=False)
class OwnUtilities:
    utilities: Float[np.ndarray, "members rows items"]

    def log_prob(self, tiers: ArrayLike) -> Float[np.ndarray, " rows"]:
        rows = checked_tiers(tiers, self.utilities.shape[2])
        each = PlackettLuce(self.utilities).subset_log_prob(rows[None])
        return logsumexp(np.asarray(each, np.float64), axis=0) - np.log(len(each))

    def pairwise_marginals(self) -> Float[np.ndarray, "rows items items"]:
        return np.asarray(PlackettLuce(self.utilities).pairwise_marginals(), np.float64).mean(0)


@dataclass(frozen=True, eq=False)
class ChoiceRegression:
    layers: Layers
    encoding: tuple[Covariate, ...]

    @property
    def n_parameters(self) -> int:
        return sum(layer.size for layer in self.layers)

    def given(self, columns: Mapping[str, Values]) -> OwnUtilities:
        features = features_given(self.encoding, columns)
        return OwnUtilities(np.asarray(jax.vmap(forward, (0, None))(self.layers, features)))


def fit_choice_regression(
    rng: np.random.Generator, data: Rankings, values: Mapping[str, Values], ensemble: int
) -> ChoiceRegression:
    """Trained as the riffle predictor's networks are, so that only the last layer differs."""
    people, no_decisions = People.of(data, values), np.zeros((ensemble, 0))
    kinds = [(_Scorer(), np.ones(len(people.rows), bool))]
    layers, _ = train_members(rng, people, kinds, no_decisions, DEPTH * (ensemble > 1))
    return ChoiceRegression(layers, people.covariates)
