"""The shape of a ballot: how many items it compares, and how large each of its tiers is."""

import numpy as np
from jaxtyping import Int

from riffle_jax._base.tiers import NOT_COMPARED, without_gaps

Tiers = Int[np.ndarray, "rows items"]


def shapes_of(tiers: Tiers) -> Tiers:
    """Each row's tiers in ascending order, which forgets which item is where."""
    return np.sort(without_gaps(tiers), axis=1)


def shaped_like(rankings: Tiers, templates: Tiers) -> Tiers:
    """Each full ranking, cut down to its template's compared items and sizes of tiers."""
    order = np.argsort(np.where(templates == NOT_COMPARED, -1, rankings), axis=1, kind="stable")
    tiers = np.empty_like(templates)
    np.put_along_axis(tiers, order, shapes_of(templates), axis=1)
    return tiers


def items_below(tiers: Tiers) -> Tiers:
    """How many items each one beats on its ballot."""
    closed = without_gaps(tiers) + 1
    cells = closed + (tiers.shape[1] + 1) * np.arange(len(tiers))[:, None]
    sizes = np.bincount(cells.ravel(), minlength=tiers.size + len(tiers)).reshape(len(tiers), -1)
    below = tiers.shape[1] - np.take_along_axis(sizes.cumsum(axis=1), closed, axis=1)
    return np.where(tiers == NOT_COMPARED, 0, below)
