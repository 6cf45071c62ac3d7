"""The effects that go with a fitted tree, into its file and its report."""

from collections.abc import Sequence
from typing import Any

from riffle_jax._base.rankings import Rankings
from riffle_jax._models.covariates import Covariate
from riffle_jax._regression.regress import regress
from riffle_jax._regression.table import Effect


def effects_of(
    covariates: Sequence[Covariate], data: Rankings, ties: str, clusters: Any
) -> list[Effect]:
    """Those of `regress`, but for any that names a category which the model does not."""
    named = {covariate.name: {None, *covariate.categories} for covariate in covariates}
    effects = regress(data, [*named], ties=ties, clusters=clusters).effects
    return [each for each in effects if {each.level, each.reference} <= named[each.covariate]]
