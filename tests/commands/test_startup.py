"""A command takes no more of a GPU than it needs."""

import os
import subprocess
import sys

import pytest

import riffle_jax as rj

SETTINGS = "XLA_PYTHON_CLIENT_PREALLOCATE", "JAX_PLATFORMS"
PROGRAM = """
import atexit, os, sys
from riffle_jax._cli.app import main
atexit.register(lambda: print(
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"], sys.modules["jax"].config.jax_platforms
))
main()
"""


@pytest.mark.parametrize(
    ("own", "expected"), [((), "false cpu"), (("true", ""), "true ")], ids=["default", "chosen"]
)
def test_predict_keeps_off_the_gpu_unless_the_user_has_chosen(own, expected, tmp_path):
    rj.save(rj.RiffleModel.mallows(["a", "b"], 1.0), tmp_path / "model.rj")
    others = {name: value for name, value in os.environ.items() if name not in SETTINGS}
    command = [sys.executable, "-c", PROGRAM, "predict", tmp_path / "model.rj", "a"]
    settings = others | dict(zip(SETTINGS, own, strict=False))
    assert subprocess.check_output(command, env=settings, text=True).splitlines()[-1] == expected
