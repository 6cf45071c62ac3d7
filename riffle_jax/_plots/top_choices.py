"""What ballots put first and second."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from riffle_jax._base.names import check_same_items
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED
from riffle_jax._models.distribution import Distribution, check_model


class TopChoices(NamedTuple):
    firsts: Float[np.ndarray, " items"]
    seconds: Float[np.ndarray, "first second"]


def top_choices(model: Distribution, data: Rankings) -> TopChoices:
    """Ballot counts in the model's order of items, from the ballots that leave no doubt."""
    check_model(model)
    if not isinstance(data, Rankings):
        raise ValueError(f"expected Rankings, not {type(data).__name__}")
    check_same_items(model.items, data.items, "the model", "the data")
    data = data.keep(model.items)
    weights = data.weights * (data.tiers != NOT_COMPARED).all(1)
    first, second = (data.tiers == tier for tier in (0, 1))
    weights = weights * (first.sum(1) == 1)
    return TopChoices(weights @ first, (first.T * (weights * (second.sum(1) == 1))) @ second)
