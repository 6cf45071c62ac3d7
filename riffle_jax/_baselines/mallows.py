"""The Mallows model, and Lebanon and Mao's average of Mallows kernels (JMLR 9, 2008).

With q = exp(-dispersion), [k]! is the product over j <= k of 1 + q + ... + q^(j - 1).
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
    """Mallows models around the rankings that each of some partial rankings allows."""

    name: str
    centres: Rankings
    dispersion: float

    @property
    def n_parameters(self) -> int:
        return self.centres.tiers.size + 1

    def log_prob(self, tiers: ArrayLike) -> Float[np.ndarray, " rows"]:
        rows = partial_rankings(tiers, len(self.centres.items), self.name)
        count = [bucket(len(self.centres), per_doubling=4)]
        shares = self.centres.weights / self.centres.weights.sum()
        arguments = padded(self.centres.tiers, count), padded(shares, count), self.dispersion
        return np.asarray(map_batches(lambda batch: _log_prob(*arguments, batch), rows), np.float64)


def fit_lebanon_mao(rng: np.random.Generator, data: Rankings) -> KernelAverage:
    """With the bandwidth that scores a validation part best."""
    partial_rankings(data.tiers, len(data.items), "Lebanon-Mao")
    training, held_out = validation_split(rng, data)
    best = max(BANDWIDTHS, key=lambda c: mean_score(KernelAverage("", training, c), held_out))
    return KernelAverage("Lebanon-Mao", data, best)


def fit_mallows(data: Rankings) -> KernelAverage:
    """The centre that no move of one item brings closer to the ballots, and the best dispersion."""
    tiers = partial_rankings(data.tiers, len(data.items), "Mallows")
    wins = np.array([data.weights @ (column[:, None] < tiers) for column in tiers.T])
    margins = wins - wins.T
    order, moved = list(np.argsort(-margins.sum(1))), True
    while moved:
        moved = False
        for item in list(order):
            place = order.index(item)
            order.remove(item)
            losses = np.append(0, np.cumsum(margins[item, order]))
            if losses.min() < losses[place] - 1e-9:
                place, moved = int(losses.argmin()), True
            order.insert(place, item)
    centre = Rankings(data.items, [np.argsort(order)])
    best = minimize_scalar(
        lambda dispersion: -mean_score(KernelAverage("", centre, dispersion), data),
        bounds=(0, 10),
        options={"xatol": 1e-4},
    )
    return KernelAverage("Mallows", centre, float(best.x))


@jax.jit
def _log_prob(
    centres: Int[Array, "centres items"],
    shares: Float[Array, " centres"],
    dispersion: float,
    tiers: Int[Array, "rows items"],
) -> Float[Array, " rows"]:
    """The kernel is q^D prod [w]! / [n]! * prod ([g]! / g!) * prod (m! / [m]!).

    D counts the pairs that the two order oppositely; w, g and m are the sizes of the query's
    tiers, the centre's, and their overlaps. A factorial of a tier is a product over its items, by
    how many earlier ones share it.
    """
    n_items = tiers.shape[1]
    sizes = np.arange(1, n_items + 1)
    log_q_sizes = jnp.log(jnp.cumsum(jnp.exp(-dispersion * (sizes - 1))))
    excess = log_q_sizes - np.log(sizes).astype(log_q_sizes.dtype)
    earlier = np.tri(n_items, k=-1, dtype=bool)[None]

    def pairs(rows: Int[Array, "rows items"]) -> tuple[Array, Array]:
        tied = (rows[:, :, None] == rows[:, None]) & earlier
        return (rows[:, :, None] < rows[:, None]).astype(shares.dtype), tied.astype(shares.dtype)

    centre_before, centre_tied = pairs(centres)
    by_centre = safe_log(shares) + excess[centre_tied.sum(-1).astype(int)].sum(1)

    def score(rows: Int[Array, "rows items"]) -> Float[Array, " rows"]:
        before, tied = pairs(rows)
        opposed = jnp.einsum("rij,cji->rc", before, centre_before, precision="highest")
        overlaps = jnp.einsum("rij,cij->irc", tied, centre_tied, precision="highest").astype(int)
        kernels = by_centre[None] - dispersion * opposed - excess[overlaps].sum(0)
        return log_sum(kernels) + log_q_sizes[tied.sum(-1).astype(int)].sum(1) - log_q_sizes.sum()

    return map_chunks(score, tiers, rows_per_chunk(n_items * max(len(centres), n_items)))
