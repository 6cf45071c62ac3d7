"""What a comparison needs of a model, and the uniform one."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from riffle_jax._base.ballots import reweighted, split_people
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED, checked_tiers, uniform_log_prob

_VALIDATION_SHARE, _MOST_VALIDATION_BALLOTS = 0.2, 2000


class Baseline(Protocol):
    @property
    def n_parameters(self) -> int: ...

    def log_prob(self, tiers: ArrayLike) -> Float[np.ndarray, " rows"]:
        """Exact, for `[rows, items]`. An observation with no exact score raises `ValueError`."""


@dataclass(frozen=True)
class Uniform:
    """P(ballot) = the number of full rankings that agree with it / n!."""

    n_items: int
    n_parameters = 0

    def log_prob(self, tiers: ArrayLike) -> Float[np.ndarray, " rows"]:
        return uniform_log_prob(checked_tiers(tiers, self.n_items))


def partial_rankings(tiers: ArrayLike, n_items: int, model: str) -> Int[np.ndarray, "rows items"]:
    """The tiers, checked to compare every item. `model` names the baseline in the error."""
    rows = checked_tiers(tiers, n_items)
    if (rows == NOT_COMPARED).any():
        raise ValueError(f"{model} cannot score ballots that leave items not compared")
    return rows


def validation_split(rng: np.random.Generator, data: Rankings) -> tuple[Rankings, Rankings]:
    """Ballots to train on, and ballots to validate on. If either is empty, both are all ballots."""
    share = min(_VALIDATION_SHARE, _MOST_VALIDATION_BALLOTS / data.weights.sum())
    parts = split_people(rng, data, np.array([1 - share, share]))
    if not parts.any(1).all():
        return data, data
    return reweighted(data, parts[0]), reweighted(data, parts[1])


def mean_score(model: Baseline, data: Rankings) -> float:
    """The mean log-likelihood per ballot."""
    return float(np.average(model.log_prob(data.tiers), weights=data.weights))
