"""Measuring for the benchmarks. Machines are noisy, so things that are compared take turns."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    seconds: float  # The median of the later calls.
    compile_seconds: float  # What the first call took beyond that.


def seconds(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start


def in_turns(*jobs: Callable[[], Any], rounds: int = 5, calls: int = 3) -> list[Timing]:
    times = np.array(
        [[[seconds(job) for _ in range(calls)] for job in jobs] for _ in range(rounds)]
    )
    steady = np.median(times.transpose(1, 0, 2).reshape(len(jobs), -1)[:, 1:], axis=1)
    return [Timing(s, max(0.0, first - s)) for s, first in zip(steady, times[0, :, 0], strict=True)]


def peak_megabytes() -> float:
    """The peak of this process on the host; on an accelerator, that of the device."""
    if stats := jax.devices()[0].memory_stats():
        return stats["peak_bytes_in_use"] / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def in_fresh_process(job: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(job, arguments)
