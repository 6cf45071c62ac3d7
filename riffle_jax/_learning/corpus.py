"""All the ballots of a fit: in memory, in a stream, or shared among processes.

Hierarchies and smoothing are chosen on a sample, which is everything unless that is too large.
Parameters are then fitted to all ballots.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jaxtyping import Float, Shaped

from riffle_jax._base.rankings import Rankings
from riffle_jax._factors.padding import padded
from riffle_jax._learning.ballots import (
    Picks,
    is_top_k,
    joined,
    missing_share,
    prepared,
    select,
    thinned,
    weight_scale,
)
from riffle_jax._learning.em import Expectation
from riffle_jax._learning.expectation import InMemory, added
from riffle_jax._learning.problem import Counted, Counts, Parameters, expect
from riffle_jax._learning.steps import count_steps, padded_length
from riffle_jax._learning.stream import Stream
from riffle_jax._models.layout import Layout
from riffle_jax._models.sharding import local_mesh

_MOST_TIERS_IN_MEMORY = 2**23
_MOST_TIERS_SAMPLED = 2**21


class Corpus:
    """Has `.sample`, the number of `.ballots` in all, and sums over every one of them."""

    def __init__(self, data: Rankings | Stream, mesh: Mesh | None, seed: int) -> None:
        self._mesh = None if mesh is None else local_mesh(mesh)
        self._is_shared = mesh is not None and mesh.is_multi_process
        self._seed = seed
        if isinstance(data, Rankings) and data.tiers.size > _MOST_TIERS_IN_MEMORY:
            scale = 1 if self._is_shared else weight_scale(data.weights)
            data = Stream(data.items, data.tiers, scale * data.weights)
        self._source: Iterable[Rankings]
        if isinstance(data, Stream) or (self._is_shared and isinstance(data, Rankings)):
            self._source = data if isinstance(data, Stream) else [data.merged()]
            sample, share, self._own_ballots = _sample(
                np.random.default_rng(seed), data.items, self._source
            )
            self.sample = prepared(self._pool(sample, share))
        else:
            self.sample = prepared(data)
            self._source, self._own_ballots = [self.sample], self.sample.weights.sum()
        self.ballots = float(self._gather(np.array(self._own_ballots)).sum())

    def expectation(self, layout: Layout) -> Expectation:
        """The E-step over all ballots."""
        self._check_agreement(repr([(h._nodes, h.items) for h in layout.hierarchies]))
        return _Everywhere(self, layout)

    def mean(self, score: Callable[[Rankings], Float[np.ndarray, "*lead rows"]]) -> np.ndarray:
        """The mean over all ballots of a quantity that is given for each row."""
        total = sum(score(chunk) @ chunk.weights for chunk in self._chunks())
        return self._gather(np.asarray(total, np.float64)).sum(0) / self.ballots

    def _chunks(self) -> Iterator[Rankings]:
        ballots = 0.0
        for chunk in self._source:
            ballots += chunk.weights.sum()
            if chunk.weights.any():
                yield chunk.merged() if isinstance(self._source, Stream) else chunk
        if not np.isclose(ballots, self._own_ballots, rtol=1e-9):
            raise ValueError(
                f"the stream gave {self._own_ballots:,.12g} ballots at first, and now "
                f"{ballots:,.12g}. It must give the same ones each time that it is read"
            )

    def _gather(
        self, array: Shaped[np.ndarray, " *shape"]
    ) -> Shaped[np.ndarray, "processes *shape"]:
        if not self._is_shared:
            return array[None]
        # As bytes, since JAX would round float64.
        gathered = multihost_utils.process_allgather(np.frombuffer(array.tobytes(), np.uint8))
        return np.frombuffer(gathered.tobytes(), array.dtype).reshape(len(gathered), *array.shape)

    def _check_agreement(self, description: str) -> None:
        if len(set(self._gather(np.array(zlib.crc32(description.encode()))))) > 1:
            raise ValueError(
                "the processes disagree. All need the same items in the same order, the same "
                "arguments and seed, and the same kind of machine"
            )

    def _pool(self, sample: Rankings, share: float) -> Rankings:
        """The samples of all processes, with the same share of each one's ballots."""
        self._check_agreement(repr(sample.items))
        rows, shares = self._gather(np.array([len(sample), share])).T
        kept = min(
            shares.min(), _MOST_TIERS_SAMPLED / len(sample.items) / (rows / shares).sum().clip(1)
        )
        sample = thinned(
            np.random.default_rng([self._seed, jax.process_index()]), sample, kept / share
        )
        most = [max(1, int(self._gather(np.array(len(sample))).max()))]
        tiers, weights = (self._gather(padded(a, most)) for a in (sample.tiers, sample.weights))
        return Rankings(sample.items, np.concatenate(tiers), weights.ravel())


class _Everywhere:
    """The E-step over a corpus. What need not be read again is kept."""

    def __init__(self, corpus: Corpus, layout: Layout) -> None:
        self.ballots, self._corpus, self._layout = corpus.ballots, corpus, layout
        self.missing = missing_share(corpus.sample)
        self._is_streamed = isinstance(corpus._source, Stream)
        self._kept = [] if self._is_streamed else [*map(self._arranged, corpus._chunks())]
        # The counts of top-k rows under one tree never change, so a stream gives them once.
        self._counted: np.ndarray | None = None
        self._has_others = True

    def __call__(self, parameters: Parameters) -> tuple[float, Counts]:
        # A process that has no ballots must still send arrays of the right size.
        nothing = Counts(np.zeros(padded_length(self._layout)), np.zeros(len(self._layout.kinds)))
        kept = (expectation(parameters) for expectation in self._kept)
        results = self._read(parameters) if self._is_streamed else kept
        total, counts = added(chain([(0, nothing)], results))
        summed = self._corpus._gather(np.concatenate([[total], *counts])).sum(0)
        return float(summed[0]), Counts(*np.split(summed[1:], [len(counts.steps)]))

    def _read(self, parameters: Parameters) -> Iterator[tuple[float, Counts]]:
        counted, has_others = np.zeros(padded_length(self._layout)), False
        for chunk in self._corpus._chunks() if self._has_others else ():
            fixed = is_top_k(chunk.tiers) & (len(self._layout.kinds) == 1)
            if self._counted is None and fixed.any():
                counted += count_steps(
                    self._layout, Picks.of(chunk.tiers[fixed]), chunk.weights[fixed]
                )
            if not fixed.all():
                has_others = True
                yield self._arranged(select(chunk, ~fixed))(parameters)
        self._has_others = has_others
        self._counted = counted if self._counted is None else self._counted
        yield expect(Counted(self._counted), parameters)

    def _arranged(self, chunk: Rankings) -> InMemory:
        return InMemory(self._layout, chunk, self._corpus._seed, self._corpus._mesh)


def _sample(
    rng: np.random.Generator, items: tuple[str, ...], chunks: Iterable[Rankings]
) -> tuple[Rankings, float, float]:
    """A bounded random part of the ballots, the share that it is, and how many there are."""
    sample, share, ballots = Rankings(items, np.zeros((0, len(items)), np.int32)), 1.0, 0.0
    for chunk in chunks:
        ballots += chunk.weights.sum()
        sample = joined([sample, thinned(rng, chunk, share)])
        if sample.tiers.size > _MOST_TIERS_SAMPLED:
            sample = sample.merged()
        while sample.tiers.size > _MOST_TIERS_SAMPLED:
            sample, share = thinned(rng, sample, 0.5), share / 2
    return sample, share, ballots
