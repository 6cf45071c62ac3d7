"""EM as pure functions, for use inside other JAX code."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from riffle_jax._base.arguments import checked_number
from riffle_jax._base.ballots import prepared
from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import distinct_rows, without_gaps
from riffle_jax._base.weighting import in_ballots
from riffle_jax._core.arrays import AnyArray
from riffle_jax._core.fitted import Fitted
from riffle_jax._core.layout import Layout
from riffle_jax._learning import em
from riffle_jax._learning.prior import Prior
from riffle_jax._learning.problem import Problem, prepare
from riffle_jax._learning.runs import Run
from riffle_jax._learning.settings import in_order_of
from riffle_jax._learning.traced import RowCopies, Scorers, prepare_on_device, reweighted
from riffle_jax._learning.trees import model_of
from riffle_jax._models.arguments import as_floats, as_tiers, is_traced, least_of
from riffle_jax._models.riffle import RiffleModel

_PLAIN = em.Budget(iterations=1, tolerance=0.0, momentum=0.0)
_NO_MESH = jax.sharding.AbstractMesh((), ())


class EMInfo(NamedTuple):
    """Of the new state, per ballot. The objective adds the log-prior, and never falls."""

    log_likelihood: Float[Array, ""]
    objective: Float[Array, ""]


class EM:
    """EM from the uniform model on a given hierarchy. `init`, `step` and `model` are pure.

    Args:
        data: The ballots. Rows that hold -1 are scored as by `subset_log_prob`. Where they
            compare few of the items, EM needs many steps, and `fit` is quicker.
        hierarchy: The items and their tree.
        interleaving: The form of a split: "table", "lattice" or "auto" (by size).
        smoothing: So many uniform ballots are added to every choice.
        closed_form: Whether a row's last tier is left out, so that top-k ballots are simply
            counted. If not, its order is filled in, as in the paper.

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
        merged, self._data = prepared(data), data
        self._layout = Layout.of([in_order_of(hierarchy, data)], interleaving)
        self._interleaving, self._censored = interleaving, bool(closed_form)
        with _outside_traces():
            problem = prepare(self._layout, interleaving, merged, censored=self._censored)
        prior = Prior(checked_number("smoothing", smoothing), problem.trees.even)
        start = Run.start(self._layout, prior).state
        self._problem, self._prior, self._start = _uploaded((problem.as_plain_em(), prior, start))

    def init(self, tiers: ArrayLike | None = None, weights: ArrayLike | None = None) -> em.State:
        """The state at the uniform model.

        Args:
            tiers: `[rows, items]`, in place of the data's. They may be traced.
            weights: `[rows]`, in place of the data's. They may be traced.

        Returns:
            An opaque pytree.
        """
        return self.step(self._start, tiers, weights)[0]

    def step(
        self, state: em.State, tiers: ArrayLike | None = None, weights: ArrayLike | None = None
    ) -> tuple[em.State, EMInfo]:
        """One iteration.

        Args:
            state: From `init` or `step`, given the same `tiers` and `weights`.
            tiers: `[rows, items]`, in place of the data's. They may be traced. A row may then hold
                -1 if one of the data's does, and otherwise it makes the result NaN.
            weights: `[rows]`, in place of the data's. They may be traced.

        Returns:
            The new state, and its scalars `.log_likelihood` and `.objective`, per ballot.

        Examples:
            >>> import riffle_jax as rj
            >>> data = rj.Rankings.parse(["a|b", "a|c", "b"], ["a", "b", "c"], weights=[70, 20, 10])
            >>> em = rj.EM(data, rj.Hierarchy(data.items, ({"a", "b"}, "c")))
            >>> state, info = em.step(em.init())
            >>> round(float(info.log_likelihood), 2)
            -0.81
        """
        is_unchanged = tiers is None and weights is None
        return _step(
            self._problem if is_unchanged else self._given(tiers, weights), self._prior, state
        )

    def model(self, state: em.State) -> RiffleModel:
        """The model at a state. For a batch of states, use `jax.vmap(em.model)`."""
        if np.ndim(state.objective):
            raise ValueError("this is a batch of states. Use jax.vmap(em.model)(states)")
        model = model_of(Fitted(self._layout, *state.parameters[:2]))
        assert isinstance(model, RiffleModel)
        return model

    def _given(self, tiers: Any, weights: Any) -> Problem:
        rows = self._data.tiers if tiers is None else _checked_rows(tiers, len(self._data.items))
        if weights is not None:
            weights = as_floats(weights, "weights", least=0)
        elif (self._data.weights != 1).any():
            weights = self._data_weights
        if weights is not None and weights.shape != (len(rows),):
            raise ValueError(f"weights have shape {weights.shape}, but there are {len(rows)} rows")
        if weights is not None and not is_traced(weights) and not weights.any():
            raise ValueError("there are no ballots to fit: the weights are all zero")
        if tiers is None:
            return reweighted(*self._to_reweight, weights)
        scorers = self._scorers
        # The scorers for -1 take seconds to compile, so traced rows get them only if the data does.
        if least_of(self._data.tiers if is_traced(rows) else rows) < 0:
            scorers = _uploaded(scorers.for_subsets(self._layout, rows))
        return prepare_on_device(self._problem.trees, scorers, rows, weights)

    @cached_property
    def _scorers(self) -> Scorers:
        return _uploaded(Scorers.of(self._layout, self._prior.mean.shape[1], self._censored))

    @cached_property
    def _to_reweight(self) -> tuple[Problem, RowCopies]:
        copies, distinct = distinct_rows(tiers := without_gaps(self._data.tiers))
        rows = Rankings(self._data.items, tiers[copies])
        with _outside_traces():
            problem = prepare(
                self._layout, self._interleaving, rows, censored=self._censored, keeps_rows=True
            )
        return _uploaded((problem.as_plain_em(), RowCopies.of(distinct)))

    @cached_property
    def _data_weights(self) -> Float[Array, " rows"]:
        return _uploaded(in_ballots(self._data))


@contextmanager
def _outside_traces() -> Iterator[None]:
    """For what is kept, and so outlives any trace that asks for it first."""
    with jax.ensure_compile_time_eval(), jax.sharding.use_abstract_mesh(_NO_MESH):
        yield


@_outside_traces()
def _uploaded(arrays: Any) -> Any:
    return jax.device_put(arrays)


def _checked_rows(tiers: Any, n_items: int) -> Int[AnyArray, "rows items"]:
    rows = as_tiers(tiers, n_items)
    if rows.ndim != 2 or not len(rows):
        raise ValueError(
            f"tiers must have shape [rows, {n_items}], not {rows.shape}. For several data "
            "sets, use jax.vmap"
        )
    return rows


@jax.jit
def _step(problem: Problem, prior: Prior, state: em.State) -> tuple[em.State, EMInfo]:
    state = em.step(problem, prior, _PLAIN, state)
    return state, EMInfo(state.statistics.log_likelihood / problem.ballots, state.objective)
