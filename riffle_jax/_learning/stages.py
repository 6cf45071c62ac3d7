"""A fit as named stages, each with its own random numbers, so that it can resume at any of them."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from riffle_jax._base.hierarchy import nodes_of
from riffle_jax._learning.data_set import DataSet
from riffle_jax._learning.em import Budget, State
from riffle_jax._learning.problem import Problem
from riffle_jax._learning.runs import Elsewhere, Run, optimise

Result = TypeVar("Result")


class Request(NamedTuple):
    """All that decides a fit."""

    data: DataSet
    arguments: dict[str, Any]  # As they were given, and not as this release resolves them.


class Store:
    """Where stages are kept between processes. This one keeps none, and `Checkpoint` does."""

    def _open(self, request: Request) -> dict[str, Any]:
        """What was stored for the same request."""
        return {}

    def _put(self, name: str, value: Any, final: bool) -> None:
        """Store a value. One that is not final may be skipped, to save time."""


class Stages:
    def __init__(self, request: Request, store: Store | None) -> None:
        self._seed, self._data = request.arguments["seed"], request.data
        self._saves, self._store = bool(store), store or Store()
        hierarchy = request.arguments["hierarchy"]
        asked = request.arguments | {"hierarchy": hierarchy and nodes_of(hierarchy)}
        self._data.check_agreement(str({name: str(value) for name, value in asked.items()}))
        self._stored = self._data.agreed(self._store._open(request))

    def once(self, name: str, work: Callable[..., Result], *arguments: Any) -> Result:
        """The stored result of a stage, or else that of `work(rng, *arguments)`."""
        if name not in self._stored:
            rng = np.random.default_rng([self._seed, zlib.crc32(name.encode())])
            self._stored[name] = self._data.agreed(work(rng, *arguments))
            self._store._put(name, self._stored[name], final=True)
        return self._stored[name]

    def optimise(
        self,
        name: str,
        problems: Sequence[Problem | Elsewhere],
        runs: Sequence[Run],
        budget: Budget,
    ) -> tuple[Run, ...]:
        """Runs on all ballots, from where they got to."""

        def save(runs: tuple[Run, ...]) -> None:
            self._store._put(name, tuple(run[2:] for run in runs), final=False)

        def resumed(run: Run, stored: tuple[State, tuple[float, ...]]) -> Run:
            # An earlier release may have been fitting other arrays.
            is_alike = run.fitted.log_odds.shape == stored[0].parameters.log_odds.shape
            return Run(run.layout, run.prior, *stored) if is_alike else run

        if len(stored := self._stored.get(name, ())) == len(runs):
            runs = [*map(resumed, runs, stored)]
        return optimise(problems, runs, budget, self._data.mesh, save if self._saves else None)
