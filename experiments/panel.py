"""Held-out scores and whole-process times of `fit`, on public ballots of every kind.

python experiments/panel.py FOLDER [--only NAME ...] [--components K] [--ensemble N] [--splits S]

Each fit is a process of its own with no compilation cache. Its time is also given in Y, the time
of a process that reads all of Meath and fits Plackett-Luce with choix.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np
from timing import seconds

import riffle_jax as rj
from riffle_jax._baselines.baseline import mean_score
from riffle_jax._baselines.choice import fit_choice_model
from riffle_jax._baselines.network import fit_choice_networks
from riffle_jax._study.summary import Interval

MEATH = "preflib/irish/00001-00000003.soi"
DRAWS = 2048
PEERS = {
    "networks": partial(fit_choice_networks, ensemble=4),
    "4 x 8 Plackett-Luces": partial(fit_choice_model, components=8, has_context=False, ensemble=4),
    "Plackett-Luce": partial(fit_choice_model, components=1, has_context=False),
}
CHOIX = """
import sys, choix, riffle_jax
data = riffle_jax.read(sys.argv[1])
choices = []
for row, count in zip(data.tiers, data.weights):
    order = row.argsort().tolist()
    choices += [(order[k], order[k + 1 :]) for k in range(row.max())] * int(count)
choix.ilsr_top1(len(data.items), choices)
"""
FIT = """
import json, sys, time, jax, numpy as np, riffle_jax as rj
compiles = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, time, **_: event.endswith("backend_compile_duration") and compiles.append(time)
)
stored = np.load(sys.argv[1])
result = rj.fit(rj.Rankings(stored["items"].tolist(), stored["tiers"]), **json.loads(sys.argv[3]))
rj.save(result.model, sys.argv[2])
print(len(compiles), "compiles;", result.stop_reason)
"""


def simulated(n_rows: int, shown: int, n_items: int, spread: float, _: Path) -> rj.Rankings:
    """Random subsets, ranked by a Plackett-Luce whose log-strengths have this spread."""
    rng = np.random.default_rng(0)
    utilities = spread * rng.normal(size=n_items) + rng.gumbel(size=(n_rows, n_items))
    utilities[rng.random(utilities.shape).argsort(1) >= shown] = np.nan
    return rj.Rankings.from_scores(utilities, map(str, range(n_items)), unranked="unknown")


# Each set's file, its reader, and its training ballots, or None for four fifths of them.
SETS: dict[str, tuple[str, Callable[[Path], rj.Rankings], int | None]] = {
    "meath-500": (MEATH, rj.read, 500),
    "meath-5000": (MEATH, rj.read, 5000),
    "west-5000": ("preflib/irish/00001-00000002.soi", rj.read, 5000),
    "cambridge-5000": ("cvr/cambridge_2019_votes.csv", rj.read, 5000),
    "debian": ("preflib/debian/00002-00000005.soi", rj.read, None),
    "breakfast": ("preflib/breakfast/00035-00000002.soc", rj.read, None),
    "french": ("preflib/frenchapproval/00026-00000002.cat", rj.read, None),
    "wola-300": ("pabulib/Poland_Warszawa_2018_Wola.pb", rj.read, 300),
    "wola-4000": ("pabulib/Poland_Warszawa_2018_Wola.pb", rj.read, 4000),
    "k8s-2019": ("survey/k8s_steering_2019.csv", rj.read, None),
    "k8s-2017": ("survey/k8s_steering_2017.csv", rj.read, None),
    "food": ("ratings/food-world-cup-data.csv", partial(rj.read, encoding="mac-roman"), None),
    "cities": ("preflib/cities/00034-00000001.soi", partial(rj.read, unranked="unknown"), None),
    "llmfao": ("pairs/llmfao.csv", rj.read, None),
    "simulated-10-of-100": ("", partial(simulated, 5000, 10, 100, 1.0), None),
    "simulated-3-of-18": ("", partial(simulated, 5700, 3, 18, 0.3), 700),
}


def split(folder: Path, name: str, seed: int = 0) -> tuple[rj.Rankings, rj.Rankings]:
    """Repeat the ballots by their counts, shuffle them, and train on the first."""
    file, read, size = SETS[name]
    data = read(folder / file)
    tiers = np.repeat(data.tiers, data.weights.astype(int), axis=0)
    tiers = tiers[np.random.default_rng(seed).permutation(len(tiers))]
    training, test = np.split(tiers, [size or len(tiers) * 4 // 5])
    return rj.Rankings(data.items, training), rj.Rankings(data.items, test).merged()


def score(model: rj.RiffleModel | rj.RiffleMixture, test: rj.Rankings) -> float:
    """Rows with -1 are scored by sampling, so that a fit cannot profit from its approximation."""
    scores, gaps = np.zeros(len(test)), (test.tiers < 0).any(1)
    if not gaps.all():
        scores[~gaps] = model.log_prob(test.tiers[~gaps])
    if gaps.any():
        scores[gaps] = rj.estimate_log_prob(jax.random.key(0), model, test.tiers[gaps], DRAWS)[0]
    return float(np.average(scores, weights=test.weights))


def peers(training: rj.Rankings, test: rj.Rankings) -> list[float]:
    """The score of each of `PEERS`, or NaN where it refuses such ballots."""
    scores = []
    for fit in PEERS.values():
        try:
            scores.append(mean_score(fit(np.random.default_rng(0), training.merged()), test))
        except ValueError:
            scores.append(np.nan)
    return scores


def process(*arguments: object) -> tuple[float, str]:
    """The seconds that Python takes with these arguments, and its output."""
    uncached, printed = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}, []
    command = [sys.executable, *map(str, arguments)]
    time = seconds(lambda: printed.append(subprocess.check_output(command, env=uncached)))
    return time, printed[0].decode().strip()


def main(folder: Path, only: list[str], splits: int, **options: object) -> None:
    yardstick, _ = process("-c", CHOIX, folder / MEATH)
    print(f"Y is {yardstick:.1f} s. The scores are ours, and then {', '.join(PEERS)}")
    with tempfile.TemporaryDirectory() as scratch:
        ballots, model = Path(scratch, "ballots.npz"), Path(scratch, "model.rj")
        time, _ = process("-m", "riffle_jax", "fit", folder / MEATH, "-o", model)
        print(f"{'riffle-jax fit, Meath':<58}{time:7.1f} s{time / yardstick:6.2f} Y", flush=True)
        for name in only:
            by_split = []
            for seed in range(splits):
                training, test = split(folder, name, seed)
                np.savez(ballots, items=training.items, tiers=training.tiers)
                time, said = process("-c", FIT, ballots, model, json.dumps(options))
                by_split.append([score(rj.load(model), test), *peers(training, test)])
                scores = f"{name:<22}" + "".join(f"{column:9.3f}" for column in by_split[-1])
                print(f"{scores}{time:7.1f} s{time / yardstick:6.2f} Y  {said}", flush=True)
            if splits > 1:
                ours, *theirs = np.transpose(by_split)
                cells = (Interval.of(column).text("+.3f") for column in (ours, *(theirs - ours)))
                print("  mean, and paired differences from it:", " | ".join(cells), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=SETS, default=[*SETS])
    parser.add_argument("--splits", type=int, default=1)
    parser.add_argument("--components", type=lambda k: int(k) if k.isdecimal() else k, default=1)
    parser.add_argument("--ensemble", type=int, default=1)
    main(**vars(parser.parse_args()))
