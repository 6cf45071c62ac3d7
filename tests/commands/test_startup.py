"""What surrounds every command: its share of a GPU, and its warnings."""

import os
import subprocess
import sys
import warnings

import pytest

import riffle_jax as rj
from riffle_jax._cli import output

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
    ("chosen", "expected"), [((), "false cpu"), (("true", ""), "true ")], ids=["default", "chosen"]
)
def test_predict_keeps_off_the_gpu_unless_the_user_has_chosen(chosen, expected, tmp_path):
    rj.save(rj.RiffleModel.mallows(["a", "b"], 1.0), tmp_path / "model.rj")
    others = {name: value for name, value in os.environ.items() if name not in SETTINGS}
    command = [sys.executable, "-c", PROGRAM, "predict", tmp_path / "model.rj", "a"]
    settings = others | dict(zip(SETTINGS, chosen, strict=False))
    assert subprocess.check_output(command, env=settings, text=True).splitlines()[-1] == expected


def test_warnings_become_notes_by_the_next_step_of_progress(capsys):
    with output.warnings_as_notes(), output.progress_display() as progress:
        warnings.warn("early \x1b", stacklevel=1)
        progress("fitting")
        assert capsys.readouterr().err == "warning: early \\x1b\n"
        warnings.warn("late", stacklevel=1)
    assert capsys.readouterr() == ("", "warning: late\n")
