"""Several devices, several processes, and accelerators that are not here."""

import os
import re
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import jax
import numpy as np
import pytest

import riffle_jax as rj
from tests import simulate
from tests.scale import worker


@pytest.fixture(scope="module")
def on_one_device():
    return worker.answers(worker.ballots(), None)


def run_workers(*argument_lists, module="worker"):
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    with ExitStack() as stack:
        processes = []
        for arguments in argument_lists:
            command = [sys.executable, "-m", f"tests.scale.{module}", *map(str, arguments)]
            process = subprocess.Popen(command, cwd=Path(__file__).parents[2], env=direct)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        assert not any(process.wait(timeout=900) for process in processes)


def assert_same(path, devices, expected):
    with np.load(path) as stored:
        assert stored["devices"] == devices
        for name, value in expected.items():
            np.testing.assert_allclose(stored[name], value, atol=2e-3, err_msg=name)


def test_four_simulated_devices(on_one_device, tmp_path):
    run_workers([tmp_path / "out.npz"])
    assert_same(tmp_path / "out.npz", 4, on_one_device)


def test_explicit_meshes_and_shard_map():
    run_workers([], module="habits")


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def test_three_processes_exchange_arrays_and_refuse_a_mesh_of_some(port):
    run_workers(*([process, port] for process in range(3)), module="exchanges")


def test_two_processes_with_unequal_parts(on_one_device, port, tmp_path):
    run_workers(*([tmp_path / f"{process}.npz", process, port] for process in range(2)))
    for process in range(2):
        assert_same(tmp_path / f"{process}.npz", 2, on_one_device)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowering_for_accelerators(platform, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    hierarchy = simulate.hierarchy(simulate.tree_of((({0, 1, 2, 3, 4}, {5, 6}), 7)))
    model, tiers = (
        rj.RiffleModel.uniform(hierarchy),
        simulate.mixed_observations(np.random.default_rng(0), 256, 8),
    )
    em = rj.EM(rj.Rankings(model.items, tiers), hierarchy)
    key = jax.random.key(0)
    large = rj.RiffleModel.uniform(simulate.hierarchy(simulate.balanced_tree(range(12))), "table")
    programs = {
        "scoring": (model.log_prob, tiers),
        "conditioning": (lambda rows: jax.tree.leaves(jax.vmap(model.condition)(rows)), tiers),
        "marginals": (lambda row: model.condition(row).pairwise_marginals(), tiers[0]),
        "most probable": (lambda row: model.condition(row).most_probable(3)[1], tiers[0]),
        "halves": (large.log_prob, np.zeros((256, 12), np.int32)),
        "sampling": (lambda key: model.sample(key, 8), key),
        "estimating": (lambda key: rj.estimate_log_prob(key, model, tiers[:2]).log_prob, key),
        "subsets": (model.subset_log_prob, tiers),
        "lists": (jax.grad(lambda scores: rj.listwise_loss(scores, tiers)), 1.0 * tiers),
        "EM": (lambda: jax.tree.leaves(em.step(em.step(em.init())[0])),),
    }
    for name, (function, *arguments) in programs.items():
        text = jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()
        assert "callback" not in re.sub(r"loc\(.*", "", text), name
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products or name not in ("scoring", "marginals", "halves"), name
        assert all("precision = [HIGHEST, HIGHEST]" in line for line in products), name
