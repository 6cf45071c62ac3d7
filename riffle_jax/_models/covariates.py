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
from riffle_jax._base.people import (
    Values,
    are_known,
    as_days,
    as_text,
    checked_covariates,
    is_numeric,
    plain_category,
)
from riffle_jax._base.warning import FitWarning
from riffle_jax._core.arrays import AnyArray

MOST_CATEGORIES = 200
_MOST_NAMED = 20
_MOST_DATES_APART = 10  # So many are occasions, such as a survey's waves. More are a time.
_FENCE = 3  # In widths of the middle 98%: 16 standard deviations from the mean of a normal.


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
        heads: Float[np.ndarray, " rows"],
        are_outliers: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
    ) -> "Covariate":
        """`heads` say how many people each row is, which decides what is rare."""
        known, are_outliers = (weights > 0) & are_known(values), are_outliers or _are_outliers
        values, weights, heads = values[known], weights[known], heads[known]
        if not len(values):
            raise ValueError(f"the covariate {name!r} is missing on every ballot. Leave it out")
        if is_numeric(values):
            return cls._of_numbers(name, values, weights, are_outliers(values, heads))
        categories, codes = np.unique(values, return_inverse=True)
        days = np.array([*map(as_days, categories)])
        if len(categories) > _MOST_DATES_APART and not np.isnan(days).any():
            return cls._of_numbers(name, days[codes], weights, are_outliers(days[codes], heads))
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
        """NaN where the value is missing, or is a category that was never seen."""
        if not self.categories:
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
        [each.features(people.get(each.name, missing)) for each in covariates]
        or [np.zeros((n_rows, 0))]
    )
    return np.hstack([~np.isnan(features).all(axis=1, keepdims=True), np.nan_to_num(features)])


def features_given(
    covariates: Sequence[Covariate], people: Any
) -> Float[np.ndarray, "*rows features"]:
    """For a user's dictionary or frame: of one person's values, or of columns."""
    if is_frame(people):
        people = {str(name): people[name] for name in people.columns}
    if not isinstance(people, Mapping):
        raise ValueError(f"given takes a dictionary such as {{'age': 30}}, not {people!r}")
    known = [each.name for each in covariates]
    lengths = [len(own) for own in people.values() if np.ndim(own)]
    # A table may have columns to spare. But where one is lacking, another may be its misspelling.
    if not (lengths and known and people.keys() >= {*known}):
        for name in people.keys() - {*known}:
            hint = suggestion(str(name), known) if known else _NONE
            raise ValueError(f"the model has no covariate {name!r}. {hint}")
    if not known:
        return np.zeros(0)
    n_rows = max(lengths, default=1)
    used = {name: people[name] for name in known if name in people}
    columns = {name: own if np.ndim(own) else [own] * n_rows for name, own in used.items()}
    values = checked_covariates(columns, n_rows)
    if not lengths:
        return features_of(covariates, values, 1)[0]
    warn_of_unseen(covariates, values)
    return features_of(covariates, values, n_rows)


_NONE = "It was fitted without any, or they were left behind by `condition`: call `given` first."


def warn_of_unseen(covariates: Sequence[Covariate], people: Mapping[str, Values]) -> None:
    for each in covariates:
        if each.categories and each.name in people:
            values = people[each.name]
            unseen = values[are_known(values) & np.isnan(each.features(values)[:, 0])]
            if len(unseen):
                names = listing([as_text(own) or "" for own in dict.fromkeys(unseen.tolist())])
                warnings.warn(
                    f"in {len(unseen):,} of {len(values):,} rows, {each.name!r} is a category that "
                    f"the model never saw, or too seldom, and counts as the average: {names}",
                    FitWarning,
                    stacklevel=4,
                )


def outlier_note(covariate: Covariate, values: Values) -> str | None:
    """Of the training values that lie beyond the covariate's bounds."""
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
    numbers: Float[np.ndarray, " rows"], heads: Float[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """Far beyond the rest, and of at most one person in a hundred: a larger minority is data.

    Where nearly all are one value, such as 0, the rest are the distinct values.
    """
    distinct, codes = np.unique(numbers, return_inverse=True)
    for people in (np.bincount(codes, heads).round(6).clip(1e-6), np.ones(len(distinct))):
        tail = np.ceil(people.sum() / 100) * (people.sum() > 4)
        is_inside = (people.cumsum() > tail) & (people[::-1].cumsum()[::-1] > tail)
        low, high = distinct[is_inside][[0, -1]] / (4 * _FENCE)  # Nothing below can overflow.
        if low < high:
            gaps = np.maximum(low - numbers / (4 * _FENCE), numbers / (4 * _FENCE) - high)
            return gaps > _FENCE * (high - low)
    return np.zeros(len(numbers), bool)
