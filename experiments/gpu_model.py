"""Compile a JAX function for an H100 with no GPU at hand, and read its cost off the result.

Launches and memory are those of XLA's own compiler. The time is modelled, and no measurement: each
kernel takes as long as its bytes, its arithmetic or its launch, whichever is slowest. That ignores
the cache, and what atomics and sorts cost.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

# About five sixths of the card's bandwidth, and three eighths of its float32 operations.
BYTES_PER_SECOND, OPERATIONS_PER_SECOND, LAUNCH_SECONDS = 2.8e12, 25e12, 2.5e-6

# The H100 SXM, in the fields of XLA's `GpuTargetConfigProto`.
TARGET = """
platform_name: "CUDA"  device_description_str: "H100"  dnn_version_info { major: 9 minor: 12 }
gpu_device_info {
  cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 84942979072  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  shared_memory_per_core: 233472
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  threads_per_warp: 32  threads_per_core_limit: 2048  threads_per_block_limit: 1024
  thread_dim_limit_x: 1024  thread_dim_limit_y: 1024  thread_dim_limit_z: 64
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  driver_version: "13.0.0"  runtime_version: "13.0.0"  compile_time_toolkit_version: "13.0.0"
  dnn_version: "9.12.0"  cub_version: "3.1.2"
}
"""
# These only rename a buffer.
FREE = {
    "after-all",
    "bitcast",
    "constant",
    "get-tuple-element",
    "opt-barrier",
    "parameter",
    "tuple",
}
MOVES = {"broadcast", "concatenate", "copy", "iota", "pad", "reshape", "slice", "transpose"}
READS_PART = {"dynamic-slice", "gather", "slice"}
WRITES_PART = {"dynamic-update-slice": 1, "scatter": 2}  # The operand that is written.

HEADING = re.compile(r"(?P<entry>ENTRY )?%(?P<name>\S+) \(.*\{")
LINE = re.compile(
    r" +(ROOT )?%(?P<name>\S+) = (?P<type>.+?) (?P<kind>[a-z][a-z0-9-]*)"
    r"\((?P<operands>.*?)\)(?P<attributes>,.*)?"
)
ARRAY = re.compile(r"\b(?:pred|[a-z]+(?P<bits>[0-9]+))\[(?P<sizes>[0-9,]*)\]")
NAME = re.compile(r"%([\w.-]+)")


class Cost(NamedTuple):
    seconds: float
    launches: int
    waits: int  # For the host: at a branch, or in a loop of unknown length, which counts once.
    gigabytes: float  # With the arguments and the results.


@dataclass
class Operation:
    kind: str
    operands: list["Operation"]
    elements: int
    size: int  # In bytes.
    attributes: str

    def callees(self, attribute: str) -> list[str]:
        values = re.findall(rf"\b(?:{attribute})=(%[\w.-]+|\{{[^}}]*\}})", self.attributes)
        return NAME.findall(" ".join(values))


Module = dict[str, list[Operation]]  # Each computation ends in its result.


def cost_of(job: Callable[[], Any]) -> Cost:
    """The arrays that the job closes over become arguments, as they are in a jitted call."""
    traced = jax.make_jaxpr(job)()
    on_card = jax.sharding.NamedSharding(jax.sharding.Mesh([h100()], ["card"]), jax.P())
    types = [jax.typeof(array) for array in traced.consts]
    arguments = [jax.ShapeDtypeStruct(t.shape, t.dtype, sharding=on_card) for t in types]
    function = jax.jit(lambda arrays: jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, arrays))())
    compiled = function.lower(arguments).compile()
    seconds, launches, waits = run_through(read_module(compiled.as_text()), "entry")
    memory = compiled.memory_analysis()
    size = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return Cost(float(seconds), int(launches), int(waits), size / 1e9)


@cache
def h100() -> Any:
    return get_topology_desc(platform="cuda", topology="1x1x1", target_config=TARGET).devices[0]


def read_module(text: str) -> Module:
    module: Module = {}
    for line in text.splitlines():
        if heading := HEADING.fullmatch(line):
            by_name: dict[str, Operation] = {}
            computation = module.setdefault("entry" if heading["entry"] else heading["name"], [])
        elif match := LINE.fullmatch(line):
            elements = size = 0
            for array in ARRAY.finditer(match["type"]):
                count = math.prod(int(axis) for axis in array["sizes"].split(",") if axis)
                elements, size = elements + count, size + count * int(array["bits"] or 8) // 8
            operands = [by_name[name] for name in NAME.findall(match["operands"])]
            operation = Operation(
                match["kind"], operands, elements, size, match["attributes"] or ""
            )
            by_name[match["name"]] = operation
            computation.append(operation)
    return module


def run_through(module: Module, computation: str) -> np.ndarray:
    """Its seconds, launches and waits. A branch costs its dearest side."""
    total = np.zeros(3)
    for operation in module[computation]:
        if operation.kind == "while":
            trips = re.search(r'"known_trip_count":\{"n":"([0-9]+)"', operation.attributes)
            once = run_through(module, *operation.callees("body"))
            total += int(trips[1]) * once if trips else once + np.array([0, 0, 1])
        elif operation.kind == "conditional":
            sides = operation.callees("branch_computations|true_computation|false_computation")
            total += np.add(max(tuple(run_through(module, side)) for side in sides), [0, 0, 1])
        elif operation.kind in ("call", "async-start"):
            total += run_through(module, *operation.callees("to_apply|calls"))
        elif operation.kind == "fusion":
            total += [kernel_seconds(module[operation.callees("calls")[0]]), 1, 0]
        elif operation.kind not in FREE:
            size = operation.size + sum(operand.size for operand in operation.operands)
            total += [max(size / BYTES_PER_SECOND, LAUNCH_SECONDS), 1, 0]
    return total


def kernel_seconds(fusion: list[Operation]) -> float:
    def bytes_read(source: Operation) -> int:
        size = 0
        for reader in (step for step in fusion if any(a is source for a in step.operands)):
            is_first = reader.operands[0] is source
            if reader.kind == "bitcast":
                size += bytes_read(reader)
            elif not (is_first and reader.kind in WRITES_PART):
                size += reader.size if is_first and reader.kind in READS_PART else source.size
        return min(size, source.size)

    def bytes_written(result: Operation) -> int:
        if result.kind in ("bitcast", "tuple"):
            return sum(map(bytes_written, result.operands))
        if result.kind in WRITES_PART:
            return min(result.size, result.operands[WRITES_PART[result.kind]].size)
        return result.size

    size = sum(bytes_read(step) for step in fusion if step.kind == "parameter")
    arithmetic = sum(
        (step.operands[0] if step.kind == "reduce" else step).elements
        for step in fusion
        if step.kind not in FREE | MOVES | WRITES_PART.keys()
    )
    moving = (size + bytes_written(fusion[-1])) / BYTES_PER_SECOND
    return max(moving, arithmetic / OPERATIONS_PER_SECOND, LAUNCH_SECONDS)
