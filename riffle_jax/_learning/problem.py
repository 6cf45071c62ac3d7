"""From hierarchies and ballots to the arrays that compiled code reads."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int, Shaped
from scipy.special import softmax

from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import ballot_lengths, is_inexact, is_top_k
from riffle_jax._decisions.graph import Graph, general_graph, tailored_graph
from riffle_jax._decisions.joined import joined_decisions
from riffle_jax._factors import tiles
from riffle_jax._factors.backend import AnyArray
from riffle_jax._factors.layout import Layout
from riffle_jax._factors.padding import bucket
from riffle_jax._learning.e_step import Inputs, Rows, Statistics, TopK, score
from riffle_jax._learning.em import expect_once
from riffle_jax._learning.routes import choices_of, has_routes, routes_of
from riffle_jax._learning.subsets import Subsets
from riffle_jax._learning.trees import (
    Fitted,
    Parameters,
    Trees,
    count,
    trees_of,
)

_LEAST_SHARE_ROUTED = 0.25  # For fewer top-k rows, a kernel of their own is not worth compiling.
# Rows times copies, from which masking tables saves a fit more than a compile for their shapes.
_LEAST_MASKED = 2**23


class Problem(NamedTuple):
    layout: Layout
    inputs: Inputs
    mesh: Mesh | None = None
    subsets: Subsets | None = None  # The rows that hold -1, which `inputs` leaves out.
    sample: Rankings | None = None  # If any row holds -1: the ballots, or a random part of them.
    # For ballots that are not all on the device. It stands in for `inputs` and `subsets`.
    e_step: Callable[[Parameters], Statistics] | None = None
    agreed: Callable[[Any], Any] = lambda own: own  # Among the processes that share the ballots.

    def statistics(self, parameters: Parameters, with_counts: bool = True) -> Statistics:
        """One E-step, in float64, so that sums stay right past 2^24 ballots."""
        if self.e_step:
            return self.e_step(parameters)
        found = expect_once(self.inputs, parameters, self.mesh)
        found = jax.tree.map(lambda array: np.asarray(array, np.float64), found)
        if not self.subsets:
            return found
        return jax.tree.map(np.add, found, self.subsets.statistics(parameters, with_counts))


def pose(
    layout: Layout,
    tiers: Int[np.ndarray, "rows items"],
    weights: Float[np.ndarray, " rows"],
    with_tables: bool = False,
    *,
    stops: Bool[np.ndarray, " rows"] | None = None,
    given: Float[np.ndarray, "components rows"] | None = None,
    mesh: Mesh | None = None,
    is_tailored: bool = False,
) -> Problem:
    """The problem of fitting these trees to rows without gaps. No shape depends on the weights.

    Args:
        with_tables: Whether to leave room for tables.
        stops: The rows whose last tier is not filled in; by default, all.
        given: Memberships for the first E-step. Without them, one tree's top-k rows are counted.
        is_tailored: Whether to compile for these trees alone, however few the rows.
    """
    trees, inexact = trees_of(layout, with_tables), is_inexact(tiers)
    stops = np.ones(len(tiers), bool) if stops is None else stops
    known = is_top_k(tiers) & stops & (len(layout.hierarchies) == 1 and given is None)
    inputs = Inputs(trees, float(weights.sum()), np.zeros(trees.uniform.shape))
    if (counted := known & (weights > 0)).any():
        count(inputs.counted[0], layout, tiers[counted], weights[counted])
    rest, devices = ~known & ~inexact, mesh.size if mesh else 1
    # Routes do the least arithmetic, but in many small steps.
    routed = rest & is_top_k(tiers) & stops & (has_routes(layout) and not tiles.is_wide())
    if routed.sum() > _LEAST_SHARE_ROUTED * rest.sum():
        choices, places = choices_of(tiers[routed], devices)
        own = np.append(weights[routed], 0)[places]
        top_k = TopK(choices, own, _chunked(given, routed, places, len(layout.trees)))
        inputs = inputs._replace(top_k=top_k, routes=routes_of(layout, trees.uniform.shape[1]))
        rest &= ~routed
    if rest.any():
        depth = ballot_lengths(tiers[rest]).max() if stops[rest].all() else len(layout.items)
        room = trees.uniform.shape[1]
        if is_tailored or rest.sum() * _copies_within(layout, trees, depth) >= _LEAST_MASKED:
            graph = tailored_graph(layout, room)
        else:
            graph = general_graph(layout, with_tables, room, depth)
        rows = rows_of(graph, tiers[rest], weights[rest], stops[rest], devices)
        places = np.arange(rows.weights.size).reshape(rows.weights.shape)
        rows = rows._replace(given=_chunked(given, rest, places, len(layout.trees)))
        inputs = inputs._replace(rows=rows, graph=graph)
    inputs = inputs._replace(given_until=-1 if given is None else 0)
    if not inexact.any():
        return Problem(layout, inputs, mesh)
    subsets = Subsets(layout, tiers[inexact], weights[inexact], mesh)
    return Problem(layout, inputs, mesh, subsets, Rankings(layout.items, tiers, weights))


def _copies_within(layout: Layout, trees: Trees, depth: int) -> int:
    """How many decisions of tables a sweep would visit."""
    placed = (joined_decisions(tree).placed for tree in layout.trees)
    pairs = zip(placed, trees.has_copies, strict=True)
    return sum(int(copies[: len(own)][own < depth].sum()) for own, copies in pairs)


def rows_of(
    graph: Graph,
    tiers: Int[AnyArray, "rows items"],
    weights: Float[AnyArray, " rows"],
    stops: Bool[AnyArray, " rows"],
    devices: int = 1,
) -> Rows:
    """Rows in chunks that divide among devices, and that are small enough to stay in a cache."""
    most = graph.chunk
    chunks = devices * bucket(-(-len(tiers) // (most * devices)), per_doubling=4)
    length = bucket(max(32, -(-len(tiers) // chunks)), per_doubling=4)

    def chunked(array: Shaped[AnyArray, "rows *rest"]) -> Shaped[AnyArray, "chunks *rest rows"]:
        xp, rest = array.__array_namespace__(), array.shape[1:]
        whole = xp.pad(array, [(0, chunks * length - len(array))] + [(0, 0)] * len(rest))
        return xp.moveaxis(whole.reshape(chunks, length, *rest), 1, -1)

    ones = np.broadcast_to(1.0, (chunks, graph.n_trees, length))
    return Rows(chunked(tiers), chunked(stops), chunked(weights), ones)


def _chunked(
    given: Float[np.ndarray, "components rows"] | None,
    wanted: Bool[np.ndarray, " rows"],
    places: Int[np.ndarray, "chunks length"],
    components: int,
) -> Float[np.ndarray, "chunks components length"]:
    """The memberships at these places among the wanted rows. Padding gets any row's."""
    if given is None:
        return np.broadcast_to(1.0, (len(places), components, places.shape[1]))
    return given[:, wanted].take(places, axis=1, mode="clip").swapaxes(0, 1)


