"""Observations that need not be partial rankings: preferences between pairs, and exact places."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from riffle_jax._base.arguments import check_count
from riffle_jax._base.hierarchy import check_item_count
from riffle_jax._base.names import checked_names, index_of
from riffle_jax._core.arrays import AnyArray


class Bounds(NamedTuple):
    """What is known of a ranking, as the sampler reads it."""

    # 1 where item i must precede item j, and -1 where it must follow.
    order: Int[AnyArray, "*batch items items"]
    lowest: Int[AnyArray, "*batch items"]  # The least and the greatest rank that each may have.
    highest: Int[AnyArray, "*batch items"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Constraints:
    """What is known of one ranking, for `estimate_log_prob` and `estimate_posterior`.

    It is a pytree. Build it with `of`.
    """

    _order: Int[AnyArray, "*batch items items"]
    _lowest: Int[AnyArray, "*batch items"]
    _highest: Int[AnyArray, "*batch items"]
    _items: tuple[str, ...] | None = field(default=None, metadata={"static": True})

    @classmethod
    def of(
        cls,
        items: Iterable[str],
        preferences: Iterable[tuple[str, str]] = (),
        ranks: Mapping[str, int] | None = None,
    ) -> "Constraints":
        """Constraints from pairs and places.

        Args:
            items: The model's names, in its order.
            preferences: (better, worse) pairs of names.
            ranks: The rank, from 0, that some items hold.

        Raises:
            ValueError: The constraints contradict each other.

        Examples:
            >>> import riffle_jax as rj
            >>> rj.Constraints.of(["a", "b", "c", "d"], preferences=[("c", "a")], ranks={"b": 2})
            Constraints(4 items)
        """
        names = checked_names(items)
        check_item_count(len(names))
        before = _transitive_closure(names, preferences)
        lowest, highest = _rank_bounds(names, before, ranks or {})
        before |= highest[:, None] <= lowest
        np.fill_diagonal(before, False)
        return cls(before.astype(np.int8) - before.T, lowest, highest, names)

    def __repr__(self) -> str:
        return f"Constraints({np.shape(self._lowest)[-1]} items)"


def bounds_of(constraints: object, items: tuple[str, ...]) -> Bounds:
    if not isinstance(constraints, Constraints) or constraints._items != items:
        raise ValueError("the constraints must be over the model's items, in the same order")
    return Bounds(constraints._order, constraints._lowest, constraints._highest)


def bounds_of_tiers(tiers: Int[AnyArray, "*batch items"]) -> Bounds:
    """The pairs that tiers order. An item at -1 is in none."""
    xp = tiers.__array_namespace__()
    first, second = tiers[..., :, None], tiers[..., None, :]
    order = xp.where(xp.minimum(first, second) < 0, 0, xp.sign(second - first)).astype(np.int8)
    lowest = xp.zeros(tiers.shape, np.int32)
    return Bounds(order, lowest, lowest + tiers.shape[-1] - 1)


def _transitive_closure(
    names: tuple[str, ...], preferences: Iterable[tuple[str, str]]
) -> np.ndarray:
    """Which items precede which, directly or through others."""
    indices = {name: index for index, name in enumerate(names)}
    betters: dict[int, set[int]] = {index: set() for index in indices.values()}
    for pair in preferences:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"a preference is a (better, worse) pair of names, not {pair!r}")
        betters[index_of(pair[1], indices)].add(index_of(pair[0], indices))
    before = np.zeros((len(names), len(names)), bool)
    try:
        for worse in TopologicalSorter(betters).static_order():
            direct = list(betters[worse])
            before[:, worse] = before[:, direct].any(1)
            before[direct, worse] = True
    except CycleError as error:
        cycle = " > ".join(repr(names[index]) for index in error.args[1])
        raise ValueError(f"the preferences contradict each other: {cycle}") from None
    return before


def _rank_bounds(
    names: tuple[str, ...], before: np.ndarray, ranks: Mapping[str, int]
) -> tuple[Int[np.ndarray, " items"], Int[np.ndarray, " items"]]:
    n_items, indices = len(names), {name: index for index, name in enumerate(names)}
    lowest, highest = before.sum(0), n_items - 1 - before.sum(1)
    free = np.ones(n_items, bool)
    for name, rank in ranks.items():
        item = index_of(name, indices)
        check_count(f"the rank of {name!r}", rank, least=0)
        if rank >= n_items:
            raise ValueError(f"ranks run from 0 to {n_items - 1}, but {name!r} is given {rank}")
        if not (free[rank] and lowest[item] <= rank <= highest[item]):
            raise ValueError(f"{name!r} cannot have rank {rank}, given the rest of the observation")
        free[rank] = False
        lowest[item] = highest[item] = rank
        lowest[before[item]] = lowest[before[item]].clip(min=rank + 1)
        highest[before[:, item]] = highest[before[:, item]].clip(max=rank - 1)
    # The other items skip the ranks that are taken, so that a known top k still factors.
    if (others := lowest < highest).any() and free.any():
        lowest[others] = lowest[others].clip(min=np.flatnonzero(free)[0])
        highest[others] = highest[others].clip(max=np.flatnonzero(free)[-1])
    if (stuck := np.flatnonzero(lowest > highest)).size:
        raise ValueError(f"the observation leaves no rank for {names[stuck[0]]!r}")
    return lowest.astype(np.int32), highest.astype(np.int32)
