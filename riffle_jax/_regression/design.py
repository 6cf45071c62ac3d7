"""What a regression's parameters are.

    score[row, item] = features[row] @ by_feature[:, item] + by_item[row, item] @ slopes

The parameters are `by_feature`, flat, and then the slopes. Numbers are in standard deviations, so
that one prior and one tolerance suit any unit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from riffle_jax._models.covariates import Covariate


class Term(NamedTuple):
    """A feature of people. With no covariate it is the constant, whose effects are the worths."""

    covariate: str | None
    level: str | None = None
    reference: str | None = None
    scale: float = 1.0
    centre: float = 0.0  # In the covariate's own unit.


@dataclass(frozen=True)
class Design:
    items: tuple[str, ...]
    covariates: tuple[Covariate, ...]
    item_scales: dict[str, float]
    has_worths: bool

    @property
    def terms(self) -> list[Term]:
        return [Term(None)] * self.has_worths + [*self._terms_of_covariates()]

    @property
    def size(self) -> int:
        return len(self.terms) * len(self.items) + len(self.item_scales)

    def _terms_of_covariates(self) -> Iterator[Term]:
        for covariate in self.covariates:
            levels, commonest = covariate.categories, int(np.argmax(covariate.means))
            if not levels:  # With no worths to take up a shift, 0 must stay where it is.
                centre = covariate.means[0] * self.has_worths
                yield Term(covariate.name, scale=covariate.scale, centre=centre)
            others = (level for index, level in enumerate(levels) if index != commonest)
            yield from (Term(covariate.name, level, levels[commonest]) for level in others)

    def features(
        self, centred: Float[np.ndarray, "rows columns"]
    ) -> Float[np.ndarray, "rows terms"]:
        """From the columns of `features_of`. A category is 0 or 1, and the commonest has none."""
        columns, start = [np.ones((len(centred), int(self.has_worths)))], 1
        for covariate in self.covariates:
            part, means = (
                centred[:, start : start + len(covariate.means)],
                np.array(covariate.means),
            )
            start += len(means)
            if covariate.categories:
                columns.append(np.delete(part + means, means.argmax(), axis=1).round(12))
            else:
                columns.append(part + (not self.has_worths) * means / covariate.scale)
        return np.hstack(columns)

    def split(self, parameters: Float[np.ndarray, " size"]) -> tuple[np.ndarray, np.ndarray]:
        """`by_feature` and the slopes."""
        by_feature, slopes = np.split(parameters, [self.size - len(self.item_scales)])
        return by_feature.reshape(-1, len(self.items)), slopes

    def shifts(self) -> Float[np.ndarray, "size size"]:
        """The projection on the directions that raise all items alike, which no ranking can see."""
        n_items = len(self.items)
        blocks = np.kron(np.eye(len(self.terms)), np.full((n_items, n_items), 1 / n_items))
        return np.pad(blocks, (0, len(self.item_scales)))

    def contrasts(self, reference: int | None) -> Float[np.ndarray, "reported size"]:
        """From the parameters to what is reported, but for the covariates' units."""
        terms, identity = self.terms, np.eye(len(self.items))
        of_items = identity - 1 / len(identity)
        if reference is not None:
            of_items = np.delete(identity - identity[reference], reference, axis=0)
        of_terms = np.eye(len(terms))
        if self.has_worths:  # A worth is that of a person whose numbers are all 0.
            of_terms[0] -= [term.centre / term.scale for term in terms]
        by_feature, n_slopes = np.kron(of_terms, of_items), len(self.item_scales)
        return np.block(
            [
                [by_feature, np.zeros((len(by_feature), n_slopes))],
                [np.zeros((n_slopes, by_feature.shape[1])), np.eye(n_slopes)],
            ]
        )

    def names(self) -> list[str | None]:
        """The covariate of each parameter."""
        return [term.covariate for term in self.terms for _ in self.items] + [*self.item_scales]
