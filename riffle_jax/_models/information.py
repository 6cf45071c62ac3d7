"""Entropy and divergence. The nodes of a tree are independent, so both are sums over nodes."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from riffle_jax._core.level import Table
from riffle_jax._models.inference import Packed, possible_trees

_MARK = 1e4  # Far above the log of the number of outcomes at any node.


@jax.jit
def expected_log_ratio(model: Packed, others: tuple[Table, ...]) -> Float[Array, ""]:
    """For one tree, the mean of log p - log q, where q has the tables `others`."""
    per_node = []
    for level, table, other in zip(model.forest.levels, model.tables, others, strict=True):
        both = (table != -jnp.inf) & (other != -jnp.inf)
        terms = level.usage(table) * (jnp.where(both, table, 0) - jnp.where(both, other, 0))
        # Whether p allows an outcome that q does not, even one whose probability underflows.
        marked = jnp.where(table == -jnp.inf, -jnp.inf, jnp.where(both, 0, _MARK))
        unbounded = level.log_mass(marked, level.no_evidence())[:, 0] > _MARK / 2
        per_node.append(jnp.where(unbounded, jnp.inf, terms.reshape(len(table), -1).sum(1)))
    # What was conditioned on something impossible is no distribution.
    return jnp.where(possible_trees(model), model.forest.sum_by_tree(per_node), jnp.nan)[0]
