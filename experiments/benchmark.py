"""Check each kernel against NumPy in float64, and time it on whatever device JAX has.

python experiments/benchmark.py [--only GROUP ...] [-o FILE.json]

All data is simulated. A CPU gets less of it than an accelerator.
"""

import argparse
import itertools
import json
import math
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
import plain_baseline as plain
import workloads
from timing import in_fresh_process, in_turns, peak_megabytes, seconds

import riffle_jax as rj

TOLERANCE = 2e-4  # Relative, or absolute below 1. Float32 sums a million rows.
HEADINGS = "Work | Rows | Time | Baseline | Its time | Ratio | Copy | Compile | Its compile"
HEADINGS += " | Error"
copy = jax.jit(lambda array: array + 1)


def measured(work: workloads.Workload) -> dict[str, Any]:
    jax.clear_caches()  # So that the first call compiles.
    first = seconds(work.run)
    error = work.error(work.run())
    if not error <= TOLERANCE:
        sys.exit(f"{work.name}: the answer differs from NumPy's by {error:.2g}")
    jobs = work.run, work.baseline, partial(copy, work.read)
    rounds = int(np.clip(0.5 / max(seconds(work.run), 0.02), 2, 15))  # Quick jobs are noisier.
    ours, theirs, copying = in_turns(*jobs, rounds=rounds, calls=2)
    return {
        "work": work.name,
        "rows": work.rows,
        "seconds": ours.seconds,
        "compile_seconds": max(0.0, first - ours.seconds),
        "baseline": work.baseline_name,
        "baseline_seconds": theirs.seconds * work.baseline_scale,
        "baseline_compile_seconds": theirs.compile_seconds,
        "copy_seconds": copying.seconds,
        "copy_bytes_per_second": 2 * work.read.nbytes / copying.seconds,
        "error": error,
    }


def line_of(record: dict[str, Any]) -> str:
    def time(name: str) -> str:
        return f"{record[name]:.3g} s" if record[name] >= 1 else f"{1e3 * record[name]:.3g} ms"

    cells = (
        f"{record['work']:<40} | {record['rows']:>10,} | {time('seconds'):>8}",
        f"{record['baseline']:<13} | {time('baseline_seconds'):>8}",
        f"{record['seconds'] / record['baseline_seconds']:>7.2g} | {time('copy_seconds'):>9}",
        f"{record['compile_seconds']:.1f} s | {record['baseline_compile_seconds']:.1f} s",
        f"{record['error']:.0e}",
    )
    return f"| {' | '.join(cells)} |"


def streamed_fit(n_rows: int) -> tuple[float, float]:
    """The seconds of a fit of two iterations, and its peak memory beyond the ballots."""
    model, tiers = plain.reference_model(workloads.ITEMS), workloads.ballots("mixed", n_rows, 14)
    stream = rj.Stream(model.items, tiers)
    time = seconds(lambda: rj.fit(stream, model.hierarchy, smoothing=1.0, max_iterations=2).model)
    return time, peak_megabytes() - tiers.nbytes / 1e6 * (jax.default_backend() == "cpu")


def score_many_items(n_rows: int) -> float:
    workloads.lattices(100).log_prob(workloads.ballots("mixed", n_rows, 100)).block_until_ready()
    return peak_megabytes()


def fit_many_rows(as_stream: bool) -> float:
    """The seconds of a default fit of a million rated rows of 24 items."""
    model = workloads.lattices(24)
    tiers = np.asarray(rj.censor(model.sample(jax.random.key(0), 10**6), sizes=[3, 5, 7, 5]))
    data = (rj.Stream if as_stream else rj.Rankings)(model.items, tiers)
    return seconds(lambda: rj.fit(data).model)


def brute_force_years() -> float:
    """For 5,000 posteriors over 14 items, from the time that NumPy takes for one over 9."""
    every, tiers = np.array([*itertools.permutations(range(9))]), np.minimum(np.arange(9), 4)
    probs = np.full(len(every), 1 / len(every))
    (one,) = in_turns(lambda: probs * (np.diff(tiers[every]) >= 0).all(1))
    return one.seconds * 5000 * (14 * math.factorial(14)) / every.size / 3.156e7


def processes() -> Iterator[tuple[str, float]]:
    """What is no kernel: peak memory, brute force, and the time to a first answer."""
    for n_rows in (200_000, 1_000_000):
        time, memory = in_fresh_process(streamed_fit, n_rows)
        yield f"two iterations over a stream of {n_rows:,} mixed rows, s", time
        yield f"its peak beyond those {n_rows:,} rows, MB", memory
    for source in ("Rankings", "a Stream"):
        time = in_fresh_process(fit_many_rows, source != "Rankings")
        yield f"a default fit of a million rated rows of 24 items, from {source}, s", time
    yield "peak to score 100,000 rows of 100 items, MB", in_fresh_process(score_many_items, 100_000)
    yield "5,000 posteriors by brute force, years", brute_force_years()
    uncached = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    run = partial(subprocess.run, check=True, capture_output=True, env=uncached)
    with tempfile.TemporaryDirectory() as folder:
        rj.save(plain.reference_model(workloads.ITEMS), path := Path(folder, "model.rj"))
        commands = {
            "riffle-jax predict, s": ["-m", "riffle_jax", "predict", path, "item 3"],
            "starting JAX and compiling x + 1, s": [
                "-c",
                "import jax; jax.jit(lambda x: x + 1)(1)",
            ],
        }
        jobs = (partial(run, [sys.executable, *job]) for job in commands.values())
        yield from zip(
            commands, (job.seconds for job in in_turns(*jobs, rounds=4, calls=1)), strict=True
        )


def main(only: list[str], output: Path) -> None:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Other processes run too.
    device, packages = jax.local_devices()[0], ("riffle-jax", "jax", "jaxlib", "numpy")
    report: dict[str, Any] = {
        "device": {
            "platform": device.platform,
            "kind": device.device_kind,
            "cores": os.cpu_count(),
        },
        "versions": {"python": platform.python_version(), **{p: version(p) for p in packages}},
        "kernels": [],
        "processes": {},
    }
    output.parent.mkdir(parents=True, exist_ok=True)

    def save() -> None:
        """After each result, so that a run which fails or is cut short keeps what it has."""
        output.write_text(json.dumps(report, indent=1) + "\n")

    print(report["device"], report["versions"], f"\n| {HEADINGS} |", sep="\n")
    print("| --- " * len(HEADINGS.split("|")) + "|")
    for group in (name for name in only if name in workloads.GROUPS):
        for work in workloads.GROUPS[group]():
            report["kernels"].append(measured(work))
            print(line_of(report["kernels"][-1]), flush=True)
            save()
    for label, value in processes() if "processes" in only else ():
        report["processes"][label] = float(value)
        print(f"{label}: {np.round(value, 1)}", flush=True)
        save()
    print(f"wrote {output}")


if __name__ == "__main__":
    groups = [*workloads.GROUPS, "processes"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=groups, default=groups)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/bench.json"))
    main(**vars(parser.parse_args()))
