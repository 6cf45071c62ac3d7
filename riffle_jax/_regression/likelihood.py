"""The regression's log-likelihood and its derivatives, in blocks of bounded size.

The device differentiates each list's log-probability in its own few scores. The host carries those
derivatives to the parameters, and adds them up in float64.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy import sparse
from scipy.special import softmax

from riffle_jax._core.compiling import jit_recent
from riffle_jax._core.padding import padded
from riffle_jax._lists.fitting import Lists
from riffle_jax._regression.design import Design

_CELLS_PER_BLOCK = 2**20  # Of the lists' own Hessians.
_DENSE = 1 / 16  # With a larger share of its entries set, a matrix multiplies sooner in full.


@dataclass(frozen=True)
class Block:
    lists: Lists
    weights: Float[np.ndarray, " lists"]
    features: Float[np.ndarray, "lists terms"]
    by_item: Float[np.ndarray, "lists places slopes"]
    n_items: int

    @property
    def item(self) -> Int[np.ndarray, "lists places"]:
        """Padding counts as the last item. Its derivatives are 0, so it adds nothing there."""
        return np.minimum(self.lists.item, self.n_items - 1)

    def scores(
        self, by_feature: np.ndarray, slopes: np.ndarray
    ) -> Float[np.ndarray, "lists places"]:
        scores = (by_feature.T.take(self.item, axis=0) @ self.features[..., None])[..., 0]
        scores = np.where(self.lists.item < self.n_items, scores + self.by_item @ slopes, -np.inf)
        highest = scores.max(1, keepdims=True)  # Taken off before float32 can round it.
        return scores - np.where(highest == -np.inf, 0, highest)

    def to_items(self, values: Float[np.ndarray, "lists places"]) -> sparse.csr_array:
        """`[lists, items]`."""
        return _by_list(values, self.item, self.n_items)

    def to_parameters(self, values: Float[np.ndarray, "lists places"]) -> sparse.csr_array:
        """Each list's gradient, `[lists, size]`, from that in its scores."""
        n_terms = self.features.shape[1]
        columns = self.item[:, None] + self.n_items * np.arange(n_terms)[:, None]
        by_feature = _by_list(
            self.features[..., None] * values[:, None], columns, n_terms * self.n_items
        )
        slopes = sparse.csr_array(np.einsum("lp,lps->ls", values, self.by_item))
        return sparse.hstack([by_feature, slopes], format="csr")


def _by_list(values: np.ndarray, columns: np.ndarray, n_columns: int) -> sparse.csr_array:
    starts = np.arange(len(values) + 1) * values[0].size
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), n_columns))


