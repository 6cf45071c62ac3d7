"""The Mallows model, and Lebanon and Mao's average of Mallows kernels (JMLR 9, 2008).

With q = exp(-dispersion), and d the number of pairs that two rankings order oppositely,

    Mallows:          P(ranking | centre) = q^d(ranking, centre) / [n]!
    Lebanon and Mao:  P(ranking) = the mean over training ballots of the mean of
                                   P(ranking | centre) over the centres that agree with the ballot.

The q-factorial [k]! is the product over j = 1..k of [j] = 1 + q + ... + q^(j - 1). Mallows is the
second model with one full ranking as its only ballot, so one class serves both.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from riffle_jax._base.rankings import Rankings
from riffle_jax._baselines.baseline import mean_score, partial_rankings, validation_split
from riffle_jax._core.budget import rows_per_chunk
from riffle_jax._core.chunks import map_chunks
from riffle_jax._core.logspace import log_sum, safe_log
from riffle_jax._core.padding import bucket, padded
from riffle_jax._models.chunks import map_batches

BANDWIDTHS = (1.0, 2.0, 5.0, 10.0)


@dataclass(frozen=True, eq=False)
class KernelAverage:
    """An average of Mallows models, centred on every full ranking that agrees with `centres`."""

    name: str  # For error messages.
    centres: Rankings
    dispersion: float

    @property
    def n_parameters(self) -> int:
        return self.centres.tiers.size + 1

    def log_prob(self, tiers: ArrayLike) -> Float[np.ndarray, " rows"]:
        rows = partial_rankings(tiers, len(self.centres.items), self.name)
        # Padded with centres of weight 0, so that samples of similar size share compiled code.
        count = [bucket(len(self.centres), per_doubling=4)]
        shares = self.centres.weights / self.centres.weights.sum()
        arguments = padded(self.centres.tiers, count), padded(shares, count), self.dispersion
        return np.asarray(map_batches(lambda batch: _log_prob(*arguments, batch), rows), np.float64)


def fit_lebanon_mao(rng: np.random.Generator, data: Rankings) -> KernelAverage:
    """The bandwidth is the kernels' dispersion. It is chosen on held-out ballots."""
    partial_rankings(data.tiers, len(data.items), "Lebanon-Mao")
    training, held_out = validation_split(rng, data)
    best = max(BANDWIDTHS, key=lambda c: mean_score(KernelAverage("", training, c), held_out))
    return KernelAverage("Lebanon-Mao", data, best)


def fit_mallows(data: Rankings) -> KernelAverage:
    """A local Kemeny optimum as the centre, and the dispersion of maximum likelihood."""
    tiers = partial_rankings(data.tiers, len(data.items), "Mallows")
    wins = np.array([data.weights @ (column[:, None] < tiers) for column in tiers.T])
    centre = Rankings(data.items, [np.argsort(_local_kemeny_order(wins - wins.T))])
    best = minimize_scalar(
        lambda dispersion: -mean_score(KernelAverage("", centre, dispersion), data),
        bounds=(0, 10),
        options={"xatol": 1e-4},
    )
    return KernelAverage("Mallows", centre, float(best.x))


def _local_kemeny_order(margins: Float[np.ndarray, "items items"]) -> list[int]:
    """An order of the items in which no move of one item lessens the disagreement with ballots.

    `margins[i, j]` is the number of ballots with i before j, less that with j before i.
    """
    order, moved = list(np.argsort(-margins.sum(1))), True
    while moved:
        moved = False
        for item in list(order):
            place = order.index(item)
            order.remove(item)
            # At each place, the item pays its margins over the items that would come before it.
            losses = np.append(0, np.cumsum(margins[item, order]))
            if losses.min() < losses[place] - 1e-9:
                place, moved = int(losses.argmin()), True
            order.insert(place, item)
    return order


@jax.jit
def _log_prob(
    centres: Int[Array, "centres items"],
    shares: Float[Array, " centres"],
    dispersion: float,
    tiers: Int[Array, "rows items"],
) -> Float[Array, " rows"]:
    """The sum over rankings has a closed form, for any two partial rankings:

        P(row | centre) = q^D * prod_w [w]! / [n]! * prod_g ([g]! / g!) * prod_m (m! / [m]!)

    D counts the pairs that the two order oppositely. w runs over the sizes of the row's tiers, g
    over those of the centre's, and m over those of the overlaps of a tier of each. This is Lebanon
    and Mao's estimator.

    To give all arrays one shape, a product over tiers is taken over items: an item that is tied
    with j - 1 items of lower index brings the j-th factor of its tier's factorial.
    """
    n_items = tiers.shape[1]
    sizes = np.arange(1, n_items + 1)
    log_q_sizes = jnp.log(jnp.cumsum(jnp.exp(-dispersion * (sizes - 1))))  # log [j]
    log_ratios = log_q_sizes - np.log(sizes).astype(log_q_sizes.dtype)  # log ([j] / j)
    earlier = np.tri(n_items, k=-1, dtype=bool)[None]

    def pairs(
        rows: Int[Array, "rows items"],
    ) -> tuple[Float[Array, "rows items items"], Float[Array, "rows items items"]]:
        """At `[row, i, j]`: whether i is before j, and whether it is tied with j and j < i."""
        tied = (rows[:, :, None] == rows[:, None]) & earlier
        return (rows[:, :, None] < rows[:, None]).astype(shares.dtype), tied.astype(shares.dtype)

    centre_before, centre_tied = pairs(centres)
    by_centre = safe_log(shares) + log_ratios[centre_tied.sum(-1).astype(int)].sum(1)

    def score(rows: Int[Array, "rows items"]) -> Float[Array, " rows"]:
        before, tied = pairs(rows)
        opposed = jnp.einsum("rij,cji->rc", before, centre_before, precision="highest")
        overlaps = jnp.einsum("rij,cij->irc", tied, centre_tied, precision="highest").astype(int)
        kernels = by_centre[None] - dispersion * opposed - log_ratios[overlaps].sum(0)
        return log_sum(kernels) + log_q_sizes[tied.sum(-1).astype(int)].sum(1) - log_q_sizes.sum()

    return map_chunks(score, tiers, rows_per_chunk(n_items * max(len(centres), n_items)))
