"""A fit as named stages, each with its own random numbers, so that it can resume at any of them."""

import zlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from riffle_jax._base.hierarchy import nodes_of
from riffle_jax._learning.data_set import DataSet
from riffle_jax._learning.em import Budget
from riffle_jax._learning.people import People
from riffle_jax._learning.plain.archive import Fields
from riffle_jax._learning.plain.forms import Form
from riffle_jax._learning.plain.runs import describe_progress, describe_runs, resumed, with_progress
from riffle_jax._learning.problem import Problem
from riffle_jax._learning.runs import Run, StreamedProblem, optimise

Result = TypeVar("Result")


class Request(NamedTuple):
    """All that decides a fit."""

    data: DataSet
    arguments: dict[str, Any]  # As they were given, and not as this release resolves them.
    people: People | None


class Store:
    """Where stages outlast the program. This one keeps none, and `Checkpoint` does."""

    def _open(self, request: Request) -> dict[str, Fields]:
        """The stages that were stored for the same request."""
        return {}

    def _put(self, name: str, describe: Callable[[], Fields], final: bool) -> None:
        """Store a stage. One that is not final may be skipped, and is then not even described."""


class Stages:
    """Of the processes that share a fit, all take the first one's stages, and it alone stores them.

    Each could otherwise come to a result that differs, since a GPU adds in no fixed order.
    """

    def __init__(self, request: Request, store: Store | None) -> None:
        self._seed, self._mesh = request.arguments["seed"], request.data.mesh
        self._processes = request.data.processes
        self._store = store if store and not self._processes.index else Store()
        hierarchy = request.arguments["hierarchy"]
        asked = request.arguments | {"hierarchy": hierarchy and nodes_of(hierarchy)}
        self._processes.check_agreement(str({name: str(value) for name, value in asked.items()}))
        self._saves = self._processes.from_first(lambda: bool(store))
        self._stored = self._processes.from_first(lambda: self._store._open(request))
        self._results: dict[str, Any] = {}

    def once(
        self, name: str, form: Form[Result], work: Callable[..., Result], *arguments: Any
    ) -> Result:
        """The stored result of a stage, or else that of `work(rng, *arguments)`."""
        if name in self._stored:
            self._results[name] = self._take(name, form.read)
        if name not in self._results:
            rng = np.random.default_rng([self._seed, zlib.crc32(name.encode())])
            self._results[name] = result = self._agreed(work(rng, *arguments), *form)
            self._store._put(name, lambda: form.describe(result), final=True)
        return self._results[name]

    def optimise(
        self,
        name: str,
        problems: Sequence[Problem | StreamedProblem],
        runs: Sequence[Run],
        budget: Budget,
    ) -> tuple[Run, ...]:
        """Runs on all ballots, from where they got to."""

        def save(runs: tuple[Run, ...]) -> None:
            self._store._put(name, lambda: describe_runs(runs), final=False)

        def agreed(run: Run) -> Run:
            return self._agreed(run, describe_progress, partial(with_progress, run))

        if name in self._stored:
            runs = self._take(name, partial(resumed, runs))
        return optimise(problems, runs, budget, self._mesh, save if self._saves else None, agreed)

    def _agreed(
        self, value: Result, describe: Callable[[Result], Fields], read: Callable[[Fields], Result]
    ) -> Result:
        if not self._processes.are_several:
            return value
        return read(self._processes.from_first(lambda: describe(value)))

    def _take(self, name: str, read: Callable[[Fields], Result]) -> Result:
        try:
            return read(self._stored.pop(name))
        except (LookupError, TypeError, ValueError) as error:
            raise ValueError(
                f"the checkpoint's stage {name!r} is damaged ({error!r}). Delete its file, and "
                "that stage is redone"
            ) from None
