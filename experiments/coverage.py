"""How often the bootstrap's 95% intervals hold the true pairwise marginals.

python experiments/coverage.py [--sets 100] [--items 8] [--ballots 300]

Each data set is simulated from a random model on a random tree, and gets a default fit.
"""

import argparse

import jax
import numpy as np

import riffle_jax as rj


def planted(rng: np.random.Generator, items: list[str]) -> rj.RiffleModel:
    def tree(names: list[str]) -> object:
        if len(names) <= rng.integers(1, 4):
            return set(names)
        cut = rng.integers(1, len(names))
        return tree(names[:cut]), tree(names[cut:])

    hierarchy = rj.Hierarchy(items, tree(rng.permutation(items).tolist()))
    return rj.RiffleModel.random(jax.random.key(rng.integers(2**31)), hierarchy)


def cut(rng: np.random.Generator, rankings: np.ndarray, kind: str) -> np.ndarray:
    """Top-k ballots of any length, or ratings on up to four levels."""
    n_rows, n_items = rankings.shape
    if kind == "top-k":
        return np.minimum(rankings, rng.integers(1, n_items, (n_rows, 1)))
    return (rankings[..., None] >= rng.integers(1, n_items, (n_rows, 1, 3))).sum(-1)


def main(sets: int, items: int, ballots: int, seed: int) -> None:
    names, pairs = [f"item {n}" for n in range(items)], np.triu_indices(items, 1)
    found: dict[str, list[tuple[float, float]]] = {"top-k": [], "tied": []}
    for number in range(sets):
        rng = np.random.default_rng([seed, number])
        truth = planted(rng, names)
        rankings = np.asarray(truth.sample(jax.random.key(number), ballots))
        true = np.asarray(truth.pairwise_marginals())[pairs]
        for kind, own in found.items():
            data = rj.Rankings(names, cut(rng, rankings, kind))
            low, high = rj.bootstrap(rj.fit(data).model, data).pairwise_marginals[:, *pairs]
            own.append((np.mean((low <= true) & (true <= high)), np.mean(high - low)))
        if number % 25 == 24:  # Each tree's queries are compiled anew.
            jax.clear_caches()
    for kind, own in found.items():
        (covered, width), error = np.mean(own, axis=0), np.std(own, axis=0)[0] / sets**0.5
        print(f"{kind:<6} covered {covered:.1%} ± {2 * error:.1%}, with a width of {width:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for option, default in {"sets": 100, "items": 8, "ballots": 300, "seed": 0}.items():
        parser.add_argument(f"--{option}", type=int, default=default)
    main(**vars(parser.parse_args()))
