"""Every speed and memory figure in docs/performance.md, on whatever device JAX has.

python experiments/benchmark.py [--only kernels process items rows] [--meath FILE]
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import permutations
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import plain_baseline as plain
from jaxtyping import Int
from timing import in_fresh_process, in_turns, peak_megabytes, seconds

import riffle_jax as rj

JAX_START = "import jax; jax.jit(lambda x: x + 1)(1)"
CHOIX = """
import sys, choix, riffle_jax
data = riffle_jax.read(sys.argv[1])
choices = []
for row, count in zip(data.tiers, data.weights):
    order = row.argsort().tolist()
    choices += [(order[k], order[k + 1 :]) for k in range(row.max())] * int(count)
choix.ilsr_top1(len(data.items), choices)
"""


def compare(
    label: str, ours: Callable, other: Callable, other_label: str = "plain", read: int = 0
) -> None:
    """Bandwidth counts the bytes that must be `read`, and those of the result."""
    mine, theirs = in_turns(ours, other, rounds=6)
    moved = read + sum(leaf.nbytes for leaf in jax.tree.leaves(ours()))
    print(
        f"{label:<36}{1e3 * mine.seconds:8.2f} ms   {other_label} {1e3 * theirs.seconds:8.2f} ms"
        f"   {theirs.seconds / mine.seconds:7.2f} times as fast"
        f"   {1e-9 * moved / mine.seconds:.2f} GB/s   compile {mine.compile_seconds:.1f} s",
        flush=True,
    )


def kernels(meath: str) -> None:
    data, rng = rj.read(meath), np.random.default_rng(0)
    ballots = jnp.asarray(rng.permutation(np.repeat(data.tiers, data.weights.astype(int), axis=0)))
    ratings = jnp.asarray(rng.integers(0, 4, ballots.shape), jnp.int32)
    model = plain.reference_model(data.items)
    tables = plain.tables_of(model)
    (copy,) = in_turns(partial(jax.jit(lambda array: array + 1), ballots), calls=20)
    print(f"a plain copy of the ballots: {2e-9 * ballots.nbytes / copy.seconds:.1f} GB/s")
    for label, tiers in (("log_prob, top-k", ballots), ("log_prob, four-level ratings", ratings)):
        jax.clear_caches()
        ours = partial(jax.jit(rj.RiffleModel.log_prob), model, tiers)
        compare(label, ours, partial(plain.log_prob, tables, tiers), read=tiers.nbytes)
        np.testing.assert_allclose(ours(), plain.log_prob(tables, tiers), atol=1e-4)
    some_tied = jnp.where(rng.random((len(ballots), 1)) < 0.01, ratings, ballots)
    direct = partial(model.log_prob, some_tied), partial(model.log_prob, ballots)
    compare("log_prob, 1% tied, called directly", *direct, "top-k", read=ballots.nbytes)
    np.testing.assert_allclose(direct[0](), plain.log_prob(tables, some_tied), atol=1e-4)
    for label, closed_form in (("EM iteration", True), ("EM iteration, as in the paper", False)):
        em = rj.EM(data, model.hierarchy, "table", closed_form=closed_form)
        compare(
            label,
            partial(jax.jit(em.step), em.init()),
            partial(plain.expected_counts, tables, ballots),
        )

    @jax.jit
    def write(numbers: jax.Array) -> rj.RiffleModel:
        return jax.vmap(lambda number: jax.tree.map(lambda table: table + number, model))(numbers)

    posteriors = partial(
        jax.jit(jax.vmap(rj.RiffleModel.condition, (None, 0))), model, ballots[:5000]
    )
    compare("5,000 posteriors", posteriors, partial(write, jnp.ones(5000)), "write")
    every = np.array(list(permutations(range(9))), np.int8)
    probs, tiers = np.full(len(every), 1 / len(every)), np.minimum(np.arange(9), 4)
    (brute,) = in_turns(lambda: probs * (np.diff(tiers[every]) >= 0).all(1))
    years = brute.seconds * 5000 * (14 * math.factorial(14)) / (9 * math.factorial(9)) / 3.156e7
    print(f"brute force: {1e3 * brute.seconds:.0f} ms a ballot at 9 items; {years:.1f} years")
    print(f"peak memory {peak_megabytes():.0f} MB")


def process(meath: str) -> None:
    def run(*arguments: str) -> None:
        uncached = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=uncached)

    with tempfile.TemporaryDirectory() as folder:
        model = str(Path(folder, "model"))
        pairs = {
            ("fit", "choix"): (("fit", meath, "-o", model), (CHOIX, meath)),
            ("predict", "JAX's start"): (("predict", model, "Noel Dempsey F.F."), (JAX_START,)),
        }
        for (name, other), (ours, script) in pairs.items():
            jobs = partial(run, "-m", "riffle_jax", *ours), partial(run, "-c", *script)
            mine, theirs = np.median([[*map(seconds, jobs)] for _ in range(5)], axis=0)
            print(f"{name} {mine:.1f} s, {other} {theirs:.1f} s: {mine / theirs:.2f} times as long")


def mixed(n_rows: int, n_items: int) -> Int[np.ndarray, "rows items"]:
    """Simulated full, top-k, approval and rating ballots, made in pieces to spare memory."""
    rng, tiers = np.random.default_rng(0), np.empty((n_rows, n_items), np.int32)
    for part in np.array_split(tiers, -(-n_rows // 10_000)):
        ranks, k = rng.random(part.shape).argsort(1), rng.integers(3, n_items, (len(part), 1))
        kinds = [ranks, np.minimum(ranks, k), ranks >= k, rng.integers(0, 5, part.shape)]
        part[:] = np.choose(rng.choice(4, (len(part), 1), p=[0.3, 0.3, 0.05, 0.35]), kinds)
    return tiers


def uniform_over(n_items: int, shape: str) -> rj.RiffleModel:
    def tree(names: list[str]) -> object:
        cut = 1 if shape == "chain" else len(names) // 2
        return (tree(names[:cut]), tree(names[cut:])) if len(names) > 1 else names[0]

    items = [f"item {number}" for number in range(n_items)]
    return rj.RiffleModel.uniform(rj.Hierarchy(items, tree(items)), "lattice")


def memory_to_score(shape: str) -> float:
    uniform_over(100, shape).log_prob(mixed(100_000, 100)).block_until_ready()
    return peak_megabytes()


def items(_: str) -> None:
    for shape in ("chain", "balanced"):
        jax.clear_caches()
        jobs = [
            partial(uniform_over(n, shape).log_prob, jnp.asarray(mixed(2048, n))) for n in (50, 200)
        ]
        few, many = in_turns(*jobs, rounds=3)
        print(
            f"{shape}, 50 to 200 items: "
            f"{few.seconds / 2048e-6:.1f} to {many.seconds / 2048e-6:.1f} us "
            f"a row, {many.seconds / few.seconds:.1f} times; compile {few.compile_seconds:.1f} to "
            f"{many.compile_seconds:.1f} s. 100,000 rows of 100 items peak at "
            f"{in_fresh_process(memory_to_score, shape):.0f} MB",
            flush=True,
        )


def at_size(n_rows: int) -> tuple[float, float, float]:
    """Seconds to score and for a pass of EM, and the peak memory beyond the ballots."""
    from riffle_jax._learning.data_set import DataSet
    from riffle_jax._learning.solve import Run
    from riffle_jax._models.distribution import layout_of

    model, tiers = plain.reference_model([f"item {n}" for n in range(14)]), mixed(n_rows, 14)
    warm, whole = (
        DataSet(rj.Stream(model.items, rows), None, 0).problem(layout_of(model), True, False)
        for rows in (tiers[:300_000], tiers)
    )
    uniform = Run.start(whole, 0.0).state.parameters
    jax.block_until_ready((model.log_prob(tiers[:1_000_000]), warm.statistics(uniform)))
    times = seconds(lambda: model.log_prob(tiers)), seconds(lambda: whole.statistics(uniform))
    return *times, peak_megabytes() - tiers.nbytes / 1e6


def rows(_: str) -> None:
    small, large = (in_fresh_process(at_size, n_rows) for n_rows in (10**6, 10**7))
    labels = "scoring (s)", "a pass of EM (s)", "memory beyond the input (MB)"
    for label, one, other in zip(labels, small, large, strict=True):
        print(f"1 to 10 million rows, {label}: {one:.1f} to {other:.1f}, {other / one:.1f} times")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (kernels, process, items, rows)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=parts, default=[*parts])
    parser.add_argument("--meath", default="dataset:meath")
    options = parser.parse_args()
    print(f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, jax {jax.__version__}")
    for name in options.only:
        parts[name](options.meath)
