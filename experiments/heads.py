"""One network and one training loop under `rj.Head` and under Plackett-Luce, on label rankings.

python experiments/heads.py FOLDER [--only NAME ...] [--runs RUN ...] [--scale S]

Each of five folds averages four networks, which stop at the step that is best on their own
validation rows. `--scale` multiplies the network's outputs for the decisions.
"""

import argparse
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, Int
from plain_baseline import plackett_luce
from scipy.special import logsumexp

import riffle_jax as rj

SETS = "segment", "heat", "vowel", "stock", "cpu", "yeast-ties"
RUNS = "luce", "utilities", "all", "fitted-utilities", "fitted-all", "top-luce", "top-utilities"
FOLDS, MEMBERS, WIDTH, BATCH, STEPS, STEPS_PER_CHECK = 5, 4, 64, 64, 1500, 50
# Quadrature for a tie, in the log of the time at which the first of the worse items arrives.
LOG_TIMES, SPACING = np.linspace(-9, 4.8, 48, retstep=True)


class LastLayer(NamedTuple):
    size: int
    log_prob: Callable[[Array, Array], Float[Array, " rows"]]
    expected_ranks: Callable[[Array], Float[Array, "rows items"]]


@cache
def riffle(head: rj.Head, has_all: bool, scale: float) -> LastLayer:
    size = head.size if has_all else len(head.items)
    scales = np.where(np.arange(size) < len(head.items), 1, scale)
    return LastLayer(
        size,
        lambda outputs, tiers: head(scales * outputs).log_prob(tiers),
        lambda outputs: head(scales * outputs).pairwise_marginals().sum(1),
    )


@cache
def luce(n_items: int, has_ties: bool) -> LastLayer:
    return LastLayer(
        n_items,
        tied_plackett_luce if has_ties else plackett_luce,
        lambda utilities: jax.nn.sigmoid(utilities[..., None] - utilities[:, None]).sum(1),
    )


def tied_plackett_luce(utilities: Array, tiers: Array) -> Float[Array, " rows"]:
    """Items race at the rates exp(u), and all of a tier must arrive before any worse item."""
    is_above = tiers < tiers.max(1, keepdims=True)
    is_worse = (tiers[:, None] > tiers[..., None]) | ~is_above[..., None]
    gaps = utilities - jax.nn.logsumexp(utilities[:, None], axis=2, where=is_worse)
    arrived = jnp.log(-jnp.expm1(-jnp.exp((gaps[..., None] + LOG_TIMES).clip(-60, 30))))
    is_tied = (tiers[:, None] == tiers[..., None]).astype(utilities.dtype)
    shares = LOG_TIMES - np.exp(LOG_TIMES) + np.log(SPACING)
    of_tier = jax.nn.logsumexp(is_tied @ arrived + shares, axis=2)
    return jnp.where(is_above, of_tier / is_tied.sum(2), 0).sum(1)


def network(weights: dict[str, Array], features: Float[Array, "rows features"]) -> Array:
    hidden = jax.nn.gelu(features @ weights["first"] + weights["first bias"])
    hidden = jax.nn.gelu(hidden @ weights["second"] + weights["second bias"])
    return hidden @ weights["last"] + features @ weights["linear"] + weights["bias"]


