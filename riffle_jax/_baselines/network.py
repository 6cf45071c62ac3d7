"""An average of small neural networks that choose a top-k ballot's next item by a softmax.

A ballot's probability is the product of its picks'. With x the features of what is ranked so far,

    v = gelu(x @ inner) @ outer + x @ direct
    P(pick i) = the mean over networks of exp(v_i) / sum over unranked j of exp(v_j).

It follows no paper: it is CRS (see `choice.py`) with more features and a hidden layer.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, Int, Key
from numpy.typing import ArrayLike

from riffle_jax._base.ballots import Picks
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import is_top_k, without_gaps
from riffle_jax._baselines.baseline import mean_score, partial_rankings, validation_split
from riffle_jax._core.chunks import map_chunks
from riffle_jax._learning.descent import descend

_FEATURES_PER_ITEM, _HIDDEN, _DROPOUT, _BATCH = 5, 128, 0.25, 256
_EPOCHS = (10, 20)
_MOST_PICKS_IN_AN_EPOCH = 2**19


class NetworkWeights(NamedTuple):
    inner: Float[Array, "*networks features hidden"]
    outer: Float[Array, "*networks hidden items"]
    direct: Float[Array, "*networks features items"]


@dataclass(frozen=True, eq=False)
class ChoiceNetworks:
    weights: NetworkWeights

    @property
    def n_parameters(self) -> int:
        return sum(array.size for array in self.weights)

    def log_prob(self, tiers: ArrayLike) -> Float[np.ndarray, " rows"]:
        rows = _checked_top_k(tiers, self.weights.outer.shape[-1])
        picks = Picks.of(rows)
        scores = np.asarray(_mean_log_chances(self.weights, rows, picks), np.float64)
        return np.bincount(picks.row, scores, len(rows))


def fit_choice_networks(rng: np.random.Generator, data: Rankings, ensemble: int) -> ChoiceNetworks:
    """Train by AdamW, for a number of epochs that a validation part chooses."""

    def fitted(part: Rankings, epochs: int) -> ChoiceNetworks:
        tiers = _checked_top_k(part.tiers, len(part.items))
        picks = Picks.of(tiers)
        if not len(picks.row):
            raise ValueError("the network needs a ballot that ranks an item")
        # Each network gets its own order of batches.
        order = np.stack([_batches(rng, part.weights[picks.row], epochs) for _ in range(ensemble)])
        keys = jax.random.split(jax.random.key(rng.integers(2**31)), ensemble)
        return ChoiceNetworks(jax.block_until_ready(_train(keys, order, tiers, picks)))

    training, held_out = validation_split(rng, data)
    return fitted(data, max(_EPOCHS, key=lambda n: mean_score(fitted(training, n), held_out)))


def _checked_top_k(tiers: ArrayLike, n_items: int) -> Int[np.ndarray, "rows items"]:
    rows = without_gaps(partial_rankings(tiers, n_items, "the network"))
    if not is_top_k(rows).all():
        raise ValueError("the network cannot score ballots with ties above the last tier")
    return rows


def _batches(
    rng: np.random.Generator, weights: Float[np.ndarray, " picks"], epochs: int
) -> Int[np.ndarray, "steps batch"]:
    """Shuffled indices of picks, by systematic sampling in proportion to their weights."""
    size = int(np.clip(weights.sum(), _BATCH, _MOST_PICKS_IN_AN_EPOCH))
    points = (np.arange(size) + rng.random((epochs, 1))) / size * weights.sum()
    order = rng.permuted(np.searchsorted(weights.cumsum()[:-1], points), axis=1)
    return np.resize(order, (-(-order.size // _BATCH), _BATCH)).astype(np.int32)


def _log_chances(
    weights: NetworkWeights,
    tiers: Int[Array, "picks items"],
    item: Int[Array, " picks"],
    dropout: Float[Array, "#picks #hidden"],
) -> Float[Array, " picks"]:
    """Each pick's log-probability under one network. `dropout` multiplies the hidden units."""
    place = jnp.take_along_axis(tiers, item[:, None], axis=1)
    is_ranked = tiers < place
    features = jnp.concatenate(
        [
            is_ranked,
            tiers == place - 1,  # The last pick.
            is_ranked & (tiers == 0),  # The first pick.
            is_ranked / (1 + tiers),  # Reciprocal ranks.
            np.arange(tiers.shape[1])[None] == place,  # How many picks were made, one-hot.
        ],
        axis=1,
    )
    hidden = dropout * jax.nn.gelu(features @ weights.inner)
    utilities = hidden @ weights.outer + features @ weights.direct
    chances = jax.nn.log_softmax(jnp.where(is_ranked, -1e30, utilities))
    return jnp.take_along_axis(chances, item[:, None], axis=1)[:, 0]


@jax.jit
def _mean_log_chances(
    weights: NetworkWeights, tiers: Int[Array, "rows items"], picks: Picks
) -> Float[Array, " picks"]:
    """Each pick's log-probability under the average of the networks."""

    def of_chunk(chunk: Int[Array, "picks 2"]) -> Float[Array, " picks"]:
        by_network = jax.vmap(_log_chances, (0, None, None, None))
        scores = by_network(weights, tiers[chunk[:, 0]], chunk[:, 1], jnp.ones((1, 1)))
        return jax.nn.logsumexp(scores, axis=0) - np.log(len(scores))

    with jax.default_matmul_precision("highest"):
        return map_chunks(of_chunk, jnp.stack(picks, axis=1), 16 * _BATCH)


@jax.jit
def _train(
    keys: Key[Array, " networks"],
    orders: Int[Array, "networks steps batch"],
    tiers: Int[Array, "rows items"],
    picks: Picks,
) -> NetworkWeights:
    steps, n_items = orders.shape[1], tiers.shape[1]
    optimizer = optax.adamw(optax.cosine_decay_schedule(0.005, steps), weight_decay=0.1)

    def loss(step: tuple[Key[Array, ""], Int[Array, " batch"]], weights: NetworkWeights) -> Array:
        key, batch = step
        dropout = jax.random.bernoulli(key, 1 - _DROPOUT, (_BATCH, _HIDDEN)) / (1 - _DROPOUT)
        return -_log_chances(weights, tiers[picks.row[batch]], picks.item[batch], dropout).mean()

    def train(key: Key[Array, ""], order: Int[Array, "steps batch"]) -> NetworkWeights:
        subkeys, features = jax.random.split(key, 1 + steps), _FEATURES_PER_ITEM * n_items
        inner = 0.3 * jax.random.normal(subkeys[0], (features, _HIDDEN))
        start = NetworkWeights(inner, jnp.zeros((_HIDDEN, n_items)), jnp.zeros((features, n_items)))
        return descend(loss, optimizer, (start, optimizer.init(start)), (subkeys[1:], order))[0]

    return jax.vmap(train)(keys, orders)
