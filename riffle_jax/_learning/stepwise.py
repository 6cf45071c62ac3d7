"""EM as pure functions, for use inside other JAX code."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import distinct_rows, is_top_k, without_gaps
from riffle_jax._learning import em
from riffle_jax._learning.ballots import check_partial_rankings, prepared, weight_scale
from riffle_jax._learning.e_step import Inputs, expect
from riffle_jax._learning.m_step import Prior
from riffle_jax._learning.problem import pose, rows_of
from riffle_jax._learning.settings import checked_number, in_order_of
from riffle_jax._learning.solve import Run
from riffle_jax._learning.trees import Fitted, model_of, schedule_of
from riffle_jax._models.arguments import as_floats, as_partial_rankings, is_traced
from riffle_jax._models.layout import Layout
from riffle_jax._models.riffle import RiffleModel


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
        self._with_tables = interleaving != "lattice"
        stops = is_top_k(merged.tiers) & self._closed_form
        problem = pose(self._layout, merged.tiers, merged.weights, self._with_tables, stops=stops)
        self._inputs = problem.inputs
        self._start = Run.start(problem, checked_number("smoothing", smoothing))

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
        return self.step(self._start.state, tiers, weights)[0]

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
            self._inputs if is_own else self._inputs_of(tiers, weights), self._start.prior, state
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
        n_items = len(self._data.items)
        rows = self._data.tiers if tiers is None else as_partial_rankings(tiers, n_items)
        if rows.ndim != 2 or not len(rows):
            raise ValueError(
                f"tiers must have shape [rows, {n_items}], not {rows.shape}. For several data "
                "sets, use jax.vmap"
            )
        if weights is None:
            weights = np.ones(len(rows)) if (self._data.weights == 1).all() else self._data.weights
        weights = as_floats(weights, "weights", least=0)
        if weights.shape != (len(rows),):
            raise ValueError(f"weights have shape {weights.shape}, but there are {len(rows)} rows")
        if not is_traced(weights) and not np.any(weights):
            raise ValueError("there are no ballots to fit: the weights are all zero")
        row_of = np.arange(len(rows))
        if not is_traced(rows):
            rows = without_gaps(np.asarray(rows))
            copies, row_of = distinct_rows(rows)
            rows = rows[copies]
        return _with_rows(self._without_rows, rows, row_of, weights, self._closed_form)

    @cached_property
    def _without_rows(self) -> Inputs:
        schedule, blocks = schedule_of(self._layout, self._with_tables, len(self._data.items))
        trees = self._inputs.trees
        return Inputs(trees, 0.0, np.zeros(trees.uniform.shape), None, schedule, blocks)


@jax.jit
def _with_rows(
    inputs: Inputs, tiers: Array, row_of: Array, weights: Array, closed_form: bool
) -> Inputs:
    """What `pose` does on the host, for rows whose values are not known there."""
    assert inputs.schedule
    weights = jax.ops.segment_sum(weights * weight_scale(weights), row_of, len(tiers))
    weights = jnp.where((tiers < 0).any(1) & (weights > 0), jnp.nan, weights)
    better = (tiers[:, None] < tiers[..., None]).sum(2, dtype=jnp.int32)
    length = better.max(1, keepdims=True)
    is_top = (better * (better < length)).sum(1) == (length * (length - 1) // 2)[:, 0]
    rows = rows_of(inputs.schedule, better, weights, is_top & closed_form)
    return inputs._replace(ballots=weights.sum(), rows=rows)


@jax.jit
def _step(inputs: Inputs, prior: Prior, state: em.State) -> tuple[em.State, EMInfo]:
    state = em.step(partial(expect, inputs), inputs, prior, state, tolerance=0)
    return state, EMInfo(state.statistics.log_likelihood / inputs.ballots, state.objective)
