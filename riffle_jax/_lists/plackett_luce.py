"""`PlackettLuce`: a distribution over the rankings of each list, from a score for each item."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int, Key
from numpy.typing import ArrayLike

from riffle_jax._base.arguments import check_count
from riffle_jax._base.tiers import NOT_COMPARED
from riffle_jax._lists import likelihood
from riffle_jax._lists.marginals import rank_marginals
from riffle_jax._models.arguments import as_scores, as_shape, as_tiers, is_traced, least_of
from riffle_jax._models.batches import Batch, for_each, map_models, row_by_row
from riffle_jax._models.sharding import by_row

_NO_TIER = NOT_COMPARED - 1  # Stands for NaN, -100, or whatever else a masked place may hold.


class PlackettLuce(Batch):
    """Rankings of a list: pick an item by the softmax of the scores, remove it, and repeat.

    With s[r] the score of the item at rank r (Luce, 1959; Plackett, 1975),

        P(ranking) = product over r of exp(s[r]) / (exp(s[r]) + exp(s[r + 1]) + ...)

    It is for lists whose items differ from row to row, such as each query's documents. Neither a
    list's order nor its padding changes an answer. It is a pytree whose one leaf is the scores,
    and leading axes make it a batch, with `len` and indexing.

    Args:
        scores: `[..., items]`, for any number of items. Higher is better, and -inf is a mask. No
            other may be infinite or NaN.
        where: Booleans that broadcast with the scores, False at padding. A masked place may hold
            anything, in the scores and in tiers, and has a gradient of 0.

    Examples:
        >>> import numpy as np, riffle_jax as rj
        >>> lists = rj.PlackettLuce(np.log([[2.0, 1, 1], [1, 3, 9]]), where=[[1, 1, 1], [1, 1, 0]])
        >>> [round(x, 2) for x in np.exp(lists.log_prob([[0, 1, 1], [1, 0, 0]])).tolist()]
        [0.5, 0.75]
    """

    def __init__(self, scores: ArrayLike, where: ArrayLike | None = None) -> None:
        self._scores = as_scores(scores if where is None else _masked(scores, where), "scores")
        if not self._scores.ndim:
            raise ValueError("scores need a last axis, with a score for each item")

    @property
    def scores(self) -> Float[Array, "*batch items"]:
        """The scores, with -inf at each masked place."""
        return self._scores

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The axes of the scores before the items'."""
        return self._scores.shape[:-1]

    def __repr__(self) -> str:
        *batch, n_items = np.shape(self._scores) or ("?",)
        return " x ".join([*map(str, batch), f"PlackettLuce({n_items} items)"])

    def log_prob(self, tiers: ArrayLike, *, mesh: Mesh | None = None) -> Float[Array, " *batch"]:
        """The log of the total probability of the full rankings that each observation allows.

        A tie is summed over all its orders, by a numerical integral that is good to about 1e-6. A
        list that is empty, or all one tier, scores 0.

        Args:
            tiers: `[..., items]`: smaller is better, and equal is tied. List i gets `tiers[i]`;
                one observation, or `tiers[None]`, goes to all.
            mesh: Devices to spread the rows over.

        Raises:
            ValueError: A place that is not masked holds -1, or no whole number. Under `jit`, that
                row gives NaN.

        Examples:
            >>> import riffle_jax as rj
            >>> round(float(rj.PlackettLuce([0.0, 0.0, 0.0]).log_prob([0, 0, 1])), 2)  # log(1/3)
            -1.1
        """
        return self._score(_of_partial_rankings, tiers, mesh)

    def subset_log_prob(self, tiers: ArrayLike) -> Float[Array, " *batch"]:
        """Like `log_prob`, and as exact, for tiers that may hold -1, "not compared".

        Examples:
            >>> import riffle_jax as rj
            >>> round(float(rj.PlackettLuce([0.0, 5.0, 0.0]).subset_log_prob([0, -1, 1])), 2)
            -0.69
        """
        return self._score(_of_subsets, tiers, None)

    def sample(
        self, key: Key[Array, ""], shape: int | Sequence[int] = ()
    ) -> Int[Array, "... items"]:
        """Exact, independent draws of full rankings.

        Args:
            shape: How many to draw for each list, as a number or a shape. By default, one.

        Returns:
            Each item's rank from 0, and -1 at a masked place: `[*batch_shape, *shape, items]`.

        Examples:
            >>> import jax, riffle_jax as rj
            >>> rj.PlackettLuce([[1.0, 0.0, 2.0]] * 4).sample(jax.random.key(0), 5).shape
            (4, 5, 3)
        """
        sizes = as_shape(shape)
        if self.batch_shape:
            return map_models(PlackettLuce.sample, (self, jax.random.split(key, len(self))), sizes)
        return _draws(self._scores, key, math.prod(sizes)).reshape(*sizes, len(self._scores))

    @for_each
    def mode(self) -> Int[Array, "*batch items"]:
        """The most probable ranking: by score, and in the list's order where scores are equal.

        Returns:
            Each item's rank from 0, and -1 at a masked place.

        Examples:
            >>> import riffle_jax as rj
            >>> rj.PlackettLuce([1.0, 9.0, 2.0], where=[True, False, True]).mode().tolist()
            [1, -1, 0]
        """
        return _ranks(self._scores)

    @for_each
    def pairwise_marginals(self) -> Float[Array, "*batch items items"]:
        """The exact probability that item i comes before item j: sigmoid(s[i] - s[j]).

        Returns:
            `[items, items]`, for the row before the column. It is 0 on the diagonal and at masks.

        Examples:
            >>> import riffle_jax as rj
            >>> [round(x, 2) for x in rj.PlackettLuce([1.0, 0.0]).pairwise_marginals()[0].tolist()]
            [0.0, 0.73]
        """
        return _pairwise(self._scores)

    def rank_marginals(self, top: int | None = None) -> Float[Array, "*batch items top"]:
        """The probability that each item has each rank, by a numerical integral good to 1e-5.

        It has a gradient, and for a given `top` its cost is linear in the items.

        Args:
            top: How many ranks, from the best. By default, as many as there are items.

        Returns:
            `[items, top]`. It is 0 for a masked item, and for a rank past the end of the list.

        Examples:
            >>> import numpy as np, riffle_jax as rj
            >>> chances = rj.PlackettLuce(np.log([2.0, 1.0, 1.0])).rank_marginals(top=2)
            >>> [round(x, 2) for x in chances[0].tolist()]
            [0.5, 0.33]
        """
        if top is not None:
            check_count("top", top)
        n_ranks = self._scores.shape[-1] if top is None else int(top)
        if not self._scores.size:
            return jnp.zeros((*self._scores.shape, n_ranks), self._scores.dtype)
        return by_row(_marginals_of_rows(n_ranks), None, self._scores)

    def _score(self, kernel: Callable[..., Array], tiers: Any, mesh: Mesh | None) -> Array:
        """The kernel's scores. Only it knows the masks, so it reports a bad tier, by a NaN."""
        checked = _as_padded_tiers(tiers, self._scores.shape[-1])
        result = row_by_row(kernel, None, self._scores, checked, mesh)
        if not is_traced(checked) and least_of(checked) < 0 and shows_nan(result):
            raise ValueError(
                "tiers must be whole numbers from 0 up, wherever the list is not masked. "
                'Only subset_log_prob also takes -1, "not compared"'
            )
        return result


