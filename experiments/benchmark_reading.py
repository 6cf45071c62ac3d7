"""How fast files are read: Meath against preflibtools, and growth up to a million rows.

    python experiments/benchmark_reading.py path/to/00001-00000003.soi

The cast vote records are simulated. Each is read in a fresh process, and its memory is the
peak that reading adds to that process.
"""

import argparse
import multiprocessing
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
from preflibtools.instances import OrdinalInstance

from riffle_jax import read

CANDIDATES, RANKS = 20, 6


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def compare_with_preflibtools(path: Path, repeats: int) -> None:
    data, theirs = read(path), OrdinalInstance(str(path))
    if data.weights.sum() != sum(theirs.multiplicity.values()):
        raise SystemExit("the two readers disagree on the number of ballots")
    rounds = [
        (seconds(lambda: read(path)), seconds(lambda: OrdinalInstance(str(path))))
        for _ in range(repeats)
    ]
    ours, peer = np.median(rounds, axis=0)
    print(f"{path.name}: {data.weights.sum():,.0f} ballots, median of {repeats} readings")
    print(f"  riffle_jax    {1000 * ours:7.1f} ms")
    print(f"  preflibtools  {1000 * peer:7.1f} ms  ({peer / ours:.1f} times as long)")


def simulate_record(path: Path, n_rows: int) -> None:
    """A record with a distinct id on each row, a precinct, short ballots and overvotes."""
    random = np.random.default_rng(0)
    labels = np.array([*(f"Candidate {n}" for n in range(CANDIDATES)), "overvote", "undervote"])
    with path.open("w") as stream:
        print("Ballot ID,Precinct", *(f"Rank {n + 1}" for n in range(RANKS)), sep=",", file=stream)
        for start in range(0, n_rows, 50_000):
            size = min(50_000, n_rows - start)
            appeal = random.gumbel(size=(size, CANDIDATES)) - np.arange(CANDIDATES) / 5
            choices = np.argsort(-appeal, axis=1)[:, :RANKS]
            choices[random.random(choices.shape) < 0.002] = CANDIDATES
            choices[np.arange(RANKS) >= random.integers(1, RANKS + 1, (size, 1))] = CANDIDATES + 1
            for row, names in enumerate(labels[choices].tolist(), start):
                stream.write(f"B-{row:08},P{row % 300},{','.join(names)}\n")


def time_to_read(path: Path) -> float:
    return seconds(lambda: read(path))


def memory_to_read(path: Path) -> float:
    tracemalloc.start()
    read(path)
    return tracemalloc.get_traced_memory()[1] / 2**20


def in_fresh_process(measure: Callable[[Path], float], path: Path) -> float:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure, [path])


def measure_growth(n_rows: int, repeats: int) -> None:
    print(f"simulated cast vote record: {CANDIDATES} candidates, {RANKS} ranks, best of {repeats}")
    results = []
    with tempfile.TemporaryDirectory() as folder:
        for size in (n_rows // 10, n_rows):
            path = Path(folder) / "record.csv"
            simulate_record(path, size)
            elapsed = min(in_fresh_process(time_to_read, path) for _ in range(repeats))
            megabytes = in_fresh_process(memory_to_read, path)
            results.append((elapsed, megabytes))
            print(f"  {size:>9,} rows  {elapsed:6.2f} s  {megabytes:6.0f} MiB")
    time_ratio, memory_ratio = np.divide(results[1], results[0])
    print(f"  10 times the rows: {time_ratio:.1f} times the time, {memory_ratio:.1f} the memory")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("meath", type=Path, nargs="?", help="PrefLib's 00001-00000003.soi")
    parser.add_argument("--rows", type=int, default=1_000_000)
    arguments = parser.parse_args()
    if arguments.meath:
        compare_with_preflibtools(arguments.meath, repeats=11)
    else:
        print("no path to Meath was given, so the comparison with preflibtools is left out")
    measure_growth(arguments.rows, repeats=3)


if __name__ == "__main__":
    main()
