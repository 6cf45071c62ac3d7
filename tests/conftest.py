import gc
import os
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

# Tests compile many tiny programs and run most of them once, so they take the quickest compiler.
FLAGS = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):  # Later ones abort on this flag.
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "true")
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
os.environ.setdefault("JAX_ENABLE_COMPILATION_CACHE", "false")  # Leave the user's cache alone.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(200_000, 50, 100)  # Tracing makes many small objects.

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of public ranking files, most of which may not be redistributed."""
    beside_checkout = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("RIFFLE_JAX_DATA", beside_checkout))
    if not folder.is_dir():
        pytest.skip("the public ranking files are absent: set RIFFLE_JAX_DATA to their folder")
    return folder


@pytest.fixture
def command(monkeypatch, capsys):
    """Run `riffle-jax` in this process, where compiled code is shared: status, output, notes."""
    from riffle_jax._cli.app import main

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["riffle-jax", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def optimised():
    """For tests that run their kernels for longer than they compile them."""
    import jax

    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def accelerator(monkeypatch):
    """An accelerator's shapes. What was traced for a CPU's must not be found again, nor these."""
    import jax

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_matmul_precision("float32"):  # It changes nothing but the key of each trace.
        yield


@pytest.fixture(params=["cpu", "accelerator"])
def shape(request):
    if request.param == "accelerator":
        request.getfixturevalue("accelerator")


@pytest.fixture
def few_tries(monkeypatch, optimised):
    """Mixtures get few starts, to save time."""
    monkeypatch.setattr("riffle_jax._learning.blocs._MOST_TRIES", 2)
