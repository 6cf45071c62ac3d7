"""Store what a release writes, from simulated ballots, in a folder named after it.

python -m tests.releases.record [FIT ...]

With no names, it stores every fit and a run folder.
"""

import contextlib
import subprocess
import sys
from pathlib import Path

import numpy as np

import riffle_jax as rj
from tests import simulate

TREES = [simulate.tree_of(t) for t in ((({0, 3}, {1, 5}), {2, 4}), ({0, 1, 2}, ({3, 4}, 5)))]
# Each fit's ballots, its arguments, and after how many saves its begun checkpoint is cut off.
FITS = {
    "model": ("tied", {}, 3),
    "given": ("tied", {"hierarchy": simulate.hierarchy(TREES[0])}, 3),
    "mixture": ("tied", {"components": 2}, 3),
    "ensemble": ("top", {"components": "auto", "ensemble": 2}, 2),
    "subsets": ("subsets", {}, 1),
    "covariates": ("tied", {"components": 2, "covariates": ["age", "town"]}, 1),
    "regression": ("tied", {"covariates": ["age", "town"]}, 4),
    "networks": ("top", {"components": "auto", "ensemble": 2, "covariates": ["age", "town"]}, 2),
}
PERSON = {"age": 61, "town": "Rye"}
CONFIG = """seeds = 2

[data]
file = "top.csv"

[split]
train = 0.8

[models.riffle]

[models.uniform]
"""


class Interrupted(rj.Checkpoint):
    def __init__(self, folder, saves):
        super().__init__(folder, every=0)
        self.saves = saves

    def _put(self, *arguments, **keywords):
        super()._put(*arguments, **keywords)
        self.saves -= 1
        if not self.saves:
            raise KeyboardInterrupt


def answers(model, tiers):
    by_question = {
        "log_prob": model.log_prob(tiers),
        "posterior": model.condition(tiers[0]).rank_marginals(),
    }
    if getattr(model, "covariates", ()):
        by_question["person"] = model.given(PERSON).log_prob(tiers)
    return by_question


def with_people(tiers):
    """Age and town go with the first two items' places, and a few of each are missing."""
    rows = np.arange(len(tiers))
    age = np.where(rows % 17, 30.0 + 8 * (tiers[:, 0] > tiers[:, 1]) + rows % 23, np.nan)
    town = np.where(rows % 13, np.where(tiers[:, 2] > tiers[:, 3], "Ely", "Rye"), None)
    return rj.Rankings(simulate.names(6), tiers, covariates={"age": age, "town": town})


def truth():
    blocs = [simulate.planted(seed, tree, scale=2) for seed, tree in enumerate(TREES)]
    return rj.RiffleMixture.of(blocs, [0.7, 0.3])


def record_fits(folder, tiers, names):
    for name in names:
        kind, options, saves = FITS[name]
        data = with_people(tiers[kind])
        with contextlib.suppress(KeyboardInterrupt):
            rj.fit(data, **options, checkpoint=Interrupted(folder / name / "begun", saves))
        result = rj.fit(data, **options, checkpoint=rj.Checkpoint(folder / name / "finished"))
        rj.save(result.model, folder / name / "model.rj")
        by_question = answers(result.model, tiers["tied"][:32])
        np.savez(
            folder / name / "answers.npz", **by_question, log_likelihoods=result.log_likelihoods
        )


def record_run(folder, tiers):
    rows = "".join(f"{','.join(map(str, row))}\n" for row in tiers + 1)
    (folder / "top.csv").write_text(f"{','.join(simulate.names(6))}\n{rows}")
    (folder / "study.toml").write_text(CONFIG)
    command = [sys.executable, "-m", "riffle_jax", "run", "study.toml", "-o", "run"]
    subprocess.run(command, cwd=folder, check=True)


if __name__ == "__main__":
    here, names = Path(__file__).parent, sys.argv[1:]
    # These were drawn from `truth`. Every release is given the same ones.
    ballots = np.load(here / "0.1.0" / "ballots.npz")
    record_fits(here / rj.__version__, ballots, names or FITS)
    if not names:
        record_run(here / rj.__version__, ballots["top"])
