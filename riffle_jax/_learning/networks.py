"""Small networks that predict a ranking from features, each with its own tree and head.

Each member keeps a fold of the people aside, and stops at the step that predicts them best.
"""

import itertools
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
from riffle_jax._core.arrays import AnyArray
from riffle_jax._core.compiling import in_threads, jit_recent
from riffle_jax._core.decisions import log_options_of
from riffle_jax._core.entries import room_of
from riffle_jax._core.layout import Layout
from riffle_jax._core.padding import bucket, padded
from riffle_jax._heads.predictor import Layers, Predictor, forward
from riffle_jax._learning.headed import headed_scorers
from riffle_jax._learning.people import People
from riffle_jax._learning.settings import Settings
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
_DECISIVE, _FREE = 1.0, 0.01  # In nats per ballot.
_SHARES = np.linspace(0, 1, 101)
_NEARLY_ALL = 0.95  # The rest would add hundreds of trees to each query, and gain nothing.


class Lessons(NamedTuple):
    """The rows of one kind, as one member meets them."""

    scorer: Any  # As `Headed`.
    tiers: Int[AnyArray, "rows items"]
    design: Float[AnyArray, "rows features"]
    share: Float[Array, ""]  # Of all ballots.
    batches: Int[Array, "checks steps batch"]
    validated: Int[Array, " validated"]
    weights: Float[Array, " validated"]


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
    with np.errstate(divide="ignore"):
        own, rest = np.log([_SHARES, 1 - _SHARES])[..., None]
    gains = np.logaddexp(own + np.nan_to_num(held_out.scores - others), rest) @ held_out.weights
    # One member understates the average of all. So up to half, they get whatever costs nothing.
    is_free = (gains >= -_FREE * held_out.weights.sum()) & (_SHARES <= 0.5)
    share = float(max(_SHARES[gains.argmax()], _SHARES[is_free].max()))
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
    devices, jobs = [*mesh.devices.flat] if mesh else [None], []
    for member, own in enumerate(log_odds):
        lessons = [
            Lessons(scorer.tree(member), *arrays, *_plan(rng, rows.weights, wanted, folds, member))
            for scorer, wanted in kinds
        ]
        start = _first_layers(rng, people.design.shape[1], depth, len(rows.items) + len(own))
        jobs.append(jax.device_put((start, own, lessons), devices[member % len(devices)]))
    layers, held_out = zip(*in_threads(lambda job: jax.device_get(_train(*job)), jobs), strict=True)
    joined = jax.tree.map(lambda *same: np.concatenate(same), *itertools.chain(*held_out))
    return jax.tree.map(lambda *same: np.stack(same), *layers), joined


def _plan(
    rng: np.random.Generator,
    weights: Float[np.ndarray, " rows"],
    wanted: Bool[np.ndarray, " rows"],
    folds: Float[np.ndarray, "folds rows"],
    member: int,
) -> tuple[Any, ...]:
    """The last four fields of `Lessons`. Their shapes are the same for every member."""
    share, held_out = weights @ wanted / weights.sum(), folds[member] * wanted
    training = wanted * ((weights - held_out).clip(0) + 1e-9 * weights)  # So that there are some.
    size = _CHECKS, _STEPS_PER_CHECK, bucket(max(4, int(share * _BATCH)))
    batches = rng.choice(len(weights), size, p=training / training.sum())
    most = bucket(int(min(np.count_nonzero(folds * wanted, axis=1).max(), share * _MOST_VALIDATED)))
    rows = rng.permutation(np.flatnonzero(held_out))
    own = held_out[rows[:most]] * max(1, len(rows) / most)
    return share, batches, padded(rows[:most], [most], int(wanted.argmax())), padded(own, [most])


def _first_layers(rng: np.random.Generator, n_features: int, depth: int, n_outputs: int) -> Layers:
    """The last is 0, so that training begins at the uniform model. So are the biases."""
    inputs = [n_features - 1, *[_WIDTH] * depth][:depth]
    hidden = (np.pad(rng.normal(0, n**-0.5, (n, _WIDTH)), [(1, 0), (0, 0)]) for n in inputs)
    return *hidden, np.zeros((n_features + _WIDTH * bool(depth), n_outputs))


@jit_recent
def _train(
    start: Layers,
    log_odds: Float[Array, " decisions"],
    lessons: list[Lessons],
) -> tuple[Layers, list[HeldOut]]:
    """The layers at the best step, and what they made of the validated rows."""
    steps = _CHECKS * _STEPS_PER_CHECK
    schedule = optax.warmup_cosine_decay_schedule(0, _RATE, steps // 20, steps)
    optimizer = optax.adamw(schedule, weight_decay=_WEIGHT_DECAY)
    n_outputs, log_options = start[-1].shape[1], log_options_of(log_odds)[None]
    scales = jnp.where(np.arange(n_outputs) < n_outputs - len(log_odds), 1, _DECISION_SCALE)[None]

    def scaled(layers: Layers) -> Layers:
        return *layers[:-1], scales * layers[-1]

    def scores(layers: Layers, own: Lessons, rows: Array, features: Array) -> Array:
        outputs = forward(scaled(layers), features)
        return own.scorer.log_prob(log_options, own.tiers[rows].T, outputs.T)[0]

    def loss(layers: Layers, batches: list[Array]) -> Array:
        pairs = zip(lessons, batches, strict=True)
        terms = [own.share * scores(layers, own, i, own.design[i]).mean() for own, i in pairs]
        return -jnp.stack(terms).sum()

    def step(carry: Any, batches: list[Array]) -> tuple[Any, None]:
        layers, mean, state = carry
        slopes = jax.grad(loss)(layers, batches)
        updates, state = optimizer.update(slopes, state, layers)
        layers = optax.apply_updates(layers, updates)
        return (layers, optax.incremental_update(layers, mean, 1 / _STEPS_AVERAGED), state), None

    def validate(layers: Layers, own: Lessons) -> HeldOut:
        others = jnp.concatenate([own.validated, jnp.resize(own.batches, own.validated.shape)])
        found = scores(layers, own, jnp.tile(own.validated, 2), own.design[others])
        return HeldOut(own.validated, own.weights, *found.reshape(2, -1))

    def stretch(carry: Any, batches: list[Array]) -> tuple[Any, None]:
        now, best = jax.lax.scan(step, carry[0], batches)[0], carry[1]
        found = [validate(now[1], own) for own in lessons]
        merit = sum((own.weights * own.scores).sum() for own in found)
        better = partial(jnp.where, merit >= best[0])
        return (now, jax.tree.map(better, (merit, scaled(now[1]), found), best)), None

    unscored = [HeldOut(own.validated, *[0 * own.weights] * 3) for own in lessons]
    carry = (
        (start, start, optimizer.init(start)),
        (jnp.array(-np.inf, log_odds.dtype), start, unscored),
    )
    return jax.lax.scan(stretch, carry, [own.batches for own in lessons])[0][1][1:]
