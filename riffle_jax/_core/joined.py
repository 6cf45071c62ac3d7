"""The decisions of a whole tree, numbered through its factors in order."""

from functools import lru_cache

import numpy as np
from jaxtyping import Bool

from riffle_jax._core.decisions import END, Decisions, decisions_of, sets_of
from riffle_jax._core.layout import Layout

TREES_KEPT = 2048  # A round of a default ensemble.


@lru_cache(maxsize=TREES_KEPT)
def joined_decisions(tree: Layout) -> Decisions:
    """The decisions of all factors, with indices into the whole, and into `joined_sets`."""
    parts = [decisions_of(factor.kind, factor.shape) for factor in tree.factors]
    if not parts:
        return Decisions._make(array[:0] for array in decisions_of("leaf", (2, 0)))
    joined = Decisions._make(map(np.concatenate, zip(*parts, strict=True)))
    starts = tree.first_decisions
    first_sets = np.cumsum([0, *(len(sets_of(factor.shape)) for factor in tree.factors)])
    start, first_set = (np.repeat(at[:-1], np.diff(starts))[:, None] for at in (starts, first_sets))
    return joined._replace(
        child=np.where(joined.child == END, END, start + joined.child),
        set=first_set + joined.set,
        groups=start + joined.groups,
    )


def joined_sets(tree: Layout) -> Bool[np.ndarray, "sets items"]:
    """The sets of items that options stand for."""
    items = np.eye(len(tree.items), dtype=bool)
    sets = (sets_of(f.shape) @ items[[*f.node.a, *f.node.b]] for f in tree.factors)
    return np.concatenate([items[:0], *sets])