def _of_leaves(_: None, leaves: tuple[Array]) -> PlackettLuce:
    lists = object.__new__(PlackettLuce)  # JAX passes leaves of any type, so none is checked.
    (lists._scores,) = leaves
    return lists


jax.tree_util.register_pytree_node(PlackettLuce, lambda lists: ((lists.scores,), None), _of_leaves)


def shows_nan(values: Array) -> bool:
    """Whether a value is NaN, as far as that can be seen: under `grad`, but not under `jit`."""
    is_nan = jnp.isnan(values).any()
    return not is_traced(is_nan) and bool(is_nan)


def _masked(scores: Any, where: Any) -> Float[Array, "*batch items"]:
    is_seen = not any(map(is_traced, jax.tree.leaves(where)))
    if (
        is_seen
        and getattr(where, "dtype", None) != np.dtype(bool)
        and not np.isin(where, [0, 1]).all()
    ):
        raise ValueError("where must hold booleans: True for an item, and False for padding")
    try:
        scores, where = jnp.broadcast_arrays(jnp.asarray(scores, float), jnp.asarray(where, bool))
    except (TypeError, ValueError) as error:
        raise ValueError(f"scores and where must be arrays of one shape: {error}") from None
    return jnp.where(where, scores, -jnp.inf)


def _as_padded_tiers(tiers: Any, n_items: int) -> Int[Array, "*lead items"]:
    """Checked tiers. An invalid number becomes `_NO_TIER`, since its place may be masked."""
    is_whole = isinstance(tiers, Array) and jnp.issubdtype(tiers.dtype, jnp.integer)
    if is_traced(tiers) or (is_whole and least_of(tiers) >= NOT_COMPARED):
        return as_tiers(tiers, n_items)
    try:
        array = np.asarray(tiers)
        is_tier = np.isfinite(array) & (array >= NOT_COMPARED) & (array == np.round(array))
    except (TypeError, ValueError):  # They are ragged or not numbers, as `as_tiers` will say.
        return as_tiers(tiers, n_items)
    checked = as_tiers(np.where(is_tier, array, np.zeros_like(array)), n_items)
    return np.where(is_tier, checked, np.int32(_NO_TIER))  # type: ignore[return-value]


