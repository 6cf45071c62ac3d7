"""Forward and backward sweeps through one node, for one vector of states.

`kernel.py` defines the terms. A step t leads from a point and a state, its tail, to another, its
head, and has the weight w(t). A step with flag 0 keeps its state. The masses are

    alpha(x) = sum, over the steps t whose head is x, of alpha(tail of t) w(t)
    beta(x)  = sum, over the steps t whose tail is x, of w(t) beta(head of t)

with alpha = 1 at a row's first state, and beta = 1 once the rest of a walk is sure to obey the row.
If each step has a cotangent c(t), the means of its sum along the walks up to x, and from x on, are

    before(x) = sum of [alpha(tail of t) w(t) / alpha(x)] (c(t) + before(tail of t))
    after(x)  = sum of [w(t) beta(head of t) / beta(x)] (c(t) + after(head of t))

over the same steps. Each bracket is one term of a mass, as a share of that mass.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._core.arrays import at, dynamic_index, dynamic_update
from riffle_jax._core.transforms import varying
from riffle_jax._models.subsets.states import States
from riffle_jax._models.subsets.walks import NOWHERE, START, Edges, Nodes, Walks

ByPoint: TypeAlias = Float[Array, "points states"]
ByEdge: TypeAlias = Float[Array, "width states"]  # For one block of edges.
ByFlag: TypeAlias = tuple[ByEdge, ByEdge]  # If the item is omitted, and if it is compared.
FORWARD, BACKWARD = 0, 1
BY_RANK, BY_POSITION = 0, 1


class Arithmetic(NamedTuple):
    """How masses are held: as logs, or as scaled probabilities."""

    zero: float
    one: float  # The mass with which a sweep begins.
    of: Callable[[Array], Array]  # From a probability.
    of_log: Callable[[Array], Array]  # From a log-probability.
    log: Callable[[Array], Array]  # From the result of a sweep to a log-probability.
    times: Callable[[Any, Any], Array]
    total: Callable[[list[Array]], Array]
    share: Callable[[Array, Array], Array]  # One mass over another, as a plain number.


def ratio(part: Array, total: Array) -> Array:
    """part / total, or 0 where the total is 0."""
    return part / jnp.where(total == 0, jnp.inf, total)


def _log_share(part: Array, total: Array) -> Array:
    return jnp.exp(part - jnp.where(total == -jnp.inf, 0, total))


def _log_total(terms: list[Array]) -> Array:
    largest = reduce(jnp.maximum, terms)
    return largest + jnp.log(reduce(jnp.add, [_log_share(term, largest) for term in terms]))


IN_LOGS = Arithmetic(
    zero=-jnp.inf,
    one=0.0,
    of=jnp.log,
    of_log=jnp.asarray,
    log=jnp.asarray,
    times=jnp.add,
    total=_log_total,
    share=_log_share,
)
# This is about three times as fast, but can underflow. Sweeps begin at 2^60, so that float32 holds
# a node's masses down to 2^-186, and the product of an alpha and a beta still fits.
DIRECT = Arithmetic(
    zero=0.0,
    one=2.0**60,
    of=jnp.asarray,
    of_log=jnp.exp,
    log=lambda mass: jnp.log(mass * 2.0**-60),
    times=jnp.multiply,
    total=lambda terms: reduce(jnp.add, terms),
    share=ratio,
)


class Sweeps(NamedTuple):
    """One node and one vector of states. w(t) = chances[option] flag_weights[flag, position].

    A sweep writes into the array that it is given. If `is_wanted` is 0, it visits no point.
    """

    arithmetic: Arithmetic
    walks: Walks
    node: Nodes
    states: States
    chances: Float[Array, "options #rows"]
    flag_weights: Float[Array, "flags positions states"]

    def masses(self, direction: int, is_wanted: Any, masses: ByPoint) -> ByPoint:
        """alpha if the direction is FORWARD, and beta if it is BACKWARD."""
        zero, one = self.arithmetic.zero, self.arithmetic.one
        masses = masses.at[NOWHERE].set(zero)
        masses = masses.at[START].set(jnp.where(self.states.is_first, one, zero))

        def mass(masses: ByPoint, by_side: list[Edges], _: Array) -> ByEdge:
            return self.arithmetic.total(
                [term for edges in by_side for term in self._terms(direction, edges, masses)]
            )

        return self._sweep(direction, is_wanted, masses, mass)

    def mean_cotangents(
        self,
        direction: int,
        is_wanted: Any,
        masses: ByPoint,
        cotangents: Float[Array, "flags ranks states"],
        means: ByPoint,
    ) -> ByPoint:
        """`before` from alpha if the direction is FORWARD, and otherwise `after` from beta."""

        def mean(means: ByPoint, by_side: list[Edges], points: Array) -> ByEdge:
            weighted = [
                self.arithmetic.share(term, at(masses, points)) * cotangent
                for edges in by_side
                for term, cotangent in zip(
                    self._terms(direction, edges, masses),
                    self.cotangents_through(direction, edges, cotangents, means),
                    strict=True,
                )
            ]
            return reduce(jnp.add, weighted)

        return self._sweep(direction, is_wanted, means, mean)

    def cotangents_through(
        self,
        direction: int,
        edges: Edges,
        cotangents: Float[Array, "flags ranks states"],
        means: ByPoint,
    ) -> ByFlag:
        """c(t) + before(tail) at the head's state, or else c(t) + after(head) at the tail's."""
        omitted, compared = (at(of_flag, edges.rank) for of_flag in cotangents)
        if direction == FORWARD:
            before = at(means, edges.tail)
            return omitted + before, self.states.from_previous(compared + before, edges.side, 0)
        after = at(means, edges.head)
        return omitted + after, compared + self.states.from_next(after, edges.side, 0)

    def flows(
        self, edges: Edges, alpha: ByPoint, beta: ByPoint, mass: Float[Array, " states"]
    ) -> ByFlag:
        """alpha(tail of t) w(t) beta(head of t) / Z, where `mass` is Z for each state's row."""
        one, times, share = self.arithmetic.one, self.arithmetic.times, self.arithmetic.share
        # Both sweeps began with `one`, so the product holds that scale twice, and Z only once.
        omitted, compared = (
            share(times(at(alpha, edges.tail), term), times(mass, one)[None])
            for term in self._terms(BACKWARD, edges, beta)
        )
        return omitted, compared

    def sum_over_edges(
        self,
        grouping: int,
        group: Array,
        values: Callable[[Edges], ByFlag],
        by_edge: Array | None = None,
    ) -> tuple[Float[Array, "flags states"], Any]:
        """The sum of `values` over the edges of one rank, or of one position.

        The second result is `by_edge`, plus each edge's values summed over flags and states.
        """

        def add(block: Array, totals: tuple[ByEdge, ByEdge, Any]) -> tuple[ByEdge, ByEdge, Any]:
            omitted, compared = values(Edges._make(dynamic_index(self.walks.grouped, block)))
            by_edge = totals[2]
            if by_edge is not None:
                sums = self._sum_by_row(omitted + compared, by_edge.shape[-1])
                updated = dynamic_index(by_edge, block) + sums
                by_edge = dynamic_update(by_edge, updated[None], block)
            return totals[0] + omitted, totals[1] + compared, by_edge

        zeros = jnp.zeros((self.walks.width, self.flag_weights.shape[2]), self.flag_weights.dtype)
        firsts = self.node.groups[grouping]
        start = varying((zeros, zeros, by_edge), self.flag_weights)
        *sums, by_edge = jax.lax.fori_loop(firsts[group], firsts[group + 1], add, start)
        return jnp.stack([reduce(jnp.add, of_flag) for of_flag in sums]), by_edge

    def _sum_by_row(self, values: ByEdge, rows: int) -> Float[Array, "width #rows"]:
        """The sum over each row's states, or over all states if the rows share their options."""
        if rows > 1:
            return jax.ops.segment_sum(values.T, self.states.row, rows).T
        # A product is several times faster than a sum on a CPU.
        return jnp.matmul(values, jnp.ones_like(values[0]), precision="highest")[:, None]

    def _terms(self, direction: int, edges: Edges, masses: ByPoint) -> ByFlag:
        """alpha(tail of t) w(t) at the head's state, or w(t) beta(head of t) at the tail's."""
        zero, one, times = self.arithmetic.zero, self.arithmetic.one, self.arithmetic.times
        chance = at(self.chances, edges.option)
        if chance.shape[1] > 1:
            chance = at(chance, (slice(None), self.states.row))
        omitted, compared = (
            times(chance, at(of_flag, edges.position)) for of_flag in self.flag_weights
        )
        if direction == FORWARD:
            alpha = at(masses, edges.tail)
            return (
                times(omitted, alpha),
                self.states.from_previous(times(compared, alpha), edges.side, zero),
            )
        beta = at(masses, edges.head)
        return times(omitted, beta), times(compared, self.states.from_next(beta, edges.side, one))

    def _sweep(
        self, direction: int, is_wanted: Any, values: ByPoint, value: Callable[..., ByEdge]
    ) -> ByPoint:
        """Set each block of points to `value(values, its edges on each side, its points)`."""

        def visit(done: Int[Array, ""], values: ByPoint) -> ByPoint:
            block = done if direction == FORWARD else self.node.blocks - 1 - done
            fields = dynamic_index(self.walks.by_point, self.node.first_block + block)[direction]
            by_side = [Edges._make(fields[:, side])._replace(side=side) for side in (0, 1)]
            first = self.walks.width * (block + 1)
            points = first + jnp.arange(self.walks.width, dtype=first.dtype)
            return dynamic_update(values, value(values, by_side, points), first)

        return jax.lax.fori_loop(jnp.int32(0), self.node.blocks * is_wanted, visit, values)
