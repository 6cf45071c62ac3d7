"""NDCG@10 of scorers that are trained with exact ties, and with ListMLE.

python experiments/lists.py FOLDER

FOLDER holds LightGBM's example for learning to rank: rank.train and rank.test, each with its .query
file. ListMLE gets a new random order of each tie at every step. Each scorer stops at the step that
is best on a fifth of the training queries.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Bool, Float, Int

import riffle_jax as rj
from riffle_jax._study.summary import Interval

FEATURES, WIDTH, STEPS, CUTOFF = 300, 32, 200, 10


class Queries(NamedTuple):
    features: Float[Array, "queries documents features"]
    grades: Int[Array, "queries documents"]
    where: Bool[Array, "queries documents"]


def read(path: Path) -> Queries:
    sizes = np.loadtxt(path.with_name(f"{path.name}.query"), int)
    where = np.arange(sizes.max()) < sizes[:, None]
    features, grades = np.zeros((*where.shape, FEATURES)), np.zeros(where.shape, int)
    for line, *place in zip(path.read_text().splitlines(), *np.nonzero(where), strict=True):
        grades[*place], *pairs = line.split()
        for pair in pairs:
            number, value = pair.split(":")
            features[*place, int(number) - 1] = value
    return Queries(features, grades, where)


def exact(key: Array, scores: Array, queries: Queries) -> Array:
    return rj.listwise_loss(scores, queries.grades, where=queries.where)


def list_mle(key: Array, scores: Array, queries: Queries) -> Array:
    broken = queries.grades + 0.5 * jax.random.uniform(key, scores.shape)
    order = jnp.argsort(jnp.where(queries.where, -broken, -np.inf))  # Padding first.
    ranked, is_listed = (jnp.take_along_axis(array, order, 1) for array in (scores, queries.where))
    return ((jax.lax.cumlogsumexp(ranked, axis=1, reverse=True) - ranked) * is_listed).sum(1).mean()


def ndcg(scores: Array, queries: Queries) -> Float[Array, " queries"]:
    gains = jnp.where(queries.where, 2.0**queries.grades - 1, 0)

    def dcg(by: Array) -> Array:
        order = jnp.argsort(jnp.where(queries.where, -by, np.inf))[:, :CUTOFF]
        return jnp.take_along_axis(gains, order, 1) @ (1 / np.log2(np.arange(CUTOFF) + 2))

    return jnp.where(gains.any(1), dcg(scores) / dcg(gains), 1)


@partial(jax.jit, static_argnames="loss")
def trained(loss: Callable[..., Array], key: Array, known: Queries, test: Queries) -> Array:
    """Each test query's NDCG, under a network of one hidden layer."""
    order_key, first_key, steps_key = jax.random.split(key, 3)
    parts = jnp.split(jax.random.permutation(order_key, len(known.where)), [len(known.where) // 5])
    validation, training = (Queries(*(array[part] for array in known)) for part in parts)
    layers = jax.random.normal(first_key, (FEATURES, WIDTH)) / FEATURES**0.5, jnp.zeros(WIDTH)
    optimizer = optax.adam(0.003)

    def scores(layers: tuple[Array, Array], queries: Queries) -> Array:
        return jax.nn.gelu(queries.features @ layers[0]) @ layers[1]

    def step(carry: tuple, key: Array) -> tuple[tuple, list[Array]]:
        gradient = jax.grad(lambda layers: loss(key, scores(layers, training), training))(carry[0])
        updates, state = optimizer.update(gradient, carry[1])
        layers = optax.apply_updates(carry[0], updates)
        return (layers, state), [ndcg(scores(layers, part), part) for part in (validation, test)]

    keys = jax.random.split(steps_key, STEPS)
    validated, tested = jax.lax.scan(step, (layers, optimizer.init(layers)), keys)[1]
    return tested[validated.mean(1).argmax()]


def compare(name: str, splits: list[tuple[Queries, Queries]], seeds: int) -> None:
    def by_query(loss: Callable[..., Array]) -> np.ndarray:
        keys = jax.random.split(jax.random.key(0), seeds)
        return np.hstack([np.mean([trained(loss, k, *pair) for k in keys], 0) for pair in splits])

    ours, theirs = by_query(exact), by_query(list_mle)
    difference = Interval.of(ours - theirs).text("+.3f")
    print(
        f"{name}, {len(ours)} queries: {ours.mean():.3f}, ListMLE {theirs.mean():.3f}, {difference}"
    )


def main(folder: Path) -> None:
    known, test = (read(folder / f"rank.{part}") for part in ("train", "test"))
    compare("the test file", [(known, test)], seeds=10)
    folds = np.random.default_rng(0).permutation(len(known.where))[:200].reshape(5, -1)
    parts = [(np.delete(folds, fold, 0).ravel(), folds[fold]) for fold in range(5)]
    splits = [tuple(Queries(*(a[rows] for a in known)) for rows in pair) for pair in parts]
    compare("five folds of the training file", splits, seeds=4)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    main(**vars(parser.parse_args()))
