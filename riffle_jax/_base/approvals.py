"""Approval ballots. To approve of all, to approve of none and to skip all give the same tiers."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from riffle_jax._base.tiers import NOT_COMPARED, ballot_lengths, compared_counts

NO_ANSWER = -1


def checked_n_approved(
    n_approved: Any, tiers: Int[np.ndarray, "rows items"]
) -> Int[np.ndarray, " rows"] | None:
    if n_approved is None:
        return None
    counts = np.array(n_approved)
    if counts.shape != (len(tiers),) or (counts.size and counts.dtype.kind not in "iu"):
        raise ValueError(f"n_approved must have a whole number for each of the {len(tiers)} rows")
    above_last = ballot_lengths(tiers)
    is_sweeping = (counts == NO_ANSWER) | (counts == 0) | (counts == compared_counts(tiers))
    if (wrong := np.flatnonzero(np.where(above_last, counts != above_last, ~is_sweeping))).size:
        raise ValueError(
            f"row {wrong[0]} cannot approve of {counts[wrong[0]]} items, with the tiers "
            f"{tiers[wrong[0]].tolist()}"
        )
    counts = counts.astype(np.int32)
    counts.flags.writeable = False
    return counts


def approved_items(
    tiers: Int[np.ndarray, "rows items"], n_approved: Int[np.ndarray, " rows"] | None
) -> Bool[np.ndarray, "rows items"]:
    """All above a row's last tier, and that too if the row is known to approve of all."""
    is_above_last = tiers < tiers.max(1, keepdims=True)
    if n_approved is not None:
        is_above_last |= (n_approved == compared_counts(tiers))[:, None]
    return is_above_last & (tiers != NOT_COMPARED)


def n_approved_of(
    tiers: Int[np.ndarray, "rows items"],
    is_marked: Bool[np.ndarray, "rows items"],
    has_answered: Bool[np.ndarray, " rows"],
) -> Int[np.ndarray, " rows"] | None:
    """None if some row has more to it than its marks, as when "no" stands above an omission."""
    counts, above_last = is_marked.sum(1), ballot_lengths(tiers)
    if (above_last * (counts != above_last)).any():
        return None
    return np.where(has_answered, counts, NO_ANSWER)
