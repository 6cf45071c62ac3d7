"""Approval ballots.

To approve of all items, to approve of none and to skip the question all give one tier.
`Rankings.n_approved` tells them apart.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from riffle_jax._base.tiers import NOT_COMPARED, ballot_lengths, compared_counts

NO_ANSWER = -1


def checked_n_approved(
    n_approved: Any, tiers: Int[np.ndarray, "rows items"]
) -> Int[np.ndarray, " rows"] | None:
    """The counts as int32, once each is known to agree with its row's tiers."""
    if n_approved is None:
        return None
    counts = np.array(n_approved)
    if counts.shape != (len(tiers),) or (counts.size and counts.dtype.kind not in "iu"):
        raise ValueError(f"n_approved must have a whole number for each of the {len(tiers)} rows")
    above_last = ballot_lengths(tiers)
    suits_one_tier = (counts == NO_ANSWER) | (counts == 0) | (counts == compared_counts(tiers))
    if (wrong := np.flatnonzero(np.where(above_last, counts != above_last, ~suits_one_tier))).size:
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
    """The items above a row's last tier, and that tier too if the row approves of all."""
    is_above_last = tiers < tiers.max(1, keepdims=True)
    if n_approved is not None:
        is_above_last |= (n_approved == compared_counts(tiers))[:, None]
    return is_above_last & (tiers != NOT_COMPARED)


def n_approved_of(
    tiers: Int[np.ndarray, "rows items"],
    is_marked: Bool[np.ndarray, "rows items"],
    has_answered: Bool[np.ndarray, " rows"],
) -> Int[np.ndarray, " rows"] | None:
    """How many items each row marks, or None if the rows are not all plain approvals.

    A row is not one if its tiers say more than its marks, as when "no" stands above an omission.
    """
    counts, above_last = is_marked.sum(1), ballot_lengths(tiers)
    if (above_last * (counts != above_last)).any():
        return None
    return np.where(has_answered, counts, NO_ANSWER)
