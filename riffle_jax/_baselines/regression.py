"""Plackett-Luce whose utilities depend on covariates: linearly, or by an average of networks.

    P(ballot | x) = the mean over members m of PlackettLuce(ballot | utilities = f_m(x))

With one member, f is linear in the features x, which is the rank-ordered logit (Beggs, Cardell and
Hausman, 1981). With several, each f_m is a small network.
"""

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


class _PlackettLuceHead(NamedTuple):
    """Plackett-Luce, with the methods that `train_members` calls on a riffle model's `Headed`.

    It has no tree and no log-odds, so it ignores those arguments.
    """

    def tree(self, index: int) -> "_PlackettLuceHead":
        return self

    def log_prob(
        self,
        _log_options: object,
        tiers: Int[Array, "items rows"],
        utilities: Float[Array, "items rows"],
    ) -> Float[Array, "1 rows"]:
        return PlackettLuce(utilities.T).subset_log_prob(tiers.T)[None]


@dataclass(frozen=True, eq=False)
class PlackettLuceByRow:
    """A model for each row, from the covariates of that row's person."""

    utilities: Float[np.ndarray, "members rows items"]

    def log_prob(self, tiers: ArrayLike) -> Float[np.ndarray, " rows"]:
        rows = checked_tiers(tiers, self.utilities.shape[2])
        by_member = PlackettLuce(self.utilities).subset_log_prob(rows[None])
        return logsumexp(np.asarray(by_member, np.float64), axis=0) - np.log(len(by_member))

    def pairwise_marginals(self) -> Float[np.ndarray, "rows items items"]:
        return np.asarray(PlackettLuce(self.utilities).pairwise_marginals(), np.float64).mean(0)


@dataclass(frozen=True, eq=False)
class ChoiceRegression:
    layers: Layers
    encoding: tuple[Covariate, ...]

    @property
    def n_parameters(self) -> int:
        return sum(layer.size for layer in self.layers)

    def given(self, columns: Mapping[str, Values]) -> PlackettLuceByRow:
        features = features_given(self.encoding, columns)
        return PlackettLuceByRow(np.asarray(jax.vmap(forward, (0, None))(self.layers, features)))


def fit_choice_regression(
    rng: np.random.Generator, data: Rankings, values: Mapping[str, Values], ensemble: int
) -> ChoiceRegression:
    """Trained as the riffle predictor's networks are, so that only the last layer differs."""
    people, no_decisions = People.of(data, values), np.zeros((ensemble, 0))
    scorers = [(_PlackettLuceHead(), np.ones(len(people.rows), bool))]
    depth = DEPTH if ensemble > 1 else 0
    layers, _ = train_members(rng, people, scorers, no_decisions, depth)
    return ChoiceRegression(layers, people.covariates)
