"""What a fit is asked to do, checked before any work."""

from collections.abc import Callable
from dataclasses import dataclass

from jax.sharding import Mesh

from riffle_jax._base.ballots import is_mostly_missing
from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._base.names import check_same_items
from riffle_jax._base.rankings import Rankings
from riffle_jax._learning.em import Budget


@dataclass(frozen=True)
class Settings:
    hierarchy: Hierarchy | None
    search: str
    interleaving: str  # Of a single tree.
    of_components: str  # The interleaving in a mixture.
    smoothing: float | None  # None chooses it from the data.
    budget: Budget  # Of the last run of EM, which is on all ballots.
    mesh: Mesh | None  # This process's devices.
    progress: Callable[[str], None]

    @property
    def quick_search(self) -> str:
        """For a search that is one of many."""
        return "local" if self.search == "auto" else self.search

    def goes_by_strength(self, data: Rankings) -> bool:
        """Whether several trees are to come from Plackett-Luces, and not from imputed ballots."""
        return self.search == "auto" and is_mostly_missing(data)

    def within(self, budget: Budget) -> Budget:
        """That of a run which only prepares for the last one."""
        return budget._replace(iterations=min(budget.iterations, self.budget.iterations))


def in_order_of(hierarchy: Hierarchy, data: Rankings) -> Hierarchy:
    """The same tree over the data's order of items, which is the order that the model gets."""
    if not isinstance(hierarchy, Hierarchy):
        raise ValueError(f"expected a Hierarchy(items, tree), not {hierarchy!r}")
    check_same_items(hierarchy.items, data.items, "the hierarchy", "the data")
    return Hierarchy(data.items, hierarchy.tree)
