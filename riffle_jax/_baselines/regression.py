"""Plackett-Luce whose utilities depend on covariates: linearly, or by an average of networks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy.special import expit, logsumexp

from riffle_jax._base.people import Values
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED, checked_tiers, is_top_k
from riffle_jax._baselines.choice import log_chance_of_tie
from riffle_jax._heads.predictor import Layers, forward
from riffle_jax._learning.networks import DEPTH, train_members
from riffle_jax._learning.people import People
from riffle_jax._models.covariates import Covariate, features_given


class _Race(NamedTuple):
    """Items race at the rates exp(u), and all of a tier must arrive before any worse item."""

    has_ties: tuple[()] | None  # As structure, so that it is static.

    def tree(self, index: int) -> "_Race":
        return self

    def log_prob(
        self, _: object, tiers: Int[Array, "items rows"], utilities: Float[Array, "items rows"]
    ) -> Float[Array, "1 rows"]:
        is_above = (tiers != NOT_COMPARED) & (tiers < tiers.max(0, keepdims=True))
        is_worse = (tiers[None] > tiers[:, None]) | ~is_above[:, None]
        gaps = utilities - jax.nn.logsumexp(utilities[None], axis=1, where=is_worse)
        if self.has_ties is None:
            return jnp.where(is_above, jax.nn.log_sigmoid(gaps), 0).sum(0, keepdims=True)
        is_tied = (tiers[None] == tiers[:, None]).astype(utilities.dtype)
        of_tier = log_chance_of_tie(
            gaps, lambda own: jnp.einsum("ijr,jrt->irt", is_tied, own, precision="highest")
        )
        return jnp.where(is_above, of_tier / is_tied.sum(1), 0).sum(0, keepdims=True)

    @classmethod
    def of(cls, tiers: Int[np.ndarray, "rows items"]) -> "_Race":
        ranked = np.where(tiers == NOT_COMPARED, tiers.max(1, keepdims=True), tiers)
        return cls(None if is_top_k(ranked).all() else ())


@dataclass(frozen=True, eq=False)
class OwnUtilities:
    utilities: Float[np.ndarray, "members rows items"]

    def log_prob(self, tiers: ArrayLike) -> Float[np.ndarray, " rows"]:
        rows = checked_tiers(tiers, self.utilities.shape[2])
        score = jax.jit(_Race.log_prob)
        each = [score(_Race.of(rows), None, rows.T, own.T)[0] for own in self.utilities]
        return logsumexp(np.asarray(each, np.float64), axis=0) - np.log(len(each))

    def pairwise_marginals(self) -> Float[np.ndarray, "rows items items"]:
        chances = expit(self.utilities[..., None] - self.utilities[:, :, None]).mean(0)
        return chances * (1 - np.eye(chances.shape[1]))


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
    kinds = [(_Race.of(people.rows.tiers), np.ones(len(people.rows), bool))]
    layers, _ = train_members(rng, people, kinds, no_decisions, DEPTH * (ensemble > 1))
    return ChoiceRegression(layers, people.covariates)
