"""Simulate ballots from a known hierarchy, learn them back, and write a report."""

import sys
from pathlib import Path

import jax
import numpy as np

import riffle_jax as rj
from riffle_jax._cli.app import main as riffle_jax
from riffle_jax._files.write import write

FOODS = ["Artichoke", "Broccoli", "Kale", "Cherry", "Date", "Fig", "Eclair", "Fondue"]
TREE = (({"Artichoke", "Broccoli", "Kale"}, {"Cherry", "Date", "Fig"}), {"Eclair", "Fondue"})
BALLOTS = 5000


def command(*arguments: str | Path) -> None:
    print(f"\n$ riffle-jax {' '.join(map(str, arguments))}", flush=True)
    sys.argv = ["riffle-jax", *map(str, arguments)]
    try:
        riffle_jax()
    except SystemExit as ending:
        if ending.code:
            raise


def main(folder: Path) -> None:
    truth = rj.RiffleModel.random(jax.random.key(1), rj.Hierarchy(FOODS, TREE))
    lengths = np.random.default_rng(0).integers(1, len(FOODS), BALLOTS)
    tiers = rj.censor(truth.sample(jax.random.key(0), BALLOTS), top=lengths)
    folder.mkdir(parents=True, exist_ok=True)
    ballots, model = folder / "simulated.soi", folder / "simulated.rj"
    write(rj.Rankings(FOODS, tiers), ballots)
    print(f"{BALLOTS:,} simulated top-k ballots come from this hierarchy:\n\n{truth.hierarchy}")
    print(f"\nThe true model scores them {truth.log_prob(tiers).mean():.4f} nats per ballot.")
    command("fit", ballots, "-o", model)
    command("predict", model, "Cherry")
    command("report", model, "--data", ballots, "-o", folder / "report.html")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/demo"))
