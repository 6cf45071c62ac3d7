"""The log-probability of any partial ranking under each tree.

Its gradient with respect to the options' log-probabilities is how often a row is expected to take
each option. Scoring and the E-step are both callers of it.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._decisions.graph import Graph
from riffle_jax._decisions.sweep import sweep
from riffle_jax._decisions.windows import windows_of
from riffle_jax._factors.indexing import at
from riffle_jax._factors.layout import sum_by_tree
from riffle_jax._factors.level import Table


def log_prob(
    graph: Graph,
    log_options: Float[Array, "decisions 2 #rows"],
    tiers: Int[Array, "items rows"],
    stops: Bool[Array, " rows"] | None = None,
    tables: Sequence[Table] | None = None,
) -> Float[Array, "trees rows"]:
    """Each tree's log-probability of each row, whose gradient is the expected counts.

    Args:
        log_options: Shared, or each row's own if nothing is tabulated.
        stops: Rows whose last tier a sweep need not fill in. That changes no score, but leaves
            out the counts that only repeat the model.
        tables: For the tabulated levels. By default they are made of `log_options`.
    """
    if tables is None:
        flat = jnp.append(log_options, 0) if graph.tabulated else None
        tables = [at(flat, part.paths).sum(-1) for part in graph.tabulated]
    total = jnp.zeros((graph.n_trees, tiers.shape[1]), log_options.dtype)
    for (level, tree, _), table in zip(graph.tabulated, tables, strict=True):
        total += sum_by_tree(level.log_mass(table, level.observe(tiers)), tree, graph.n_trees)
    if graph.schedules.slot.size:
        windows = jax.vmap(windows_of, (0, None, None))(graph.schedules.slots, tiers, stops)
        scheduled = at(log_options, graph.schedules.decision).swapaxes(2, 3)
        total += jax.vmap(sweep, (0, None, 0, 0))(graph.schedules, graph.used, windows, scheduled)
    # One factor rules the row out, so the others must not get a gradient from it.
    return jnp.where(total == -jnp.inf, -jnp.inf, total)