def train(
    layer: LastLayer, key: Array, features: Array, tiers: Array
) -> tuple[dict[str, Array], Float[Array, ""]]:
    """The weights at the best step, and their loss on the validation rows."""
    keys, n_features = jax.random.split(key, 4), features.shape[1]
    validation, training = jnp.split(jax.random.permutation(keys[0], len(tiers)), [len(tiers) // 8])
    weights = {
        "first": jax.random.normal(keys[1], (n_features, WIDTH)) / n_features**0.5,
        "second": jax.random.normal(keys[2], (WIDTH, WIDTH)) / WIDTH**0.5,
        "first bias": jnp.zeros(WIDTH),
        "second bias": jnp.zeros(WIDTH),
        "last": jnp.zeros((WIDTH, layer.size)),
        "linear": jnp.zeros((n_features, layer.size)),
        "bias": jnp.zeros(layer.size),
    }
    optimizer = optax.adamw(optax.cosine_decay_schedule(0.01, STEPS), weight_decay=0.1)

    def loss(weights: dict[str, Array], rows: Int[Array, " rows"]) -> Float[Array, ""]:
        return -layer.log_prob(network(weights, features[rows]), tiers[rows]).mean()

    def step(carry: Any, rows: Array) -> tuple[Any, None]:
        updates, state = optimizer.update(jax.grad(loss)(carry[0], rows), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    def stretch(carry: Any, batches: Array) -> tuple[Any, Any]:
        carry = jax.lax.scan(step, carry, batches)[0]
        return carry, (carry[0], loss(carry[0], validation))

    batches = jax.random.choice(
        keys[3], training, (STEPS // STEPS_PER_CHECK, STEPS_PER_CHECK, BATCH)
    )
    found = jax.lax.scan(stretch, (weights, optimizer.init(weights)), batches)[1]
    return jax.tree.map(lambda array: array[found[1].argmin()], found)


@partial(jax.jit, static_argnames="layer")
def members(
    layer: LastLayer, keys: Array, training: tuple[Array, Array], test: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    """Each one's scores and expected ranks for the test rows, and its validation loss."""

    def member(key: Array) -> tuple[Array, Array, Array]:
        weights, loss = train(layer, key, *training)
        outputs = network(weights, test[0])
        return layer.log_prob(outputs, test[1]), layer.expected_ranks(outputs), loss

    return jax.vmap(member)(keys)


def layer_for(run: str, tiers: Int[np.ndarray, "rows items"], scale: float) -> LastLayer:
    n_items = tiers.shape[1]
    if "luce" in run:
        return luce(n_items, len({*tiers.sum(1)}) > 1)
    head = rj.Head(n_items)
    if "fitted" in run:
        head = rj.Head(rj.fit(rj.Rankings(head.items, tiers)).model.hierarchy)
    return riffle(head, "all" in run, scale)


def scores(run: str, features: np.ndarray, tiers: np.ndarray, scale: float) -> np.ndarray:
    """Held-out nats and Kendall's tau, and the members' validation nats."""
    folds = np.random.default_rng(0).permutation(len(tiers))[: len(tiers) // FOLDS * FOLDS]
    folds, found = folds.reshape(FOLDS, -1), []
    for fold, test in enumerate(folds):
        training = np.delete(folds, fold, axis=0).ravel()
        scaled = (features - features[training].mean(0)) / features[training].std(0).clip(1e-9)
        seen = np.minimum(tiers[training], 3) if "top" in run else tiers[training]
        keys = jax.random.split(jax.random.key(fold), MEMBERS)
        layer = layer_for(run, tiers[training], scale)
        parts = (scaled[training], seen), (scaled[test], tiers[test])
        log_probs, ranks, losses = jax.device_get(members(layer, keys, *parts))
        truth, guess = (np.sign(x[:, None] - x[..., None]) for x in (tiers[test], ranks.mean(0)))
        tau = (truth * guess).sum((1, 2)) / np.abs(truth).sum((1, 2)).clip(1)
        found.append([logsumexp(log_probs, 0, 1 / MEMBERS).mean(), tau.mean(), -losses.mean()])
    return np.mean(found, axis=0)


def main(folder: Path, only: list[str], runs: list[str], scale: float) -> None:
    for name in only:
        table = np.genfromtxt(folder / f"{name}.csv", delimiter=",", names=True)
        features, ranks = (
            np.stack([table[own] for own in table.dtype.names if own[0] == letter], axis=1)
            for letter in "xL"
        )
        tiers = (ranks[:, None] < ranks[..., None]).sum(2)
        for run in runs:
            said = "{:8.3f} nats   tau {:.3f}   validation {:8.3f}"
            print(
                f"{name:<12}{run:<18}",
                said.format(*scores(run, features, tiers, scale)),
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=SETS, default=[*SETS])
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=[*RUNS])
    parser.add_argument("--scale", type=float, default=1.0)
    main(**vars(parser.parse_args()))
