"""Simulated ballots that stop, tie and omit as real ones do."""

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Key

from riffle_jax._base.arguments import check_count
from riffle_jax._base.names import check_same_items
from riffle_jax._base.notes import SIMULATED
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.shapes import shaped_like
from riffle_jax._base.tiers import ballot_lengths
from riffle_jax._models.completion import MOST_MEMBERSHIPS
from riffle_jax._models.distribution import Distribution, check_model, pack
from riffle_jax._models.scoring import memberships_of

Shares = Float[np.ndarray, "rows classes"]

_PSEUDO_BALLOTS = (10.0, 100.0, 1000.0)  # How strongly a class's lengths are drawn to everyone's.
_CONVINCING_GAIN = 4.5  # In held-out nats. Noise gains so much about once in 100 times.
_ONE_CLASS, _BY_FIRST_CHOICE, _BY_BLOC = range(3)  # The ways to put ballots into classes.


def simulate(
    key: Key[Array, ""], model: Distribution, n: int, like: Rankings | None = None
) -> Rankings:
    """Draw ballots from a model: full rankings, or ones shaped as those in `like` are.

    Each takes its ties, length and omissions from a real ballot, chosen at random. If first choices
    or blocs predict the real ballots' lengths, by leave-one-out cross-validation, it is chosen
    among those with the same first choice or bloc.

    Args:
        model: A model or a mixture that has mass. One with covariates answers for its training
            population.
        n: How many ballots to draw.
        like: Real ballots over the same items, in any order.

    Returns:
        `Rankings` with a row for each ballot, over the model's items.

    Examples:
        >>> import jax, riffle_jax as rj
        >>> real = rj.Rankings.parse(["b"], ["a", "b", "c"])
        >>> model = rj.RiffleModel.mallows(real.items, 30.0)
        >>> rj.simulate(jax.random.key(0), model, 1, like=real).tiers.tolist()
        [[0, 1, 1]]
    """
    check_model(model)
    check_count("n", n)
    if like is not None:
        if not isinstance(like, Rankings):
            raise ValueError(f"like must be Rankings, not {type(like).__name__}. Use read(path)")
        check_same_items(model.items, like.items, "the model", "like")
        if not len(like := like.keep(model.items).merged()):
            raise ValueError("like has no ballots to imitate")
    rankings = np.asarray(model.sample(key, n))
    if (rankings < 0).any():
        raise ValueError("the model was given an observation that has a probability of zero")
    if like is None:
        return Rankings(model.items, rankings, notes=[SIMULATED])
    rng = np.random.default_rng(np.asarray(jax.random.bits(jax.random.fold_in(key, n), (4,))))
    templates = like.tiers[_templates(rng, model, rankings, like)]
    return Rankings(model.items, shaped_like(rankings, templates), notes=[SIMULATED])


def _templates(
    rng: np.random.Generator,
    model: Distribution,
    rankings: Int[np.ndarray, "draws items"],
    like: Rankings,
) -> Int[np.ndarray, " draws"]:
    """The real ballot that each draw imitates."""
    classes = np.argmin(rankings, axis=1)
    # Any item that a ballot does not put below another may be its first choice.
    odds = (like.tiers <= 0) * (np.bincount(classes, minlength=len(like.items)) + 0.5)
    candidates = [np.ones((len(like), 1)), odds / odds.sum(axis=1, keepdims=True)]
    if 1 < pack(model).forest.n_trees <= MOST_MEMBERSHIPS:
        candidates.append(memberships_of(model, like.tiers))

    def merit(grouping: int, pseudo: float) -> float:
        head_start = _CONVINCING_GAIN * (grouping == _ONE_CLASS)
        return _held_out_log_likelihood(candidates[grouping], like, pseudo) + head_start

    _, grouping, pseudo = max(
        (merit(grouping, pseudo), grouping, pseudo)
        for grouping in range(len(candidates))
        for pseudo in _PSEUDO_BALLOTS
    )
    if grouping == _ONE_CLASS:
        classes = np.zeros_like(classes)
    elif grouping == _BY_BLOC:
        chances = memberships_of(model, rankings).cumsum(axis=1)
        classes = (chances[:, :-1] < rng.random((len(chances), 1))).sum(axis=1)
    templates = np.empty(len(rankings), int)
    for label in np.unique(classes):
        odds = like.weights * (candidates[grouping][:, label] + pseudo / like.weights.sum())
        templates[classes == label] = rng.choice(
            len(like), (classes == label).sum(), p=odds / odds.sum()
        )
    return templates


def _held_out_log_likelihood(shares: Shares, like: Rankings, pseudo: float) -> float:
    """The log-likelihood of the ballots' lengths given their classes, leaving each ballot out."""
    lengths, weights = ballot_lengths(like.tiers), like.weights
    counts = np.zeros((len(like.items), shares.shape[1]))
    np.add.at(counts, lengths, shares * weights[:, None])
    left_out = np.minimum(weights, 1)[:, None]
    overall = (np.bincount(lengths, weights)[lengths, None] - left_out + 0.5) / weights.sum()
    within_class = (counts[lengths] - left_out * shares + pseudo * overall) / (
        counts.sum(0) - left_out * shares + pseudo
    )
    return float(weights @ np.log((shares * within_class).sum(axis=1).clip(1e-300)))
