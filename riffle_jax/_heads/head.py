"""`Head`: the model as the last layer of a network."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral

import jax
import numpy as np
from numpy.typing import ArrayLike

from riffle_jax._base.hierarchy import Hierarchy, Tree, check_item_count
from riffle_jax._base.names import checked_names
from riffle_jax._core.layout import Layout
from riffle_jax._heads.batch import HeadOutputMixture, HeadOutputModel
from riffle_jax._heads.outputs import BaseModel
from riffle_jax._models.arguments import as_scores, is_traced
from riffle_jax._models.distribution import Distribution, layout_of, pack
from riffle_jax._models.inference import possible_trees
from riffle_jax._models.mixture import RiffleMixture
from riffle_jax._models.riffle import RiffleModel

_LARGEST_LEAF = 4  # A leaf is exactly Plackett-Luce, but one of five items has 119 decisions.


@jax.tree_util.register_static
@dataclass(frozen=True, init=False, repr=False)
class Head:
    """Turns a network's outputs into a distribution over rankings for each row.

    It is for fixed, named items. Where the items differ from row to row, use `PlackettLuce`.

    `head(outputs)` takes `[..., head.size]`, or `[..., items]` for the items' utilities alone, and
    gives a batch of models, or one model for one vector. Outputs are finite or -inf, and an item
    whose utility is -inf comes after all others.

    Outputs of zero give the *base model*. Over a uniform one, utilities u make the first choice
    exactly `softmax(u)`, and the rest nearly Plackett-Luce. With all its outputs, a head can give
    any model of its trees, but for what the base model rules out. A head has no parameters, and is
    a pytree with no leaves.

    Args:
        model: The base model, of 2 to 512 items: one model or mixture, which has mass and is not
            traced; a `Hierarchy`, for its uniform lattices; or names or a count, for a balanced
            tree with leaves of up to four items. A model with covariates stands for its training
            population.

    Examples:
        >>> import numpy as np, riffle_jax as rj
        >>> head = rj.Head(["a", "b", "c"])
        >>> batch = head(np.log([[2.0, 1.0, 1.0], [1.0, 1.0, 8.0]]))
        >>> [round(x, 2) for x in np.exp(batch.log_prob([[0, 1, 1], [1, 1, 0]])).tolist()]
        [0.5, 0.8]
    """

    _base_model: BaseModel

    def __init__(self, model: Distribution | Hierarchy | Iterable[str] | int) -> None:
        object.__setattr__(self, "_base_model", _base_model_of(model))

    @property
    def size(self) -> int:
        """How many outputs: a utility for each item, one for each decision and each component."""
        return self._base_model.size

    @property
    def items(self) -> tuple[str, ...]:
        """The items' names, in the order of the utilities. A count gives "0", "1" and so on."""
        return self._base_model.layout.items

    def __call__(self, outputs: ArrayLike) -> RiffleModel | RiffleMixture:
        numbers, n_items = as_scores(outputs, "outputs"), len(self.items)
        if numbers.shape[-1:] not in ((self.size,), (n_items,)):
            raise ValueError(
                f"outputs have shape {numbers.shape}, but the last axis must hold {self.size} "
                f"(head.size), or {n_items} for the items' utilities alone"
            )
        kind = HeadOutputMixture if len(self._base_model.log_weights) else HeadOutputModel
        return kind(self._base_model, numbers)

    def __repr__(self) -> str:
        return f"Head({len(self.items)} items, {self.size:,} outputs)"


def _base_model_of(given: object) -> BaseModel:
    if isinstance(given, Integral) and not isinstance(given, bool):
        check_item_count(int(given))
        given = [str(number) for number in range(given)]
    if isinstance(given, Iterable) and not isinstance(given, Distribution | jax.Array):
        names = _checked_items(tuple(given) if not isinstance(given, str) else given)
        given = Hierarchy(names, _balanced(names))
    if isinstance(given, Hierarchy):
        _checked_items(given.items)
        layout = Layout.of([given], "lattice")
        return BaseModel.of(layout, layout.uniform_entries(), np.zeros(0))
    if not isinstance(given, Distribution):
        hint = ". Pass its .model" if hasattr(given, "model") else ""
        raise ValueError(
            "a head takes a model, a Hierarchy, the items' names or their number, not "
            f"{type(given).__name__}{hint}"
        )
    _checked_items(given.items)
    if any(map(is_traced, jax.tree.leaves(given))):
        raise ValueError("a head keeps its model as a constant, so make it outside jit and grad")
    with jax.ensure_compile_time_eval():
        packed = jax.device_get(pack(given))
        is_possible = np.asarray(jax.jit(possible_trees)(packed))
    if not is_possible.any():
        raise ValueError("the model was given an observation that has a probability of zero")
    layout, is_mixture = layout_of(given), isinstance(given, RiffleMixture)
    log_weights = np.where(is_possible, packed.log_weights, -np.inf) if is_mixture else np.zeros(0)
    entries = np.asarray(layout.entries(packed.tables), np.float64)
    return BaseModel.of(layout, entries, log_weights.astype(np.float64))


def _checked_items(items: Sequence[str]) -> tuple[str, ...]:
    if len(items) < 2:
        raise ValueError(f"a head needs at least 2 items to rank, and has {len(items)}")
    check_item_count(len(items))
    return checked_names(items)


def _balanced(names: tuple[str, ...]) -> Tree:
    if len(names) <= _LARGEST_LEAF:
        return frozenset(names)
    half = len(names) // 2
    return _balanced(names[:half]), _balanced(names[half:])
