"""The same work on one device, on a mesh, or as one of two processes on loopback.

python -m tests.scale.worker OUT.npz [PROCESS PORT]
"""

import sys
from functools import partial
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import riffle_jax as rj
from riffle_jax._learning import runs, structure
from riffle_jax._models.distribution import entries_of
from tests import simulate

HIERARCHY = simulate.hierarchy(simulate.tree_of(({0, 1}, (2, 3))))


def ballots():
    rng = np.random.default_rng(0)
    rankings = (np.arange(4) * rng.choice([-1, 2], (1001, 1)) + rng.normal(size=(1001, 4))).argsort(
        1
    )
    tiers = simulate.censor_mixed(rng, rankings, ["top", "full"] * 12 + ["approval"])
    return rj.Rankings(HIERARCHY.items, tiers)


def answers(data, mesh):
    single = rj.fit(data, HIERARCHY, mesh=mesh, smoothing=1.0).model
    mixture = rj.fit(data, HIERARCHY, components=2, mesh=mesh).model
    subsets = rj.Rankings(data.items, np.where(data.tiers == 1, -1, data.tiers))
    rows = ballots().tiers[:11]
    posteriors = mixture.condition(rows, mesh=mesh) if mesh else jax.vmap(mixture.condition)(rows)
    return {
        "single": single.log_prob(rows, mesh=mesh),
        "searched": rj.fit(data, mesh=mesh).model.log_prob(rows),
        "subsets": rj.fit(subsets, HIERARCHY, mesh=mesh, smoothing=1.0).model.log_prob(rows),
        "membership": mixture.membership(rows, mesh=mesh),
        "posterior_weights": posteriors.weights,
        "gradient": entries_of(jax.grad(lambda m: m.log_prob(rows, mesh=mesh).sum())(single)),
    }


def use_loopback_collectives():
    """JAX has no setting for this, and would listen at whatever the host name resolves to."""
    from jaxlib import _jax

    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")


def add_in_another_order():
    """Like a GPU's sums, but coarser: here each fit ends at once, and a search finds a chain."""
    advance, chain = runs._advance, simulate.hierarchy(simulate.chain_tree(4))
    structure.find_hierarchy = lambda *_, **__: chain

    def hasty(*arguments):
        return [
            (state._replace(converged=state.iteration > 0), trace)
            for state, trace in advance(*arguments)
        ]

    runs._advance = hasty


def join(process, count, port):
    address = f"127.0.0.1:{port}"
    use_loopback_collectives()
    jax.distributed.initialize(
        address,
        count,
        process,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )


def check_checkpoints(data, mesh, folder):
    """In `folder`, which no other process sees. The fits are ones that are compiled already."""
    fit = partial(rj.fit, data, HIERARCHY, smoothing=1.0)
    # Every process runs out of steps at once, as if the job were killed.
    steps = [runs._advance]
    with (
        patch.object(runs, "_advance", lambda *given: steps.pop()(*given)),
        pytest.raises(IndexError),
    ):
        fit(mesh=mesh, checkpoint=rj.Checkpoint(folder / "shared", every=0))
    assert (folder / "shared" / "runs.stage.npz").exists() == (jax.process_index() == 0)
    resumed = fit(mesh=mesh, checkpoint=rj.Checkpoint(folder / "shared"))
    jax.tree.map(np.testing.assert_array_equal, resumed.model, fit(mesh=mesh).model)
    with pytest.raises(ValueError, match="other data or settings"):
        fit(mesh=mesh, seed=1, checkpoint=rj.Checkpoint(folder / "shared"))
    for name, alone in {"no mesh": None, "local": Mesh(jax.local_devices(), "any")}.items():
        fit(mesh=alone, checkpoint=rj.Checkpoint(folder / name))
        assert (folder / name / "result.stage.npz").exists()


if __name__ == "__main__":
    out, *place = sys.argv[1:]
    data = ballots()
    jax.config.update("jax_num_cpu_devices", 1 if place else 4)
    if place:
        process = int(place[0])
        if process:
            add_in_another_order()
        join(process, 2, place[1])
        data = rj.Rankings(data.items, np.split(data.tiers, [300])[process])
    mesh = Mesh(np.array(jax.devices()), ("any",))
    np.savez(out, devices=jax.device_count(), **answers(data, mesh))
    if place:
        check_checkpoints(data, mesh, Path(out).with_suffix(""))
