"""EM as pure functions, for use inside other JAX code."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import distinct_rows, is_top_k, without_gaps
from riffle_jax._decisions import windows
from riffle_jax._decisions.graph import tailored_graph
from riffle_jax._decisions.walk import Walk, observe, options_taken, walk_of
from riffle_jax._factors.backend import AnyArray, if_any, scan
from riffle_jax._factors.layout import Layout
from riffle_jax._learning import em
from riffle_jax._learning.ballots import check_partial_rankings, prepared, weight_scale
from riffle_jax._learning.e_step import Inputs, Rows, expect
from riffle_jax._learning.m_step import Prior
from riffle_jax._learning.problem import pose, rows_of
from riffle_jax._learning.settings import checked_number, in_order_of
from riffle_jax._learning.solve import Run
from riffle_jax._learning.trees import Fitted, model_of
from riffle_jax._models.arguments import as_floats, as_partial_rankings, is_traced
from riffle_jax._models.riffle import RiffleModel

_NO_MESH = jax.sharding.AbstractMesh((), ())


class EMInfo(NamedTuple):
    """Of the new state, per ballot. The objective adds the log-prior, and never falls."""

    log_likelihood: Float[Array, ""]
    objective: Float[Array, ""]


class EM:
    """EM from the uniform model on a given hierarchy. `init`, `step` and `model` are pure.

    Args:
        data: Partial rankings.
        hierarchy: The items and their tree.
        interleaving: The form of a split: "table", "lattice" or "auto" (by size).
        smoothing: So many uniform ballots are added to every choice.
        closed_form: Whether top-k ballots are simply counted. If not, their unranked items are
            filled in, as in the paper.

    Raises:
        ValueError: A row holds -1, or the hierarchy has other items.

    Examples:
        >>> import jax, riffle_jax as rj
        >>> data = rj.Rankings.parse(["a|b", "a|c", "b"], ["a", "b", "c"], weights=[70, 20, 10])
        >>> em = rj.EM(data, rj.Hierarchy(data.items, ({"a", "b"}, "c")))
        >>> state, info = jax.lax.scan(lambda state, _: em.step(state), em.init(), length=5)
        >>> info.log_likelihood.shape
        (5,)
    """

    def __init__(
        self,
        data: Rankings,
        hierarchy: Hierarchy,
        interleaving: str = "auto",
        *,
        smoothing: float = 1.0,
        closed_form: bool = True,
    ) -> None:
        merged = prepared(data)
        check_partial_rankings(merged, "EM")
        self._data, self._closed_form = data, bool(closed_form)
        self._layout = Layout.of([in_order_of(hierarchy, data)], interleaving)
        stops = is_top_k(merged.tiers) & self._closed_form
        problem = pose(
            self._layout,
            merged.tiers,
            merged.weights,
            interleaving != "lattice",
            stops=stops,
            is_tailored=True,
        )
        prior, state, _ = Run.start(problem, checked_number("smoothing", smoothing))
        self._inputs, self._prior, self._start = _uploaded((problem.inputs, prior, state))

    def init(self, tiers: ArrayLike | None = None, weights: ArrayLike | None = None) -> em.State:
        """The state at the uniform model.

        Args:
            tiers: Partial rankings `[rows, items]`, in place of the data's. They may be traced.
            weights: `[rows]`, in place of the data's. They may be traced.

        Returns:
            An opaque pytree.

        Raises:
            ValueError: The tiers or weights have the wrong shape, or values that are not allowed.

        Examples:
            >>> import riffle_jax as rj
            >>> data = rj.Rankings.parse(["a|b", "a|c", "b"], ["a", "b", "c"], weights=[70, 20, 10])
            >>> em = rj.EM(data, rj.Hierarchy(data.items, ({"a", "b"}, "c")))
            >>> round(float(em.model(em.init()).rank_marginals()[0, 0]), 2)
            0.33
        """
        return self.step(self._start, tiers, weights)[0]

    def step(
        self, state: em.State, tiers: ArrayLike | None = None, weights: ArrayLike | None = None
    ) -> tuple[em.State, EMInfo]:
        """One iteration.

        Args:
            state: From `init` or `step`, given the same `tiers` and `weights`.
            tiers: Partial rankings `[rows, items]`, in place of the data's. They may be traced, and
                then a row that holds -1 makes the result NaN.
            weights: `[rows]`, in place of the data's. They may be traced.

        Returns:
            The new state, and its scalars `.log_likelihood` and `.objective`, per ballot.

        Raises:
            ValueError: The tiers or weights have the wrong shape, or values that are not allowed.

        Examples:
            >>> import riffle_jax as rj
            >>> data = rj.Rankings.parse(["a|b", "a|c", "b"], ["a", "b", "c"], weights=[70, 20, 10])
            >>> em = rj.EM(data, rj.Hierarchy(data.items, ({"a", "b"}, "c")))
            >>> state, info = em.step(em.init())
            >>> round(float(info.log_likelihood), 2)
            -0.81
        """
        is_own = tiers is None and weights is None
        return _step(
            self._inputs if is_own else self._inputs_of(tiers, weights), self._prior, state
        )

    def model(self, state: em.State) -> RiffleModel:
        """The model at a state.

        Args:
            state: From `init` or `step`. For a batch of states, use `jax.vmap(em.model)`.

        Returns:
            A `RiffleModel`.

        Raises:
            ValueError: The state is a batch.

        Examples:
            >>> import riffle_jax as rj
            >>> data = rj.Rankings.parse(["a|b", "a|c", "b"], ["a", "b", "c"], weights=[70, 20, 10])
            >>> em = rj.EM(data, rj.Hierarchy(data.items, ({"a", "b"}, "c")))
            >>> em.model(em.step(em.init())[0]).mode().tolist()
            [0, 1, 2]
        """
        if np.ndim(state.objective):
            raise ValueError("this is a batch of states. Use jax.vmap(em.model)(states)")
        model = model_of(Fitted(self._layout, state.parameters))
        assert isinstance(model, RiffleModel)
        return model

    def _inputs_of(self, tiers: Any, weights: Any) -> Inputs:
        rows, row_of = self._own_rows if tiers is None else _distinct(tiers, len(self._data.items))
        n_rows = len(rows if row_of is None else row_of)
        weights = self._own_weights if weights is None else as_floats(weights, "weights", least=0)
        if weights is not None and weights.shape != (n_rows,):
            raise ValueError(f"weights have shape {weights.shape}, but there are {n_rows} rows")
        if weights is not None and not is_traced(weights) and not weights.any():
            raise ValueError("there are no ballots to fit: the weights are all zero")
        return _with_rows(*self._for_any_rows, rows, row_of, weights)

    @cached_property
    def _own_rows(self) -> tuple[Int[Array, "distinct items"], Int[Array, " rows"]]:
        return _uploaded(_distinct(self._data.tiers, len(self._data.items)))

    @cached_property
    def _own_weights(self) -> Float[Array, " rows"] | None:
        return None if (self._data.weights == 1).all() else _uploaded(self._data.weights)

    @cached_property
    def _for_any_rows(self) -> tuple[Inputs, Walk | None]:
        trees = self._inputs.trees
        graph = tailored_graph(self._layout, trees.uniform.shape[1])
        inputs = Inputs(trees, 0.0, np.zeros(trees.uniform.shape), graph=graph)
        return _uploaded((inputs, walk_of(self._layout) if self._closed_form else None))


def _uploaded(arrays: Any) -> Any:
    """On the device, and never traced, since they outlive any trace that asks for them first."""
    with jax.ensure_compile_time_eval(), jax.sharding.use_abstract_mesh(_NO_MESH):
        return jax.device_put(arrays)


def _distinct(
    tiers: Any, n_items: int
) -> tuple[Int[AnyArray, "distinct items"], Int[AnyArray, " rows"] | None]:
    """Checked rows, and which of them each given row is. Only those on the host are merged."""
    rows = as_partial_rankings(tiers, n_items)
    if rows.ndim != 2 or not len(rows):
        raise ValueError(
            f"tiers must have shape [rows, {n_items}], not {rows.shape}. For several data "
            "sets, use jax.vmap"
        )
    if isinstance(rows, Array):
        return rows, None
    copies, row_of = distinct_rows(rows := without_gaps(rows))
    return rows[copies], row_of


@jax.jit
def _with_rows(
    inputs: Inputs,
    walk: Walk | None,
    tiers: Int[Array, "distinct items"],
    row_of: Int[Array, " rows"] | None,
    weights: Float[Array, " rows"] | None,
) -> Inputs:
    """What `pose` does on the host, for rows or weights that are on the device."""
    assert inputs.graph
    tiers = jax.lax.optimization_barrier(tiers)  # Or XLA works through a caller's constant, slowly.
    if weights is None:
        weights = jnp.ones(len(tiers if row_of is None else row_of))
    weights = weights * weight_scale(weights)
    if row_of is not None:
        weights = jax.ops.segment_sum(weights, row_of, len(tiers))
    weights = jnp.where((tiers < 0).any(1) & (weights > 0), jnp.nan, weights)
    rows = rows_of(inputs.graph, tiers, weights, jnp.zeros(len(tiers), bool))
    inputs = inputs._replace(ballots=weights.sum(), rows=rows)
    if walk is None:
        return inputs

    def count(total: Array, chunk: Rows) -> tuple[Array, Float[Array, " rows"]]:
        observed = observe(walk, chunk.tiers)
        is_known = windows.is_top_k(observed)

        def with_known() -> Array:
            taken = options_taken(walk, observed)
            own = jnp.where(is_known, chunk.weights, 0)[None]
            return total.at[taken].add(jnp.broadcast_to(own, taken.shape), mode="drop")

        total = if_any(is_known & (chunk.weights != 0), with_known, lambda: total)
        return total, jnp.where(is_known, 0, chunk.weights)

    counted, left = scan(count, jnp.zeros(2 * (len(walk.slot) - 1), weights.dtype), rows)
    counted = jnp.pad(counted, (0, inputs.counted.size - len(counted)))
    return inputs._replace(
        counted=counted.reshape(inputs.counted.shape), rows=rows._replace(weights=left)
    )


@jax.jit
def _step(inputs: Inputs, prior: Prior, state: em.State) -> tuple[em.State, EMInfo]:
    state = em.step(partial(expect, inputs, skips=True), inputs, prior, state, tolerance=0)
    return state, EMInfo(state.statistics.log_likelihood / inputs.ballots, state.objective)
