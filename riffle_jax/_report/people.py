"""Who is in each bloc, as rows of a label and a figure for each bloc."""

from collections.abc import Iterator

import numpy as np
from scipy.special import softmax

from riffle_jax._base.people import are_known, is_numeric
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.weighting import Units
from riffle_jax._models.covariates import Covariate, features_of
from riffle_jax._models.distribution import Distribution, dependence_of, pack
from riffle_jax._models.mixture import Logit, shifts_for
from riffle_jax._models.privacy import LEAST_PEOPLE, common_categories
from riffle_jax._models.scoring import distinct_people, memberships_of, personalised

Row = tuple[str, list[str]]

_MOST_CATEGORIES = 8


def chances_of_blocs(model: Distribution) -> Iterator[Row]:
    """The model's chance of each bloc as one covariate varies, with the others at their means."""
    log_weights, logit = np.asarray(pack(model).log_weights), dependence_of(model)
    covariates = logit.covariates if isinstance(logit, Logit) else ()
    for covariate in covariates:
        if covariate.categories:
            values = np.array(
                [covariate.categories[i] for i in _commonest_categories(covariate)], object
            )
            labels = values.tolist()
        else:
            # One standard deviation either side of the mean.
            near = covariate.means[0] + covariate.scale * np.array([-1.0, 1.0])
            labels = [_three_digits(value) for value in near.clip(*covariate.bounds)]
            values = np.array(labels, float)
        features = features_of(covariates, {covariate.name: values}, len(values))
        chances = softmax(log_weights + shifts_for(model, features), axis=1)
        if np.allclose(chances, chances[0], rtol=0, atol=1e-6):
            yield f"{covariate.name}: no effect found", [""] * len(log_weights)
            continue
        for label, by_bloc in zip(labels, chances, strict=True):
            yield f"{covariate.name} {label}", [f"{chance:.0%}" for chance in by_bloc]


def members_of_blocs(model: Distribution, data: Rankings) -> Iterator[Row]:
    """The make-up of each bloc: the mean of each number, and the share of each category.

    A ballot counts towards each bloc by its chance of belonging there. Nothing is given for a
    category or a bloc of under five people.
    """
    if not data.covariates:
        return
    tiers, features, inverse = distinct_people(model, data)
    shifts = shifts_for(model, features)
    memberships = personalised(memberships_of(model, tiers), shifts)[1][inverse].T
    weights = memberships * data.weights
    people = Units.of(data)
    for name, values in data.covariates.items():
        known = are_known(values)
        totals = weights[:, known].sum(1, keepdims=True)
        shares = weights[:, known] / totals.clip(1e-300)
        is_shown = memberships[:, known] @ people.head_counts[known] >= LEAST_PEOPLE
        if is_numeric(values) and known.any():
            means = zip(shares @ values[known], is_shown, strict=True)
            yield (
                f"{name}, on average",
                [_three_digits(mean) if shown else "" for mean, shown in means],
            )
        elif known.any():
            members = {c: values[known] == c for c in common_categories(values, people)}
            largest = sorted(members, key=lambda c: -data.weights[known] @ members[c])
            for category in sorted(largest[:_MOST_CATEGORIES]):
                cells = zip(shares @ members[category], is_shown, strict=True)
                yield (
                    f"{name} {category}",
                    [f"{share:.0%}" if shown else "" for share, shown in cells],
                )


def _three_digits(value: float) -> str:
    """Rounded to three significant digits, and written as 1230 and not as 1.23e+03."""
    return f"{float(f'{value:.3g}'):g}"


def _commonest_categories(covariate: Covariate) -> list[int]:
    return sorted(np.argsort(covariate.means, kind="stable")[-_MOST_CATEGORIES:].tolist())