def blocks_of(whole: Block) -> Iterator[Block]:
    """Of one length, so that they share compiled code."""
    lists = whole.lists
    n_blocks = -(-lists.item.size * (lists.upper_places + 1) // _CELLS_PER_BLOCK)
    length = -(-len(lists.item) // n_blocks)
    for start in range(0, len(lists.item), length):

        def part(array: np.ndarray, fill: int = 0, start: int = start) -> np.ndarray:
            return padded(array[start : start + length], [length], fill)

        item = part(lists.item, whole.n_items)
        some = replace(lists, row=part(lists.row), item=item, tiers=part(lists.tiers))
        yield Block(
            some, part(whole.weights), part(whole.features), part(whole.by_item), whole.n_items
        )


class Curvature(NamedTuple):
    """Minus each list's weighted Hessian in its scores, without the square of its last tier.

    The rows of the upper places are held in full. The other places count only by their total
    strength, so with p for their shares of that, their block is

        diag(diagonal) + joint p p',  where diagonal = -gradient

    `joint` follows from the rest, as raising all scores alike changes nothing.
    """

    upper: Float[np.ndarray, "lists upper places"]
    shares: Float[np.ndarray, "lists places"]  # 0 at the upper places, as the diagonal is.
    diagonal: Float[np.ndarray, "lists places"]
    joint: Float[np.ndarray, " lists"]

    @classmethod
    def of(cls, block: Block, scores: Float[np.ndarray, "lists places"]) -> "Curvature":
        gradients, hessians = jax.device_get(_upper_hessians(block.lists, scores))
        upper, k = -block.weights[:, None, None] * hessians, block.lists.upper_places
        is_listed = scores[:, k:] > -np.inf
        shares = is_listed * softmax(scores[:, k:].clip(np.finfo(np.float32).min), axis=1)
        shares, total = np.pad(shares, [(0, 0), (k, 0)]), block.weights * gradients[:, k:].sum(1)
        return cls(upper, shares, -total[:, None] * shares, total - upper[..., k:].sum((1, 2)))

    def times(
        self, moves: Float[np.ndarray, "lists places columns"]
    ) -> Float[np.ndarray, "lists places columns"]:
        k, shares = self.upper.shape[1], self.shares[..., None]
        product = self.diagonal[..., None] * moves + self.upper.mT @ moves[:, :k]
        product[:, :k] += self.upper[..., k:] @ moves[:, k:]
        return product + self.joint[:, None, None] * shares * (shares.mT @ moves)

    def by_pair(self, block: Block) -> sparse.csr_array:
        """All but the `joint` term, `[lists, items * items]`, once it is made symmetric."""
        k, item, n = self.upper.shape[1], block.item, block.n_items
        upper = self.upper * np.where(np.arange(item.shape[1]) < k, 1, 2)
        values = np.hstack([upper, self.diagonal[:, None]])
        pairs = np.hstack([n * item[:, :k, None] + item[:, None], (n + 1) * item[:, None]])
        return _by_list(values, pairs, n * n)


@dataclass(frozen=True)
class Likelihood:
    design: Design
    blocks: list[Block]

    def loss(
        self, parameters: Float[np.ndarray, " size"]
    ) -> tuple[float, Float[np.ndarray, " size"]]:
        """Minus the log-likelihood, and its gradient."""
        value, gradient = 0.0, np.zeros(len(parameters))
        for block, log_probs, slopes in self.gradients(parameters):
            weighted = block.weights[:, None] * slopes
            by_feature = (block.to_items(weighted).T @ block.features).T
            value -= block.weights @ log_probs
            gradient -= np.r_[by_feature.ravel(), np.einsum("lp,lps->s", weighted, block.by_item)]
        return value, gradient

    def gradients(self, parameters: np.ndarray) -> Iterator[tuple[Block, np.ndarray, np.ndarray]]:
        """Each list's log-probability, and its gradient in its scores."""
        for block in self.blocks:
            results = _gradients(block.lists, block.scores(*self.design.split(parameters)))
            log_probs, slopes = (np.asarray(array, np.float64) for array in results)
            yield block, log_probs, slopes

    def curvatures(self, parameters: np.ndarray) -> Iterator[tuple[Block, Curvature]]:
        for block in self.blocks:
            yield block, Curvature.of(block, block.scores(*self.design.split(parameters)))

    def information(self, parameters: Float[np.ndarray, " size"]) -> Float[np.ndarray, "size size"]:
        """The Hessian of the loss."""
        n_terms, n = len(self.design.terms), len(self.design.items)
        n_slopes, size = len(self.design.item_scales), n_terms * n
        of_features, of_last = np.zeros((n_terms, n, n_terms, n)), np.zeros((size, size))
        across, of_slopes = np.zeros((n_slopes, n_terms, n)), np.zeros((n_slopes, n_slopes))
        for block, curvature in self.curvatures(parameters):
            by_pair = curvature.by_pair(block)
            for term, feature in enumerate(block.features.T):
                rows = np.flatnonzero(feature)  # A category is 0 in most rows.
                some = by_pair if len(rows) == len(feature) else by_pair[rows]
                sums = some.T @ (feature[rows, None] * block.features[rows])
                of_features[term] += sums.reshape(n, n, n_terms).transpose(0, 2, 1)
            shares = block.to_parameters(curvature.shares)[:, :size]
            shares.eliminate_zeros()
            if shares.nnz > _DENSE * shares.shape[0] * size:
                shares = shares.toarray()
            of_last += shares.T @ (sparse.diags_array(curvature.joint) @ shares)
            bent = curvature.times(block.by_item)
            of_slopes += np.tensordot(block.by_item, bent, ((0, 1), (0, 1)))
            for slope in range(n_slopes):
                across[slope] += (block.to_items(bent[..., slope]).T @ block.features).T
        flat = across.reshape(n_slopes, size)
        total = np.block([[of_features.reshape(size, size) + of_last, flat.T], [flat, of_slopes]])
        return (total + total.T) / 2


@jit_recent
def _gradients(lists: Lists, scores: Float[Array, "lists places"]) -> tuple[Array, Array]:
    log_probs, pull_back = jax.vjp(lists.log_prob, scores)
    return log_probs, pull_back(jnp.ones_like(log_probs))[0]


@jit_recent
def _upper_hessians(
    lists: Lists, scores: Float[Array, "lists places"]
) -> tuple[Float[Array, "lists places"], Float[Array, "lists upper places"]]:
    """With the gradients. A list depends on its scores alone, so a pass moves one place of all."""
    along = partial(jax.jvp, jax.grad(lambda scores: lists.log_prob(scores).sum()), (scores,))
    moves = jnp.eye(lists.upper_places, scores.shape[1])[:, None]
    moves = jnp.broadcast_to(moves, (len(moves), *scores.shape))
    return jax.vmap(lambda move: along((move,)), out_axes=(None, 1))(moves)
