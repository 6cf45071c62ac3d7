"""The queries that are exact for a single riffle model and for a mixture alike."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int, Key
from numpy.typing import ArrayLike

from riffle_jax._base.draws import TIES, UNKNOWN
from riffle_jax._base.names import listing
from riffle_jax._base.tiers import NOT_COMPARED
from riffle_jax._core.budget import if_out_of_memory
from riffle_jax._core.layout import Layout
from riffle_jax._core.level import Table
from riffle_jax._core.likelihood import lattices_of
from riffle_jax._core.padding import bucket
from riffle_jax._models import inference, sampling
from riffle_jax._models.arguments import (
    as_partial_rankings,
    as_shape,
    as_tiers,
    is_traced,
    least_of,
)
from riffle_jax._models.batches import Batch, for_each, map_models, map_models_with_tiers
from riffle_jax._models.chunks import map_batches
from riffle_jax._models.covariates import Dependence, features_given
from riffle_jax._models.inference import Packed
from riffle_jax._models.marginals import marginals
from riffle_jax._models.sharding import by_row, is_sharded, map_rows
from riffle_jax._models.subsets.likelihood import subset_log_prob

Model = TypeVar("Model", bound="Distribution")

_MOST_SMOOTHING_NUMBERS = 5


class Estimator(NamedTuple):
    """How a model was fitted, which a refit must repeat. By default, nothing is known.

    A model keeps it as an array, so that `jit`, `device_put` and checkpoints all preserve it.
    """

    smoothing: tuple[float, ...] = ()  # The prior's five variances, or one number of ballots.
    ties: str = UNKNOWN
    given_hierarchy: bool = False  # If it was searched for, other ballots might give another tree.

    @classmethod
    def of(cls, record: Float[Array, " 8"]) -> "Estimator":
        # By way of text, a smoothing of 0.1 comes back from float32 as 0.1.
        ties, is_given, count, *numbers = (float(str(number)) for number in np.asarray(record))
        return cls(tuple(numbers[: int(count)]), TIES[int(ties)], bool(is_given))

    def record(self) -> Float[Array, " 8"]:
        """The array. Every model has one of this shape, so fitted or not, they are one pytree."""
        padding = [0.0] * (_MOST_SMOOTHING_NUMBERS - len(self.smoothing))
        numbers = [TIES.index(self.ties), self.given_hierarchy, len(self.smoothing)]
        return jax.device_put(np.array([*numbers, *self.smoothing, *padding], float))


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(Batch):
    """An immutable pytree whose leaves are log-probabilities, and a record of how it was fitted."""

    _tables: tuple[Table, ...]
    _layout: Layout = field(metadata={"static": True})
    _dependence: Dependence | None = field(default=None, kw_only=True)
    _estimator: Float[Array, "*batch 8"] = field(default_factory=Estimator().record, kw_only=True)

    @property
    def items(self) -> tuple[str, ...]:
        """The items' names, in the order of the last axis of tiers."""
        return self._layout.items

    @property
    def covariates(self) -> tuple[str, ...]:
        """The covariates that the model depends on, for `given`."""
        return (
            tuple(covariate.name for covariate in self._dependence.covariates)
            if self._dependence
            else ()
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of models, and `()` for one model."""
        return np.shape(self._estimator)[:-1]

    def given(self, person: Mapping[str, Any]) -> Self:
        """The model of one person, or a batch for many. Without this, answers are for everyone.

        Args:
            person: A number or a category for each name in `covariates`; or a column of them, as
                in `Rankings.covariates` or a data frame. A value that is left out, None, NaN or a
                category never seen counts as the training average. A number beyond those seen
                counts as the nearest.

        Returns:
            A model with no covariates, or for columns a batch `[rows]` of them.

        Examples:
            >>> import riffle_jax as rj
            >>> rows, people = [[0, 1], [1, 0]] * 2, {"town": ["Ely", "Ely", "Rye", "Rye"]}
            >>> data = rj.Rankings(["a", "b"], rows, [45, 5, 5, 45], covariates=people)
            >>> model = rj.fit(data, covariates=["town"]).model
            >>> model.given({"town": "Rye"}).mode().tolist()
            [1, 0]
            >>> model.given({"town": ["Ely", "Rye"]}).mode().tolist()
            [[0, 1], [1, 0]]
        """
        features = features_given(self._dependence.covariates if self._dependence else (), person)
        return with_features(self, features) if self._dependence else self

    def log_prob(self, tiers: ArrayLike, *, mesh: Mesh | None = None) -> Float[Array, " *batch"]:
        """The log of the total probability of the full rankings that each observation allows.

        Under one hierarchy it is a sum over the nodes, of the log of the probability of the
        outcomes that the observation allows there (Huang, Kapoor and Guestrin, 2011, Theorem 17).

        Args:
            tiers: Partial rankings `[..., items]`: smaller is better, and equal is tied.
            mesh: Devices to spread the rows over.

        Returns:
            Log-probabilities `[...]`, and -inf for what is impossible.

        Raises:
            ValueError: The tiers hold -1, which needs `subset_log_prob`. Under `jit`, such a row
                gives NaN.

        Examples:
            >>> import riffle_jax as rj
            >>> model = rj.RiffleModel.mallows(["a", "b", "c"], 1.0)
            >>> round(float(model.log_prob([0, 1, 1])), 2)  # a comes first
            -0.41
        """
        return self._score(tiers, inference.log_prob, mesh)

    def subset_log_prob(self, tiers: ArrayLike) -> Float[Array, " *batch"]:
        """Like `log_prob`, for tiers that may hold -1, "not compared". It draws nothing.

        It is exact for partial rankings, and for rows that compare up to three items. Beyond that
        it is an approximation, whose probabilities still add up to 1 over a subset's orders.
        `estimate_log_prob` checks it independently.

        Args:
            tiers: Observations `[..., items]`.

        Raises:
            ValueError: A row ties too many items to be scored in bounded memory. Under `jit`, it
                gives NaN.

        Examples:
            >>> import riffle_jax as rj
            >>> model = rj.RiffleModel.mallows(["a", "b", "c"], 1.0)
            >>> round(float(model.subset_log_prob([0, -1, 1])), 2)  # a before c
            -0.17
        """
        checked = as_tiers(tiers, len(self.items))
        if not (is_traced(checked) or least_of(checked) == NOT_COMPARED):
            return self.log_prob(checked)
        if self.batch_shape:
            return map_models_with_tiers(Distribution.subset_log_prob, self, checked)
        return by_row(_subset_scores, self, checked)

    def condition(self, tiers: ArrayLike, *, mesh: Mesh | None = None) -> Self:
        """The exact posterior given an observation, or a batch of posteriors given many.

        Each factor is masked to the outcomes that the observation allows, and normalised (Huang,
        Kapoor and Guestrin, 2011, Algorithm 1).

        A batch has `len` and indexing, and each of its queries answers for every model along a
        leading axis. An observation of probability zero leaves a model with no mass: it scores
        everything as -inf, its marginals are 0, and its samples and mode are -1 throughout.

        Args:
            tiers: Partial rankings `[..., items]`, without -1.
            mesh: Devices to spread the rows over.

        Returns:
            A model of the same class, or a batch `[...]` of them.

        Examples:
            >>> import riffle_jax as rj
            >>> model = rj.RiffleModel.mallows(["a", "b", "c"], 1.0)
            >>> model.condition([1, 1, 0]).mode().tolist()  # c comes first
            [1, 2, 0]
            >>> model.condition([[1, 1, 0], [1, 0, 1]]).mode().tolist()
            [[1, 2, 0], [1, 0, 2]]
        """
        checked = as_partial_rankings(tiers, len(self.items))
        if self.batch_shape:
            return map_models_with_tiers(Distribution.condition, self, checked)
        if checked.ndim == 1:
            return self._replace(*inference.condition(pack(self), checked))
        with if_out_of_memory("Each row gets a whole model, so give fewer rows in each call"):
            return by_row(_posteriors, self, checked, mesh)

    def sample(
        self, key: Key[Array, ""], shape: int | Sequence[int] = ()
    ) -> Int[Array, "*shape items"]:
        """Exact, independent draws of full rankings.

        Args:
            shape: How many to draw, as a number or a shape. By default, one.

        Returns:
            Each item's rank from 0, `[*shape, items]`.

        Examples:
            >>> import jax, riffle_jax as rj
            >>> model = rj.RiffleModel.mallows(["a", "b", "c"], 1.0)
            >>> model.sample(jax.random.key(0), 5).shape
            (5, 3)
        """
        sizes = as_shape(shape)
        if self.batch_shape:
            keys = jax.random.split(key, len(self))
            return map_models(Distribution.sample, (self, keys), sizes)
        count = math.prod(sizes)
        with if_out_of_memory("Draw fewer rankings in each call"):
            draws = sampling.sample(pack(self), key, bucket(count, per_doubling=4))
        return draws[:count].reshape(*sizes, len(self.items))

    @for_each
    def rank_marginals(self) -> Float[Array, "*batch items items"]:
        """The exact probability that each item has each rank.

        Returns:
            `[items, ranks]`, with the best rank first.

        Examples:
            >>> import riffle_jax as rj
            >>> model = rj.RiffleModel.mallows(["a", "b", "c"], 1.0)
            >>> [round(x, 2) for x in model.rank_marginals()[:, 0].tolist()]
            [0.67, 0.24, 0.09]
        """
        return marginals(pack(self)).rank

    @for_each
    def pairwise_marginals(self) -> Float[Array, "*batch items items"]:
        """The exact probability that one item comes before another.

        Returns:
            `[items, items]`, for the row before the column. The diagonal is 0.

        Examples:
            >>> import riffle_jax as rj
            >>> model = rj.RiffleModel.mallows(["a", "b", "c"], 1.0)
            >>> [round(x, 2) for x in model.pairwise_marginals()[0].tolist()]
            [0.0, 0.73, 0.84]
        """
        return marginals(pack(self)).pairwise

    def next_choice(self, tiers: ArrayLike) -> Float[Array, "*batch items"]:
        """After a top-k prefix, the probability that each item is chosen next.

        For any observation, this is the chance of being the best of its last tier.

        Args:
            tiers: Partial rankings `[..., items]`, without -1.

        Returns:
            Probabilities `[..., items]`, which are 0 above the last tier.

        Examples:
            >>> import riffle_jax as rj
            >>> model = rj.RiffleModel.mallows(["a", "b", "c"], 1.0)
            >>> [round(x, 2) for x in model.next_choice([0, 1, 1]).tolist()]
            [0.0, 0.73, 0.27]
        """
        checked = as_partial_rankings(tiers, len(self.items))
        if self.batch_shape:
            return map_models_with_tiers(Distribution.next_choice, self, checked)
        if checked.ndim == 1:
            return inference.next_choice(pack(self), checked)
        return by_row(_next_choices, self, checked)

    def _repr_with_batch(self, one: str) -> str:
        by = f", by {listing(self.covariates)}" if self.covariates else ""
        return " x ".join([*map(str, self.batch_shape), f"{one.removesuffix(')')}{by})"])

    @abstractmethod
    def _tree_log_weights(self) -> Float[Array, " trees"]: ...

    @abstractmethod
    def _replace(self, tables: tuple[Table, ...], log_weights: Float[Array, " trees"]) -> Self: ...

    def _score(
        self, tiers: ArrayLike, kernel: Callable[[Packed, Array], Array], mesh: Mesh | None
    ) -> Float[Array, "..."]:
        checked = as_partial_rankings(tiers, len(self.items))
        if self.batch_shape:
            return map_models_with_tiers(Distribution._score, self, checked, kernel, None)
        packed = pack_to_score(self)
        if is_sharded(checked) or (is_traced(checked) and checked.size):
            # Sharded rows stay where they are, and traced ones are compiled by the caller, so
            # neither gains from being padded to a bucket.
            return by_row(kernel, packed, checked, mesh)
        rows = checked.reshape(-1, len(self.items))
        scores = map_batches(partial(map_rows, kernel, packed, mesh=mesh), rows)
        return scores.reshape(checked.shape[:-1] + scores.shape[1:])


def _posteriors(model: Distribution, rows: Int[Array, "rows items"]) -> Distribution:
    return jax.vmap(model.condition)(rows)


def _next_choices(
    model: Distribution, rows: Int[Array, "rows items"]
) -> Float[Array, "rows items"]:
    return jax.vmap(model.next_choice)(rows)


def _subset_scores(model: Distribution, rows: Int[Array, "rows items"]) -> Float[Array, " rows"]:
    return subset_log_prob(layout_of(model), pack(model), rows)


@for_each
def with_features(model: Model, features: Float[Any, "*rows features"]) -> Model:
    """The model of each person with these features."""
    assert model._dependence
    return model._dependence.given(model, features)


def dependence_of(model: Distribution) -> Dependence | None:
    return model._dependence


def with_dependence(model: Model, dependence: Dependence) -> Model:
    dtype = pack(model).log_weights.dtype
    arrays = jax.tree.map(lambda array: np.asarray(array, dtype), dependence)
    return replace(model, _dependence=jax.device_put(arrays))


def layout_of(model: Distribution) -> Layout:
    return model._layout


def pack(model: Distribution) -> Packed:
    """The model as nothing but arrays, which is how kernels take it."""
    _check_is_one(model)
    return Packed(model._layout.forest, model._tables, model._tree_log_weights())


def pack_to_score(model: Distribution) -> Packed:
    """`pack`, with the lattices laid out for scoring a batch of rows."""
    return pack(model)._replace(lattices=lattices_of(model._layout))


def entries_of(model: Distribution) -> Float[Array, " entries"]:
    return model._layout.entries(pack(model).tables)


def smoothing_of(model: Distribution) -> tuple[float, ...] | None:
    """The variances of the prior that the model was fitted with, or its one number of ballots."""
    return estimator_of(model).smoothing or None


def with_smoothing(model: Model, smoothing: float | Sequence[float] | None) -> Model:
    numbers = () if smoothing is None else tuple(np.ravel(smoothing).tolist())
    return with_estimator(model, smoothing=numbers)


def ties_of(model: Distribution) -> str:
    """What the model's fit made of tied pairs."""
    return estimator_of(model).ties


def with_estimator(model: Model, **changes: Any) -> Model:
    """The same model, with these changes to the record of how it was fitted."""
    return replace(model, _estimator=estimator_of(model)._replace(**changes).record())


def estimator_of(model: Distribution) -> Estimator:
    _check_is_one(model)
    return Estimator.of(model._estimator)


def _check_is_one(model: Distribution) -> None:
    if model.batch_shape:
        raise ValueError("this is a batch of models, and one is needed. Take it as in models[0]")


def check_model(model: object) -> None:
    """Refuse what is not a model, such as the result of a fit."""
    if not isinstance(model, Distribution):
        hint = ". Pass its .model" if hasattr(model, "model") else ""
        raise ValueError(
            f"expected a RiffleModel or a RiffleMixture, not {type(model).__name__}{hint}"
        )
