"""Mixtures of riffle models, each with its own hierarchy."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int, Key
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from riffle_jax._base.arguments import check_count
from riffle_jax._core.arrays import AnyArray, matmul
from riffle_jax._core.layout import Layout
from riffle_jax._core.level import Table
from riffle_jax._core.logspace import log_normalise, safe_log
from riffle_jax._models import inference
from riffle_jax._models.arguments import as_floats, is_traced
from riffle_jax._models.batches import for_each
from riffle_jax._models.covariates import Covariate, Dependence
from riffle_jax._models.distribution import (
    Distribution,
    Estimator,
    dependence_of,
    entries_of,
    layout_of,
    pack,
)
from riffle_jax._models.likeliest import climb, tree_modes
from riffle_jax._models.riffle import RiffleModel


class EntropyEstimate(NamedTuple):
    entropy: Float[Array, ""]
    standard_error: Float[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class RiffleMixture(Distribution):
    """A weighted sum of riffle models. Conditioning it conditions and reweights each of them.

        P(ranking) = sum over k of weights[k] P(ranking | components[k])

    Examples:
        >>> import riffle_jax as rj
        >>> blocs = [rj.RiffleModel.mallows(["a", "b", "c"], d) for d in (1.0, -1.0)]
        >>> mixture = rj.RiffleMixture.of(blocs, [3, 1])
        >>> [round(x, 2) for x in mixture.condition([1, 1, 0]).weights.tolist()]
        [0.29, 0.71]
    """

    _log_weights: Float[Array, " components"]

    @classmethod
    def of(
        cls, components: Sequence["RiffleModel | RiffleMixture"], weights: ArrayLike | None = None
    ) -> "RiffleMixture":
        """Mix models of the same items, in the same order. Mixtures among them are opened up.

        The result has no covariates: each part is that of its training population.

        Args:
            components: Models or mixtures, whose hierarchies may differ.
            weights: `[components]`, not negative, in any scale. By default they are equal.

        Examples:
            >>> import riffle_jax as rj
            >>> blocs = [rj.RiffleModel.mallows(["a", "b", "c"], d) for d in (1.0, -1.0)]
            >>> mixture = rj.RiffleMixture.of(blocs, [3, 1])
            >>> [round(x, 2) for x in mixture.weights.tolist()]
            [0.75, 0.25]
        """
        if not components or not all(isinstance(part, Distribution) for part in components):
            raise ValueError("components must be a list of at least one riffle model or mixture")
        if any(part.items != components[0].items for part in components):
            raise ValueError("the components must have the same items, in the same order")
        given = np.ones(len(components)) if weights is None else weights
        shares = as_floats(given, "weights", least=0)
        if shares.shape != (len(components),):
            raise ValueError(f"weights have shape {shares.shape} for {len(components)} components")
        if not is_traced(shares) and not shares.any():
            raise ValueError("weights are all zero")
        log_shares = log_normalise(safe_log(shares))
        log_weights = [log_shares[i] + pack(part).log_weights for i, part in enumerate(components)]
        layout = Layout.joined([layout_of(part) for part in components])
        entries = jnp.concatenate([entries_of(part) for part in components])
        return cls(
            layout.tables(entries), layout, jnp.concatenate(log_weights).astype(entries.dtype)
        )

    @property
    def weights(self) -> Float[Array, "*batch components"]:
        """Each component's share."""
        return jnp.exp(self._log_weights)

    @property
    @for_each
    def components(self) -> tuple[RiffleModel, ...]:
        """The riffle models that are mixed."""
        pairs = zip(self._layout.trees, _entries_by_tree(self), strict=True)
        return tuple(
            RiffleModel(jax.device_put(tree.tables(entries)), tree) for tree, entries in pairs
        )

    def membership(
        self, tiers: ArrayLike, *, mesh: Mesh | None = None
    ) -> Float[Array, "*batch components"]:
        """The probability that each observation came from each component.

        Args:
            tiers: Partial rankings `[..., items]`, without -1.
            mesh: Devices to spread the rows over.

        Returns:
            `[..., components]`, which adds up to 1, or to 0 for what is impossible.

        Examples:
            >>> import riffle_jax as rj
            >>> blocs = [rj.RiffleModel.mallows(["a", "b", "c"], d) for d in (1.0, -1.0)]
            >>> mixture = rj.RiffleMixture.of(blocs, [3, 1])
            >>> [round(x, 2) for x in mixture.membership([0, 1, 1]).tolist()]
            [0.96, 0.04]
        """
        return self._score(tiers, inference.membership, mesh)

    @for_each
    def estimate_mode(self, key: Key[Array, ""], samples: int = 1024) -> Int[Array, "*batch items"]:
        """The likeliest ranking that a search reaches, which need not be the mode.

        It is the best of the components' modes and of `samples` draws, improved by exchanging
        neighbours for as long as that helps.

        Returns:
            Each item's rank from 0, `[items]`.

        Examples:
            >>> import jax, riffle_jax as rj
            >>> blocs = [rj.RiffleModel.mallows(["a", "b", "c"], d) for d in (1.0, -1.0)]
            >>> mixture = rj.RiffleMixture.of(blocs, [3, 1])
            >>> mixture.estimate_mode(jax.random.key(0), samples=8).tolist()
            [0, 1, 2]
        """
        check_count("samples", samples, least=0)
        candidates = jnp.concatenate([tree_modes(pack(self)), self.sample(key, samples)])
        return climb(pack(self), candidates)

    @for_each
    def estimate_entropy(self, key: Key[Array, ""], samples: int = 4096) -> EntropyEstimate:
        """The entropy, estimated as the mean of -log P over `samples` draws, at least 2.

        Returns:
            `.entropy` and its `.standard_error`, both scalars in nats.

        Examples:
            >>> import jax, riffle_jax as rj
            >>> blocs = [rj.RiffleModel.mallows(["a", "b", "c"], d) for d in (1.0, -1.0)]
            >>> estimate = rj.RiffleMixture.of(blocs).estimate_entropy(jax.random.key(0))
            >>> round(float(estimate.entropy), 1)
            1.7
        """
        check_count("samples", samples, least=2)
        surprise = -self.log_prob(self.sample(key, samples))
        return EntropyEstimate(surprise.mean(), surprise.std(ddof=1) / samples**0.5)

    def mode(self) -> NoReturn:
        """Raises `ValueError`, since a mixture has no exact form for it. Use `estimate_mode`."""
        raise ValueError("a mixture's mode has no exact form. Use estimate_mode(key)")

    def most_probable(self, k: int) -> NoReturn:
        """Raises `ValueError`, since a mixture has no exact form for it. Use `estimate_mode`."""
        raise ValueError(
            "a mixture's likeliest rankings have no exact form. Use estimate_mode(key), or "
            "most_probable on each of its components"
        )

    def entropy(self) -> NoReturn:
        """Raises `ValueError`, since a mixture has no exact form for it. Use `estimate_entropy`."""
        raise ValueError("a mixture's entropy has no exact form. Use estimate_entropy(key)")

    def kl_divergence(self, other: Distribution) -> NoReturn:
        """Raises `ValueError`, since a mixture has no exact form for it.

        To estimate it, average the difference of `log_prob` over this mixture's samples.
        """
        raise ValueError(
            "a mixture's divergence has no exact form. To estimate it, average the difference "
            "of log_prob over this model's samples"
        )

    def __repr__(self) -> str:
        size = f"{len(self.items)} items, {len(self._layout.kinds)} components"
        return self._repr_with_batch(f"RiffleMixture({size})")

    def _tree_log_weights(self) -> Float[Array, " trees"]:
        return self._log_weights

    def _replace(
        self, tables: tuple[Table, ...], log_weights: Float[Array, " trees"]
    ) -> "RiffleMixture":
        # A logit only shifts the log-weights, which commutes with conditioning, so a posterior can
        # keep it. Any other dependence on covariates is dropped.
        kept = self._dependence if isinstance(self._dependence, Logit) else None
        return RiffleMixture(
            tables, self._layout, log_weights, _dependence=kept, _estimator=self._estimator
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Logit(Dependence):
    """A person's log-weights are the mixture's plus their features times the coefficients."""

    coefficients: Float[AnyArray, "features components"]
    covariates: tuple[Covariate, ...] = field(metadata={"static": True})

    def given(
        self, population: RiffleMixture, features: Float[AnyArray, "*rows features"]
    ) -> RiffleMixture:
        _, tables, log_weights, _ = pack(population)
        tables, log_weights, record = jax.tree.map(
            lambda array: jnp.broadcast_to(array, features.shape[:-1] + array.shape),
            (tables, log_weights, Estimator().record()),
        )
        shifts = matmul(features.astype(log_weights.dtype), self.coefficients)
        log_weights = log_normalise(log_weights + shifts)
        return RiffleMixture(tables, layout_of(population), log_weights, _estimator=record)


def shifts_for(
    model: Distribution, features: Float[np.ndarray, "rows features"]
) -> Float[np.ndarray, "rows components"]:
    """Each person's log-weights less the population's, which are 0 unless there is a logit."""
    log_weights, logit = np.asarray(pack(model).log_weights, np.float64), dependence_of(model)
    if not (isinstance(logit, Logit) and features.size):
        return np.broadcast_to(0.0, (len(features), len(log_weights)))
    shifts = features @ np.asarray(logit.coefficients, float)
    return shifts - logsumexp(log_weights + shifts, axis=1, keepdims=True)


def has_personal_trees(model: Distribution, features: Float[np.ndarray, "rows features"]) -> bool:
    """Whether these people differ in more than their components' weights."""
    return bool(features.size) and not isinstance(dependence_of(model), Logit)


def _entries_by_tree(model: Distribution) -> list[Float[AnyArray, " _entries"]]:
    entries = entries_of(model)
    if not is_traced(entries):  # Slicing on the host saves compiling a program for each.
        entries = jax.device_get(entries)
    ends = np.cumsum([0, *(tree.offsets[-1] for tree in layout_of(model).trees)])
    return [entries[start:stop] for start, stop in itertools.pairwise(ends)]


def model_of_entries(
    layout: Layout, entries: Float[AnyArray, " entries"], log_weights: Float[AnyArray, " trees"]
) -> "RiffleModel | RiffleMixture":
    """The model with these entries, or the mixture if the layout has several trees.

    If the entries are in NumPy, nothing is compiled.
    """
    tables = jax.device_put(layout.tables(entries))
    if len(layout.hierarchies) == 1:
        return RiffleModel(tables, layout)
    return RiffleMixture(tables, layout, jax.device_put(log_weights))
