"""What `regress` gives."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc, fdtrc, ndtr

from riffle_jax._base.item_covariates import ItemCovariates
from riffle_jax._base.names import listing, suggestion
from riffle_jax._lists.plackett_luce import PlackettLuce
from riffle_jax._models.covariates import features_given
from riffle_jax._regression.design import Design
from riffle_jax._regression.errors import Errors

Z = 1.96  # Standard errors on each side of a 95% interval.


class Effect(NamedTuple):
    """How much a covariate raises an item's score, against the other items' mean or a reference.

    Attributes:
        covariate: Its name.
        level: A category, or None for a number, whose effect is that of each unit.
        item: The item's name, or None for a covariate of the items, which has one effect on all.
        estimate: In log-odds: of this item coming first, against an average one.
        standard_error: Within 1.96 of these either way is a 95% interval.
        reference: The category that `level` is set against, which is the commonest.
    """

    covariate: str
    level: str | None
    item: str | None
    estimate: float
    standard_error: float
    reference: str | None = None


class Worth(NamedTuple):
    """An item's score where every number is 0, and every category is the commonest."""

    item: str
    estimate: float
    standard_error: float


class Solution(NamedTuple):
    """In the design's own units."""

    design: Design
    parameters: Float[np.ndarray, " size"]
    reported: Float[np.ndarray, " reported"]
    errors: Errors


@dataclass(frozen=True, eq=False, repr=False)
class RegressionTable:
    """The rank-ordered logit that `regress` fitted. Print it for the table.

    Attributes:
        worths: Each item's constant.
        effects: Those of people's covariates, by level and item, and then those of the items'.
        covariance: Of the worths and then the effects, in their order.
        log_likelihood: Of all the rows that were used.
        notes: What was used, what was left out, and how to read the table.
    """

    worths: list[Worth]
    effects: list[Effect]
    covariance: Float[np.ndarray, "reported reported"]
    log_likelihood: float
    notes: tuple[str, ...]
    _fitted: Solution = field(kw_only=True)

    def test(self, covariate: str) -> float:
        """The p-value of Wald's test that all of a covariate's effects are 0."""
        names = [None] * len(self.worths) + [effect.covariate for effect in self.effects]
        if covariate is None or covariate not in names:
            hint = suggestion(str(covariate), [name for name in dict.fromkeys(names) if name])
            raise ValueError(f"the table has no covariate {covariate!r}. {hint}")
        rows = np.flatnonzero([name == covariate for name in names])
        covariance, freedom = self._fitted.errors
        # Effects that are set against their mean add up to 0, so one of each level is spare.
        levels = len({self.effects[row - len(self.worths)].level for row in rows})
        if len(rows) == levels * len(self._fitted.design.items):
            rows = rows.reshape(levels, -1)[:, 1:].ravel()
        count, typical = len(rows), float(np.median(freedom[rows]))
        if typical < count:
            raise ValueError(
                f"{covariate!r} has {count} effects, and there are too few people or clusters to "
                "test so many at once. Read each effect's own interval"
            )
        sizes = self._fitted.reported[rows]
        statistic = sizes @ np.linalg.solve(covariance[np.ix_(rows, rows)], sizes)
        if typical == np.inf:
            return float(chdtrc(count, statistic))
        left = typical - count + 1  # Hotelling's T squared allows for the estimated covariance.
        return float(fdtrc(count, left, statistic * left / (typical * count)))

    def given(
        self, covariates: Any = None, item_covariates: Mapping[str, Any] | None = None
    ) -> PlackettLuce:
        """The distribution of one person's ranking, or a batch for columns of values.

        A covariate of people that is left out or missing counts as the average. Each covariate of
        the items is needed, as `[items]` or `[rows, items]`; where it is NaN, the item is masked.
        """
        design, given = self._fitted.design, dict(item_covariates or {})
        if lacking := [name for name in design.item_scales if name not in given]:
            raise ValueError(f"item_covariates lacks {listing(lacking)}")
        centred = np.zeros(1 + sum(len(covariate.means) for covariate in design.covariates))
        if covariates is not None and len(covariates) and design.covariates:
            centred = features_given(design.covariates, covariates)
        by_feature, slopes = design.split(self._fitted.parameters)
        scores = design.features(np.atleast_2d(centred)) @ by_feature
        scores = scores.reshape(*centred.shape[:-1], -1)
        for (name, scale), slope in zip(design.item_scales.items(), slopes, strict=True):
            rows = scores.shape[:-1] or np.shape(given[name])[:-1][:1]
            values = ItemCovariates({name: given[name]}, (*rows, len(design.items)))[name]
            scores = scores + slope / scale * values
        is_listed = ~np.isnan(scores)
        highest = scores.max(-1, keepdims=True, where=is_listed, initial=-np.inf)
        return PlackettLuce(scores - highest, where=is_listed)

    def __repr__(self) -> str:
        sizes = f"{len(self.worths):,} worths, {len(self.effects):,} effects"
        return f"RegressionTable({sizes}, log-likelihood {self.log_likelihood:.3f})"

    def __str__(self) -> str:
        rows = [("", "item", "estimate", "error", "95% interval", "p")]
        rows += [_cells("worth", *worth) for worth in self.worths]
        for covariate, level, item, estimate, error, reference in self.effects:
            term = covariate if level is None else f"{covariate} {level}, against {reference}"
            rows.append(_cells(term, item or "", estimate, error))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(
                f"{cell:{side}{width}}"
                for cell, side, width in zip(row, "<<>>>>", widths, strict=True)
            )
            for row in rows
        ]
        notes = (textwrap.fill(note, 100, subsequent_indent="  ") for note in self.notes)
        return "\n".join([*lines, "", f"log-likelihood {self.log_likelihood:.3f}", *notes])


def interval_and_p_value(estimate: float, error: float) -> tuple[float, float, float]:
    return estimate - Z * error, estimate + Z * error, float(2 * ndtr(-abs(estimate) / error))


def _cells(
    term: str, item: str, estimate: float, error: float
) -> tuple[str, str, str, str, str, str]:
    digits = max(3, 2 - int(np.floor(np.log10(error))))  # Three of the error's own, at least.
    form = f".{digits}f" if digits <= 8 and abs(estimate) < 1e6 else ".3e"
    low, high, p_value = interval_and_p_value(estimate, error)
    interval = f"{low:{form}} to {high:{form}}"
    shown = f"{p_value:.3f}" if p_value >= 0.001 else "<0.001"
    return term, item, f"{estimate:{form}}", f"{error:{form}}", interval, shown
