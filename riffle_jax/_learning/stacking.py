"""How much weight each of two models gets in their blend."""

import numpy as np
from jaxtyping import Float

SHARES = np.linspace(0, 1, 101)


def blend_gains(
    scores: Float[np.ndarray, " rows"],
    others: Float[np.ndarray, " rows"],
    weights: Float[np.ndarray, " rows"],
) -> Float[np.ndarray, " shares"]:
    """For each of `SHARES`, the nats per ballot by which a blend beats the other model alone.

        gain(s) = mean of log(s p(row) + (1 - s) q(row)) - log q(row)

    `scores` and `others` are log p and log q of rows that neither was fitted to. The share with the
    most gain is that of stacking (Yao, Vehtari, Simpson and Gelman, 2018).
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        log_shares, log_rests = np.log([SHARES, 1 - SHARES])[..., None]
        leads = np.nan_to_num(scores - others)
    return np.logaddexp(log_shares + leads, log_rests) @ weights / weights.sum()
