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
    n_items: int
    n_parameters = 0

    def log_prob(self, tiers: ArrayLike) -> Float[np.ndarray, " rows"]:
        return uniform_log_prob(checked_tiers(tiers, self.n_items))


def partial_rankings(tiers: ArrayLike, n_items: int, model: str) -> Int[np.ndarray, "rows items"]:
    rows = checked_tiers(tiers, n_items)
    if (rows == NOT_COMPARED).any():
        raise ValueError(f"{model} cannot score ballots that leave items not compared")
    return rows


def validation_split(rng: np.random.Generator, data: Rankings) -> tuple[Rankings, Rankings]:
    """Ballots to fit and ballots to choose a setting by; all for both, if there are too few."""
    share = min(_VALIDATION_SHARE, _MOST_VALIDATION_BALLOTS / data.weights.sum())
    parts = split_people(rng, data, np.array([1 - share, share]))
    return (
        (reweighted(data, parts[0]), reweighted(data, parts[1]))
        if parts.any(1).all()
        else (data, data)
    )


def mean_score(model: Baseline, data: Rankings) -> float:
    return float(np.average(model.log_prob(data.tiers), weights=data.weights))
