"""The log-probability of any partial ranking under each tree.

Its gradient with respect to the options' log-probabilities is how often a row is expected to take
each option. Scoring and the E-step are both callers of it.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._core.backend import map_trees
from riffle_jax._core.graph import Graph
from riffle_jax._core.indexing import at
from riffle_jax._core.layout import sum_by_tree
from riffle_jax._core.level import Table
from riffle_jax._core.schedule import Schedule
from riffle_jax._core.sweep import sweep
from riffle_jax._core.windows import windows_of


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
        tables = [at(jnp.append(log_options, 0), part.paths).sum(-1) for part in graph.tabulated]
    total = jnp.zeros((graph.n_trees, tiers.shape[1]), log_options.dtype)
    for (level, tree, _), table in zip(graph.tabulated, tables, strict=True):
        total += sum_by_tree(level.log_mass(table, level.observe(tiers)), tree, graph.n_trees)
    if graph.schedules.slot.size:
        flat = log_options.reshape(-1, log_options.shape[-1])

        def of_tree(schedule: Schedule) -> Float[Array, " rows"]:
            return sweep(schedule, graph.used, windows_of(schedule.slots, tiers, stops), flat)

        total += map_trees(of_tree, graph.schedules)
    # One factor rules the row out, so the others must not get a gradient from it.
    return jnp.where(total == -jnp.inf, -jnp.inf, total)
