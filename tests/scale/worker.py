"""The same work on one device, on a mesh, or as one of two processes on loopback.

python -m tests.scale.worker OUT.npz [PROCESS PORT]
"""

import sys
from functools import partial

import jax
import numpy as np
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

    def hasty(fits, *rest):
        found = advance(fits, *rest)
        if isinstance(fits[0][0], runs.Elsewhere):  # This is already what the processes agreed.
            return found
        return [(state._replace(converged=state.iteration > 0), trace) for state, trace in found]

    runs._advance = hasty


if __name__ == "__main__":
    out, *place = sys.argv[1:]
    data = ballots()
    jax.config.update("jax_num_cpu_devices", 1 if place else 4)
    if place:
        process, address = int(place[0]), f"127.0.0.1:{place[1]}"
        use_loopback_collectives()
        if process:
            add_in_another_order()
        jax.distributed.initialize(
            address,
            2,
            process,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
        data = rj.Rankings(data.items, np.split(data.tiers, [300])[process])
    np.savez(
        out, devices=jax.device_count(), **answers(data, Mesh(np.array(jax.devices()), ("any",)))
    )
