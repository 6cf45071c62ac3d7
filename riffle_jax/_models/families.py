"""The entries of named families of riffle models, as lattices."""

from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from riffle_jax._base.hierarchy import Hierarchy, Node, hierarchy_of
from riffle_jax._base.names import index_of, listing
from riffle_jax._core.layout import Layout
from riffle_jax._core.level import Table
from riffle_jax._core.logspace import safe_log
from riffle_jax._models.arguments import as_floats


def chain(items: tuple[str, ...]) -> Hierarchy:
    """The hierarchy that splits off the first item, then the second, and so on."""
    count = len(items)
    return hierarchy_of(items, (Node((i,), tuple(range(i + 1, count))) for i in range(count - 1)))


def mallows_weights(layout: Layout, dispersion: Any) -> tuple[Table, ...]:
    """Log-weights of a chain's steps: minus an item's dispersion for each that overtakes it."""
    n_nodes = len(layout.factors)
    dispersions = as_floats(dispersion, "dispersion")
    if dispersions.shape not in ((), (n_nodes,)):
        raise ValueError(
            f"dispersion must be one number, or {n_nodes}: one for each item but the last. "
            f"It has shape {dispersions.shape}"
        )
    by_node = jnp.broadcast_to(dispersions, n_nodes)[::-1]
    return _spread(layout, jnp.stack([jnp.zeros_like(by_node), -by_node], axis=1))


def bias_logits(layout: Layout, bias: Mapping[Any, Any]) -> tuple[Table, ...]:
    """What each split's bias adds to the log-probabilities of a fair riffle."""
    if not isinstance(bias, Mapping):
        raise ValueError("bias must map sides of splits to numbers, such as {('a', 'b'): 0.8}")
    indices = {name: index for index, name in enumerate(layout.items)}
    splits = {
        side: (index, place)
        for index, factor in enumerate(layout.factors)
        if factor.node.b
        for place, side in enumerate(factor.node)
    }
    shares = jnp.full((len(layout.factors), 2), 0.5)
    biased = set()
    for side, share in bias.items():
        names = list(side) if isinstance(side, Collection) and not isinstance(side, str) else [side]
        members = tuple(sorted(index_of(name, indices) for name in names))
        if members not in splits:
            raise ValueError(f"no split of the hierarchy has {listing(names)} as one side")
        index, place = splits[members]
        if index in biased:
            raise ValueError(f"the split that has {listing(names)} is given two biases")
        biased.add(index)
        share = as_floats(share, "a bias", least=0, most=1)
        shares = shares.at[index].set(1 - share).at[index, place].set(share)
    return _spread(layout, safe_log(shares))


def _spread(layout: Layout, by_side: Float[Array, "factors 2"]) -> tuple[Table, ...]:
    """Give every step of a lattice the value of its side. A leaf has one value for both."""
    factor = np.repeat(np.arange(len(layout.factors)), np.diff(layout.offsets))
    side = (np.arange(len(factor)) - layout.offsets[factor]) % 2
    return layout.tables(by_side[factor, side])
