"""Mixtures of riffle models, each with its own hierarchy."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int, Key
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from riffle_jax._base.counts import check_count
from riffle_jax._base.names import suggestion
from riffle_jax._base.people import Values, checked_covariates
from riffle_jax._factors.backend import AnyArray
from riffle_jax._factors.layout import Layout
from riffle_jax._factors.level import Table
from riffle_jax._factors.logspace import log_normalise, safe_log
from riffle_jax._models import inference
from riffle_jax._models.arguments import as_floats, is_traced
from riffle_jax._models.distribution import Distribution, entries_of, for_each, layout_of, pack
from riffle_jax._models.likeliest import climb, tree_modes
from riffle_jax._models.logit import Logit, features_of
from riffle_jax._models.riffle import RiffleModel


class EntropyEstimate(NamedTuple):
    entropy: Float[Array, ""]
    standard_error: Float[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class RiffleMixture(Distribution):
    """A weighted sum of riffle models. Conditioning it conditions and reweights each of them.

    Examples:
        >>> import riffle_jax as rj
        >>> blocs = [rj.RiffleModel.mallows(["a", "b", "c"], d) for d in (1.0, -1.0)]
        >>> mixture = rj.RiffleMixture.of(blocs, [3, 1])
        >>> [round(x, 2) for x in mixture.condition([1, 1, 0]).weights.tolist()]
        [0.29, 0.71]
    """

    _log_weights: Float[Array, " components"]
    _logit: Logit | None = None

    @classmethod
    def of(
        cls, components: Sequence["RiffleModel | RiffleMixture"], weights: ArrayLike | None = None
    ) -> "RiffleMixture":
        """Mix models of the same items. Mixtures among them are opened up.

        The result has no covariates: each part is that of its training population.

        Args:
            components: Models or mixtures, whose hierarchies may differ.
            weights: `[components]`, in any scale. By default they are equal.

        Returns:
            The mixture.

        Raises:
            ValueError: The items differ, or the weights are negative, all zero or of another
                length.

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
        return tuple(RiffleModel(jax.device_put(tree.tables(own)), tree) for tree, own in pairs)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The covariates that the weights depend on, for `given`."""
        return tuple(each.name for each in self._logit.covariates) if self._logit else ()

    @for_each
    def given(self, person: Mapping[str, Any]) -> "RiffleMixture":
        """The ordinary mixture of one person. Without this, answers are for the population.

        Args:
            person: A number or a category for each covariate. One that is left out, None, NaN or
                a category never seen counts as the training average. A number beyond those seen
                counts as the nearest.

        Returns:
            The same components, with that person's weights.

        Raises:
            ValueError: A name is not among `covariates`, or a number is given as a word.

        Examples:
            >>> import riffle_jax as rj
            >>> rows, people = [[0, 1], [1, 0]], {"town": ["Ely", "Rye"]}
            >>> data = rj.Rankings(["a", "b"], rows, [50, 50], covariates=people)
            >>> mixture = rj.fit(data, components=2, covariates=["town"]).model
            >>> mixture.given({"town": "Rye"}).rank_marginals()[:, 0].argmax().item()
            1
        """
        if not isinstance(person, Mapping):
            raise ValueError(f"given takes a dictionary such as {{'age': 30}}, not {person!r}")
        known = self.covariates
        for name in person.keys() - set(known):
            hint = suggestion(str(name), known) if known else "It was fitted without any."
            raise ValueError(f"the model has no covariate {name!r}. {hint}")
        if any(map(np.ndim, person.values())):
            raise ValueError("given takes one person, with one value for each covariate")
        values = checked_covariates({name: [value] for name, value in person.items()}, 1)
        log_weights = self._log_weights
        if self._logit:
            features = features_of(self._logit.covariates, values, 1)[0].astype(log_weights.dtype)
            shifts = jnp.matmul(features, self._logit.coefficients, precision="highest")
            log_weights = log_normalise(log_weights + shifts)
        return RiffleMixture(self._tables, self._layout, log_weights)

    def membership(
        self, tiers: ArrayLike, *, mesh: Mesh | None = None
    ) -> Float[Array, "*batch components"]:
        """The probability that each observation came from each component.

        Args:
            tiers: Partial rankings `[..., items]`: smaller is better, and equal is tied.
            mesh: Devices to spread the rows over.

        Returns:
            `[..., components]`, which adds up to 1, or to 0 for what is impossible.

        Raises:
            ValueError: The tiers are not whole numbers, one for each item, or they hold -1.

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
        """The likeliest ranking found, which need not be the mode.

        It is the best of the components' modes and of `samples` draws, improved by exchanging
        neighbours for as long as that helps.

        Args:
            key: A JAX random key. The same key gives the same result.
            samples: How many draws to try.

        Returns:
            Each item's rank from 0, `[items]`.

        Raises:
            ValueError: `samples` is not a whole number from 0 up.

        Examples:
            >>> import jax, riffle_jax as rj
            >>> blocs = [rj.RiffleModel.mallows(["a", "b", "c"], d) for d in (1.0, -1.0)]
            >>> mixture = rj.RiffleMixture.of(blocs, [3, 1])
            >>> mixture.estimate_mode(jax.random.key(0), samples=8).tolist()
            [0, 1, 2]
        """
        check_count("samples", samples, least=0)
        candidates = jnp.concatenate([tree_modes(pack(self)), self.sample(key, samples)])
        return climb(pack(self), candidates, k=1).rankings[0]

    @for_each
    def estimate_entropy(self, key: Key[Array, ""], samples: int = 4096) -> EntropyEstimate:
        """A Monte Carlo estimate of the entropy.

        Args:
            key: A JAX random key. The same key gives the same result.
            samples: How many draws to average.

        Returns:
            `.entropy` and its `.standard_error`, both scalars in nats.

        Raises:
            ValueError: `samples` is not a whole number from 2 up.

        Examples:
            >>> import jax, riffle_jax as rj
            >>> blocs = [rj.RiffleModel.mallows(["a", "b", "c"], d) for d in (1.0, -1.0)]
            >>> mixture = rj.RiffleMixture.of(blocs, [3, 1])
            >>> mixture.estimate_entropy(jax.random.key(0), samples=8).entropy.shape
            ()
        """
        check_count("samples", samples, least=2)
        surprise = -self.log_prob(self.sample(key, samples))
        return EntropyEstimate(surprise.mean(), surprise.std(ddof=1) / samples**0.5)

    def mode(self) -> NoReturn:
        """Not exact for a mixture: see `estimate_mode`.

        Raises:
            ValueError: Always.

        Examples:
            >>> import riffle_jax as rj
            >>> blocs = [rj.RiffleModel.mallows(["a", "b", "c"], d) for d in (1.0, -1.0)]
            >>> mixture = rj.RiffleMixture.of(blocs, [3, 1])
            >>> mixture.mode()  # doctest: +ELLIPSIS
            Traceback (most recent call last):
            ValueError: a mixture's mode has no exact form...
        """
        raise ValueError("a mixture's mode has no exact form. Use estimate_mode(key)")

    def most_probable(self, k: int) -> NoReturn:
        """Not exact for a mixture: see `estimate_mode`.

        Args:
            k: How many rankings.

        Raises:
            ValueError: Always.

        Examples:
            >>> import riffle_jax as rj
            >>> blocs = [rj.RiffleModel.mallows(["a", "b", "c"], d) for d in (1.0, -1.0)]
            >>> mixture = rj.RiffleMixture.of(blocs, [3, 1])
            >>> mixture.most_probable(2)  # doctest: +ELLIPSIS
            Traceback (most recent call last):
            ValueError: a mixture's likeliest rankings have no exact form...
        """
        raise ValueError(
            "a mixture's likeliest rankings have no exact form. Use estimate_mode(key), or "
            "most_probable on each of its components"
        )

    def entropy(self) -> NoReturn:
        """Not exact for a mixture: see `estimate_entropy`.

        Raises:
            ValueError: Always.

        Examples:
            >>> import riffle_jax as rj
            >>> blocs = [rj.RiffleModel.mallows(["a", "b", "c"], d) for d in (1.0, -1.0)]
            >>> mixture = rj.RiffleMixture.of(blocs, [3, 1])
            >>> mixture.entropy()  # doctest: +ELLIPSIS
            Traceback (most recent call last):
            ValueError: a mixture's entropy has no exact form...
        """
        raise ValueError("a mixture's entropy has no exact form. Use estimate_entropy(key)")

    def kl_divergence(self, other: Distribution) -> NoReturn:
        """Not exact for a mixture.

        Args:
            other: Another model.

        Raises:
            ValueError: Always.

        Examples:
            >>> import riffle_jax as rj
            >>> blocs = [rj.RiffleModel.mallows(["a", "b", "c"], d) for d in (1.0, -1.0)]
            >>> mixture = rj.RiffleMixture.of(blocs, [3, 1])
            >>> mixture.kl_divergence(mixture)  # doctest: +ELLIPSIS
            Traceback (most recent call last):
            ValueError: a mixture's divergence has no exact form...
        """
        raise ValueError(
            "a mixture's divergence has no exact form. To estimate it, average the difference "
            "of log_prob over this model's samples"
        )

    def __repr__(self) -> str:
        size = f"{len(self.items)} items, {len(self._layout.kinds)} components"
        by = f", by {self.covariates}" if self._logit else ""
        return self._described(f"RiffleMixture({size}{by})")

    def _tree_log_weights(self) -> Float[Array, " trees"]:
        return self._log_weights

    def _replace(
        self, tables: tuple[Table, ...], log_weights: Float[Array, " trees"]
    ) -> "RiffleMixture":
        return RiffleMixture(tables, self._layout, log_weights, self._logit)


