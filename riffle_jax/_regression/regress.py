"""`regress`: from rankings and covariates to a table of effects."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from riffle_jax._base.arguments import check_choice
from riffle_jax._base.draws import HALF, TIES, are_draws, draws_note
from riffle_jax._base.names import index_of, listing
from riffle_jax._base.notes import FitWarning
from riffle_jax._base.people import Values, are_known, covariates_named, names_among
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED, ballot_lengths
from riffle_jax._base.weighting import COUNTS, Totals, Units, people_per_row
from riffle_jax._lists.fitting import Lists, lists_of
from riffle_jax._models.covariates import Covariate, features_of, outlier_note
from riffle_jax._regression.design import Design
from riffle_jax._regression.errors import LEAST_FREEDOM, of_the_model, sandwich
from riffle_jax._regression.estimate import PRIOR_DEVIATION, Estimate, estimate
from riffle_jax._regression.likelihood import Block, Likelihood, blocks_of
from riffle_jax._regression.table import Effect, RegressionTable, Solution, Worth

MOST_EFFECTS = 4096  # Their covariance is one matrix, of 128 MB.


def regress(
    data: Rankings,
    covariates: str | Sequence[str] | None = None,
    item_covariates: str | Sequence[str] | None = None,
    *,
    reference: str | None = None,
    worths: bool = True,
    errors: str = "robust",
    ties: str = "unknown",
    clusters: Any = None,
) -> RegressionTable:
    """The rank-ordered logit (Beggs, Cardell and Hausman, 1981), for any kind of ballot.

    Each row is ranked by `PlackettLuce`. An item's score is its worth, plus its own effect of each
    of the person's covariates, plus one effect of each of its own covariates.

    Args:
        data: The ballots. A row with a missing value is left out, and counted in the notes.
        covariates: Names among `data.covariates`.
        item_covariates: Names among `data.item_covariates`.
        reference: An item to set the others against, which then has no row. By default, their mean.
        worths: False leaves out each item's own constant.
        errors: "robust" is a sandwich over people, which holds where Plackett-Luce is not the
            truth. "model" is the inverse of the information, as most published tables have it.
        ties: A tied pair is of "unknown" order, and says nothing; or it is "half" a win each way.
        clusters: A label for each row, such as its school, for robust errors. By default, the ids.

    Returns:
        A table to print, with `.worths`, `.effects`, `.covariance`, `.log_likelihood` and `.notes`.
        `.test(name)` is the p-value of a covariate's effects together, and `.given(covariates,
        item_covariates)` is the `PlackettLuce` of a person, or a batch for columns.

    Raises:
        ValueError: A name or a setting is unknown, covariates are collinear, no row can be used,
            or there are too few people or clusters.

    Examples:
        >>> import riffle_jax as rj
        >>> data = rj.Rankings(["a", "b"], [[0, 1], [1, 0]], weights=[75, 25])
        >>> (worth,) = rj.regress(data, reference="b", errors="model").worths
        >>> round(worth.estimate, 2), round(worth.standard_error, 2)  # log 3
        (1.1, 0.23)
    """
    if not isinstance(data, Rankings):
        raise ValueError(f"regress takes Rankings, not {type(data).__name__}")
    check_choice("errors", errors, ("robust", "model"))
    check_choice("ties", ties, TIES)
    if not isinstance(worths, bool | np.bool_):
        raise ValueError(f"worths must be True or False, not {worths!r}")
    if clusters is not None and errors == "model":
        raise ValueError(
            "the model's errors take rows as independent. For clusters, ask for robust"
        )
    indices = {name: index for index, name in enumerate(data.items)}
    against = None if reference is None else index_of(reference, indices)
    of_people = covariates_named([] if covariates is None else covariates, data.covariates)
    asked = [] if item_covariates is None else item_covariates
    of_items = names_among(asked, data.item_covariates, "item_covariates")
    if both := [name for name in of_people if name in of_items]:
        raise ValueError(
            f"{listing(both)} names a covariate of people and one of items. Rename one"
        )

    is_draw, is_used, notes = _rows_to_use(data, of_people, of_items, ties)
    weights = Totals.of(data, is_used).in_ballots(data.weights * is_used)
    head_counts = Units.of(data).head_counts
    encoded = tuple(Covariate.of(*pair, weights, head_counts) for pair in of_people.items())
    likelihood = _likelihood(data, weights, is_draw & is_used, encoded, of_items, bool(worths))
    design, units = likelihood.design, Units.of(data, clusters).among(is_used)
    # People's own covariates use up as many degrees of freedom as a regression on them would.
    freedom = units.counts.sum() - max(1, len(design.terms))
    if errors == "robust" and freedom < LEAST_FREEDOM:
        raise ValueError(
            f"the rows come from only {units.counts.sum():g} people or clusters, which is too few "
            "for robust errors. To speak only of these, ask for the model's errors"
        )
    contrasts = design.contrasts(against)
    with jax.set_mesh(None):
        fitted = estimate(likelihood)
        spread = of_the_model(fitted, contrasts)
        if errors == "robust":
            spread = sandwich(likelihood, fitted, contrasts, units, freedom)

    outliers = [outlier_note(each, of_people[each.name][is_used]) for each in encoded]
    cautions = [note for note in (*outliers, _unlimited_note(design, fitted)) if note]
    for note in cautions:
        warnings.warn(note, FitWarning, stacklevel=2)
    whole = _sample_note(data, is_used, None if clusters is None else units)
    method = _method_note(reference, errors, clusters is not None)
    result = Solution(design, fitted.parameters, contrasts @ fitted.parameters, spread)
    return _table(result, reference, fitted.log_likelihood, (whole, *notes, *cautions, method))


def effects_of(
    covariates: Sequence[Covariate], data: Rankings, ties: str, clusters: Any
) -> list[Effect]:
    """The effects that go with a fitted tree, into its file and its report.

    They are those of `regress`, but for any that names a category which the model does not.
    """
    named = {covariate.name: {None, *covariate.categories} for covariate in covariates}
    effects = regress(data, [*named], ties=ties, clusters=clusters).effects
    return [each for each in effects if {each.level, each.reference} <= named[each.covariate]]


def _rows_to_use(
    data: Rankings, of_people: Mapping[str, Values], of_items: Sequence[str], ties: str
) -> tuple[Bool[np.ndarray, " rows"], Bool[np.ndarray, " rows"], list[str]]:
    """Which are tied pairs, which are used, and a note on each kind that is not."""

    def count(rows: Bool[np.ndarray, " rows"], one: str) -> str:
        return _counted(people_per_row(data) @ rows, one)

    is_counted, has_preference = data.weights > 0, ballot_lengths(data.tiers) > 0
    is_draw = is_counted & are_draws(data.tiers)
    is_used = is_counted & (has_preference | is_draw & (ties == HALF))
    notes = [*filter(None, [draws_note(data, ties)])]
    if (is_blank := is_counted & ~has_preference & ~is_draw).any():
        notes.append(f"{count(is_blank, 'ballot')} left out, with no preference")
    gaps = {name: ~are_known(values) for name, values in of_people.items()}
    row, item = np.nonzero(data.tiers != NOT_COMPARED) if of_items else np.zeros((2, 0), int)
    for name in of_items:
        gaps[name] = (
            np.bincount(row, np.isnan(data.item_covariates.at(name, row, item)), len(data)) > 0
        )
    for name, is_missing in gaps.items():
        if (is_missing & is_used).any():
            notes.append(
                f"{count(is_missing & is_used, 'ballot')} left out, with no value of {name!r}"
            )
    is_used &= ~np.any([*gaps.values()], axis=0)
    if not is_used.any():
        raise ValueError("; ".join(["there is no ballot to use", *notes]))
    return is_draw, is_used, notes


def _likelihood(
    data: Rankings,
    weights: Float[np.ndarray, " rows"],
    is_draw: Bool[np.ndarray, " rows"],
    covariates: tuple[Covariate, ...],
    of_items: Sequence[str],
    has_worths: bool,
) -> Likelihood:
    n_items = len(data.items)
    design = Design(data.items, covariates, dict.fromkeys(of_items, 1.0), has_worths)
    if not 0 < design.size <= MOST_EFFECTS:
        raise ValueError(
            f"these covariates have {design.size:,} effects on the items, and there must be from 1 "
            f"to {MOST_EFFECTS:,}. Join categories; or to predict, fit an ensemble"
        )
    features = design.features(features_of(covariates, data.covariates, len(data)))
    _refuse_collinear(design, features[weights > 0])

    groups = lists_of(data.tiers, np.flatnonzero((weights > 0) & ~is_draw))
    for pairs in lists_of(data.tiers, np.flatnonzero(is_draw)):
        tiers = np.broadcast_to(np.arange(2, dtype=np.int32), pairs.item.shape)
        orders = pairs.item, pairs.item[:, ::-1]
        groups += [replace(pairs, item=item, tiers=tiers, upper_places=1) for item in orders]
    weights = np.where(is_draw, weights / 2, weights)
    by_item = [_within_lists(lists, data, of_items) for lists in groups]
    peaks = np.max([abs(values).max((0, 1)) for values in by_item], axis=0).clip(1e-300)
    squares = sum(np.square(values / peaks).sum((0, 1)) for values in by_item)
    n_places = sum((lists.item < n_items).sum() for lists in groups)
    scales = np.where(squares, peaks * np.sqrt(squares / n_places), 1)
    wholes = (
        Block(lists, weights[lists.row], features[lists.row], values / scales, n_items)
        for lists, values in zip(groups, by_item, strict=True)
    )
    design = replace(design, item_scales=dict(zip(of_items, scales.tolist(), strict=True)))
    return Likelihood(design, [block for whole in wholes for block in blocks_of(whole)])


def _within_lists(
    lists: Lists, data: Rankings, of_items: Sequence[str]
) -> Float[np.ndarray, "lists places slopes"]:
    """Only differences within a list matter, so each value is set against that of its first."""
    values, n_items = np.zeros((*lists.item.shape, len(of_items))), len(data.items)
    cells = lists.row[:, None], np.minimum(lists.item, n_items - 1)
    for slope, name in enumerate(of_items):
        values[..., slope] = data.item_covariates.at(name, *cells)
    return np.where((lists.item < n_items)[..., None], values - values[:, :1], 0)


def _refuse_collinear(design: Design, features: Float[np.ndarray, "rows terms"]) -> None:
    for covariate in design.covariates:
        is_constant = covariate.bounds[0] == covariate.bounds[1] and len(covariate.means) == 1
        if is_constant and (design.has_worths or covariate.categories):
            raise ValueError(
                f"the covariate {covariate.name!r} is the same for everyone. Leave it out"
            )
    products = features.T @ features
    scales = np.sqrt(np.diag(products)).clip(1e-300)
    sizes, directions = np.linalg.eigh(products / scales / scales[:, None])
    is_involved = abs(directions[:, sizes < 1e-6]).max(1, initial=0) > 1e-3
    pairs = zip(design.terms, is_involved, strict=True)
    if names := [*dict.fromkeys(term.covariate for term, flag in pairs if flag and term.covariate)]:
        raise ValueError(f"the covariates {listing(names)} are collinear. Leave one of them out")


def _unlimited_note(design: Design, fitted: Estimate) -> str | None:
    if not fitted.unlimited.size:
        return None
    shares = np.square(fitted.unlimited).sum(1)
    labels = [
        f"{term.covariate or 'the worth'}{f' {term.level}' if term.level else ''}: {item}"
        for term in design.terms
        for item in design.items
    ] + [*design.item_scales]
    names = [label for label, share in zip(labels, shares, strict=True) if share > shares.max() / 2]
    return (
        f"the ballots set no limit to {listing(names)}, as when all who were asked agree, or none "
        f"was asked. A normal prior with a deviation of {PRIOR_DEVIATION} keeps them finite, so "
        "trust the sign, and not the size"
    )


def _sample_note(data: Rankings, is_used: Bool[np.ndarray, " rows"], clusters: Units | None) -> str:
    people = _counted(Units.of(data).among(is_used).counts.sum(), "person", "people")
    note = f"{people} in {_counted(is_used.sum(), 'row')}"
    if clusters:
        note += f" and {_counted(clusters.counts.sum(), 'cluster')}"
    if (data.weights != 1).any():
        note += ", whose weights are " + (
            "counts" if data.weighting == COUNTS else "survey weights"
        )
    return note


def _method_note(reference: str | None, errors: str, has_clusters: bool) -> str:
    against = "their mean" if reference is None else repr(reference)
    how = (
        f"a sandwich over {'clusters' if has_clusters else 'people'}, corrected for a small sample"
    )
    if errors == "model":
        how = "the model's own, which take every ballot as independent and of Plackett-Luce"
    return f"estimates are in log-odds, with the items set against {against}. Errors are {how}"


def _counted(count: float, one: str, many: str | None = None) -> str:
    return f"{count:,.10g} {one if count == 1 else many or one + 's'}"


def _table(
    fitted: Solution, reference: str | None, log_likelihood: float, notes: tuple[str, ...]
) -> RegressionTable:
    design, spread = fitted.design, fitted.errors
    items = [item for item in design.items if item != reference]
    units = np.r_[
        np.repeat([term.scale for term in design.terms], len(items)), [*design.item_scales.values()]
    ]
    widening = spread.widening / units
    deviations = np.sqrt(np.diag(spread.covariance)) * widening
    numbers: Iterator[tuple[float, float]] = zip(
        (fitted.reported / units).tolist(), deviations.tolist(), strict=True
    )
    worths, effects = [], []
    for term in design.terms:
        for item in items:
            if term.covariate is None:
                worths.append(Worth(item, *next(numbers)))
            else:
                effects.append(
                    Effect(term.covariate, term.level, item, *next(numbers), term.reference)
                )
    effects += [Effect(name, None, None, *next(numbers)) for name in design.item_scales]
    with np.errstate(over="ignore", under="ignore"):  # The square of a unit of 1e-200 is no float.
        covariance = spread.covariance * widening * widening[:, None]
    return RegressionTable(worths, effects, covariance, log_likelihood, notes, _fitted=fitted)