class ByRow:
    """Rows without gaps, posed once, for a caller that gives each row its own memberships."""

    def __init__(
        self, layout: Layout, tiers: Int[np.ndarray, "rows items"], with_tables: bool
    ) -> None:
        self._inexact, self._shape = is_inexact(tiers), (len(layout.hierarchies), len(tiers))
        self._subsets = Subsets(layout, tiers[self._inexact], np.ones(self._inexact.sum()))
        # As weights, the rows' numbers go wherever the rows do.
        numbers = 1.0 + np.flatnonzero(~self._inexact)
        given = np.ones((self._shape[0], len(numbers)))
        self._inputs = pose(layout, tiers[~self._inexact], numbers, with_tables, given=given).inputs

    def scores(self, parameters: Parameters) -> Float[np.ndarray, "2 components rows"]:
        """The joint log-probability of each component and row, and the E-step's memberships."""
        found = np.ones((2, *self._shape))
        if self._inexact.any():
            joint = self._subsets.joint_scores(parameters, np.arange(self._inexact.sum()))
            found[:, :, self._inexact] = joint, softmax(joint, axis=0)
        parts = self._inputs.parts
        for part, own in zip(parts, score(self._inputs, parameters) if parts else (), strict=True):
            rows = part.weights[part.weights > 0].astype(int) - 1
            found[:, :, rows] = np.moveaxis(np.asarray(own), 0, 2)[:, :, part.weights > 0]
        return found

    def counts(
        self, parameters: Parameters, shares: Float[np.ndarray, "components rows"]
    ) -> Float[np.ndarray, "components decisions 2"]:
        """The expected counts of options, if each component has this weight of each row."""

        def shared(part: Any) -> Any:
            given = shares[:, part.weights.astype(int) - 1].swapaxes(0, 1)
            return part._replace(weights=1.0 * (part.weights > 0), given=given)

        counts = np.zeros((*parameters.log_odds.shape, 2))
        if self._inexact.any():
            own = shares[:, self._inexact]
            counts += self._subsets.counts(parameters, np.arange(own.shape[1]), own)[1]
        if self._inputs.parts:
            rows, top_k = (
                part and shared(part) for part in (self._inputs.rows, self._inputs.top_k)
            )
            inputs = self._inputs._replace(rows=rows, top_k=top_k, given_until=1)
            counts += np.asarray(expect_once(inputs, parameters, None).options)
        return counts


def joint_scores(
    fitted: Fitted, tiers: Int[np.ndarray, "rows items"]
) -> Float[np.ndarray, "components rows"]:
    """The joint log-probability of each component and row without gaps."""
    return _scores(fitted, tiers)[0]


def memberships(
    fitted: Fitted, tiers: Int[np.ndarray, "rows items"]
) -> Float[np.ndarray, "components rows"]:
    """As the E-step would give them to these rows without gaps."""
    return _scores(fitted, tiers)[1]


def _scores(
    fitted: Fitted, tiers: Int[np.ndarray, "rows items"]
) -> Float[np.ndarray, "2 components rows"]:
    layout, parameters = fitted
    with_tables = parameters.log_odds.shape != trees_of(layout, False).has_copies.shape
    return ByRow(layout, tiers, with_tables).scores(parameters)
