"""What three processes on loopback send each other, and the meshes that they refuse.

python -m tests.scale.exchanges PROCESS PORT
"""

import sys

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import riffle_jax as rj
from riffle_jax._learning.processes import Processes
from tests.scale.worker import ballots, join


def arrays_of(process):
    """JAX would round both kinds of number. The first process has no rows."""
    return {
        "weights": np.full((1000 * process, 2), 1 + 2.0**-40),
        "array": np.array(2**60 + process),
        f"only of {process}": np.ones(3, bool),
    }


if __name__ == "__main__":
    process, port = map(int, sys.argv[1:])
    jax.config.update("jax_num_cpu_devices", 1)
    join(process, 3, port)
    devices = jax.devices()
    for part in (devices[:2], [devices[process - 1]]):
        with pytest.raises(ValueError, match=f"process {process} of 3, and the mesh has devices"):
            rj.fit(ballots(), mesh=Mesh(part, "any"))
    processes = Processes(Mesh(devices, "any"))
    gathered = processes.gather_named(arrays_of(process))
    for arrays, expected in zip(gathered, map(arrays_of, range(3)), strict=True):
        np.testing.assert_equal(arrays, expected)
        assert all(arrays[name].dtype == array.dtype for name, array in expected.items())
    np.testing.assert_equal(processes.from_first(lambda: arrays_of(process)), arrays_of(0))
    np.testing.assert_equal(Processes(None).gather_named(arrays_of(process)), [arrays_of(process)])
