"""What JAX users write for several devices, checked against the same work on one.

python -m tests.scale.habits
"""

from functools import partial
from unittest import mock

import jax
import numpy as np
from jax.sharding import PartitionSpec as P

import riffle_jax as rj
from riffle_jax._learning import runs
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
        padded = model.log_prob(rows[:599], mesh=mesh)  # To a length that does divide evenly.
        last = model.condition(split)[-1].rank_marginals()
    assert any(compiles)
    assert jax.typeof(explicit["marginals"]).sharding.spec[0] == "x"
    for actual in (explicit, manual):
        jax.tree.map(partial(np.testing.assert_allclose, atol=1e-5), actual, expected)
    np.testing.assert_allclose(uneven[0], expected["log_prob"][:11], atol=1e-5)
    np.testing.assert_allclose(padded, expected["log_prob"][:599], atol=1e-5)
    np.testing.assert_allclose(last, expected["marginals"][-1], atol=1e-5)


def check_callers_maps(mesh):
    model, rows = simulate.planted(0, simulate.tree_of(({0, 1}, (2, 3)))), ballots().tiers[:8]
    keys = jax.random.split(jax.random.key(0), 8)

    @jax.jit
    @jax.vmap
    def ask(key, row):
        posterior = model.condition(row)
        drawn = model.sample(key), posterior.sample(key)
        return *drawn, posterior.mode(), model.subset_log_prob(row - (row == 0))

    expected = ask(keys, rows)
    with jax.set_mesh(mesh):
        actual = ask(*jax.device_put((keys, rows), P("x")))
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-5), actual, expected)


def check_training(mesh):
    data = ballots()
    logits = rj.RiffleModel.random(jax.random.key(0), HIERARCHY).logits()
    rows = data.tiers[:8] - (data.tiers[:8] == 0)
    weights = np.random.default_rng(0).exponential(size=(4, len(data)))

    def score(logits, rows):
        return rj.RiffleModel.from_logits(logits, HIERARCHY).subset_log_prob(rows)

    def gradient(score, rows):
        return jax.jit(jax.grad(lambda logits, rows: score(logits, rows).sum()))(logits, rows)

    @jax.vmap
    def refit(row_weights):
        stepper = rj.EM(data, HIERARCHY)  # Its work on the host must stay out of the trace.
        return stepper.step(stepper.init(weights=row_weights), weights=row_weights)[1].objective

    expected = gradient(score, rows), refit(weights)
    with jax.set_mesh(mesh):
        rows, weights = jax.device_put((rows, weights), P("x"))
        actual = (
            gradient(jax.shard_map(score, in_specs=(P(), P("x")), out_specs=P("x")), rows),
            jax.jit(jax.shard_map(refit, in_specs=P("x"), out_specs=P("x")))(weights),
        )
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-5), actual, expected)


def check_heads(mesh):
    head, rows = rj.Head(simulate.hierarchy(simulate.balanced_tree(range(4)))), ballots().tiers[:8]
    weights, features = np.split(np.random.default_rng(0).normal(size=(18, 10)), [10])

    def score(weights, features, rows):
        batch = head(features @ weights)
        return batch.log_prob(rows) + batch.entropy()

    def gradient(score, *arrays):
        return jax.jit(jax.grad(lambda weights, *arrays: score(weights, *arrays).sum()))(
            weights, *arrays
        )

    expected = gradient(score, features, rows)
    with jax.set_mesh(mesh):
        weights, arrays = jax.device_put(weights, P()), jax.device_put((features, rows), P("x"))
        manual = jax.shard_map(score, in_specs=(P(), P("x"), P("x")), out_specs=P("x"))
        for function in (score, manual):
            np.testing.assert_allclose(gradient(function, *arrays), expected, atol=1e-4)


def check_lists(mesh):
    rows, rng = ballots().tiers[:8], np.random.default_rng(0)
    weights, features, where = rng.normal(size=3), rng.normal(size=(8, 4, 3)), rows != 1
    fixed = jax.numpy.array([0, 0, 1, 2])  # Concrete under any trace, so that it is checked.

    def score(weights, features, rows, where):
        lists = rj.PlackettLuce(features @ weights, where=where)
        shared = rj.PlackettLuce(weights[np.array([0, 1, 2, 0])]).subset_log_prob(rows)
        shared += lists.log_prob(fixed)
        losses = rj.listwise_loss(lists.scores, rows, reduce_fn=None)
        drawn = lists.sample(jax.random.key(0)).max(1) + lists.mode()[:, 0]
        marginals = lists.rank_marginals(2)[:, 0, 1] + lists.pairwise_marginals()[:, 0, 1]
        return (lists.log_prob(rows) + shared - 2 * losses + marginals) * drawn

    def gradient(score, *data):
        return jax.jit(jax.grad(lambda weights, *data: score(weights, *data).sum()))(weights, *data)

    expected = gradient(score, features, rows, where)
    mean = rj.listwise_loss(features[..., 0], rows, where)
    with jax.set_mesh(mesh):
        weights = jax.device_put(weights, P())
        data = jax.device_put((features, rows, where), P("x"))
        manual = jax.shard_map(score, in_specs=(P(), *[P("x")] * 3), out_specs=P("x"))
        for function in (score, manual):
            np.testing.assert_allclose(gradient(function, *data), expected, atol=1e-4)
        np.testing.assert_allclose(rj.listwise_loss(data[0][..., 0], *data[1:]), mean, atol=1e-5)


def check_fits(mesh):
    data = ballots()

    def fitted(**options):
        model = rj.fit(data, HIERARCHY, smoothing=1.0, **options).model
        return rj.bootstrap(model, data, 3, **options).rank_marginals

    expected = fitted()
    with jax.set_mesh(mesh), mock.patch.object(runs, "loops", wraps=runs.loops) as spy:
        np.testing.assert_allclose(fitted(mesh=mesh), expected, atol=2e-3)
        np.testing.assert_allclose(fitted(), expected, atol=2e-3)
    spread = [call.args[0] for call in spy.call_args_list if call.args[0].mesh]
    assert len(spread[0].fits[0].ballots) == 4  # Three replicates, and one again, on four devices.


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    explicit_mesh = jax.make_mesh((2, 2), ("x", "y"))
    check_queries(explicit_mesh)
    check_callers_maps(explicit_mesh)
    check_training(explicit_mesh)
    check_heads(explicit_mesh)
    check_lists(explicit_mesh)
    check_fits(explicit_mesh)
