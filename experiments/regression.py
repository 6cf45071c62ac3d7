"""How often the 95% intervals of `regress` hold the truth, in simulated designs.

python experiments/regression.py [--only DESIGN ...] [--trials 200]
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import riffle_jax as rj

ITEMS = [*"abcdef"]
WORTHS = np.linspace(0.8, -0.8, 6)
EFFECTS = np.array([[0.4, 0, 0, -0.2, 0, -0.2], [0, 0.5, 0, 0, -0.5, 0]])
BY_PRICE = -0.5
Trial = tuple[rj.Rankings, np.ndarray]  # With the true effects.


def survey(
    rng: np.random.Generator,
    people: int = 300,
    shown: int = 6,
    sizes: tuple[int, ...] = (1, 1, 1, 1, 1, 1),
    is_weighted: bool = False,
) -> Trial:
    """Plackett-Luce, with a skewed number, a category of three in ten, and a price."""
    features = np.c_[rng.gamma(2, 0.7, people), rng.random(people) < 0.3]
    price = rng.normal(size=(people, 6))
    liking = WORTHS + features @ EFFECTS + BY_PRICE * price + rng.gumbel(size=price.shape)
    is_shown = rng.random(price.shape).argsort(1) < shown
    ranks = np.where(is_shown, -liking, np.inf).argsort(1).argsort(1)
    data = rj.Rankings(
        ITEMS,
        np.where(is_shown, np.repeat(np.arange(len(sizes)), sizes)[ranks], -1),
        rng.lognormal(7, 0.7, people) if is_weighted else None,
        covariates={"hours": features[:, 0], "group": np.where(features[:, 1], "few", "most")},
        item_covariates={"price": price},
    )
    return data, np.r_[EFFECTS.ravel(), BY_PRICE]


def judges(rng: np.random.Generator, count: int) -> Trial:
    """Each has tastes of their own, and compares all 15 pairs. The covariate is noise."""
    first, second = np.tile(np.triu_indices(6, 1), count)
    judge, rows = np.repeat(np.arange(count), 15), np.arange(15 * count)
    tastes = WORTHS + rng.normal(size=(count, 6))
    wins = tastes[judge, first] - tastes[judge, second] + rng.logistic(size=len(rows)) > 0
    tiers = np.full((len(rows), 6), -1)
    tiers[rows, first], tiers[rows, second] = ~wins, wins
    coin = rng.permutation(count)[judge] % 2
    return rj.Rankings(ITEMS, tiers, ids=judge, covariates={"coin": coin}), np.zeros(6)


def blocs(rng: np.random.Generator) -> Trial:
    """Top threes from a mixture of riffle models, beside eight covariates of noise."""
    tree = rj.Hierarchy(ITEMS, ({"a", "b", "c"}, {"d", "e", "f"}))
    mixture = rj.RiffleMixture.of([rj.RiffleModel.random(jax.random.key(k), tree) for k in (0, 1)])
    tiers = np.minimum(mixture.sample(jax.random.key(rng.integers(2**31)), 500), 3)
    noise = {f"noise {number}": rng.normal(size=500) for number in range(8)}
    return rj.Rankings(ITEMS, tiers, covariates=noise), np.zeros(48)


DESIGNS: dict[str, Callable[[np.random.Generator], Trial]] = {
    "top-2": partial(survey, sizes=(1, 1, 4)),
    "ties": partial(survey, sizes=(2, 2, 2)),
    "subsets of 3": partial(survey, shown=3),
    "pairs": partial(survey, people=1000, shown=2),
    "survey weights": partial(survey, is_weighted=True),
    "91 people": partial(survey, people=91),
    "60 judges": partial(judges, count=60),
    "8 judges": partial(judges, count=8),
    "riffle mixture": blocs,
}


def main(only: list[str], trials: int) -> None:
    warnings.simplefilter("ignore", UserWarning)  # Small samples are sometimes separated.
    print("| Design | Intervals that hold | Of the worst effect | Tests at 5% of noise |")
    for name in only:
        holds, rejections = [], []
        for seed in range(trials):
            data, truth = DESIGNS[name](np.random.default_rng(seed))
            table = rj.regress(data, [*data.covariates], [*data.item_covariates])
            estimates, errors = np.array([effect[3:5] for effect in table.effects]).T
            holds.append(abs(estimates - truth) < 1.96 * errors)
            if not truth.any() and name != "8 judges":  # Those are too few for a joint test.
                rejections += [table.test(covariate) < 0.05 for covariate in data.covariates]
        rejected = f"{np.mean(rejections):.1%}" if rejections else ""
        cells = f"{np.mean(holds):.1%} | {np.mean(holds, 0).min():.1%} | {rejected}"
        print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=DESIGNS, default=[*DESIGNS])
    parser.add_argument("--trials", type=int, default=200)
    main(**vars(parser.parse_args()))
