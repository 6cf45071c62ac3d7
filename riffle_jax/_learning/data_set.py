"""All the ballots of a fit: in memory, in a stream, or shared among processes.

Hierarchies and smoothing are chosen on a sample, which is everything unless that is too large.
Parameters are then fitted to all ballots.
"""

from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from riffle_jax._base.ballots import (
    bagged,
    joined,
    prepared,
    select,
    thinned,
    total_weight,
    weight_scale,
)
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import is_top_k
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import padded
from riffle_jax._learning.e_step import Parameters, Statistics, expect_on_host
from riffle_jax._learning.problem import Problem, prepare
from riffle_jax._learning.processes import Processes
from riffle_jax._learning.runs import Elsewhere
from riffle_jax._learning.stream import Stream
from riffle_jax._learning.trees import Trees
from riffle_jax._models.sharding import local_mesh

_MOST_TIERS_IN_MEMORY = 2**23  # 32 MB, of which the E-step keeps several copies.
_MOST_TIERS_SAMPLED = 2**21  # Some 150,000 distinct ballots over 14 items.


class DataSet:
    """Has `.sample`, the number of `.ballots` in all, and sums over every one of them."""

    def __init__(self, data: Rankings | Stream, mesh: Mesh | None, seed: int) -> None:
        self.processes = Processes(mesh)
        self.mesh = None if mesh is None else local_mesh(mesh)
        self._is_shared = self.processes.are_several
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
        self.ballots = float(self.processes.gather(np.array(self._own_ballots)).sum())

    def problem(
        self, layout: Layout, interleaving: str, bag: tuple[int, int] | None = None
    ) -> Problem | Elsewhere:
        """Fitting these trees to all ballots, or to a `bag`: one of so many reweightings."""

        def chunks() -> Iterator[Rankings]:
            rng = np.random.default_rng(self._seed)
            return (bagged(rng, chunk, *bag) if bag else chunk for chunk in self._chunks())

        def prepared_part(chunk: Rankings) -> Problem:
            return prepare(layout, interleaving, chunk, self.mesh)

        is_streamed = isinstance(self._source, Stream)
        kept = [] if is_streamed else [*map(prepared_part, chunks())]
        if not (is_streamed or self._is_shared):
            return kept[0]
        trees = Trees.of(layout, interleaving)
        counted, needs_inference = np.zeros(trees.uniform.shape), False
        for part in map(prepared_part, chunks()) if is_streamed else kept:
            counted += part.counted
            needs_inference |= bool(part.parts)
        problem = Problem(trees, self.ballots, self.processes.gather(counted).sum(0))
        if not self.processes.gather(np.array(needs_inference)).any():
            return Elsewhere(problem, None)

        def parts() -> Iterator[Problem]:
            """What was counted is not counted again at each pass through a stream."""
            yield Problem(trees, self.ballots, counted)
            for chunk in chunks():
                is_counted = is_top_k(chunk.tiers) & (len(layout.trees) == 1)
                if not is_counted.all():
                    yield prepared_part(select(chunk, ~is_counted))

        def expect(parameters: Parameters) -> Statistics:
            total = Statistics.of(0 * counted, parameters)
            for part in parts() if is_streamed else kept:
                total = jax.tree.map(np.add, total, expect_on_host(part, parameters))
            return jax.tree.map(
                lambda array: self.processes.gather(np.asarray(array)).sum(0), total
            )

        return Elsewhere(problem, expect)

    def total(self, of_chunk: Callable[[Rankings], np.ndarray]) -> np.ndarray:
        """The sum over all ballots of a quantity that is given for any part of them."""
        return self.processes.gather(
            np.asarray(sum(map(of_chunk, self._chunks())), np.float64)
        ).sum(0)

    def mean(self, score: Callable[[Rankings], Float[np.ndarray, "*lead rows"]]) -> np.ndarray:
        """The mean over all ballots of a quantity that is given for each row."""
        return self.total(lambda chunk: score(chunk) @ chunk.weights) / self.ballots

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

    def _pool(self, sample: Rankings, share: float) -> Rankings:
        """The samples of all processes, with the same share of each one's ballots."""
        self.processes.check_agreement(repr(sample.items))
        rows, shares = self.processes.gather(np.array([len(sample), share])).T
        kept = min(
            shares.min(), _MOST_TIERS_SAMPLED / len(sample.items) / (rows / shares).sum().clip(1)
        )
        sample = thinned(
            np.random.default_rng([self._seed, self.processes.index]), sample, kept / share
        )
        most = [max(1, int(self.processes.gather(np.array(len(sample))).max()))]
        tiers, weights = (
            self.processes.gather(padded(a, most)) for a in (sample.tiers, sample.weights)
        )
        return Rankings(sample.items, np.concatenate(tiers), weights.ravel())


def _sample(
    rng: np.random.Generator, items: tuple[str, ...], chunks: Iterable[Rankings]
) -> tuple[Rankings, float, float]:
    """A bounded random part of the ballots, the share that it is, and how many there are."""
    sample, share, ballots = Rankings(items, np.zeros((0, len(items)), np.int32)), 1.0, 0.0
    for chunk in chunks:
        ballots += total_weight(chunk.weights)
        sample = joined([sample, thinned(rng, chunk, share)])
        if sample.tiers.size > _MOST_TIERS_SAMPLED:
            sample = sample.merged()
        while sample.tiers.size > _MOST_TIERS_SAMPLED:
            sample, share = thinned(rng, sample, 0.5), share / 2
    return sample, share, ballots
