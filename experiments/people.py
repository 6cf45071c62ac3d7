"""Covariates, the test of groups, realistic ballots and whole files, measured.

python experiments/people.py FOLDER [--only NAME ...]

Times are for a whole process with no compilation cache, and in Y as `panel.py` defines it.
"""

import argparse
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from panel import CHOIX, MEATH, process

import riffle_jax as rj
from riffle_jax._base.tiers import ballot_lengths
from riffle_jax._models.scoring import score_ballots
from riffle_jax._study.summary import Interval

WOLA = "pabulib/Poland_Warszawa_2018_Wola.pb"
FITS = {"one tree": {}, "blocs": {"components": 4}}
POLLS, PEOPLE, ITEMS = 1000, 300, 8


def covariates(folder: Path) -> None:
    """The held-out gain on Wola from age and sex, and from noise, over five splits."""
    real = rj.read(folder / WOLA, covariates=["age", "sex"])
    gains: dict[tuple[str, ...], list[float]] = defaultdict(list)
    for seed in range(5):
        rng = np.random.default_rng(seed)
        noise = {"noise": rng.normal(size=len(real)), "lot": rng.choice([*"abcde"], len(real))}
        data = rj.Rankings(real.items, real.tiers, covariates=real.covariates | noise)
        training, test = map(data.select, np.split(rng.permutation(len(data)), [4000]))
        for kind, options in FITS.items():
            plain = score_ballots(rj.fit(training, **options).model, test).mean
            for names in (("age", "sex"), ("noise", "lot")):
                model = rj.fit(training, covariates=names, **options).model
                gains[kind, *names].append(score_ballots(model, test).mean - plain)
    for (kind, *names), by_split in gains.items():
        print(f"Wola, {kind}, {' and '.join(names)}: {Interval.of(by_split).text('+.4f')} nats")


def calibration(_: Path) -> None:
    """How often simulated polls with no difference in preference have p < 0.05."""
    rng, group = np.random.default_rng(0), 1 * (np.arange(PEOPLE) % 3 == 0)[:, None]
    shapes: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "like lengths": lambda full: np.minimum(full, rng.integers(1, ITEMS, group.shape)),
        "other lengths": lambda full: np.minimum(full, 1 + rng.binomial(6, 0.2 + 0.4 * group)),
        "top 2 against full": lambda full: np.minimum(full, 2 + ITEMS * group),
        "more approvals": lambda full: 1 * (full > rng.binomial(5, 0.2 + 0.3 * group)),
        "more ties": lambda full: np.take_along_axis(
            (rng.random(full.shape) < 0.3 + 0.4 * group).cumsum(1), full, 1
        ),
        "more not compared": lambda full: np.where(
            rng.random(full.shape) < 0.1 + 0.3 * group, -1, full
        ),
    }
    for name, shape in shapes.items():
        p_values = []
        for seed in range(POLLS):
            full = (np.arange(ITEMS) / 2 - rng.gumbel(size=(PEOPLE, ITEMS))).argsort(1).argsort(1)
            data = rj.Rankings(map(str, range(ITEMS)), shape(full), None, None, {"g": group[:, 0]})
            p_values.append(rj.compare_groups(data, "g", 399, seed).p_value)
        print(f"{name}: {np.mean(np.array(p_values) < 0.05):.1%} of {POLLS:,} polls", flush=True)


def lengths(folder: Path) -> None:
    """The total variation between the lengths of simulated and of held-out Meath ballots."""
    data = rj.read(folder / MEATH)
    tiers = np.random.default_rng(0).permutation(np.repeat(data.tiers, data.weights.astype(int), 0))
    like, rest = rj.Rankings(data.items, tiers[:5000]), tiers[5000:]
    for components in (1, 4):
        model = rj.fit(like, components=components).model
        drawn = rj.simulate(jax.random.key(0), model, len(rest), like=like).tiers
        ours, real = (
            np.bincount(ballot_lengths(ballots), minlength=14) for ballots in (drawn, rest)
        )
        print(f"Meath, {components} components: {np.abs(ours - real).sum() / 2 / len(rest):.4f}")


def times(folder: Path) -> None:
    yardstick, _ = process("-c", CHOIX, folder / MEATH)
    print(f"Y is {yardstick:.1f} s")
    data = rj.read(folder / MEATH)
    tiers = np.repeat(data.tiers, data.weights.astype(int), axis=0)
    with tempfile.TemporaryDirectory() as scratch:
        model, blocs, once, tenfold, out = (Path(scratch, f"{n}.csv") for n in range(5))
        rj.save(rj.fit(data).model, model)
        rj.save(rj.fit(data, components=4).model, blocs)
        rj.write(rj.Rankings(data.items, tiers), once)
        rj.write(rj.Rankings(data.items, np.tile(tiers, (10, 1))), tenfold)
        for name, arguments in {
            "predict, Meath": ["predict", model, "--data", once, "-o", out],
            "predict, ten times the rows": ["predict", model, "--data", tenfold, "-o", out],
            "predict, Meath, 4 blocs": ["predict", blocs, "--data", once, "-o", out],
            "compare, Wola by sex": ["compare", folder / WOLA, "--by", "sex"],
        }.items():
            time, _ = process("-m", "riffle_jax", *arguments)
            print(f"{name:<30}{time:7.1f} s{time / yardstick:6.2f} Y", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (covariates, calibration, lengths, times)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=[*parts])
    arguments = parser.parse_args()
    for name in arguments.only:
        parts[name](arguments.folder)
