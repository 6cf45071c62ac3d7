"""EM as pure functions, for use inside other JAX code."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._base.rankings import Rankings
from riffle_jax._learning import em
from riffle_jax._learning.ballots import check_partial_rankings, prepared
from riffle_jax._learning.problem import Counts, Parameters, arrange, expect
from riffle_jax._learning.settings import checked_number, in_order_of
from riffle_jax._learning.steps import steps_of
from riffle_jax._models.layout import Layout
from riffle_jax._models.riffle import RiffleModel


class EMState(NamedTuple):
    """An opaque pytree."""

    parameters: Parameters
    counts: Counts


class EMInfo(NamedTuple):
    """Of the new state, per ballot. The objective adds the log-prior, and never falls."""

    log_likelihood: Float[Array, ""]
    objective: Float[Array, ""]


class EM:
    """EM from the uniform model on a given hierarchy. `init`, `step` and `model` are pure.

    `smoothing` adds that many uniform ballots to every choice. With `closed_form`, top-k ballots
    are simply counted; without it, their unranked items are filled in, as in the paper.

    >>> data = Rankings.parse(["a,b", "a|c"], ["a", "b", "c"], weights=[30, 10])
    >>> em = EM(data, Hierarchy(data.items, ({"a", "b"}, "c")))
    >>> state, info = jax.lax.scan(lambda state, _: em.step(state), em.init(), length=20)
    >>> em.model(state).mode().tolist()
    [0, 1, 2]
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
        data = prepared(data)
        check_partial_rankings(data, "EM")
        self._layout = Layout.of([in_order_of(hierarchy, data)], interleaving)
        self._smoothing = checked_number("smoothing", smoothing)
        self._ballots = float(data.weights.sum())
        arrays = steps_of(self._layout), arrange(self._layout, data, closed_form)
        self._steps, self._parts = jax.device_put(arrays)

    def init(self) -> EMState:
        """The state at the uniform model."""
        parameters = jax.device_put(em.uniform_parameters(self._layout))
        return EMState(parameters, self._expect(parameters)[1])

    def step(self, state: EMState) -> tuple[EMState, EMInfo]:
        """One iteration: the new state, and its `.log_likelihood` and `.objective`."""
        parameters, log_prior = em.maximise(self._steps, state.counts, self._smoothing)
        total, counts = self._expect(parameters)
        info = EMInfo(total / self._ballots, (total + log_prior) / self._ballots)
        return EMState(parameters, counts), info

    def model(self, state: EMState) -> RiffleModel:
        """The model at a state."""
        return RiffleModel(em.model_of(self._layout, state.parameters)._tables, self._layout)

    def _expect(self, parameters: Parameters) -> tuple[Float[Array, ""], Counts]:
        first, *others = (expect(part, parameters) for part in self._parts)
        return jax.tree.map(jnp.add, first, *others) if others else first
