"""Forward and backward passes through one node, for one vector of states."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._core.arrays import at, row, write
from riffle_jax._core.transforms import varying
from riffle_jax._models.subsets.states import States
from riffle_jax._models.subsets.walks import NOWHERE, START, Edges, Nodes, Walks

ByPoint: TypeAlias = Float[Array, "points states"]
ByEdge: TypeAlias = Float[Array, "width states"]
ByKind: TypeAlias = tuple[ByEdge, ByEdge]  # For an item that is not compared, and one that is.
FORWARD, BACKWARD = 0, 1
BY_RANK, BY_POSITION = 0, 1


class Arithmetic(NamedTuple):
    """How masses are held."""

    zero: float
    whole: float  # The mass that a pass begins with.
    of: Callable[[Array], Array]
    of_log: Callable[[Array], Array]
    log: Callable[[Array], Array]
    times: Callable[[Any, Any], Array]
    total: Callable[[list[Array]], Array]
    share: Callable[[Array, Array], Array]


def ratio(part: Array, whole: Array) -> Array:
    return part / jnp.where(whole == 0, jnp.inf, whole)


def _log_share(part: Array, whole: Array) -> Array:
    return jnp.exp(part - jnp.where(whole == -jnp.inf, 0, whole))


def _log_total(terms: list[Array]) -> Array:
    largest = reduce(jnp.maximum, terms)
    return largest + jnp.log(reduce(jnp.add, [_log_share(term, largest) for term in terms]))


IN_LOGS = Arithmetic(
    -jnp.inf, 0.0, jnp.log, jnp.asarray, jnp.asarray, jnp.add, _log_total, _log_share
)
# Three times as fast. In float32, it holds a node's masses down to 2^-186.
DIRECT = Arithmetic(
    zero=0.0,
    whole=2.0**60,
    of=jnp.asarray,
    of_log=jnp.exp,
    log=lambda mass: jnp.log(mass * 2.0**-60),
    times=jnp.multiply,
    total=lambda terms: reduce(jnp.add, terms),
    share=ratio,
)


class Sweeps(NamedTuple):
    arithmetic: Arithmetic
    walks: Walks
    node: Nodes
    states: States
    chances: Float[Array, "options #rows"]
    kinds: Float[Array, "kinds positions states"]  # The chance that a position holds each kind.

    def masses(self, direction: int, wanted: Any, masses: ByPoint) -> ByPoint:
        """The mass of the walks that a row allows, up to each state or from it on."""
        zero, whole = self.arithmetic[:2]
        masses = (
            masses.at[NOWHERE].set(zero).at[START].set(jnp.where(self.states.is_first, whole, zero))
        )

        def mass(masses: ByPoint, edges: list[Edges], _: Array) -> ByEdge:
            return self.arithmetic.total(
                [t for e in edges for t in self._terms(direction, e, masses)]
            )

        return self._sweep(direction, wanted, masses, mass)

    def expected(
        self,
        direction: int,
        wanted: Any,
        masses: ByPoint,
        pay: Float[Array, "kinds ranks states"],
        means: ByPoint,
    ) -> ByPoint:
        """The mean of what those walks are paid for their edges."""

        def mean(means: ByPoint, edges: list[Edges], points: Array) -> ByEdge:
            return reduce(
                jnp.add,
                [
                    self.arithmetic.share(term, at(masses, points)) * paid
                    for e in edges
                    for term, paid in zip(
                        self._terms(direction, e, masses),
                        self.paid(direction, e, pay, means),
                        strict=True,
                    )
                ],
            )

        return self._sweep(direction, wanted, means, mean)

    def paid(
        self, direction: int, edges: Edges, pay: Float[Array, "kinds ranks states"], means: ByPoint
    ) -> ByKind:
        """The pay for edges, and the mean of that beyond them."""
        hidden, shown = (at(own, edges.rank) for own in pay)
        if direction == FORWARD:
            before = at(means, edges.tail)
            return hidden + before, self.states.from_before(shown + before, edges.side, 0)
        after = at(means, edges.head)
        return hidden + after, shown + self.states.from_after(after, edges.side, 0)

    def flows(
        self, edges: Edges, before: ByPoint, after: ByPoint, mass: Float[Array, " states"]
    ) -> ByKind:
        """The posterior chance of each edge, where all of a state's row has this mass."""
        whole, times, share = self.arithmetic.whole, self.arithmetic.times, self.arithmetic.share
        hidden, shown = (
            share(times(at(before, edges.tail), term), times(mass, whole)[None])
            for term in self._terms(BACKWARD, edges, after)
        )
        return hidden, shown

    def tally(
        self,
        grouping: int,
        group: Array,
        values: Callable[[Edges], ByKind],
        by_edge: Array | None = None,
    ) -> tuple[Float[Array, "kinds states"], Any]:
        """The sum of values over one group of edges. Each edge's own is added to `by_edge`."""

        def add(block: Array, totals: tuple[ByEdge, ByEdge, Any]) -> tuple[ByEdge, ByEdge, Any]:
            (hidden, shown), by_edge = (
                values(Edges._make(row(self.walks.grouped, block))),
                totals[2],
            )
            if by_edge is not None:
                sums = self._by_row(hidden + shown, by_edge.shape[-1])
                by_edge = write(by_edge, (row(by_edge, block) + sums)[None], block)
            return totals[0] + hidden, totals[1] + shown, by_edge

        zeros, firsts = (
            jnp.zeros((self.walks.width, self.kinds.shape[2]), self.kinds.dtype),
            self.node.groups[grouping],
        )
        start = varying((zeros, zeros, by_edge), self.kinds)
        *sums, by_edge = jax.lax.fori_loop(firsts[group], firsts[group + 1], add, start)
        return jnp.stack([reduce(jnp.add, own) for own in sums]), by_edge

    def _by_row(self, values: ByEdge, rows: int) -> Float[Array, "width #rows"]:
        if rows > 1:
            return jax.ops.segment_sum(values.T, self.states.row, rows).T
        # A product is several times faster than a sum on a CPU.
        return jnp.matmul(values, jnp.ones_like(values[0]), precision="highest")[:, None]

    def _terms(self, direction: int, edges: Edges, masses: ByPoint) -> ByKind:
        zero, whole, times = self.arithmetic.zero, self.arithmetic.whole, self.arithmetic.times
        chance = at(self.chances, edges.option)
        if chance.shape[1] > 1:
            chance = at(chance, (slice(None), self.states.row))
        hidden, shown = (times(chance, at(own, edges.position)) for own in self.kinds)
        if direction == FORWARD:
            before = at(masses, edges.tail)
            return times(hidden, before), self.states.from_before(
                times(shown, before), edges.side, zero
            )
        after = at(masses, edges.head)
        return times(hidden, after), times(shown, self.states.from_after(after, edges.side, whole))

    def _sweep(
        self, direction: int, wanted: Any, values: ByPoint, value: Callable[..., ByEdge]
    ) -> ByPoint:
        def visit(done: Int[Array, ""], values: ByPoint) -> ByPoint:
            block = done if direction == FORWARD else self.node.blocks - 1 - done
            fields = row(self.walks.by_point, self.node.first_block + block)[direction]
            edges = [Edges._make(fields[:, side])._replace(side=side) for side in (0, 1)]
            first = self.walks.width * (block + 1)
            return write(
                values,
                value(values, edges, first + jnp.arange(self.walks.width, dtype=first.dtype)),
                first,
            )

        return jax.lax.fori_loop(jnp.int32(0), self.node.blocks * wanted, visit, values)
