"""From what is known of people to the features that a model depends on."""

import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from riffle_jax._base.in_memory import is_frame
from riffle_jax._base.names import listing, suggestion
from riffle_jax._base.notes import FitWarning
from riffle_jax._base.people import (
    Values,
    are_known,
    as_days,
    as_text,
    checked_covariates,
    is_numeric,
    plain_category,
)
from riffle_jax._core.arrays import AnyArray

MOST_CATEGORIES = 200
_MOST_NAMED = 20
# Up to so many distinct dates are categories, such as a survey's waves. More become a number.
_MOST_DATES_AS_CATEGORIES = 10
# An outlier lies beyond the middle 98% by so many times its width. For a normal distribution, that
# is 16 standard deviations from the mean.
_FENCE = 3
_NO_COVARIATES = (
    "It was fitted without any, or they were left behind by `condition`: call `given` first."
)


class Covariate(NamedTuple):
    """How one covariate becomes features. They are centred, so 0 stands for "not known"."""

    name: str
    categories: tuple[str, ...]  # Empty for a number.
    means: tuple[float, ...]  # The number's mean, or each category's share.
    scale: float = 1.0
    bounds: tuple[float, float] = (0.0, 0.0)  # A number beyond them counts as the nearest.

    @classmethod
    def of(
        cls,
        name: str,
        values: Values,
        weights: Float[np.ndarray, " rows"],
        head_counts: Float[np.ndarray, " rows"],
        are_outliers: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
    ) -> "Covariate":
        """The encoding of these training values.

        `head_counts` say how many people each row is, which decides whether a value is an outlier.
        """
        known, are_outliers = (weights > 0) & are_known(values), are_outliers or _are_outliers
        values, weights, head_counts = values[known], weights[known], head_counts[known]
        if not len(values):
            raise ValueError(f"the covariate {name!r} is missing on every ballot. Leave it out")
        if is_numeric(values):
            return cls._of_numbers(name, values, weights, are_outliers(values, head_counts))
        categories, codes = np.unique(values, return_inverse=True)
        days = np.array([*map(as_days, categories)])
        if len(categories) > _MOST_DATES_AS_CATEGORIES and not np.isnan(days).any():
            return cls._of_numbers(
                name, days[codes], weights, are_outliers(days[codes], head_counts)
            )
        if len(categories) > MOST_CATEGORIES:
            raise ValueError(
                f"the covariate {name!r} has {len(categories):,} categories, and the limit is "
                f"{MOST_CATEGORIES}. Join some, or if it holds numbers, mend those that are text"
            )
        shares = np.bincount(codes, weights) / weights.sum()
        return cls(name, tuple(categories.tolist()), tuple(shares.tolist()))

    @classmethod
    def _of_numbers(
        cls,
        name: str,
        numbers: Float[np.ndarray, " rows"],
        weights: Float[np.ndarray, " rows"],
        is_outlier: Bool[np.ndarray, " rows"],
    ) -> "Covariate":
        usual = numbers[~is_outlier]
        low, high = float(usual.min()), float(usual.max())
        # Squares of 1e200 overflow, and those of 1e-200 vanish. A power of two rounds nothing.
        unit = np.ldexp(0.5, np.frexp(max(-low, high))[1])
        scaled = numbers.clip(low, high) / unit
        mean = np.average(scaled, weights=weights)
        spread = float(np.average((scaled - mean) ** 2, weights=weights)) ** 0.5
        scale = float(unit * spread) if low < high else 0.0
        return cls(
            name, (), (float(unit * mean),), scale or max(1.0, abs(low) / 2**30), (low, high)
        )

    def features(self, values: Values) -> Float[np.ndarray, "rows features"]:
        """The centred features, with NaN for a missing value or a category that was never seen."""
        if not self.categories:
            # Halving first keeps the difference of two huge numbers from overflowing.
            numbers = self.numbers(values).clip(*self.bounds)
            return ((numbers / 2 - self.means[0] / 2) / self.scale * 2)[:, None]
        index = {category: number for number, category in enumerate(self.categories)}
        # As in reading a file, case and spacing make no new category, unless they told two apart.
        uses = Counter(map(plain_category, index))
        loose = {
            plain_category(text): code
            for text, code in index.items()
            if uses[plain_category(text)] == 1
        }
        texts = [as_text(value) or "" for value in values.tolist()]
        code_of = {text: index.get(text, loose.get(plain_category(text), -1)) for text in {*texts}}
        centred = np.eye(len(self.means)) - np.array(self.means)
        return np.vstack([centred, np.full(len(centred), np.nan)])[[code_of[t] for t in texts]]

    def numbers(self, values: Values) -> Float[np.ndarray, " rows"]:
        return values if is_numeric(values) else np.array([*map(self._number, values)], float)

    def _number(self, text: str | None) -> float:
        try:
            return np.nan if text is None else float(text)
        except ValueError:
            if np.isnan(days := as_days(text or "")):
                raise ValueError(f"the covariate {self.name!r} is a number, not {text!r}") from None
            return days


