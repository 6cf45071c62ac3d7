"""Running fits to their end: any number of folds, starts, members or replicates, in batches."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from riffle_jax._core import budget
from riffle_jax._core.compiling import jit_recent, shapes_of
from riffle_jax._core.fitted import Fitted
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import stacked_pytrees
from riffle_jax._core.transforms import side_by_side
from riffle_jax._learning import em
from riffle_jax._learning.e_step import Parameters, Statistics, expect_on_host
from riffle_jax._learning.prior import Prior, Smoothing
from riffle_jax._learning.problem import Problem
from riffle_jax._models.sharding import BY_ROW, WHOLE, sharded


class Run(NamedTuple):
    """A fit of some trees, as far as it has got."""

    layout: Layout
    prior: Prior
    state: em.State
    log_likelihoods: tuple[float, ...] = ()  # Per ballot, after each iteration.

    @classmethod
    def start(cls, layout: Layout, prior: Prior, statistics: Statistics | None = None) -> "Run":
        """From the prior's mean, or from the mode for some statistics."""
        log_weights = np.full(len(prior.mean), -np.log(len(prior.mean)))
        return cls(layout, prior, em.init(Parameters(prior.mean, log_weights), statistics))

    def again(self, smoothing: Smoothing | None = None, **parameters: Any) -> "Run":
        """A new run, for any ballots, that begins where this one is but for these changes."""
        prior = self.prior if smoothing is None else self.prior._replace(smoothing=smoothing)
        return Run(self.layout, prior, em.init(self.state.parameters._replace(**parameters)))

    @property
    def fitted(self) -> Fitted:
        return Fitted(self.layout, *self.state.parameters[:2])


class StreamedProblem(NamedTuple):
    """A problem whose ballots are in a stream, or shared among processes or threads."""

    problem: Problem  # With none of their rows.
    expect: Callable[[Parameters], Statistics] | None = None  # None if all of them were counted.


def optimise(
    problems: Sequence[Problem | StreamedProblem],
    runs: Sequence[Run],
    budget: em.Budget,
    mesh: Mesh | None = None,
    save: Callable[[tuple[Run, ...]], None] | None = None,
    agreed: Callable[[Run], Run] = lambda run: run,
) -> tuple[Run, ...]:
    """Go on until every run has converged or used its budget, and `save` all on the way.

    Problems that have no mesh for their rows are spread over this one, as whole fits. Among
    several processes, `agreed` gives all of them the same run after each advance.
    """
    problems, runs = [*map(_shared_among_cores, problems)], list(runs)
    budget = em.Budget(int(budget[0]), *map(float, budget[1:]))  # Other types would compile again.
    for batch, devices in _batches(problems, mesh):
        held = _held([problems[index] for index in batch])
        while any(em.goes_on(runs[index].state, budget.iterations) for index in batch):
            fits = [(runs[index].prior, runs[index].state) for index in batch]
            advanced = _advance(held, fits, budget, 1 if save else em.STRETCH, devices)
            for index, (state, trace) in dict(zip(batch, advanced, strict=True)).items():
                problem, run = problems[index], runs[index]
                if isinstance(problem, Problem) and problem.can_underflow and np.isinf(trace).any():
                    problems[index] = problem.in_logs()
                    held = _held([problems[index]])
                    continue
                new = trace[: int(state.iteration) - len(run.log_likelihoods)].tolist()
                scores = (*run.log_likelihoods, *new)
                runs[index] = agreed(Run(run.layout, run.prior, state, scores))
            if save:
                save(tuple(runs))
    return tuple(runs)


def _shared_among_cores(problem: Problem | StreamedProblem) -> Problem | StreamedProblem:
    if isinstance(problem, StreamedProblem) or len(problem.pieces()) == 1:
        return problem
    bare = Problem(problem.trees, problem.ballots)
    return StreamedProblem(bare, partial(expect_on_host, problem))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Batch:
    fits: tuple[Problem, Prior, em.State]  # Each array has a first axis for them.
    mesh: Mesh | None = field(metadata={"static": True})


def _held(problems: list[Any]) -> Problem | StreamedProblem:
    """A batch of problems as one, on the device. It stays there until their runs have ended."""
    if isinstance(first := problems[0], StreamedProblem):
        return first if first.expect else _held([first.problem])
    return jax.device_put(stacked_pytrees(problems))


def _advance(
    source: Problem | StreamedProblem,
    fits: list[tuple[Prior, em.State]],
    budget: em.Budget,
    stretch: int,
    mesh: Mesh | None,
) -> list[tuple[em.State, Float[np.ndarray, " stretch"]]]:
    if isinstance(source, Problem):
        priors, states = stacked_pytrees(fits)
        results = jax.device_get(loops(_Batch((source, priors, states), mesh), budget, stretch))
        return [jax.tree.map(lambda array, i=i: array[i], results) for i in range(len(fits))]
    assert source.expect
    ((prior, state),) = fits
    # The same step, with the host in the middle.
    mode, trial = _propose(source.problem, prior, budget, state)
    statistics = source.expect(jax.device_get(trial.parameters))
    state = jax.device_get(_decide(source.problem, prior, budget, state, mode, trial, statistics))
    trace = np.array([state.statistics.log_likelihood / source.problem.ballots])
    return [(state, trace)]


_propose, _decide = jit_recent(em.propose), jit_recent(em.decide)


@jit_recent
def loops(batch: _Batch, budget: em.Budget, stretch: int) -> Any:
    def on_device(fits: Any, budget: em.Budget, stretch: int) -> Any:
        return side_by_side(lambda fit: em.loop(budget, stretch, *fit), fits)

    if batch.mesh:
        on_device = sharded(on_device, batch.mesh, (BY_ROW, WHOLE, WHOLE), BY_ROW)
    return on_device(batch.fits, budget, stretch)


def _batches(
    problems: Sequence[Problem | StreamedProblem], mesh: Mesh | None
) -> Iterator[tuple[list[int], Mesh | None]]:
    """Runs of problems that have one shape. A short batch repeats some, and so needs no compile."""

    def shape(index: int) -> Any:
        problem = problems[index]
        # The loops for subsets have lengths that depend on the tree, and one fit fills a device.
        if isinstance(problem, StreamedProblem) or problem.has_subsets:
            return index
        return shapes_of(problem)

    for _, group in itertools.groupby(range(len(problems)), shape):
        alike = list(group)
        spread_over = mesh if alike[1:] and not getattr(problems[alike[0]], "mesh", None) else None
        devices = spread_over.size if spread_over else 1
        width = devices * min(budget.fits_per_call(), -(-len(alike) // devices))
        for start in range(0, len(alike), width):
            yield np.resize(alike[start : start + width], width).tolist(), spread_over