@jax.jit
def _of_partial_rankings(_: None, rows: tuple[Array, Array]) -> Float[Array, " rows"]:
    scores, tiers = rows
    return nan_if(tiers < 0, scores, likelihood.log_prob(scores, tiers))


@jax.jit
def _of_subsets(_: None, rows: tuple[Array, Array]) -> Float[Array, " rows"]:
    """Removing items leaves Plackett-Luce on the rest, so an item not compared is just masked."""
    scores, tiers = rows
    return _of_partial_rankings(None, (jnp.where(tiers == NOT_COMPARED, -jnp.inf, scores), tiers))


def nan_if(
    is_bad: Bool[Array, "rows items"],
    scores: Float[Array, "rows items"],
    results: Float[Array, " rows"],
) -> Float[Array, " rows"]:
    """NaN for each row with a bad place that is not masked."""
    return jnp.where((is_bad & (scores != -jnp.inf)).any(1), jnp.nan, results)


@partial(jax.jit, static_argnames="count")
def _draws(
    scores: Float[Array, " items"], key: Key[Array, ""], count: int
) -> Int[Array, "count items"]:
    """Sorting the scores with Gumbel noise added is an exact draw (Yellott, 1977)."""
    # With the items first, padding after them does not change the noise that they get.
    noise = jax.random.gumbel(key, (len(scores), count), scores.dtype).T
    return _ranks(likelihood.centred(scores)[None] + noise)


@jax.jit
def _ranks(scores: Float[Array, "*lead items"]) -> Int[Array, "*lead items"]:
    ranks = jnp.argsort(-scores).argsort().astype(np.int32)
    return jnp.where(scores == -jnp.inf, NOT_COMPARED, ranks)


@jax.jit
def _pairwise(scores: Float[Array, " items"]) -> Float[Array, "items items"]:
    is_listed = scores != -jnp.inf
    is_pair = is_listed[:, None] & is_listed[None] & ~jnp.eye(len(scores), dtype=bool)
    return jax.nn.sigmoid(jnp.where(is_pair, scores[:, None] - scores[None], -jnp.inf))


@lru_cache(maxsize=32)  # The same function each time, so that a sharded batch is compiled once.
def _marginals_of_rows(top: int) -> Callable[[None, Array], Array]:
    return lambda _, scores: rank_marginals(top, scores)
