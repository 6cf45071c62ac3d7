"""The queries that are exact for a single riffle model and for a mixture alike."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Self

import numpy as np
from jax import Array
from jaxtyping import Float, Int, Key
from numpy.typing import ArrayLike

from riffle_jax._factors.level import Table
from riffle_jax._factors.padding import bucket
from riffle_jax._models import inference, sampling
from riffle_jax._models.arguments import as_one_observation, as_partial_rankings, is_traced
from riffle_jax._models.inference import Packed
from riffle_jax._models.layout import Layout
from riffle_jax._models.marginals import marginals


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(ABC):
    """An immutable pytree whose leaves are log-probabilities."""

    _tables: tuple[Table, ...]
    _layout: Layout = field(metadata={"static": True})

    @property
    def items(self) -> tuple[str, ...]:
        """The items' names, in the order of the last axis of tiers."""
        return self._layout.items

    def log_prob(self, tiers: ArrayLike) -> Float[Array, " *batch"]:
        """The log of the total probability of the full rankings that each observation allows."""
        return self._score(tiers, by_tree=False)

    def condition(self, tiers: ArrayLike) -> Self:
        """The posterior given one observation. For a batch, use `jax.vmap(model.condition)`.

        An observation of probability zero leaves a model with no mass: it scores everything as
        `-inf`, its marginals are 0, and its samples and mode are -1 throughout.
        """
        observation = as_one_observation(tiers, len(self.items), "condition")
        return self._replace(*inference.condition(self._packed(), observation))

    def sample(
        self, key: Key[Array, ""], shape: int | Sequence[int] = ()
    ) -> Int[Array, "*shape items"]:
        """Exact, independent draws of full rankings: each item's rank, from 0."""
        sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
        if not all(isinstance(size, Integral) and size >= 0 for size in sizes):
            raise ValueError(f"shape must be whole numbers that are not negative, not {shape!r}")
        count = math.prod(map(int, sizes))
        draws = sampling.sample(self._packed(), key, bucket(count, per_doubling=4))
        return draws[:count].reshape(*sizes, len(self.items))

    def rank_marginals(self) -> Float[Array, "items items"]:
        """At `[item, rank]`, the probability that the item has that rank."""
        return marginals(self._packed()).rank

    def pairwise_marginals(self) -> Float[Array, "items items"]:
        """At `[i, j]`, the probability that i comes before j. The diagonal is 0."""
        return marginals(self._packed()).pairwise

    def next_choice(self, tiers: ArrayLike) -> Float[Array, " items"]:
        """After a top-k prefix, the probability that each item is chosen next.

        For any observation, this is the chance of being the best of its last tier.
        """
        observation = as_one_observation(tiers, len(self.items), "next_choice")
        return inference.next_choice(self._packed(), observation)

    @abstractmethod
    def _tree_log_weights(self) -> Float[Array, " trees"]: ...

    @abstractmethod
    def _replace(self, tables: tuple[Table, ...], log_weights: Float[Array, " trees"]) -> Self: ...

    def _packed(self) -> Packed:
        forest = self._layout.forest
        for table, level in zip(self._tables, forest.levels, strict=True):
            if table.shape != level.table_shape:
                raise ValueError(
                    "this is a batch of models. Query each of them through vmap, as in "
                    "jax.vmap(lambda model: model.rank_marginals())(models)"
                )
        return Packed(forest, self._tables, self._tree_log_weights())

    def _entries(self) -> Float[Array, " entries"]:
        return self._layout.entries(self._packed().tables)

    def _score(self, tiers: ArrayLike, by_tree: bool) -> Float[Array, "..."]:
        checked = as_partial_rankings(tiers, len(self.items))
        rows = checked.reshape(-1, len(self.items))
        count = len(rows)
        # Under a trace the caller compiles for this length anyway.
        length = max(count, 1) if is_traced(rows) else bucket(count, per_doubling=8)
        if length > count:
            rows = rows.__array_namespace__().pad(rows, np.array([(0, length - count), (0, 0)]))
        scores = inference.log_prob(self._packed(), rows, by_tree)
        return scores[:count].reshape(*checked.shape[:-1], *scores.shape[1:])
