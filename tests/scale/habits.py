"""What JAX users write for several devices, checked against the same work on one.

python -m tests.scale.habits
"""

from functools import partial
from unittest import mock

import jax
import numpy as np
from jax.sharding import PartitionSpec as P

import riffle_jax as rj
from riffle_jax._learning import em
from tests import simulate
from tests.scale.worker import HIERARCHY, ballots


def queries(model, key, rows):
    posteriors = model.condition(rows)
    return {
        "log_prob": model.log_prob(rows),
        "subsets": model.subset_log_prob(rows - (rows == 0)),
        "marginals": posteriors.rank_marginals(),
        "most_probable": posteriors.most_probable(2).log_probs,
        "draws_agree": posteriors.log_prob(posteriors.sample(key)) > -np.inf,
    }


def check_queries(mesh):
    model, rows = simulate.planted(0, simulate.tree_of(({0, 1}, (2, 3)))), ballots().tiers[:600]
    ask = partial(queries, model, jax.random.key(0))
    expected = jax.jit(ask)(rows)
    assert expected["draws_agree"].all()
    with jax.set_mesh(mesh):
        split = jax.device_put(rows, P("x"))
        explicit = ask(split)
        compiles = []
        jax.monitoring.register_event_duration_secs_listener(
            lambda event, *_, **__: compiles.append(event.endswith("backend_compile_duration"))
        )
        ask(split)
        assert not any(compiles)
        manual = jax.jit(jax.shard_map(ask, in_specs=P("x"), out_specs=P("x")))(split)
        uneven = model.log_prob(rows[:11], mesh=mesh), model.condition(rows[:11], mesh=mesh)
        assert len(uneven[1]) == 11
        last = model.condition(split)[-1].rank_marginals()
    assert any(compiles)
    assert jax.typeof(explicit["marginals"]).sharding.spec[0] == "x"
    for found in (explicit, manual):
        jax.tree.map(partial(np.testing.assert_allclose, atol=1e-5), found, expected)
    np.testing.assert_allclose(uneven[0], expected["log_prob"][:11], atol=1e-5)
    np.testing.assert_allclose(last, expected["marginals"][-1], atol=1e-5)


def check_fits(mesh):
    data = ballots()

    def fitted(**options):
        model = rj.fit(data, HIERARCHY, smoothing=1.0, **options).model
        return rj.bootstrap(model, data, 3, **options).rank_marginals

    expected = fitted()
    with jax.set_mesh(mesh), mock.patch.object(em, "unstacked", wraps=em.unstacked) as spy:
        np.testing.assert_allclose(fitted(mesh=mesh), expected, atol=2e-3)
        np.testing.assert_allclose(fitted(), expected, atol=2e-3)
    assert len(spy.call_args.args[0][1]) == 4  # Three replicates, and one again, on four devices.


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    explicit_mesh = jax.make_mesh((2, 2), ("x", "y"))
    check_queries(explicit_mesh)
    check_fits(explicit_mesh)
