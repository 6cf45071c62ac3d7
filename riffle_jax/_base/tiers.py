"""Tiers, the one representation of an observation, on the host.

Tiers are integers `[..., n_items]`. Smaller is better, equal is tied, gaps mean nothing, and
`NOT_COMPARED` marks an item of which the observation says nothing.
"""

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from numpy.typing import ArrayLike

NOT_COMPARED = -1


def checked_tiers(
    tiers: ArrayLike, n_items: int, copy: bool = False
) -> Int[np.ndarray, "*batch items"]:
    """The tiers as int32, once they are known to be whole numbers, one for each item."""
    try:
        array = np.asarray(tiers)
    except ValueError:
        raise ValueError(f"every row of tiers must have {n_items} entries, one per item") from None
    check_tiers_shape(array.shape, n_items)
    if array.dtype.kind == "b":
        raise ValueError("tiers are booleans. For approvals, use 0 for approved and 1 for the rest")
    if array.dtype.kind not in "iuf":
        raise ValueError(f"tiers must be integers, not {array.dtype}")
    if array.dtype.kind == "f":
        broken = ~np.isfinite(array) | (array != np.round(array))
        if broken.any():
            raise ValueError(f"tiers must be whole numbers, but one is {array[broken][0]}")
    check_least_tier(array.min(initial=0))
    if array.size and array.max() >= np.iinfo(np.int32).max:
        return without_gaps(array)
    return array.astype(np.int32, copy=copy)


def check_least_tier(least: float) -> None:
    if least < NOT_COMPARED:
        raise ValueError(f'tiers start at 0, or are -1 for "not compared"; one is {least}')


def check_tiers_shape(shape: tuple[int, ...], n_items: int) -> None:
    """Refuse an array whose last axis is not the items."""
    if shape[-1:] != (n_items,):
        raise ValueError(f"tiers have shape {shape}, but the last axis must hold {n_items} items")


def without_gaps(tiers: Shaped[np.ndarray, "*batch items"]) -> Int[np.ndarray, "*batch items"]:
    """The same observations with tiers renumbered 0, 1, 2, ..., so that equal ones look equal."""
    order = np.argsort(tiers, axis=-1, kind="stable")
    ascending = np.take_along_axis(tiers, order, axis=-1)
    numbers = np.zeros(tiers.shape, np.int32)
    np.cumsum(ascending[..., 1:] != ascending[..., :-1], axis=-1, out=numbers[..., 1:])
    numbers -= ascending[..., :1] == NOT_COMPARED
    renumbered = np.empty_like(numbers)
    np.put_along_axis(renumbered, order, numbers, axis=-1)
    return renumbered


def distinct_rows(
    rows: Shaped[np.ndarray, "rows columns"],
) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " rows"]]:
    """The index of one copy of each distinct row, and which of those each row equals."""
    # Comparing rows as opaque bytes is several times faster than `np.unique(axis=0)`.
    packed = np.ascontiguousarray(rows)
    keys = packed.view(np.dtype((np.void, packed.itemsize * packed.shape[1]))).ravel()
    _, copies, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return copies, inverse


def uniform_log_prob(tiers: Int[np.ndarray, "rows items"]) -> Float[np.ndarray, " rows"]:
    """The log-probability of each observation if all rankings are equally likely.

    With m compared items in tiers of the sizes t, it is log(product of t! / m!).
    """
    ascending = np.sort(tiers, axis=1)
    places = np.arange(tiers.shape[1])
    opens_tier = np.diff(ascending, axis=1, prepend=NOT_COMPARED) != 0
    in_tier = 1 + places - np.maximum.accumulate(places * opens_tier, axis=1)
    compared = ascending != NOT_COMPARED
    return np.log(np.where(compared, in_tier / compared.cumsum(1).clip(1), 1)).sum(1)


def is_inexact(tiers: Int[np.ndarray, "rows items"]) -> Bool[np.ndarray, " rows"]:
    """Which rows hold -1. They are not partial rankings, so exact queries refuse them."""
    return (tiers == NOT_COMPARED).any(1)


def compared_counts(tiers: Int[np.ndarray, "rows items"]) -> Int[np.ndarray, " rows"]:
    return (tiers != NOT_COMPARED).sum(1)


def ballot_lengths(tiers: Int[np.ndarray, "rows items"]) -> Int[np.ndarray, " rows"]:
    """How many items each observation puts above its last tier: k for a top-k ballot."""
    # The two counts are taken in turn, so that only one mask as large as the tiers is held.
    not_last = (tiers < tiers.max(1, keepdims=True)).sum(1)
    return (not_last - (tiers == NOT_COMPARED).sum(1)).clip(0)


def is_top_k(tiers: Int[np.ndarray, "rows items"]) -> Bool[np.ndarray, " rows"]:
    """Which rows, without gaps between their tiers, compare all items and tie only for last."""
    return (ballot_lengths(tiers) == tiers.max(1)) & ~is_inexact(tiers)


def is_blank(tiers: Int[np.ndarray, "rows items"]) -> Bool[np.ndarray, " rows"]:
    """Rows that tie all items or compare none. A tied pair is an answer."""
    return (ballot_lengths(tiers) == 0) & (~is_inexact(tiers) | (compared_counts(tiers) < 2))