def logit_of(model: Distribution) -> Logit | None:
    return model._logit if isinstance(model, RiffleMixture) else None


def with_logit(model: Distribution, logit: Logit) -> RiffleMixture:
    assert isinstance(model, RiffleMixture)
    coefficients = np.asarray(logit.coefficients, model._log_weights.dtype)
    return replace(model, _logit=Logit(jax.device_put(coefficients), logit.covariates))


def shifts_for(
    model: Distribution, people: Mapping[str, Values], n_rows: int
) -> Float[np.ndarray, "rows components"]:
    """Each person's log-weights less the population's. One row of zeros if none differ."""
    log_weights, logit = np.asarray(pack(model).log_weights, np.float64), logit_of(model)
    if not logit:
        return np.zeros((1, len(log_weights)))
    shifts = features_of(logit.covariates, people, n_rows) @ np.asarray(logit.coefficients, float)
    return shifts - logsumexp(log_weights + shifts, axis=1, keepdims=True)


def only_trees(model: Distribution, trees: Int[np.ndarray, " kept"]) -> Distribution:
    """Some components of a concrete mixture, whose weights no longer add up to 1."""
    entries, kept = _entries_by_tree(model), [layout_of(model).trees[tree] for tree in trees]
    own = np.concatenate([entries[tree] for tree in trees])
    return assembled(Layout.joined(kept), own, np.asarray(pack(model).log_weights)[trees])


def _entries_by_tree(model: Distribution) -> list[Float[AnyArray, " _entries"]]:
    entries = entries_of(model)
    if not is_traced(entries):  # Slicing on the host saves compiling a program for each.
        entries = jax.device_get(entries)
    ends = np.cumsum([0, *(tree.offsets[-1] for tree in layout_of(model).trees)])
    return [entries[start:stop] for start, stop in itertools.pairwise(ends)]


def assembled(
    layout: Layout, entries: Float[AnyArray, " entries"], log_weights: Float[AnyArray, " trees"]
) -> "RiffleModel | RiffleMixture":
    """A single model if the layout has one tree. Entries in NumPy need no compile."""
    tables = jax.device_put(layout.tables(entries))
    if len(layout.hierarchies) == 1:
        return RiffleModel(tables, layout)
    return RiffleMixture(tables, layout, jax.device_put(log_weights))
