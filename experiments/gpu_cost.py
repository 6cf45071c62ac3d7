"""What the benchmark's kernels and an ensemble's loop would cost on an H100. It needs no GPU.

python experiments/gpu_cost.py [--only GROUP ...] [--gigabytes 80] [--ballots FILE]

`make gpu-cost` installs the compiler that this needs. Times are modelled, as `gpu_model.py` says.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import workloads
from gpu_model import cost_of

import riffle_jax as rj
from riffle_jax._core import budget
from riffle_jax._core.layout import Layout
from riffle_jax._learning import em
from riffle_jax._learning.mixtures import TO_PREDICT
from riffle_jax._learning.prior import Prior, Variances
from riffle_jax._learning.problem import prepare
from riffle_jax._learning.runs import Run
from riffle_jax._search.linkage import linked_hierarchies

COMPONENTS = 128  # The most that a member of an ensemble has.
SHARE_FOR_JAX = 0.75  # Of a card's memory.


def ensemble_loop(data: rj.Rankings) -> Callable[[], Any]:
    """As many members as `fit` runs at once, each with the same trees."""
    rng = np.random.default_rng(0)
    memberships = TO_PREDICT.first_memberships(rng, data, COMPONENTS)
    layout = Layout.of(linked_hierarchies(rng, data, memberships, TO_PREDICT.noise), "lattice")
    problem = prepare(layout, "lattice", data)
    prior = Prior(Variances(), problem.trees.even)
    member = problem, prior, Run.start(layout, prior).again(variances=0 * prior.mean).state
    members = jax.tree.map(lambda array: np.stack([array] * budget.fits_per_call()), member)
    loop = jax.jit(jax.vmap(partial(em.loop, TO_PREDICT.budget, em.STRETCH)))
    return partial(loop, *jax.device_put(members))


def jobs(only: list[str], ballots: Path | None) -> Iterator[tuple[str, int, Callable[[], Any]]]:
    for group in (name for name in only if name in workloads.GROUPS):
        yield from ((work.name, work.rows, work.run) for work in workloads.GROUPS[group]())
    if "ensemble" in only:
        simulated = rj.Rankings(workloads.ITEMS, workloads.ballots("top-k", 64_000, 14))
        data = (rj.read(ballots) if ballots else simulated).merged()
        name = f"an ensemble's loop, {budget.fits_per_call()} x {COMPONENTS} trees, one iteration"
        yield name, round(data.weights.sum()), ensemble_loop(data)


def main(only: list[str], gigabytes: float, ballots: Path | None) -> None:
    jax.config.update("jax_platforms", "cpu")
    card = mock.Mock(memory_stats=lambda: {"bytes_limit": SHARE_FOR_JAX * gigabytes * 1e9})
    # The library asks JAX for the device, and sizes its steps by the answer.
    jax.default_backend, jax.local_devices = lambda: "gpu", lambda: [card]
    print(f"Compiled for an H100 with {gigabytes:g} GB, by jax {jax.__version__}\n")
    print("| Work | Rows | Launches | Waits | Memory | Modelled time |\n" + "| --- " * 6 + "|")
    for name, rows, job in jobs(only, ballots):
        seconds, launches, waits, memory = cost_of(job)
        counts = f"{name} | {rows:,} | {launches:,} | {waits}"
        print(f"| {counts} | {memory:.2g} GB | {1e3 * seconds:.3g} ms |", flush=True)


if __name__ == "__main__":
    groups = [*workloads.GROUPS, "ensemble"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=groups, default=groups)
    parser.add_argument("--gigabytes", type=float, default=80, help="the card's memory")
    parser.add_argument("--ballots", type=Path, help="for the ensemble, in place of simulated ones")
    main(**vars(parser.parse_args()))
