"""The E-step for rows that leave items not compared: the gradient of their log-likelihood."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int
from scipy.special import logsumexp, softmax

from riffle_jax._base.tiers import NOT_COMPARED, compared_counts
from riffle_jax._factors.decisions import log_options_of
from riffle_jax._factors.layout import Layout
from riffle_jax._factors.padding import padded
from riffle_jax._learning.e_step import Statistics
from riffle_jax._learning.pairs import has_only_splits, pair_statistics
from riffle_jax._learning.trees import Fitted, Parameters
from riffle_jax._models.sharding import BY_ROW, WHOLE, sharded
from riffle_jax._models.subsets.kernel import Kernel, down, up
from riffle_jax._models.subsets.likelihood import kernel_for
from riffle_jax._models.subsets.sweeps import DIRECT, IN_LOGS
from riffle_jax._models.subsets.walks import Walks, walks_of

# One call keeps only one core of a CPU busy, so chunks run side by side.
_THREADS = ThreadPoolExecutor()
_LEAST_SHARE = 1e-4  # Of a row, for a component to be worth a gradient.


class Subsets:
    """Rows without gaps. What is compiled depends on the rows, and not on their weights."""

    def __init__(
        self,
        layout: Layout,
        tiers: Int[np.ndarray, "rows items"],
        weights: Float[np.ndarray, " rows"],
        mesh: Mesh | None = None,
    ) -> None:
        self._layout, self._mesh, self._tiers = layout, mesh, tiers
        says_something = tiers.max(1) > 0
        is_pair = says_something & (compared_counts(tiers) == 2) & has_only_splits(layout)
        self._wins = np.zeros((len(layout.items),) * 2)
        winner, loser = ((tiers[is_pair] == tier).argmax(1) for tier in (0, 1))
        np.add.at(self._wins, (winner, loser), weights[is_pair])
        self._weights = weights * (says_something & ~is_pair)

    def statistics(self, parameters: Parameters, with_counts: bool = True) -> Statistics:
        options = np.zeros((*parameters.log_odds.shape, 2))
        found = Statistics(np.zeros(()), options, np.zeros(len(options)))
        if self._wins.any():
            found = pair_statistics(Fitted(self._layout, parameters), self._wins)
        if not (rows := np.flatnonzero(self._weights)).size:
            return found
        weights, is_single = self._weights[rows], len(parameters.log_weights) == 1
        shares = with_counts * weights[None]
        if not (is_single and with_counts):
            joint = self.joint_scores(parameters, rows)
            shares = softmax(joint, axis=0)
            shares *= with_counts * weights * (shares > _LEAST_SHARE)
        scores, counts = self.counts(parameters, rows, shares)
        joint = scores if is_single and with_counts else joint
        total = found.log_likelihood + logsumexp(joint, axis=0) @ weights
        return Statistics(total, found.options + counts, found.components + shares.sum(1))

    def counts(
        self,
        parameters: Parameters,
        rows: Int[np.ndarray, " rows"],
        shares: Float[np.ndarray, "components rows"],
    ) -> tuple[Float[np.ndarray, "components rows"], Float[np.ndarray, "components decisions 2"]]:
        """Each component's scores for the rows that it has a share of, and its expected counts."""
        scores, counts = np.zeros(shares.shape), np.zeros((*parameters.log_odds.shape, 2))
        for tree, share in enumerate(shares):
            if (own := share > 0).any():
                scores[tree, own], counts[tree] = self._passes(
                    parameters, tree, rows[own], share[own]
                )
        return scores, counts

    def joint_scores(
        self, parameters: Parameters, rows: Int[np.ndarray, " rows"]
    ) -> Float[np.ndarray, "components rows"]:
        trees = range(len(parameters.log_weights))
        scores = [self._passes(parameters, tree, rows, np.zeros(len(rows)))[0] for tree in trees]
        return np.array(scores) + np.asarray(parameters.log_weights)[:, None]

    def _passes(
        self,
        parameters: Parameters,
        tree: int,
        rows: Int[np.ndarray, " rows"],
        weights: Float[np.ndarray, " rows"],
    ) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "decisions 2"]]:
        walks, devices = walks_of(self._layout), self._mesh.size if self._mesh else 1
        own = Walks._make(jax.tree.map(lambda array: array[tree], walks))
        log_options = log_options_of(np.asarray(parameters.log_odds[tree], np.float64))

        def of_chunk(kernel: Kernel, chunk: Int[np.ndarray, " chunk"]) -> Any:
            length = [devices * kernel.rows]
            spread = np.arange(length[0]).reshape(-1, devices).T.ravel()
            tiers = padded(self._tiers[rows[chunk]], length, NOT_COMPARED)[spread]
            shares = padded(weights[chunk], length)[spread]
            scores, counts = jax.device_get(
                _pass(kernel, self._mesh, own, log_options, tiers, shares)
            )
            return scores[spread.argsort()[: len(chunk)]], counts.sum(0, dtype=np.float64)

        for arithmetic in (DIRECT, IN_LOGS):  # The first is faster, but can underflow.
            kernel = kernel_for(walks, self._tiers, arithmetic)
            count = 2 * -(-len(rows) // (2 * devices * kernel.rows))
            chunks = np.array_split(np.arange(len(rows)), count)
            scores, counts = zip(*_THREADS.map(partial(of_chunk, kernel), chunks), strict=True)
            if np.isfinite(joined := np.concatenate(scores, dtype=np.float64)).all():
                break
        return joined, np.sum(counts, axis=0)


@partial(jax.jit, static_argnames=("kernel", "mesh"))
def _pass(
    kernel: Kernel,
    mesh: Mesh | None,
    walks: Walks,
    log_options: Float[Array, "decisions 2"],
    tiers: Int[Array, "rows items"],
    weights: Float[Array, " rows"],
) -> tuple[Float[Array, " rows"], Float[Array, "devices decisions 2"]]:
    def on_device(walks: Walks, log_options: Array, tiers: Array, weights: Array) -> Any:
        passed = up(kernel, walks, log_options[None], tiers)
        count = partial(down, kernel, walks, log_options[None], passed, weights)
        counts = jax.lax.cond(weights.any(), count, lambda: jnp.zeros_like(log_options[None]))
        return passed.scores, counts

    run = sharded(on_device, mesh, (WHOLE, WHOLE, BY_ROW, BY_ROW), BY_ROW) if mesh else on_device
    return run(walks, log_options, tiers, weights)
