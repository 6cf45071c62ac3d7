"""The E-step: ballots arranged for one layout, so that their likelihood is cheap to repeat."""

from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int

from riffle_jax._base.rankings import Rankings
from riffle_jax._factors.level import AnyArray
from riffle_jax._factors.logspace import log_sum
from riffle_jax._factors.padding import bucket, padded, stacked
from riffle_jax._learning.ballots import Picks, is_top_k
from riffle_jax._learning.steps import count_steps, padded_length, paths_of, tables_of, walk
from riffle_jax._models import inference
from riffle_jax._models.layout import Forest, Layout
from riffle_jax._models.sharding import AXIS, BY_ROW, WHOLE, sharded

_MOST_TAKINGS = 2**25  # Beyond this, listing each row's steps takes too much memory.


class Parameters(NamedTuple):
    log_steps: Float[AnyArray, " steps"]
    log_weights: Float[AnyArray, " trees"]


class Counts(NamedTuple):
    """What the E-step finds. Counts from different ballots add up."""

    steps: Float[AnyArray, " steps"]
    trees: Float[AnyArray, " trees"]


class Counted(NamedTuple):
    """Top-k ballots under one tree, of which only the totals matter."""

    counts: Float[AnyArray, " steps"]

    def log_likelihood(self, parameters: Parameters) -> Float[Array, ""]:
        return (self.counts * jnp.where(self.counts > 0, parameters.log_steps, 0)).sum()


class Walked(NamedTuple):
    """Top-k ballots under several trees: every step that each row takes in each tree."""

    steps: Int[AnyArray, " taken"]
    takers: Int[AnyArray, " taken"]  # tree * rows + row
    weights: Float[AnyArray, " rows"]

    def joint(self, parameters: Parameters) -> Float[Array, "trees rows"]:
        shape = len(parameters.log_weights), len(self.weights)
        taken = parameters.log_steps[self.steps]
        scores = jax.ops.segment_sum(taken, self.takers, shape[0] * shape[1]).reshape(shape)
        return scores + parameters.log_weights[:, None]

    def log_likelihood(self, parameters: Parameters) -> Float[Array, ""]:
        return _total(log_sum(self.joint(parameters), axis=0), self.weights)


class Masked(NamedTuple):
    """Any partial rankings, through the model's own kernels."""

    forest: Forest
    paths: tuple[Int[AnyArray, "nodes ... length"], ...]
    tiers: Int[AnyArray, "rows items"]
    weights: Float[AnyArray, " rows"]

    def log_likelihood(self, parameters: Parameters) -> Float[Array, ""]:
        tables = tables_of(self.paths, parameters.log_steps)
        model = inference.Packed(self.forest, tables, parameters.log_weights)
        return _total(inference.log_prob(model, self.tiers, shortcut=False), self.weights)


Part: TypeAlias = Counted | Walked | Masked


def arrange(
    layout: Layout, data: Rankings, closed_form: bool = True, shards: int = 1
) -> tuple[Part, ...]:
    """Send each merged partial ranking by its fastest route, in arrays that divide into shards.

    Without `closed_form`, EM also fills in the unranked items of top-k rows, as the paper does.
    """
    direct = is_top_k(data.tiers) & closed_form
    tiers, weights = data.tiers[direct], data.weights[direct]
    parts: list[Part] = []
    if direct.any() and len(layout.hierarchies) == 1:
        parts.append(Counted(count_steps(layout, Picks.of(tiers), weights)))
    elif direct.any() and _count_takings(layout, tiers) <= _MOST_TAKINGS:
        parts.append(_walked(layout, tiers, weights, shards))
    else:
        direct[:] = False
    if not direct.all():
        rows = [shards * bucket(-(-(~direct).sum() // shards), per_doubling=4)]
        tiers, weights = (padded(array[~direct], rows) for array in (data.tiers, data.weights))
        parts.append(Masked(layout.forest, paths_of(layout), tiers, weights))
    return tuple(parts)


def shard_specs(part: Part) -> Any:
    """How a part's arrays divide among devices."""
    if isinstance(part, Masked):
        return Masked(WHOLE, WHOLE, BY_ROW, BY_ROW)  # type: ignore[arg-type]
    return BY_ROW if isinstance(part, Walked) else WHOLE


@partial(jax.jit, static_argnames="mesh")
def expect(
    part: Part, parameters: Parameters, mesh: Mesh | None = None
) -> tuple[Float[Array, ""], Counts]:
    """The total log-likelihood, and its gradient, which is the expected counts."""
    if mesh is None or isinstance(part, Counted):
        log_likelihood, gradient = jax.value_and_grad(part.log_likelihood)(parameters)
        return log_likelihood, Counts(*gradient)

    def summed(*shard: Any) -> tuple[Float[Array, ""], Counts]:
        return jax.lax.psum(expect(*shard), AXIS)

    return sharded(summed, mesh, (shard_specs(part), WHOLE), WHOLE)(part, parameters)


def _total(scores: Float[Array, " rows"], weights: Float[Array, " rows"]) -> Float[Array, ""]:
    return (weights * jnp.where(weights > 0, scores, 0)).sum()


def _count_takings(layout: Layout, tiers: Int[np.ndarray, "rows items"]) -> int:
    by_item = (tiers < tiers.max(1, keepdims=True)).sum(0)
    return sum(int(by_item[list(factor.node.members)].sum()) for factor in layout.factors)


def _walked(
    layout: Layout,
    tiers: Int[np.ndarray, "rows items"],
    weights: Float[np.ndarray, " rows"],
    shards: int,
) -> Walked:
    n_rows = bucket(-(-len(tiers) // shards), per_doubling=4)
    steps, takers = [], []
    for shard in range(shards):
        found = [np.zeros((2, 0), np.int32)]
        for tree, rows, taken in walk(layout, Picks.of(tiers[shard::shards])):
            found.append(np.array([taken, tree * n_rows + rows], np.int32))
        taken, by = np.concatenate(found, axis=1)
        steps.append(taken)
        takers.append(by)
    shape = shards, bucket(max(map(len, steps)), per_doubling=4)
    return Walked(
        stacked(steps, shape, fill=padded_length(layout) - 1).ravel(),
        stacked(takers, shape).ravel(),
        stacked([weights[shard::shards] for shard in range(shards)], (shards, n_rows)).ravel(),
    )
