"""Store what a release writes and offers, from simulated ballots. Run it on that release's code.

python -m tests.releases.record              # all of it, in a folder named after the release
python -m tests.releases.record FOLDER       # only the fits, for a new format of checkpoints
python -m tests.releases.record FOLDER FIT   # the interface and some fits, beside an earlier record
"""

import contextlib
import inspect
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import typer

import riffle_jax as rj
from riffle_jax._cli.app import app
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


def parameters(function):
    given = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in given]


def interface():
    """The parameters of every public callable, other public names, and each command's flags."""
    public = {name: getattr(rj, name) for name in rj.__all__}
    public |= {f"plots.{name}": getattr(rj.plots, name) for name in rj.plots.__all__}
    for name, kind in [*public.items()]:
        if inspect.isclass(kind):
            inner = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
            public |= {f"{name}.{x}": getattr(kind, x, None) for x in inner if x[0] != "_"}
    commands = typer.main.get_command(app).commands
    return {
        "names": {name: parameters(x) if callable(x) else None for name, x in public.items()},
        "flags": {
            name: sorted(flag for p in command.params for flag in [*p.opts, *p.secondary_opts])
            for name, command in commands.items()
        },
    }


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


def ballots():
    top, tied, full = (
        simulate.ballots(0, truth(), 400, kinds).tiers
        for kinds in (["top"], ["top", "ratings"], ["full"])
    )
    shown = simulate.uniform_rankings(np.random.default_rng(0), 400, 6) < 4
    return {"top": top, "tied": tied, "subsets": np.where(shown, full, -1)}


def record_interface(folder):
    (folder / "interface.json").write_text(json.dumps(interface(), sort_keys=True) + "\n")


def record_fits(folder, tiers, names=FITS):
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


def record(folder):
    folder.mkdir()
    tiers, items = ballots(), simulate.names(6)
    np.savez_compressed(folder / "ballots.npz", **tiers)
    record_interface(folder)
    record_fits(folder, tiers)
    rows = "".join(f"{','.join(map(str, row))}\n" for row in tiers["top"] + 1)
    (folder / "top.csv").write_text(f"{','.join(items)}\n{rows}")
    (folder / "study.toml").write_text(CONFIG)
    command = [sys.executable, "-m", "riffle_jax", "run", "study.toml", "-o", "run"]
    subprocess.run(command, cwd=folder, check=True)


if __name__ == "__main__":
    here = Path(__file__).parent
    if sys.argv[1:]:
        folder, names = here / sys.argv[1], sys.argv[2:]
        record_fits(folder, np.load(here / "0.1.0" / "ballots.npz"), names or FITS)
        if names:
            record_interface(folder)
    else:
        record(here / rj.__version__)
