"""The plain way to score partial rankings, against which the library's kernels are timed.

For each ballot and each table entry it compares prefix counts (at a split) or gathered tiers (in
a leaf), in a jitted vmap over 256 ballots at a time. It shares no kernel with the library.
"""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

import riffle_jax as rj

Mask = Callable[[Int[Array, " items"]], Bool[Array, " entries"]]
# In the order of `RiffleModel.logits`: a 7/7 root over leaves of 3 and 4 items.
LEAVES = [[0, 1, 2], [7, 8, 9], [3, 4, 5, 6], [10, 11, 12, 13]]
SPLITS = [(LEAVES[0], LEAVES[2]), (LEAVES[1], LEAVES[3]), (list(range(7)), list(range(7, 14)))]


def reference_model(items: Sequence[str]) -> rj.RiffleModel:
    a, c, b, d = ({items[index] for index in leaf} for leaf in LEAVES)
    return rj.RiffleModel.random(jax.random.key(0), rj.Hierarchy(items, ((a, b), (c, d))), "table")


def leaf_mask(members: list[int]) -> tuple[Mask, int]:
    orders = np.array(list(itertools.permutations(members)))
    return lambda tiers: (jnp.diff(tiers[orders]) >= 0).all(1), len(orders)


def split_mask(a: list[int], b: list[int]) -> tuple[Mask, int]:
    size = len(a) + len(b)
    places = np.array(list(itertools.combinations(range(size), len(a))))
    prefix_counts = (places[:, :, None] <= np.arange(size)).sum(1, dtype=np.int32)

    def mask(tiers: Int[Array, " items"]) -> Bool[Array, " entries"]:
        here = tiers[np.array(a + b)]
        order = jnp.argsort(here)
        ends_tier = jnp.diff(here[order], append=-1) != 0
        return ((prefix_counts == jnp.cumsum(order < len(a))[None]) | ~ends_tier[None]).all(1)

    return mask, len(places)


MASKS, SIZES = zip(*map(leaf_mask, LEAVES), *itertools.starmap(split_mask, SPLITS), strict=True)


def tables_of(model: rj.RiffleModel) -> list[Float[Array, " entries"]]:
    return [jax.nn.softmax(part) for part in jnp.split(model.logits(), np.cumsum(SIZES)[:-1])]


@jax.jit
def log_prob(
    tables: list[Float[Array, " entries"]], tiers: Int[Array, "rows items"]
) -> Float[Array, " rows"]:
    def score(row: Int[Array, " items"]) -> Float[Array, ""]:
        masses = [jnp.where(m(row), t, 0).sum() for m, t in zip(MASKS, tables, strict=True)]
        return jnp.log(jnp.stack(masses)).sum()

    return jax.lax.map(score, tiers, batch_size=256)


@jax.jit
def expected_counts(
    tables: list[Float[Array, " entries"]], tiers: Int[Array, "rows items"]
) -> list[Float[Array, " entries"]]:
    """The E-step: the sum of the ballots' posteriors. A last partial batch is left out."""

    def posteriors(row: Int[Array, " items"]) -> list[Array]:
        kept = [jnp.where(m(row), t, 0) for m, t in zip(MASKS, tables, strict=True)]
        return [table / table.sum() for table in kept]

    def add(totals: list[Array], batch: Int[Array, "256 items"]) -> tuple[list[Array], None]:
        return jax.tree.map(lambda a, b: a + b.sum(0), totals, jax.vmap(posteriors)(batch)), None

    batches = tiers[: len(tiers) // 256 * 256].reshape(-1, 256, tiers.shape[1])
    return jax.lax.scan(add, [*map(jnp.zeros_like, tables)], batches)[0]


def list_mle(
    utilities: Float[Array, "rows items"], tiers: Int[Array, "rows items"]
) -> Float[Array, " rows"]:
    """The loss that people write for full and top-k rows: a sort and a `cumlogsumexp`."""
    order = jnp.argsort(tiers, axis=1)
    best_first, ascending = (
        jnp.take_along_axis(array, order, axis=1) for array in (utilities, tiers)
    )
    picks = best_first - jax.lax.cumlogsumexp(best_first, axis=1, reverse=True)
    return jnp.where(ascending < ascending[:, -1:], picks, 0).sum(1)
