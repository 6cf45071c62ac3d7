"""Running a batch of problems to the end, on one device or on several."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from riffle_jax._base.rankings import Rankings
from riffle_jax._factors import tiles
from riffle_jax._learning import em, quasi_newton
from riffle_jax._learning.ballots import is_sparse
from riffle_jax._learning.m_step import Prior, Smoothing, Variances
from riffle_jax._learning.plackett_luce import fit_utilities, log_odds_like
from riffle_jax._learning.problem import Problem
from riffle_jax._learning.trees import count
from riffle_jax._models.sharding import local_mesh

_DEVICES: ContextVar[Mesh | None] = ContextVar("devices", default=None)


class Run(NamedTuple):
    """A fit of one problem, as far as it has got."""

    prior: Prior
    state: em.State
    log_likelihoods: tuple[float, ...] = ()  # Per ballot, after each iteration.

    @classmethod
    def start(
        cls,
        problem: Problem,
        smoothing: Smoothing,
        mean: Float[np.ndarray, "components decisions"] | None = None,
        like: Rankings | None = None,
        leaves_one_out: bool = False,
    ) -> "Run":
        """From the prior's mean, or from a fit `like` top-k ballots."""
        prior = Prior(smoothing, prior_mean(problem) if mean is None else mean)
        state = em.init(prior)
        if leaves_one_out:
            parameters = state.parameters._replace(variances=np.zeros_like(prior.mean))
            state = state._replace(parameters=parameters)
        if like:
            count(state.statistics.options[0], problem.layout, like.tiers, like.weights)
        return cls(prior, state)

    def again(self, smoothing: Smoothing | None = None) -> "Run":
        """A new run that begins where this one is."""
        prior = self.prior if smoothing is None else self.prior._replace(smoothing=smoothing)
        iteration = np.minimum(self.state.iteration, 0)
        return Run(prior, self.state._replace(iteration=iteration, converged=np.False_))


@contextmanager
def using(mesh: Mesh | None) -> Iterator[None]:
    """Within this, each batch of fits is spread over the mesh, and JAX's own mesh is set aside."""
    token = _DEVICES.set(None if mesh is None else local_mesh(mesh))
    try:
        with jax.set_mesh(None):
            yield
    finally:
        _DEVICES.reset(token)


def solve(
    problems: Sequence[Problem],
    runs: Sequence[Run],
    budget: em.Budget,
    save: Callable[[tuple[Run, ...]], None] | None = None,
) -> tuple[Run, ...]:
    """Go on until every run has converged or used its budget, and `save` all on the way."""
    runs = list(runs)
    for batch in _batches(problems):
        while any(em.goes_on(runs[index].state, budget.iterations) for index in batch):
            found = _advance(
                [(problems[i], runs[i]) for i in batch], budget, 1 if save else em.STRETCH
            )
            found = problems[batch[0]].agreed(found)
            for index, (state, trace) in dict(zip(batch, found, strict=True)).items():
                prior, _, before = runs[index]
                new = trace[: int(state.iteration) - len(before)].tolist()
                runs[index] = Run(prior, state, (*before, *new))
            if save:
                save(tuple(runs))
    return tuple(runs)


def log_likelihood(problems: Sequence[Problem], runs: Sequence[Run]) -> float:
    """The total of other ballots under fitted trees. A prior with no variance holds each still."""
    if any(problem.subsets for problem in problems):
        pairs = zip(problems, (run.state.parameters for run in runs), strict=True)
        return sum(problem.statistics(own, with_counts=False)[0] for problem, own in pairs)
    priors = [Prior(Variances(*[0.0] * 5), run.state.parameters.log_odds) for run in runs]
    held = solve(problems, [Run(prior, em.init(prior)) for prior in priors], em.Budget(0, 0.0))
    return sum(float(run.state.statistics.log_likelihood) for run in held)


def prior_mean(
    problem: Problem, utilities: Float[np.ndarray, "components items"] | None = None
) -> Float[np.ndarray, "components decisions"]:
    """The uniform model. Subsets say too little of most decisions, and get Plackett-Luce."""
    uniform = problem.inputs.trees.uniform
    mean = np.log(uniform[..., 0] / uniform[..., 1])
    if utilities is None and problem.sample and is_sparse(problem.sample):
        utilities = np.tile(fit_utilities(problem.sample), (len(mean), 1))
    if utilities is not None:
        for own, tree, like in zip(mean, problem.layout.trees, utilities, strict=True):
            own[: tree.first_decisions[-1]] = log_odds_like(tree, like)
    return mean


def _advance(
    batch: list[tuple[Problem, Run]], budget: em.Budget, stretch: int
) -> list[tuple[em.State, Float[np.ndarray, " stretch"]]]:
    problem, run = batch[0]
    if problem.sample:
        return [quasi_newton.advance(problem, run.prior, run.state, budget)]
    inputs, mesh = problem.inputs, problem.mesh
    if problem.e_step:
        state = em.step(
            lambda own, _: problem.statistics(own), inputs, run.prior, run.state, budget.tolerance
        )
        state = jax.device_get(state)
        return [(state, np.array([state.statistics.log_likelihood / inputs.ballots]))]
    fits = [(problem.inputs, run.prior, run.state) for problem, run in batch]
    if len(fits) > 1 and not mesh and (devices := _DEVICES.get()):
        return em.unstacked(jax.device_get(em.loop_apart(fits, budget, stretch, devices)))
    return jax.device_get(em.loop(fits, budget, stretch, mesh))


def _batches(problems: Sequence[Problem]) -> Iterator[list[int]]:
    """Runs of problems that have one shape. A short batch repeats some, and so needs no compile."""

    def shape(index: int) -> Any:
        problem = problems[index]
        leaves, structure = jax.tree.flatten(problem.inputs)
        return index if problem.e_step or problem.subsets else (structure, *map(np.shape, leaves))

    most = tiles.fits_per_call()
    for _, group in itertools.groupby(range(len(problems)), shape):
        alike = list(group)
        is_spread = len(alike) > 1 and not problems[alike[0]].mesh
        devices = mesh.size if is_spread and (mesh := _DEVICES.get()) else 1
        width = devices * min(most, -(-len(alike) // devices))
        for start in range(0, len(alike), width):
            yield np.resize(alike[start : start + width], width).tolist()
