"""Warnings of what the ballots leave open, and of what a fit cannot use."""

import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import connected_components

from riffle_jax._base.notes import FitWarning
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED, is_inexact
from riffle_jax._base.weighting import Units
from riffle_jax._learning.data_set import DataSet
from riffle_jax._learning.people import People
from riffle_jax._learning.result import FitResult
from riffle_jax._models.covariates import Covariate, outlier_note
from riffle_jax._models.distribution import dependence_of
from riffle_jax._models.privacy import LEAST_PEOPLE

_MOST_NAMED = 20
LEAST_AGREEMENT = 0.8  # Parties in large elections reach over 0.9.


def warn_of_gaps(data: DataSet) -> None:
    """Name the items that were never compared, and the groups of items that never meet."""
    items = np.array(data.sample.items, object)
    if not is_inexact(data.sample.tiers).any() or len(items) == 1:
        return
    if connected_components(_meetings(data.sample))[0] == 1:
        return
    count, group = connected_components(data.total(_meetings))
    is_alone = np.bincount(group)[group] == 1
    groups = [
        _listed(items, group == label) for label in range(count) if not is_alone[group == label][0]
    ]
    if is_alone.any():
        _warn(
            f"these items were never compared with another, so their places are guesses: "
            f"{_listed(items, is_alone)}"
        )
    if len(groups) > 1:
        _warn(
            f"the comparisons fall into {len(groups)} groups that never meet, so the order between "
            f"groups is a guess: {_first([f'({names})' for names in groups])}"
        )


def warn_of_idle_search(search: str, hierarchy: object) -> None:
    if hierarchy is not None and search != "auto":
        _warn(f"a hierarchy is given, so the search {search!r} is not used. Leave one of them out")


def warn_of_outliers(people: People | None) -> None:
    if not people:
        return
    weights, head_counts = people.data.weights, Units.of(people.data).head_counts
    for covariate in people.covariates:
        values = people.data.covariates[covariate.name]
        whole = Covariate.of(covariate.name, values, weights, head_counts)
        if note := outlier_note(whole, values[weights > 0]):
            _warn(note)


def warn_of_rare_categories(people: People | None) -> None:
    if not people:
        return
    for name, categories, *_ in people.covariates:
        values = people.data.covariates[name][people.data.weights > 0]
        if categories and (rare := sorted({*values} - {None, *categories})):
            _warn(
                f"so that the model gives nobody away, it keeps no category of under "
                f"{LEAST_PEOPLE} people. Under {name!r}, these count as missing: "
                f"{_first([*map(repr, rare)])}"
            )


def warn_of_idle_covariates(result: FitResult) -> None:
    if getattr(dependence_of(result.model), "share", 1) == 0:
        _warn("the covariates did not help to predict held-out ballots, so all get the same model")


def warn_of_no_effects(cause: ValueError) -> None:
    _warn(f"the model predicts from the covariates, but their effects are not given: {cause}")


def warn_of_disagreement(result: FitResult) -> None:
    if result.agreement is not None and result.agreement < LEAST_AGREEMENT:
        _warn(
            f"the mixture's starts put only {result.agreement:.1%} of ballots in the same blocs, "
            "so another seed may tell another story. Try fewer components"
        )


def _meetings(data: Rankings) -> Float[np.ndarray, "items items"]:
    """How many rows compare both of two items. A row that is one tie says nothing."""
    compared = data.tiers != NOT_COMPARED
    compared &= (compared & (data.tiers < data.tiers.max(1, keepdims=True))).any(1, keepdims=True)
    return compared.T.astype(float) @ compared


def _listed(items: np.ndarray, wanted: Bool[np.ndarray, " items"]) -> str:
    return _first([*map(repr, items[wanted])])


def _first(parts: Sequence[str]) -> str:
    more = len(parts) - _MOST_NAMED
    return ", ".join(parts[:_MOST_NAMED]) + f" and {more} more" * (more > 0)


def _warn(message: str) -> None:
    warnings.warn(message, FitWarning, stacklevel=4)  # At the call of `fit`.
