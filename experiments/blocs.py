"""How far the blocs of a mixture depend on the seed.

python experiments/blocs.py FOLDER [--components K] [--splits S]

For each two of three seeds, it prints the share of training ballots in the same matched bloc.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
from panel import split

import riffle_jax as rj
from riffle_jax._learning.blocs import agreement


def main(folder: Path, components: int, splits: int) -> None:
    for name, number in itertools.product(
        ["meath-5000", "west-5000", "cambridge-5000"], range(splits)
    ):
        data = split(folder, name, number)[0]
        fits = [rj.fit(data, components=components, seed=seed) for seed in range(3)]
        blocs = [np.asarray(fit.model.membership(data.tiers)).argmax(1) for fit in fits]
        shares = (agreement(*two, data.weights) for two in itertools.combinations(blocs, 2))
        between = " ".join(f"{share:4.0%}" for share in shares)
        reported = " ".join(f"{fit.agreement:4.0%}" for fit in fits)
        print(f"{name:<16} between seeds {between}   reported {reported}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--components", type=int, default=4)
    parser.add_argument("--splits", type=int, default=1)
    main(**vars(parser.parse_args()))
