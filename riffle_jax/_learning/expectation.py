"""The E-step over ballots that are in memory."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import is_inexact
from riffle_jax._learning.ballots import is_top_k, missing_share, select
from riffle_jax._learning.completion import MonteCarlo
from riffle_jax._learning.problem import Counts, Parameters, arrange, expect, shard_specs
from riffle_jax._models.layout import Layout


class InMemory:
    """Exact for partial rankings, and by Monte Carlo for just the rows that hold -1.

    A `rough` E-step samples ties too. That is for a layout that is about to change, and so is
    not worth compiling for.
    """

    def __init__(
        self,
        layout: Layout,
        data: Rankings,
        seed: int,
        mesh: Mesh | None = None,
        rough: bool = False,
    ) -> None:
        self.ballots, self.missing = float(data.weights.sum()), missing_share(data)
        inexact = is_inexact(data.tiers)
        tied = ~is_top_k(data.tiers) & ~inexact & rough
        self._terms: list[Callable[[Parameters], tuple[Any, Counts]]] = [
            MonteCarlo(layout, select(data, rows), seed) for rows in (tied, inexact) if rows.any()
        ]
        for part in arrange(
            layout, select(data, ~tied & ~inexact), shards=mesh.size if mesh else 1
        ):
            place = mesh and jax.tree.map(partial(NamedSharding, mesh), shard_specs(part))
            self._terms.append(partial(expect, jax.device_put(part, place), mesh=mesh))

    def __call__(self, parameters: Parameters) -> tuple[float, Counts]:
        return added(term(parameters) for term in self._terms)


def added(results: Iterable[tuple[Any, Counts]]) -> tuple[float, Counts]:
    """The sum of E-steps, in float64 on the host, so that counts stay right past 2^24."""
    total: Any = np.float64(0)
    counts = Counts(total, total)
    for log_likelihood, found in results:
        total += float(log_likelihood)
        counts = Counts(
            counts.steps + np.asarray(found.steps), counts.trees + np.asarray(found.trees)
        )
    return float(total), counts
