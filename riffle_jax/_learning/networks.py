"""Small networks that predict a ranking from features, each with its own tree and head.

Each member keeps a fold of the people aside, and stops at the step that predicts them best.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from riffle_jax._base.ballots import is_mostly_missing, reweighted
from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._core import budget
from riffle_jax._core.arrays import AnyArray
from riffle_jax._core.compiling import in_threads, jit_recent
from riffle_jax._core.decisions import log_options_of
from riffle_jax._core.entries import room_of
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import bucket, padded, stacked_pytrees
from riffle_jax._core.transforms import side_by_side
from riffle_jax._heads.predictor import Layers, Predictor, forward
from riffle_jax._learning.descent import descend, running_mean
from riffle_jax._learning.headed import headed_scorers
from riffle_jax._learning.people import People
from riffle_jax._learning.settings import Settings
from riffle_jax._learning.stacking import SHARES, blend_gains
from riffle_jax._learning.trees import Trees
from riffle_jax._search.impute import completed
from riffle_jax._search.linkage import hierarchy_by_strength, linked_hierarchies
from riffle_jax._search.methods import sample_to_search
from riffle_jax._search.plackett_luce import fit_utilities

DEPTH, _WIDTH = 2, 64
# Of AdamW, with a short warm-up and cosine decay.
_RATE, _WEIGHT_DECAY = 0.03, 0.1
# A decision's own output counts for less than a utility, so that utilities explain what they can.
_DECISION_SCALE = 0.1
_STEPS_AVERAGED = 50  # The running mean of the weights predicts better than the last ones.
_BATCH, _CHECKS, _STEPS_PER_CHECK = 64, 30, 50
_LEAST_FOLDS, _MOST_VALIDATED = 8, 1024
_LEAST_SIGNAL = 2.5  # In standard errors. Choosing the best step flatters noise by about one.
_DECISIVE = 1.0  # In nats per ballot: the gain from features, for `is_decisive`.
_FREE = 0.01  # A held-out loss of so many nats per ballot counts as none.
_NEARLY_ALL = 0.95  # The rest would add hundreds of trees to each query, and gain nothing.


class Training(NamedTuple):
    """Which rows of one kind a member is trained on, and which it is validated on."""

    scorer: Any  # As `Headed`.
    share: Float[AnyArray, ""]  # Of all ballots, those that are of this kind.
    batches: Int[AnyArray, "checks steps batch"]
    validated: Int[AnyArray, " validated"]
    weights: Float[AnyArray, " validated"]


class Member(NamedTuple):
    first_layers: Layers
    log_odds: Float[AnyArray, " decisions"]  # Of its tree, where all outputs are 0.
    kinds: list[Training]


class HeldOut(NamedTuple):
    """Some people, each scored by a member that was not trained on them."""

    rows: Int[AnyArray, " held_out"]
    weights: Float[AnyArray, " held_out"]
    scores: Float[AnyArray, " held_out"]
    if_shuffled: Float[AnyArray, " held_out"]  # With the features of someone else.


def fit_networks(
    rng: np.random.Generator, people: People, members: int, settings: Settings
) -> tuple[Predictor, HeldOut]:
    settings.progress("training networks on the covariates")
    layout = Layout.of(_hierarchies(rng, people, members, settings), settings.of_components)
    log_odds = Trees.of(layout, settings.of_components).even[:, : room_of(layout)]
    kinds = headed_scorers(layout, people.rows.tiers)
    layers, held_out = train_members(rng, people, kinds, log_odds, DEPTH, settings.mesh)
    return Predictor(layers, log_odds, layout, people.covariates), held_out


def is_decisive(held_out: HeldOut) -> bool:
    """Whether the covariates say so much that a model without them will hardly be asked."""
    gains = held_out.scores - held_out.if_shuffled
    return _has_signal(held_out) and held_out.weights @ gains > _DECISIVE * held_out.weights.sum()


def share_of(held_out: HeldOut, others: Float[np.ndarray, " held_out"]) -> float:
    """Of the networks, in a blend with a model that gives the same people these scores."""
    if not _has_signal(held_out):
        return 0.0
    gains = blend_gains(held_out.scores, others, held_out.weights)
    # One member understates the average of all, and only the networks can order items for each
    # person. So up to half, they get whatever share costs nothing.
    is_free = (gains >= -_FREE) & (SHARES <= 0.5)
    share = float(max(SHARES[gains.argmax()], SHARES[is_free].max()))
    return 1.0 if share >= _NEARLY_ALL else share


def _hierarchies(
    rng: np.random.Generator, people: People, count: int, settings: Settings
) -> list[Hierarchy]:
    if settings.hierarchy:
        return [settings.hierarchy] * count
    data = sample_to_search(rng, people.rows.merged())
    if is_mostly_missing(data):
        each = (fit_utilities(reweighted(data, rng.gamma(data.weights))) for _ in range(count))
        return [hierarchy_by_strength(data.items, utilities) for utilities in each]
    data = completed(rng, data, None)
    return linked_hierarchies(rng, data, np.ones((count, len(data))))


def _has_signal(held_out: HeldOut) -> bool:
    """Whether people are predicted better from their own features than from someone else's."""
    gains, weights = held_out.scores - held_out.if_shuffled, held_out.weights
    return bool(weights @ gains > _LEAST_SIGNAL * np.sqrt(weights @ gains**2))


