"""Cutting full rankings down to partial ones (Huang, Kapoor and Guestrin, 2011, Section 6)."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int
from numpy.typing import ArrayLike

from riffle_jax._models.arguments import as_tiers, is_traced


def censor(
    rankings: ArrayLike,
    sizes: ArrayLike | None = None,
    *,
    top: ArrayLike | None = None,
    approved: ArrayLike | None = None,
) -> Int[Array, "*batch items"]:
    """Cut rankings to tiers of given `sizes`, to their `top` k, or to k `approved` and the rest.

    Give one of the three, for all rows or for each. It may cover no more items than there are.
    Items beyond the sizes tie for last, and a size of 0 is skipped, so rows can differ in type.
    Ties and -1s in `rankings` are kept.

    Args:
        rankings: Ranks or tiers `[..., items]`.
        sizes: The sizes of the first tiers, `[cuts]` or `[..., cuts]`.
        top: How many items stay in order: a number, or `[...]`.
        approved: How many items tie for first: a number, or `[...]`.

    Returns:
        Tiers `[..., items]`.

    Examples:
        >>> import riffle_jax as rj
        >>> rj.censor([2, 0, 3, 1], top=2).tolist()
        [2, 0, 2, 1]
        >>> rj.censor([2, 0, 3, 1], sizes=[1, 2]).tolist()
        [1, 0, 2, 1]
    """
    cuts = {"sizes": sizes, "top": top, "approved": approved}
    given = [name for name, cut in cuts.items() if cut is not None]
    if len(given) != 1 or np.ndim(rankings) == 0:
        raise ValueError("censor takes an array of rankings and one of sizes, top and approved")
    tiers = jnp.asarray(as_tiers(rankings, np.shape(rankings)[-1]))
    counts = _counts(cuts[given[0]], given[0], tiers.shape)
    compared = tiers >= 0
    better = compared[..., None, :] & (tiers[..., None, :] < tiers[..., None])
    ranks = better.sum(-1, dtype=jnp.int32)
    if top is not None:
        cut = jnp.minimum(ranks, counts)
    else:
        ends = counts.cumsum(-1)[..., None, :]
        cut = ((counts > 0)[..., None, :] & (ends <= ranks[..., None])).sum(-1, dtype=jnp.int32)
    return jnp.where(compared, cut, -1)


def _counts(cut: ArrayLike | None, name: str, shape: tuple[int, ...]) -> Int[Array, "*batch cuts"]:
    counts = jnp.asarray(cut)
    if counts.size and not jnp.issubdtype(counts.dtype, jnp.integer):
        raise ValueError(f"{name} must be whole numbers, not {counts.dtype}")
    counts = jnp.atleast_1d(counts) if name == "sizes" else counts[..., None]
    if not is_traced(counts) and ((counts < 0).any() or (counts.sum(-1) > shape[-1]).any()):
        raise ValueError(f"{name} must not be negative, nor cover more than {shape[-1]} items")
    try:
        return jnp.broadcast_to(counts, (*shape[:-1], counts.shape[-1])).astype(jnp.int32)
    except ValueError:
        raise ValueError(f"{name} does not fit rankings of shape {shape}") from None
