"""Recover a planted model of 12 items from simulated rankings of random subsets of 5."""

import time

import jax
import numpy as np

import riffle_jax as rj

ITEMS = list("abcdefghijkl")
TREE = ((({"a", "h"}, "d"), {"f", "j", "k"}), ({"b", "e", "l"}, ({"c", "i"}, "g")))
BALLOTS, SHOWN = 5000, 5

if __name__ == "__main__":
    truth = rj.RiffleModel.random(jax.random.key(0), rj.Hierarchy(ITEMS, TREE), "lattice")
    rankings, held_out = np.asarray(truth.sample(jax.random.key(1), (2, BALLOTS)))
    shown = np.random.default_rng(0).random(rankings.shape).argsort(1) < SHOWN
    print(f"planted: {truth.log_prob(held_out).mean():.3f} nats for each held-out full ranking")
    print(truth.hierarchy)
    for reading, others in (("subsets", -1), ("top-5 ballots", len(ITEMS))):
        start = time.perf_counter()
        model = rj.fit(rj.Rankings(ITEMS, np.where(shown, rankings, others))).model
        seconds = time.perf_counter() - start
        print(f"\nread as {reading}: {model.log_prob(held_out).mean():.3f} nats, {seconds:.0f} s")
        print(model.hierarchy)