def train_members(
    rng: np.random.Generator,
    people: People,
    kinds: Sequence[tuple[Any, Bool[np.ndarray, " rows"]]],
    log_odds: Float[np.ndarray, "members decisions"],
    depth: int,
    mesh: Mesh | None = None,
) -> tuple[Layers, HeldOut]:
    """`kinds` are the scorers, each with its rows. Each member has a tree's `log_odds`."""
    rows, length = people.rows, [bucket(len(people.rows), per_doubling=1)]
    folds = people.folds(rng, max(len(log_odds), _LEAST_FOLDS))
    arrays = padded(rows.tiers, length), padded(people.design, length)
    members = [
        Member(
            kinds=[
                _training(rng, scorer.tree(index), rows.weights, wanted, folds, index)
                for scorer, wanted in kinds
            ],
            first_layers=_first_layers(
                rng, people.design.shape[1], depth, len(rows.items) + len(of_tree)
            ),
            log_odds=of_tree,
        )
        for index, of_tree in enumerate(log_odds)
    ]
    devices = [*mesh.devices.flat] if mesh else [None]
    width = min(budget.fits_per_call(), -(-len(members) // len(devices)))

    def train(first: int) -> tuple[Layers, list[HeldOut]]:
        # The last batch is filled up with members that are dropped, and so needs no compile.
        batch = stacked_pytrees([members[(first + i) % len(members)] for i in range(width)])
        device = devices[first // width % len(devices)]
        return jax.device_get(_train(*jax.device_put((batch, *arrays), device)))

    results = in_threads(train, range(0, len(members), width))
    layers, by_kind = jax.tree.map(lambda *same: np.concatenate(same)[: len(members)], *results)
    return layers, jax.tree.map(lambda *same: np.hstack(same).ravel(), *by_kind)


def _training(
    rng: np.random.Generator,
    scorer: Any,
    weights: Float[np.ndarray, " rows"],
    wanted: Bool[np.ndarray, " rows"],
    folds: Float[np.ndarray, "folds rows"],
    member: int,
) -> Training:
    """Its shapes are the same for every member."""
    share, held_out = weights @ wanted / weights.sum(), folds[member] * wanted
    training = wanted * ((weights - held_out).clip(0) + 1e-9 * weights)  # So that there are some.
    size = _CHECKS, _STEPS_PER_CHECK, bucket(max(4, int(share * _BATCH)))
    batches = rng.choice(len(weights), size, p=training / training.sum())
    most = bucket(int(min(np.count_nonzero(folds * wanted, axis=1).max(), share * _MOST_VALIDATED)))
    rows = rng.permutation(np.flatnonzero(held_out))
    validated = padded(rows[:most], [most], int(wanted.argmax()))
    scaled_up = held_out[rows[:most]] * max(1, len(rows) / most)
    return Training(scorer, share, batches, validated, padded(scaled_up, [most]))


def _first_layers(rng: np.random.Generator, n_features: int, depth: int, n_outputs: int) -> Layers:
    """The last is 0, so that training begins at the uniform model. So are the biases."""
    inputs = [n_features - 1, *[_WIDTH] * depth][:depth]
    hidden = (np.pad(rng.normal(0, n**-0.5, (n, _WIDTH)), [(1, 0), (0, 0)]) for n in inputs)
    return *hidden, np.zeros((n_features + _WIDTH * bool(depth), n_outputs))


@jit_recent
def _train(
    members: Member, tiers: Int[Array, "rows items"], design: Float[Array, "rows features"]
) -> tuple[Layers, list[HeldOut]]:
    return side_by_side(partial(_train_member, tiers, design), members)


def _train_member(
    tiers: Int[Array, "rows items"], design: Float[Array, "rows features"], member: Member
) -> tuple[Layers, list[HeldOut]]:
    """The layers at the best step, and what they made of the validated rows of each kind."""
    (start, log_odds, kinds), steps = member, _CHECKS * _STEPS_PER_CHECK
    schedule = optax.warmup_cosine_decay_schedule(0, _RATE, steps // 20, steps)
    optimizer = optax.chain(
        optax.adamw(schedule, weight_decay=_WEIGHT_DECAY), running_mean(_STEPS_AVERAGED)
    )
    n_outputs, log_options = start[-1].shape[1], log_options_of(log_odds)[None]
    scales = jnp.where(np.arange(n_outputs) < n_outputs - len(log_odds), 1, _DECISION_SCALE)[None]

    def scaled(layers: Layers) -> Layers:
        return *layers[:-1], scales * layers[-1]

    def scores(layers: Layers, kind: Training, ballots: Array, people: Array) -> Array:
        """Of the ballots in some rows, given the features in some rows."""
        outputs = forward(scaled(layers), design[people])
        return kind.scorer.log_prob(log_options, tiers[ballots].T, outputs.T)[0]

    def loss(batches: list[Array], layers: Layers) -> Array:
        pairs = zip(kinds, batches, strict=True)
        terms = [kind.share * scores(layers, kind, rows, rows).mean() for kind, rows in pairs]
        return -jnp.stack(terms).sum()

    def validate(layers: Layers, kind: Training) -> HeldOut:
        people = jnp.concatenate([kind.validated, jnp.resize(kind.batches, kind.validated.shape)])
        both = scores(layers, kind, jnp.tile(kind.validated, 2), people)
        return HeldOut(kind.validated, kind.weights, *both.reshape(2, -1))

    def train_and_check(carry: Any, batches: list[Array]) -> tuple[Any, None]:
        progress, best = descend(loss, optimizer, carry[0], batches), carry[1]
        _, (_, mean_layers) = progress
        held_out = [validate(mean_layers, kind) for kind in kinds]
        score = sum((part.weights * part.scores).sum() for part in held_out)
        better = partial(jnp.where, score >= best[0])
        return (progress, jax.tree.map(better, (score, scaled(mean_layers), held_out), best)), None

    unscored = [HeldOut(kind.validated, *[0 * kind.weights] * 3) for kind in kinds]
    carry = (start, optimizer.init(start)), (jnp.array(-np.inf, log_odds.dtype), start, unscored)
    (_, best), _ = jax.lax.scan(train_and_check, carry, [kind.batches for kind in kinds])
    return best[1:]
