"""A fit as named stages, each with its own random numbers, so that it can resume at any of them."""

import zlib
from collections.abc import Callable
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from riffle_jax._learning import em
from riffle_jax._learning.steps import steps_of
from riffle_jax._models.layout import Layout

Result = TypeVar("Result")


@runtime_checkable
class Store(Protocol):
    """Where results are kept between processes. `Checkpoint` is one."""

    def _open(self, fingerprint: str) -> dict[str, Any]:
        """What was stored for the same data and settings."""

    def _put(self, name: str, value: Any, final: bool) -> None:
        """Store a value. One that is not final may be skipped, to save time."""


class Stages:
    def __init__(self, seed: int, store: Store | None, fingerprint: str) -> None:
        self._seed, self._store = seed, store
        self._stored = store._open(fingerprint) if store else {}

    def rng(self, name: str) -> np.random.Generator:
        return np.random.default_rng([self._seed, zlib.crc32(name.encode())])

    def once(self, name: str, work: Callable[..., Result], *arguments: Any) -> Result:
        """The stored result of a stage, or else that of `work(rng, *arguments)`."""
        if name in self._stored:
            return self._stored[name]
        result = work(self.rng(name), *arguments)
        self._put(name, result, final=True)
        return result

    def iterate(
        self,
        name: str,
        expectation: em.Expectation,
        layout: Layout,
        start: Callable[[], em.Run],
        smoothing: Any,
        limits: em.Limits,
    ) -> em.Run:
        """EM, from where it last got to."""
        run = self._stored[name] if name in self._stored else start()
        run = em.iterate(
            expectation,
            steps_of(layout),
            run,
            smoothing,
            limits,
            lambda run: self._put(name, run, False),
        )
        self._put(name, run, final=True)
        return run

    def _put(self, name: str, value: Any, final: bool) -> None:
        if self._store:
            self._store._put(name, value, final)
