"""A run of EM as plain fields.

Its trees, prior and parameters are enough to go on from. With `counts` and `momentum` too, it goes
on exactly as if it had never stopped.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from riffle_jax._core.entries import room_of
from riffle_jax._core.padding import padded
from riffle_jax._learning import em
from riffle_jax._learning.e_step import Parameters, Statistics
from riffle_jax._learning.plain.archive import Fields
from riffle_jax._learning.plain.models import describe_layout, read_layout
from riffle_jax._learning.prior import Mode, Prior, Smoothing, Variances
from riffle_jax._learning.runs import Run
from riffle_jax._learning.trees import Trees


def describe_smoothing(smoothing: Smoothing) -> Fields:
    return {"smoothing": np.ravel(smoothing).tolist()}


def read_smoothing(fields: Fields) -> Smoothing:
    numbers = fields["smoothing"]
    return Variances(*numbers) if len(numbers) > 1 else numbers[0]


def describe_run(run: Run) -> Fields:
    mean = run.prior.mean[:, : room_of(run.layout)]
    prior = describe_smoothing(run.prior.smoothing) | {"mean": mean}
    return describe_layout(run.layout) | {"prior": prior} | describe_progress(run)


def read_run(fields: Fields, interleaving: str) -> Run:
    """The `interleaving` sets how far this release pads the decisions."""
    layout, prior = read_layout(fields), fields["prior"]
    mean = padded(prior["mean"], Trees.of(layout, interleaving).even.shape)
    return with_progress(Run.start(layout, Prior(read_smoothing(prior), mean)), fields)


def describe_runs(runs: Sequence[Run]) -> Fields:
    return {"runs": [*map(describe_run, runs)]}


def resumed(starts: Sequence[Run], fields: Fields) -> Sequence[Run]:
    """The starts, as far on as the stored runs. Not so if another release chose other trees."""
    if [start.layout for start in starts] != [*map(read_layout, fields["runs"])]:
        return starts
    return [*map(with_progress, starts, fields["runs"])]


def describe_progress(run: Run) -> Fields:
    """All that an iteration changes."""
    state, statistics, room = run.state, run.state.statistics, room_of(run.layout)
    fields = _describe_parameters(state.parameters, room) | {
        "log_likelihoods": np.array(run.log_likelihoods),
        "converged": bool(state.converged),
    }
    if state.iteration < 0:  # There has been no E-step.
        return fields
    counts = {
        "log_likelihood": np.asarray(statistics.log_likelihood),
        "options": statistics.options[:, :room],
        "observed": statistics.observed[:, :room],
        "components": statistics.components,
        "gradient": statistics.gradients,
    }
    momentum = _describe_parameters(state.mode.parameters, room) | {
        "prior_gradient": -state.mode.penalty_gradient[:, :room],
        "objective": np.asarray(state.objective),
        "steps": int(state.momentum_steps),
        "damping": float(state.damping),
    }
    return fields | {"counts": counts, "momentum": momentum}


def with_progress(run: Run, fields: Fields) -> Run:
    """The same trees and prior, as far on as the fields say."""

    def widened(array: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """No ballot reaches the padding, so its counts are 0 and its log-odds even."""
        return padded(array, run.prior.mean.shape)

    def parameters(stored: Fields) -> Parameters:
        return Parameters(
            log_odds=widened(stored["log_odds"]),
            log_weights=stored["log_weights"],
            variances=None if stored.get("variances") is None else widened(stored["variances"]),
            coefficients=stored.get("coefficients"),
        )

    scores = tuple(fields["log_likelihoods"].tolist())
    state = em.init(parameters(fields))._replace(converged=np.bool_(fields["converged"]))
    if counts := fields.get("counts"):
        statistics = Statistics(
            log_likelihood=counts["log_likelihood"],
            options=widened(counts["options"]),
            observed=widened(counts["observed"]),
            components=counts["components"],
            gradients=counts["gradient"],
        )
        state = state._replace(statistics=statistics, iteration=np.int32(len(scores)))
    if momentum := fields.get("momentum"):
        state = state._replace(
            mode=Mode(parameters(momentum), widened(-momentum["prior_gradient"])),
            objective=momentum["objective"],
            momentum_steps=np.int32(momentum["steps"]),
            damping=np.float64(momentum["damping"]),
        )
    # With no counts EM starts afresh, and numbers its iterations from the first again.
    return Run(run.layout, run.prior, state, scores if counts or state.converged else ())


def _describe_parameters(parameters: Parameters, room: int) -> Fields:
    return {
        "log_odds": parameters.log_odds[:, :room],
        "log_weights": parameters.log_weights,
        "variances": None if parameters.variances is None else parameters.variances[:, :room],
        "coefficients": parameters.coefficients,
    }
