"""How often 95% intervals hold the truth, on simulated ballots.

python experiments/coverage.py bootstrap|groups [--sets 40] [--items 6] [--only KIND ...]

bootstrap: pairwise marginals, after a default fit. Half the data sets come from Plackett-Luce, and
half from a random riffle model. groups: how often p is under 0.05.
"""

import argparse
import itertools
import warnings

import jax
import numpy as np
from scipy.special import expit

import riffle_jax as rj

KINDS = "top-k", "ties", "subsets", "pairs", "clusters"
SPREADS = {"weak": 0.25, "strong": 1.25}
CLUSTER_SIZE = 4


def raced(rng: np.random.Generator, utilities: np.ndarray) -> np.ndarray:
    return (-utilities - rng.gumbel(size=utilities.shape)).argsort(1).argsort(1)


def planted(rng: np.random.Generator, items: list[str], spread: float) -> rj.RiffleModel:
    def tree(names: list[str]) -> object:
        cut = rng.integers(1, max(2, len(names)))
        return (tree(names[:cut]), tree(names[cut:])) if names[1:] else names[0]

    hierarchy = rj.Hierarchy(items, tree(rng.permutation(items).tolist()))
    logits = rng.normal(0, spread, len(items) * (len(items) - 1))
    return rj.RiffleModel.from_logits(logits, hierarchy, "lattice")


def cut(rng: np.random.Generator, rankings: np.ndarray, kind: str) -> np.ndarray:
    """Top-k ballots of any length, ratings on up to four levels, or three items, or two."""
    n_rows, n_items = rankings.shape
    if kind == "ties":
        return (rankings[..., None] >= rng.integers(1, n_items, (n_rows, 1, 3))).sum(-1)
    if shown := {"subsets": 3, "pairs": 2}.get(kind):
        return np.where(rng.random(rankings.shape).argsort(1) < shown, rankings, -1)
    return np.minimum(rankings, rng.integers(1, n_items, (n_rows, 1)))


def said(values: list[float]) -> str:
    return f"{np.mean(values):6.1%} ± {2 * np.std(values) / len(values) ** 0.5:.1%}"


def bootstrap(names: list[str], sets: int, only: list[str], seed: int) -> None:
    pairs = np.triu_indices(len(names), 1)
    for kind, size, strength in itertools.product(only, (40, 1000), SPREADS):
        covered, widths = [], []
        for number in range(sets):
            rng, spread = np.random.default_rng([seed, number, size]), SPREADS[strength]
            if number % 2:
                truth = planted(rng, names, spread)
                rankings = np.asarray(truth.sample(jax.random.key(number), size))
                true = np.asarray(truth.pairwise_marginals())[pairs]
            else:
                utilities = rng.normal(0, spread, len(names))
                rankings = raced(rng, np.tile(utilities, (size, 1)))
                true = expit(utilities[:, None] - utilities)[pairs]
            # Each person gives several ballots, which are cuts of one ranking.
            people = np.arange(size).repeat(CLUSTER_SIZE if kind == "clusters" else 1)
            data = rj.Rankings(names, cut(rng, rankings[people], kind))
            clusters = people if kind == "clusters" else None
            intervals = rj.bootstrap(rj.fit(data).model, data, clusters=clusters)
            low, high = intervals.pairwise_marginals[:, *pairs]
            covered.append(np.mean((low <= true) & (true <= high)))
            widths.append(np.mean(high - low))
        print(
            f"{kind:<9}{size:>5} {strength:<7}{said(covered)}, {np.mean(widths):.3f} wide",
            flush=True,
        )


def groups(names: list[str], sets: int, only: list[str], seed: int) -> None:
    """Polls of 200. The first group has so many people, who weigh so much and give so many rows."""
    cases = [(40, 1, 1), (40, 4, 1), (30, 5, 1), (160, 4, 1), (40, 1, CLUSTER_SIZE)]
    for kind, (count, weight, rows) in itertools.product(only, cases):
        rates = []
        for gap in (0, 0.4):
            is_rejected = []
            for number in range(sets):
                rng, is_first = np.random.default_rng([seed, number]), np.arange(200) < count
                usual, departure = rng.normal(0, [[0.7], [gap]], (2, len(names)))
                people = np.arange(200).repeat(np.where(is_first, rows, 1))
                tiers = cut(rng, raced(rng, usual + is_first[:, None] * departure)[people], kind)
                weights = np.where(is_first, weight, 1)[people] * (0.625 if weight > 1 else 1)
                data = rj.Rankings(names, tiers, weights, covariates={"group": is_first[people]})
                clusters = people if rows > 1 else None
                test = rj.compare_groups(data, "group", 399, number, clusters=clusters)
                is_rejected.append(test.p_value <= 0.05)
            rates.append(said(is_rejected))
        case = f"{count:>3} who weigh {weight} and give {rows}"
        print(f"{kind:<9}{case}: alike {rates[0]}, differing {rates[1]}")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (bootstrap, groups)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--only", nargs="+", choices=KINDS, default=[*KINDS])
    for option, default in {"sets": 40, "items": 6, "seed": 0}.items():
        parser.add_argument(f"--{option}", type=int, default=default)
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # Forty pairs may leave an item out.
    items = [f"item {number}" for number in range(given.items)]
    studies[given.study](items, given.sets, given.only, given.seed)
