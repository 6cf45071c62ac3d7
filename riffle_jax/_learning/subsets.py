"""How a fit scores rows that leave items not compared, and how much such rows say."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from riffle_jax._base.tiers import NOT_COMPARED, compared_counts, is_inexact
from riffle_jax._core.arrays import AnyArray
from riffle_jax._core.layout import Layout
from riffle_jax._models.subsets.kernel import KernelSizes
from riffle_jax._models.subsets.likelihood import kernel_for, tree_scores
from riffle_jax._models.subsets.pairs import Pairs
from riffle_jax._models.subsets.sweeps import DIRECT, IN_LOGS
from riffle_jax._models.subsets.walks import Walks, walks_of

LEAST_MEMBERSHIP = 1e-4  # For a row to be worth a component's gradient.
_LEAST_SHARE_OF_PAIRS = 0.25  # For fewer, a scorer of their own is not worth compiling.
_TREES_AT_FULL_LENGTH = 4  # A gradient keeps every tree's pass, so more trees get shorter chunks.
_ROWS_FOR_A_SHARE = 2048  # It need only be roughly right.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Subsets:
    walks: Walks
    kernel: KernelSizes = field(metadata={"static": True})

    @classmethod
    def of(cls, layout: Layout, tiers: Int[AnyArray, "rows items"]) -> "Subsets":
        """In the quicker arithmetic, in which a very unlikely row can underflow."""
        walks = walks_of(layout)
        return cls(walks, kernel_for(walks, tiers, DIRECT)._replace(keeps_pass=True))

    @property
    def can_underflow(self) -> bool:
        return self.kernel.arithmetic is not IN_LOGS

    def in_logs(self) -> "Subsets":
        return Subsets(self.walks, self.kernel._replace(arithmetic=IN_LOGS))

    @property
    def chunk(self) -> int:
        return max(1, self.kernel.rows // -(-len(self.walks.positions) // _TREES_AT_FULL_LENGTH))

    def log_prob(
        self,
        log_options: Float[Array, "trees decisions 2 *each_row"],
        tiers: Int[Array, "items rows"],
    ) -> Float[Array, "trees rows"]:
        by_row = jnp.moveaxis(log_options.reshape(*log_options.shape[:3], -1), 3, 1)
        return tree_scores(self.kernel, self.walks, by_row, tiers.T)


def subset_scorers(
    layout: Layout, tiers: Int[np.ndarray, "rows items"]
) -> list[tuple[Pairs | Subsets, Bool[np.ndarray, " rows"]]]:
    """For each kind of row that holds -1: its scorer, and which rows those are."""
    is_subset = is_inexact(tiers) & (tiers.max(1) > 0)  # A row that is one tie says nothing.
    is_pair = is_subset & (compared_counts(tiers) == 2) & Pairs.can_score(layout)
    is_pair &= is_pair.sum() > _LEAST_SHARE_OF_PAIRS * is_subset.sum()
    scorers: list[tuple[Pairs | Subsets, np.ndarray]] = []
    if is_pair.any():
        scorers.append((Pairs.of(layout), is_pair))
    if (is_longer := is_subset & ~is_pair).any():
        scorers.append((Subsets.of(layout, tiers[is_longer]), is_longer))
    return scorers


def observed_share(
    layout: Layout,
    decisions: int,
    tiers: Int[np.ndarray, "rows items"],
    weights: Float[np.ndarray, " rows"],
    are_pairs: bool,
) -> Float[np.ndarray, "components decisions"]:
    """About how much of each decision's expected counts is seen, and not filled in by the model.

    EM's step is as short as the filled-in share is large, so the M-step takes that share off. An
    error here changes only how fast EM converges, and not where.

    Raising a node's bias makes side A's items earlier and side B's later. A row shows that only as
    far as its compared items lie on different sides. So, as for the slope of a regression, its
    information is the variance over those items of a variable that is q on A, -p on B and 0
    elsewhere, for sides of p and q items.
    """
    some = slice(None, None, 1 + len(tiers) // _ROWS_FOR_A_SHARE)
    tiers, weights = tiers[some], weights[some] / weights.max()
    compared = (tiers != NOT_COMPARED).astype(np.float32)
    n_compared, shares = compared.sum(1, keepdims=True), np.ones((len(layout.trees), decisions))
    untied = weights * (1 - 1 / (1 + tiers.max(1)) ** 2)
    for of_tree, tree in zip(shares, layout.trees, strict=True):
        sides = np.zeros((2, len(tree.items), len(tree.factors)), np.float32)
        for index, (_, (a, b), _) in enumerate(tree.factors):
            sides[0, a if b else a[:1], index] = sides[1, b or a[1:], index] = 1
        (a, b), (p, q) = compared @ sides, sides.sum(1)
        spread = (a * q**2 + b * p**2 - (a * q - b * p) ** 2 / n_compared) / (p * q * (p + q))
        # Counts end at a row's last item in the node, and a pair has none above where it is split.
        filled = (a + b) / (a + b + 1) * ~(are_pairs & (np.maximum(a, b) == 2))
        share = untied @ (spread * n_compared / (n_compared + 1)) / (weights @ filled + 1e-30)
        of_tree[: tree.first_decisions[-1]] = np.repeat(
            share.clip(0.1 / (p + q), 1), np.diff(tree.first_decisions)
        )
    return shares
