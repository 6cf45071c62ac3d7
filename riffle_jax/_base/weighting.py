"""The one account of people and weights, which every fit, fold, interval and test reads.

Rows with the same id are one person. Weights are either counts of like ballots, each from another
person, or survey weights, which say how much a person matters and have no scale.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from riffle_jax._base.arguments import check_choice
from riffle_jax._base.people import Values, are_known, as_text, checked_covariates

if TYPE_CHECKING:
    from riffle_jax._base.rankings import Rankings

COUNTS, SURVEY = WEIGHTINGS = "counts", "survey"


class Weighted:
    """What `Rankings` holds for this module alone."""

    _people: Float[np.ndarray, " rows"] | None


def merged_people(data: Weighted) -> Float[np.ndarray, " rows"] | None:
    """The people in each row of a merged survey, or None for any other rankings."""
    return data._people


def weighting_of(weights: Float[np.ndarray, " rows"], ids: Values | None, asked: object) -> str:
    """Whether the weights are "counts" or "survey" weights, unless the user has said which.

    They are survey weights if any is fractional, or if each id has the same weight on all its rows.
    """
    if asked is not None:
        check_choice("weighting", asked, WEIGHTINGS)
        return str(asked)
    if (weights % 1).any():
        return SURVEY
    if ids is None:
        return COUNTS
    if (weights == weights[:1]).all():
        return SURVEY
    person, weight_of_person = _person_codes(ids), np.zeros(len(weights))
    weight_of_person[person] = weights
    return SURVEY if (weight_of_person[person] == weights).all() else COUNTS


class Totals(NamedTuple):
    """The sums from which the weights' scale follows. Those of a stream's chunks can be joined."""

    total: float = 0.0
    norm: float = 0.0  # The root of the sum of squares, which cannot overflow.
    is_survey: bool = False

    @classmethod
    def of(cls, data: "Rankings", rows: Bool[np.ndarray, " rows"] | bool = True) -> "Totals":
        weights, people = data.weights * rows, 1.0 if data._people is None else data._people
        largest = weights.max(initial=0) or 1.0
        norm = largest * np.sqrt((np.square(weights / largest) / people).sum())
        return cls(float(weights.sum()), float(norm), data.weighting == SURVEY)

    def joined(self, other: "Totals") -> "Totals":
        norm = float(np.hypot(self.norm, other.norm))
        return Totals(self.total + other.total, norm, bool(self.is_survey or other.is_survey))

    @property
    def scale(self) -> float:
        """sum(w) / sum(w^2), which is over 1 only if the weights are too small to be counts."""
        return self.total / self.norm / self.norm if self.norm else 1.0

    def in_ballots(self, weights: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        """Counts as they are, and survey weights scaled to Kish's (1965) effective sample size."""
        if not self.is_survey:
            return weights
        # Rounding makes weights in any unit give the same bits, and so the same random draws.
        fraction, exponent = np.frexp(weights * self.scale)
        return np.ldexp(np.round(fraction * 2**34), exponent - 34)


def has_survey_weights(data: "Rankings") -> bool:
    return data.weighting == SURVEY and bool((data.weights != 1).any())


def people_per_row(data: "Rankings") -> Float[np.ndarray, " rows"]:
    """How many gave each row: its count, or in a survey one.

    A row into which a survey's weights w were merged has Kish's sum(w)^2 / sum(w^2).
    """
    if data.weighting == COUNTS:
        return data.weights
    return (data.weights > 0) * (1.0 if data._people is None else data._people)


def in_ballots(data: "Rankings") -> Float[np.ndarray, " rows"]:
    """How many ballots each row counts for, in a likelihood that is set against a prior."""
    return Totals.of(data).in_ballots(data.weights)


class Units(NamedTuple):
    """Who counts as one independent observation: a ballot, a person, or a cluster of people."""

    of_row: Int[np.ndarray, " rows"]
    counts: Float[np.ndarray, " units"]  # How many identical observations each unit stands for.

    @classmethod
    def of(cls, data: "Rankings", clusters: Any = None) -> "Units":
        if clusters is None and data.ids is None:
            return cls(np.arange(len(data)), people_per_row(data))
        codes = _person_codes(data.ids) if clusters is None else _cluster_codes(clusters, len(data))
        weights = np.bincount(codes, data.weights)
        # If every id has one row and the weights are counts, an id labels a row of many people.
        is_count = clusters is None and data.weighting == COUNTS and len(weights) == len(data)
        return cls(codes, weights if is_count else 1.0 * (weights > 0))

    def among(self, rows: Bool[np.ndarray, " rows"]) -> "Units":
        """The same units, with a count of 0 for those that have none of these rows."""
        return self._replace(counts=self.counts * (np.bincount(self.of_row, rows) > 0))

    @property
    def are_shared(self) -> bool:
        """Whether any unit has several rows."""
        return len(self.counts) < len(self.of_row)

    @property
    def head_counts(self) -> Float[np.ndarray, " rows"]:
        """How many people each row is: its unit's count, shared evenly among the unit's rows."""
        return (self.counts / np.bincount(self.of_row))[self.of_row]

    def multipliers(
        self, rng: np.random.Generator, variance: float = 1.0
    ) -> Float[np.ndarray, " rows"]:
        """The factor on each row's weight in one replicate of Rubin's (1981) Bayesian bootstrap."""
        counts = self.counts.clip(1)
        return (variance * rng.gamma(counts / variance) / counts)[self.of_row]


def _person_codes(ids: Any) -> Int[np.ndarray, " rows"]:
    """A number for each person, in order of appearance. Each row with a blank id is a new one."""
    codes: dict[object, int] = {}
    numbered = enumerate(ids.tolist())
    return np.array([codes.setdefault(name or row, len(codes)) for row, name in numbered], np.intp)


def _cluster_codes(clusters: Any, n_rows: int) -> Int[np.ndarray, " rows"]:
    if isinstance(clusters, str):
        raise ValueError(
            f"clusters takes a label for each row, such as data.covariates[{clusters!r}]"
        )
    labels = np.asarray(clusters) if hasattr(clusters, "dtype") else np.array(clusters, object)
    if labels.dtype.kind in "iuO" and labels.shape == (n_rows,):  # Floats would round long ids.
        labels = np.array([as_text(label) for label in labels.tolist()], object)
    (values,) = checked_covariates({"clusters": labels}, n_rows).values()
    if missing := np.count_nonzero(~are_known(values)):
        raise ValueError(f"{missing:,} of {n_rows:,} rows have no cluster. Give each a label")
    return np.unique(values, return_inverse=True)[1]
