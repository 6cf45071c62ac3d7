"""Tied pairs, or draws.

Every ranking agrees with a tied pair, so it says nothing unless it counts as half a win each way.
"""

import numpy as np
from jaxtyping import Bool, Int

from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED, ballot_lengths, compared_counts
from riffle_jax._base.weighting import COUNTS, Units, in_ballots, people_per_row

UNKNOWN, HALF = TIES = "unknown", "half"


def are_draws(tiers: Int[np.ndarray, "rows items"]) -> Bool[np.ndarray, " rows"]:
    is_pair = compared_counts(tiers) == 2
    if not is_pair.any():
        return is_pair
    return is_pair & ((tiers == tiers.max(1, keepdims=True)).sum(1) == 2)


def decided(data: Rankings, ties: str) -> Rankings:
    """With "half", each draw becomes a win for either side, at half its weight."""
    if ties != HALF or not (is_draw := are_draws(data.tiers)).any():
        return data
    rows, draws = decided_rows(data, ties), np.flatnonzero(is_draw)
    tiers, units = data.tiers[rows], Units.of(data)
    pairs = np.nonzero(tiers[draws] != NOT_COMPARED)[1].reshape(-1, 2)
    tiers[draws[:, None], pairs] = 0, 1
    tiers[len(data) + np.arange(len(draws))[:, None], pairs] = 1, 0
    return Rankings(
        data.items,
        tiers,
        (in_ballots(data) / (1 + is_draw))[rows],
        # The two halves stay one person's.
        None if data.weighting == COUNTS and not units.are_shared else units.of_row[rows],
        {name: values[rows] for name, values in data.covariates.items()},
        weighting=COUNTS,
    )


def decided_rows(data: Rankings, ties: str) -> Int[np.ndarray, " decided"]:
    """The row of the data that each row of `decided` comes from."""
    return np.r_[np.arange(len(data)), np.flatnonzero(are_draws(data.tiers) & (ties == HALF))]


def draws_note(data: Rankings, ties: str) -> str | None:
    """A sentence on how the draws were counted, or None if there are none."""
    ballots_per_row = people_per_row(data)
    draws = ballots_per_row @ are_draws(data.tiers)
    if not draws or (len(data.items) == 2 and data.n_approved is not None):
        return None
    counted = "1 tied pair" if draws == 1 else f"{draws:,.12g} tied pairs"
    if ties == HALF:
        return f"{counted} counted as half a win each way"
    decisive = ballots_per_row @ (ballot_lengths(data.tiers) > 0)
    return f"{counted} left out, so the figures are of the {decisive:,.12g} decisive ballots only"
