"""All the ballots of a fit: in memory, in a stream, or shared among processes.

Hierarchies and smoothing are chosen on a sample, which is everything unless that is too large.
Parameters are then fitted to all ballots.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import reduce

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from riffle_jax._base.ballots import (
    joined,
    prepared,
    reweighted,
    select,
    thinned,
    total_weight,
    weight_scale,
)
from riffle_jax._base.draws import decided
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.weighting import COUNTS, Totals
from riffle_jax._core import budget
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import padded
from riffle_jax._learning.e_step import Parameters, Statistics, expect_on_host
from riffle_jax._learning.problem import Problem, prepare
from riffle_jax._learning.processes import Processes
from riffle_jax._learning.runs import StreamedProblem
from riffle_jax._learning.stream import Stream
from riffle_jax._learning.tally import Tally
from riffle_jax._learning.trees import Trees
from riffle_jax._models.sharding import local_mesh

_MOST_TIERS_UNSAMPLED = 2**23  # More are read in chunks, as a stream is.
_LEAST_TIERS_AT_ONCE = 2**20
_MOST_TIERS_SAMPLED = 2**21  # Some 150,000 distinct ballots over 14 items.

# Turns a chunk of ballots into one member's version of it: reweighted, or with its gaps filled in.
MemberBallots = Callable[[np.random.Generator, Rankings], Rankings]


class DataSet:
    """Has `.sample`, the number of `.ballots` in all, and sums over every one of them.

    Attributes:
        identity: A sample and a total that tell this data from any other, for a checkpoint. They
            are from before survey weights are scaled, as in every format that has been stored.
        individuals: The rows as people gave them, if they are at hand, or else the sample.
    """

    def __init__(self, data: Rankings | Stream, mesh: Mesh | None, seed: int, ties: str) -> None:
        self.processes = Processes(mesh)
        self.mesh = None if mesh is None else local_mesh(mesh)
        self._is_shared = self.processes.are_several
        self._seed, self._ties, self._scale = seed, ties, Totals()
        self._source: Iterable[Rankings]
        is_large = isinstance(data, Rankings) and data.tiers.size > _MOST_TIERS_UNSAMPLED
        if isinstance(data, Rankings) and (is_large or self._is_shared):
            data = Stream(data.items, [data])
        if not isinstance(data, Stream):
            unscaled = ballots = prepared(data)
            self.sample, self.individuals = self._decided(ballots), decided(data, ties)
            self._source, self.ballots = [self.sample], float(ballots.weights.sum())
            self._local_ballots = self.ballots
            if (data.weights % 1).any() or self.ballots != data.weights.sum():
                merged = Rankings(data.items, data.tiers, data.weights).merged()
                unscaled = reweighted(merged, weight_scale(data.weights) * merged.weights)
            self.identity = unscaled, float(unscaled.weights.sum())
            return
        self._source = data
        totals = self._read(data.items)
        self.identity = self.sample, self.ballots
        if totals.in_ballots(np.ones(1)) != 1:  # The scale is known only once all is read.
            self._scale = totals
            self._read(data.items)
        self.individuals = self.sample = self._decided(self.sample)

    def _decided(self, ballots: Rankings) -> Rankings:
        halved = decided(ballots, self._ties)
        return ballots if halved is ballots else halved.merged()

    def _read(self, items: tuple[str, ...]) -> Totals:
        """Draw the sample and count the ballots. The totals are those of all processes."""
        sample, share, totals = _sample(np.random.default_rng(self._seed), items, self._scaled())
        self.sample, self._local_ballots = prepared(self._pool(sample, share)), totals.total
        totals = reduce(Totals.joined, map(Totals._make, self.processes.gather(np.array(totals))))
        self.ballots = float(totals.total)
        return totals

    def _scaled(self) -> Iterator[Rankings]:
        if self._scale == Totals():
            return iter(self._source)
        return (reweighted(chunk, self._scale.in_ballots(chunk.weights)) for chunk in self._source)

    def problem(
        self,
        layout: Layout,
        interleaving: str,
        members: int = 1,
        version: MemberBallots | None = None,
    ) -> Problem | StreamedProblem:
        """Fitting these trees to all ballots, as one of so many fits that are held at once.

        Where each fit has its `version` of the ballots, that is the same every time they are read.
        """

        def chunks() -> Iterator[Rankings]:
            rng = np.random.default_rng(self._seed)
            return (version(rng, chunk) if version else chunk for chunk in self._chunks())

        if not (isinstance(self._source, Stream) or self._is_shared):
            return prepare(layout, interleaving, next(chunks()), self.mesh)
        trees = Trees.of(layout, interleaving)
        room, bare = trees.has_copies.shape[1], Problem(trees, self.ballots)
        tally, rows = _read_once(layout, room, chunks(), budget.cells(members))
        if tally and not self.processes.gather(np.array(rows != [])).any():
            tallies = map(Tally.from_arrays, self.processes.gather_named(tally.arrays()))
            return StreamedProblem(
                replace(bare, counted=Tally.total([*tallies]).counted(layout, room))
            )

        kept = bare
        if rows:
            kept = prepare(layout, interleaving, joined(rows).merged(), self.mesh, keeps_rows=True)
        kept = replace(kept, ballots=self.ballots, counted=tally and tally.counted(layout, room))
        if rows is not None and not self._is_shared:
            return kept
        kept = jax.device_put(kept)

        def expect(parameters: Parameters) -> Statistics:
            total = expect_on_host(kept if rows is not None else bare, parameters)
            for chunk in chunks() if rows is None else ():
                part = prepare(layout, interleaving, chunk.merged(), self.mesh)
                total = jax.tree.map(np.add, total, expect_on_host(part, parameters))
            return jax.tree.map(lambda sums: self.processes.gather(np.asarray(sums)).sum(0), total)

        return StreamedProblem(bare, expect)

    def total(self, of_chunk: Callable[[Rankings], np.ndarray]) -> np.ndarray:
        """The sum over all ballots of a quantity that is given for any part of them."""
        chunks = map(Rankings.merged, self._chunks())
        return self.processes.gather(np.asarray(sum(map(of_chunk, chunks)), np.float64)).sum(0)

    def mean(self, score: Callable[[Rankings], Float[np.ndarray, "*lead rows"]]) -> np.ndarray:
        """The mean over all ballots of a quantity that is given for each row."""
        return self.total(lambda chunk: score(chunk) @ chunk.weights) / self.ballots

    def _chunks(self) -> Iterator[Rankings]:
        """Short ones are joined, since each costs a call to the device."""
        ballots, size, waiting = 0.0, 0, []
        for chunk in self._scaled():
            ballots += chunk.weights.sum()
            if chunk.weights.any():
                waiting.append(chunk)
                size += chunk.tiers.size
            if size >= _LEAST_TIERS_AT_ONCE:
                yield self._decided(joined(waiting))
                size, waiting = 0, []
        if waiting:
            yield self._decided(joined(waiting))
        if not np.isclose(ballots, self._local_ballots, rtol=1e-9):
            raise ValueError(
                f"the stream gave {self._local_ballots:,.12g} ballots at first, and now "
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
        return Rankings(sample.items, np.concatenate(tiers), weights.ravel(), weighting=COUNTS)


def _read_once(
    layout: Layout, room: int, chunks: Iterable[Rankings], most_cells: int
) -> tuple[Tally | None, list[Rankings] | None]:
    """A single tree's tally, and the rows that it leaves, or None if those do not fit."""
    n_trees, n_items = len(layout.trees), len(layout.items)
    nothing = np.zeros((0, n_items), np.int32), np.zeros(0)
    tally = Tally.of(layout, room, *nothing)[0] if n_trees == 1 else None
    rows: list[Rankings] = []
    for chunk in chunks:
        if tally:
            more, is_counted = Tally.of(layout, room, chunk.tiers, chunk.weights)
            tally, chunk = Tally.total([tally, more]), select(chunk, ~is_counted)
        rows += [chunk.merged()] if len(chunk) else []
        if sum(map(len, rows)) * (n_items + n_trees // 4) > most_cells:
            return tally, None
    return tally, rows


def _sample(
    rng: np.random.Generator, items: tuple[str, ...], chunks: Iterable[Rankings]
) -> tuple[Rankings, float, Totals]:
    """A bounded random part of the ballots, the share that it is, and the totals of all."""
    sample, share, totals = Rankings(items, np.zeros((0, len(items)), np.int32)), 1.0, Totals()
    for chunk in chunks:
        total_weight(chunk.weights)
        totals = totals.joined(Totals.of(chunk))
        sample = joined([sample, thinned(rng, chunk, share)])
        if sample.tiers.size > _MOST_TIERS_SAMPLED:
            sample = sample.merged()
        while sample.tiers.size > _MOST_TIERS_SAMPLED:
            sample, share = thinned(rng, sample, 0.5), share / 2
    return sample, share, totals
