"""From ranks with holes in them to tiers: what it means to leave an item out."""

import numpy as np
from jaxtyping import Float, Int

from riffle_jax._base.arguments import check_choice
from riffle_jax._base.tiers import NOT_COMPARED, without_gaps

# Larger than any place, so an omitted item sorts last.
OMITTED = np.iinfo(np.int32).max
UNRANKED_CHOICES = ("last", "unknown")

_CELLS_AT_A_TIME = 2**20


def places_of(ranks: Float[np.ndarray, "*shape"]) -> Int[np.ndarray, "*shape"]:
    """Whole numbers in the same order as the ranks, and `OMITTED` in place of NaN."""
    given = ~np.isnan(ranks)
    places = np.full(ranks.shape, OMITTED, np.int32)
    places[given] = np.unique(ranks[given], return_inverse=True)[1]
    return places


def tiers_of(places: Int[np.ndarray, "rows items"], unranked: str) -> Int[np.ndarray, "rows items"]:
    """Tiers in which omitted items are "last" or "unknown". A blank row is all tied either way."""
    check_choice("unranked", unranked, UNRANKED_CHOICES)
    tiers = np.empty(places.shape, np.int32)
    step = max(1, _CELLS_AT_A_TIME // max(1, places.shape[1]))
    for start in range(0, len(places), step):
        chunk = places[start : start + step]
        if unranked == "unknown":
            omitted = chunk == OMITTED
            chunk = np.where(omitted & ~omitted.all(axis=1, keepdims=True), NOT_COMPARED, chunk)
        tiers[start : start + step] = without_gaps(chunk)
    return tiers
