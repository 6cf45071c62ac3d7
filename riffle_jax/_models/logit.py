"""How a person's covariates shift a mixture's weights: a multinomial logit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from riffle_jax._base.people import Values, are_known, as_text, is_numeric
from riffle_jax._factors.backend import AnyArray

MOST_CATEGORIES = 200


class Covariate(NamedTuple):
    """How one covariate becomes features. They are centred, so 0 stands for "not known"."""

    name: str
    categories: tuple[str, ...]  # Empty for a number.
    means: tuple[float, ...]  # The number's mean, or each category's share.
    scale: float = 1.0
    bounds: tuple[float, float] = (0.0, 0.0)  # A number beyond those seen counts as the nearest.

    @classmethod
    def of(cls, name: str, values: Values, weights: Float[np.ndarray, " rows"]) -> "Covariate":
        known = (weights > 0) & are_known(values)
        values, weights = values[known], weights[known]
        if not len(values):
            raise ValueError(f"the covariate {name!r} is missing on every ballot. Leave it out")
        if is_numeric(values):
            mean = float(np.average(values, weights=weights))
            spread = float(np.average((values - mean) ** 2, weights=weights)) ** 0.5
            bounds = float(values.min()), float(values.max())
            return cls(name, (), (mean,), spread if bounds[0] < bounds[1] else 1.0, bounds)
        categories, codes = np.unique(values, return_inverse=True)
        if len(categories) > MOST_CATEGORIES:
            raise ValueError(
                f"the covariate {name!r} has {len(categories):,} categories, and the limit is "
                f"{MOST_CATEGORIES}. Join some, or if it holds numbers, mend those that are text"
            )
        shares = np.bincount(codes, weights) / weights.sum()
        return cls(name, tuple(categories.tolist()), tuple(shares.tolist()))

    def features(self, values: Values) -> Float[np.ndarray, "rows features"]:
        """NaN where the value is missing, or is a category that was never seen."""
        if not self.categories:
            numbers = values if is_numeric(values) else np.array([*map(self._number, values)])
            return ((numbers.clip(*self.bounds) - self.means[0]) / self.scale)[:, None]
        index = {category: number for number, category in enumerate(self.categories)}
        codes = np.array([index.get(as_text(value) or "", -1) for value in values.tolist()], int)
        centred = np.eye(len(index)) - np.array(self.means)
        return np.vstack([centred, np.full(len(index), np.nan)])[codes]

    def _number(self, text: str | None) -> float:
        try:
            return np.nan if text is None else float(text)
        except ValueError:
            raise ValueError(f"the covariate {self.name!r} is a number, not {text!r}") from None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Logit:
    """A person's log-weights are the mixture's plus their features times the coefficients."""

    coefficients: Float[AnyArray, "features components"]
    covariates: tuple[Covariate, ...] = field(metadata={"static": True})


def features_of(
    covariates: tuple[Covariate, ...], people: Mapping[str, Values], n_rows: int
) -> Float[np.ndarray, "rows features"]:
    """The intercept and then each covariate's features. All are 0 where nothing is known."""
    missing = np.full(n_rows, np.nan)
    features = np.hstack([each.features(people.get(each.name, missing)) for each in covariates])
    return np.hstack([~np.isnan(features).all(axis=1, keepdims=True), np.nan_to_num(features)])
