"""What a model may keep of its covariates, so that its file or its report gives nobody away."""

import numpy as np
from jaxtyping import Bool, Float, Int

from riffle_jax._base.people import Values, are_known
from riffle_jax._base.weighting import Units
from riffle_jax._models.covariates import Covariate

LEAST_PEOPLE = 5


def shareable(covariate: Covariate, values: Values, people: Units) -> Covariate:
    """The covariate without any category of under five people, or any one person's extreme.

    Each bound of a number becomes the mean of the five most extreme people's values.
    """
    if not covariate.categories:
        numbers = covariate.numbers(values).clip(*covariate.bounds)
        low, high = -_mean_of_highest(-numbers, people), _mean_of_highest(numbers, people)
        return covariate._replace(bounds=(min(low, high), max(low, high)))
    is_kept = np.isin(covariate.categories, common_categories(values, people))
    if not is_kept.any():  # Everyone then has the one nameless category, which can have no effect.
        return covariate._replace(categories=("",), means=(1.0,))
    shares = np.array(covariate.means)[is_kept]
    categories = np.array(covariate.categories, object)[is_kept]
    return covariate._replace(categories=(*categories,), means=(*(shares / shares.sum()).tolist(),))


def common_categories(values: Values, people: Units) -> list[str]:
    known = are_known(values)
    categories, codes = np.unique(values[known], return_inverse=True)
    return categories[_head_counts(codes, known, people) >= LEAST_PEOPLE].tolist()


def _head_counts(
    codes: Int[np.ndarray, " known"], known: Bool[np.ndarray, " rows"], people: Units
) -> Float[np.ndarray, " categories"]:
    """How many people have each category. Someone with many rows in one counts once."""
    pairs = np.unique(codes * len(people.counts) + people.of_row[known])
    code, person = np.divmod(pairs, len(people.counts))
    return np.bincount(code, people.counts[person])


def _mean_of_highest(numbers: Float[np.ndarray, " rows"], people: Units) -> float:
    """The mean, over the `LEAST_PEOPLE` people who are highest, of each one's highest number."""
    highest = np.full(len(people.counts), np.nan)
    np.fmax.at(highest, people.of_row, numbers)
    order = np.argsort(-highest)[: np.count_nonzero(~np.isnan(highest))]
    taken = np.diff(people.counts[order].cumsum().clip(max=LEAST_PEOPLE), prepend=0)
    top = highest[order[taken > 0]]
    # Rounding must not move the mean of five equal values.
    return float(np.clip(top @ (taken[taken > 0] / taken.sum()), top.min(), top.max()))
