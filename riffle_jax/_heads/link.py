"""From the items' utilities to the log-odds of each decision.

An option stands for a set of items, of which i are placed: a side of a split, or some items of a
leaf. Plackett-Luce (Luce, 1959) would weigh it by the sum of exp(u) over the items that are left. A
lattice does not know which those are, so it takes the placed ones to have been the heaviest:

    strength(set, i) = log of the mean of exp(u) over the set without its i heaviest items
    shift(decision)  = strength(first option) - strength(second option)

The shift is added to the base model's log-odds. It is 0 at u = 0. A uniform base model has the odds
of the numbers of items left, which turns these means into sums. In a leaf that is exactly
Plackett-Luce, and at a split nearly so.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._core.arrays import AnyArray, add_at, at, flat_places, materialised
from riffle_jax._core.entries import room_of
from riffle_jax._core.joined import joined_decisions, joined_sets
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import bucket, padded, stacked, stacked_pytrees
from riffle_jax._core.windows import Slots, as_bits, best_first, contexts_of, overlap, size_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Link:
    """A set's slots hold its strengths, with slot i for i items placed."""

    slots: Slots  # Of every set that an option of any tree stands for.
    left: Int[np.ndarray, "*trees slots"]  # The size of the slot's set, less i.
    of_option: Int[np.ndarray, "*trees 2 decisions"]  # Each option's slot.
    n_items: int = field(metadata={"static": True})
    largest_set: int = field(metadata={"static": True})


@lru_cache(maxsize=32)
def link_of(layout: Layout) -> Link:
    joined = [joined_decisions(tree) for tree in layout.trees]
    used = [np.unique(decisions.set, return_inverse=True) for decisions in joined]
    by_tree = [
        joined_sets(tree)[numbers] for tree, (numbers, _) in zip(layout.trees, used, strict=True)
    ]
    # A set that several options or trees share gets its slots once.
    sets, index = np.unique(np.concatenate(by_tree), axis=0, return_inverse=True)
    sizes = sets.sum(1)
    firsts = np.split((sizes.cumsum() - sizes)[index.ravel()], np.cumsum([*map(len, by_tree)]))
    slot = [
        first_slots[which] + decisions.rank
        for first_slots, (_, which), decisions in zip(firsts, used, joined, strict=False)
    ]
    of_option = stacked(slot, (len(slot), room_of(layout), 2)).reshape(-1, 2).T
    left = np.repeat(sizes.cumsum(), sizes) - np.arange(sizes.sum())
    owner, item = np.nonzero(sets)
    slots = Slots(item.astype(np.int32), *[as_bits(sets)[:, owner]] * 3)
    return Link(slots, left, of_option.astype(np.int32), len(layout.items), int(sizes.max()))


def stacked_links(layout: Layout, decisions: int) -> Link:
    """Each tree's link, along a first axis, padded to shapes that hardly depend on the trees."""
    links = [*map(link_of, layout.trees)]
    size = bucket(max(len(link.left) for link in links), per_doubling=4)
    alike = (
        Link(
            link.slots.padded(size),
            padded(link.left, [size], fill=1),
            padded(link.of_option, [2, decisions]),
            link.n_items,
            link.n_items,
        )
        for link in links
    )
    return stacked_pytrees([*alike])


def shifts(
    link: Link,
    outputs: Float[Array, "outputs rows"],
    decision: Int[AnyArray, " *decisions"] | None = None,
) -> Float[Array, "*decisions rows"]:
    """How far the outputs move one tree's log-odds, at these decisions or else at all of them.

    The utilities come first. After them there may be one output for each decision.
    """
    decision = np.arange(link.of_option.shape[1]) if decision is None else decision
    utilities, by_decision = jnp.split(outputs, [link.n_items])
    by_utilities = utility_shifts(link, strengths(link, utilities), decision)
    return by_utilities + (at(by_decision, decision) if len(by_decision) else 0)


def utility_shifts(
    link: Link,
    strength: Float[Array, "slots rows"],
    decision: Int[AnyArray, "..."],
    look_up: Callable[[Array, Array], Array] = at,
) -> Float[Array, "... rows"]:
    """shift(decision). With `look_up=take_by_row`, the decisions may differ from row to row."""
    first, second = (look_up(strength, at(slot, decision)) for slot in link.of_option)
    # Two sets with no strength left are even, as they would be with equally little.
    return jnp.where((first == -jnp.inf) & (second == -jnp.inf), 0, first - second)


def strengths(link: Link, utilities: Float[Array, "items rows"]) -> Float[Array, "slots rows"]:
    """strength(set, i), for each slot."""
    ordered = _heaviest_first(link.slots, utilities)
    # With u in descending order, S[i] = sum over j >= i of exp(u[j] - u[i]) lies between 1 and
    # `left`, however far the utilities spread. It obeys S[i] = 1 + ratios[i] S[i + 1].
    gaps = jnp.diff(ordered, axis=0, append=ordered[-1:])
    ratios = jnp.exp(jnp.where((link.left[:, None] > 1) & (ordered != -jnp.inf), gaps, -jnp.inf))

    sums, span = jnp.ones_like(ratios), 1
    while span < link.largest_set:  # Each turn doubles the number of later slots in a sum.
        later_sums, later_ratios = (jnp.pad(a[span:], [(0, span), (0, 0)]) for a in (sums, ratios))
        sums, ratios, span = sums + ratios * later_sums, ratios * later_ratios, 2 * span
    return ordered + jnp.log(sums / link.left[:, None].astype(sums.dtype))


def _heaviest_first(slots: Slots, utilities: Float[Array, "items rows"]) -> Array:
    """Each set's utilities in descending order.

    Equal ones are replaced by their mean, which changes no value but shares their gradient evenly.
    """
    better, tied = contexts = contexts_of(-jax.lax.stop_gradient(utilities))
    numbers = jnp.arange(len(slots.item), dtype=np.int32)[:, None]
    first_of_set = numbers - size_of(slots.first & slots.earlier)
    # A group of equal utilities is named by the first of the slots that it will fill.
    group = first_of_set + overlap(better, slots.item, slots.first)
    size = overlap(tied, slots.item, slots.first)
    group, size = materialised(group), materialised(size)
    shares = at(utilities, slots.item) / size.clip(1).astype(utilities.dtype)
    means = add_at(jnp.zeros_like(shares.ravel()), flat_places(group), shares)
    return at(means, flat_places(best_first(slots, contexts, group)))