class Dependence(ABC):
    """How a model changes from one person to another. It is a pytree, and part of the model's."""

    covariates: tuple[Covariate, ...]

    @abstractmethod
    def given(self, population: Any, features: Float[AnyArray, "*rows features"]) -> Any:
        """The model of each row."""


def features_of(
    covariates: Sequence[Covariate], people: Mapping[str, Values], n_rows: int
) -> Float[np.ndarray, "rows features"]:
    """The intercept and then each covariate's features. All are 0 where nothing is known."""
    missing = np.full(n_rows, np.nan)
    features = np.hstack(
        [covariate.features(people.get(covariate.name, missing)) for covariate in covariates]
        or [np.zeros((n_rows, 0))]
    )
    return np.hstack([~np.isnan(features).all(axis=1, keepdims=True), np.nan_to_num(features)])


def features_given(
    covariates: Sequence[Covariate], people: Any
) -> Float[np.ndarray, "*rows features"]:
    """`features_of` a user's dictionary or frame, which holds one person's values, or columns."""
    if is_frame(people):
        people = {str(name): people[name] for name in people.columns}
    if not isinstance(people, Mapping):
        raise ValueError(f"given takes a dictionary such as {{'age': 30}}, not {people!r}")
    known = [covariate.name for covariate in covariates]
    lengths = [len(column) for column in people.values() if np.ndim(column)]
    # A table that has every covariate may have other columns too. In any other case an unknown name
    # is refused, since it may be a misspelling.
    if not (lengths and known and people.keys() >= {*known}):
        for name in people.keys() - {*known}:
            hint = suggestion(str(name), known) if known else _NO_COVARIATES
            raise ValueError(f"the model has no covariate {name!r}. {hint}")
    if not known:
        return np.zeros(0)
    n_rows = max(lengths, default=1)
    used = {name: people[name] for name in known if name in people}
    columns = {
        name: column if np.ndim(column) else [column] * n_rows for name, column in used.items()
    }
    values = checked_covariates(columns, n_rows)
    warn_of_unseen(covariates, values)
    features = features_of(covariates, values, n_rows)
    return features if lengths else features[0]


def warn_of_unseen(covariates: Sequence[Covariate], people: Mapping[str, Values]) -> None:
    for covariate in covariates:
        if covariate.categories and covariate.name in people:
            values = people[covariate.name]
            unseen = values[are_known(values) & np.isnan(covariate.features(values)[:, 0])]
            if len(unseen):
                names = listing([as_text(value) or "" for value in dict.fromkeys(unseen.tolist())])
                warnings.warn(
                    f"in {len(unseen):,} of {len(values):,} rows, {covariate.name!r} is a category "
                    f"that the model never saw, or too seldom, and counts as the average: {names}",
                    FitWarning,
                    stacklevel=4,
                )


def outlier_note(covariate: Covariate, values: Values) -> str | None:
    """A sentence on the training values that lie beyond the covariate's bounds, if any do."""
    if covariate.categories:
        return None
    numbers, (low, high) = covariate.numbers(values), covariate.bounds
    if not len(far := numbers[(numbers < low) | (numbers > high)]):
        return None
    return (
        f"in {len(far):,} of {len(numbers):,} rows, {covariate.name!r} is far from the others, and "
        f"counts as the nearest of them, from {low:g} to {high:g}: "
        + ", ".join(f"{number:g}" for number in np.unique(far)[:_MOST_NAMED])
    )


def _are_outliers(
    numbers: Float[np.ndarray, " rows"], head_counts: Float[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """Which numbers lie beyond `_FENCE`. A minority of over one person in a hundred never does.

    If the middle 98% of people share one value, such as 0, the middle of the distinct values is
    used instead.
    """
    distinct, codes = np.unique(numbers, return_inverse=True)
    for people in (np.bincount(codes, head_counts).round(6).clip(1e-6), np.ones(len(distinct))):
        tail = np.ceil(people.sum() / 100) * (people.sum() > 4)
        is_inside = (people.cumsum() > tail) & (people[::-1].cumsum()[::-1] > tail)
        low, high = distinct[is_inside][[0, -1]] / (4 * _FENCE)  # Nothing below can overflow.
        if low < high:
            gaps = np.maximum(low - numbers / (4 * _FENCE), numbers / (4 * _FENCE) - high)
            return gaps > _FENCE * (high - low)
    return np.zeros(len(numbers), bool)
