"""An accelerator's few, wide steps: how many there are, and that they give a CPU's answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import riffle_jax as rj
from riffle_jax._core import budget
from tests import oracle, simulate

TREE = simulate.tree_of(((0, 3), ({1, 5}, (4, 2))))


def serial_steps(jaxpr):
    """The trips of all loops, nested ones multiplied, through every branch."""
    total = 0
    for equation in jaxpr.eqns:
        assert equation.primitive.name != "while", "the host would wait at every trip"
        inner = sum(map(serial_steps, jaxprs_in_params(equation.params)))
        total += (
            equation.params["length"] * (1 + inner) if equation.primitive.name == "scan" else inner
        )
    return total


def balanced(n_items, interleaving):
    hierarchy = simulate.hierarchy(simulate.balanced_tree(range(n_items)))
    return rj.RiffleModel.uniform(hierarchy, interleaving)


@pytest.mark.parametrize(("n_items", "kind"), [(14, "lattice"), (100, "lattice"), (14, "table")])
def test_ten_steps_for_each_item(n_items, kind, accelerator):
    model = balanced(n_items, kind)
    tiers = np.random.default_rng(0).integers(0, 5, (20_000, n_items), np.int32)
    em = rj.EM(rj.Rankings(model.items, tiers), model.hierarchy, kind)
    state = jax.eval_shape(em.init)
    calls = {
        "EM.step": (em.step, state),
        "EM.step, given rows": (em.step, state, tiers),
        "log_prob": (rj.RiffleModel.log_prob, model, tiers),
        "gradient": (jax.grad(lambda traced, rows: traced.log_prob(rows).sum()), model, tiers),
    }
    for name, (function, *arguments) in calls.items():
        assert serial_steps(jax.make_jaxpr(function)(*arguments).jaxpr) <= 10 * n_items, name


@pytest.mark.parametrize("kind", ["lattice", "table"])
def test_a_step_of_em_holds_nothing_that_grows_with_the_rows(kind):
    model, sizes = balanced(6, kind), []
    for n_rows in (2000, 40_000):
        tiers = np.random.default_rng(0).integers(0, 6, (n_rows, 6))
        em = rj.EM(rj.Rankings(model.items, tiers), model.hierarchy, kind)
        sizes.append([np.shape(array) for array in jax.make_jaxpr(em.step)(em.init()).consts])
    assert sizes[0] and sizes[0] == sizes[1]


def test_chunks_follow_the_memory_of_the_device(accelerator, monkeypatch):
    class Device:
        def __init__(self, gigabytes):
            self.memory_stats = lambda: {"bytes_limit": gigabytes << 30}

    chunks = []
    for gigabytes in (8, 64):
        monkeypatch.setattr(jax, "local_devices", lambda size=gigabytes: [Device(size)])
        chunks.append(budget.rows_per_chunk(5000))
    assert chunks[1] == 8 * chunks[0]
    assert 4 * 5000 * chunks[0] < 2**30
    assert budget.rows_per_chunk(5000, budget.fits_per_call()) == chunks[0]


def draws():
    parts = simulate.planted(0, TREE, "auto"), simulate.planted(1, simulate.chain_tree(6))
    mixture, key = rj.RiffleMixture.of(parts), jax.random.key(0)
    drawn = np.asarray(mixture.sample(key, 40_000))
    return drawn, rj.estimate_posterior(key, mixture, drawn[:70] - (drawn[:70] == 0), 1024).rankings


def test_a_key_gives_the_same_draws_in_both_shapes(request):
    expected = draws()
    request.getfixturevalue("accelerator")
    jax.tree.map(np.testing.assert_array_equal, draws(), expected)


def test_subsets_and_their_gradient_in_wide_steps(request):
    rng, model = np.random.default_rng(0), simulate.planted(0, TREE, "auto")
    shown = simulate.uniform_rankings(rng, 48, 6) < np.arange(48)[:, None] % 7
    tiers = np.where(shown, simulate.mixed_observations(rng, 48, 6), -1)

    def scores_and_gradient():
        def total(logits):
            scores = rj.RiffleModel.from_logits(logits, model.hierarchy).subset_log_prob(tiers)
            return scores.sum(), scores

        return jax.jit(jax.grad(total, has_aux=True))(model.logits())

    expected = scores_and_gradient()[0]
    request.getfixturevalue("accelerator")
    gradient, scores = scores_and_gradient()
    probs = oracle.Enumerated(TREE, "auto").probs(model.logits())
    enumerated = np.log([probs[oracle.agreeing(row)].sum() for row in tiers])
    is_exact = np.isin(shown.sum(1), [0, 1, 2, 3, 6])
    np.testing.assert_allclose(scores[is_exact], enumerated[is_exact], atol=2e-5)
    np.testing.assert_allclose(gradient, expected, atol=1e-4)


def test_a_fit_is_the_same_in_both_shapes(request):
    data = simulate.ballots(0, simulate.planted(0, TREE, scale=2), 300)
    options = {"hierarchy": simulate.hierarchy(TREE), "components": 2, "ensemble": 2}
    expected = rj.fit(data, **options).log_likelihoods
    request.getfixturevalue("accelerator")
    np.testing.assert_allclose(rj.fit(data, **options).log_likelihoods, expected, atol=0.01)


@pytest.fixture
def fetched(monkeypatch):
    """The size of each array that NumPy is asked to read from the device."""
    sizes, as_array = [], np.asarray

    def spy(value, *arguments, **options):
        sizes.append(value.size if isinstance(value, jax.Array) else 0)
        return as_array(value, *arguments, **options)

    monkeypatch.setattr(np, "asarray", spy)
    return sizes


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int32, np.uint32])
def test_tiers_on_the_device_stay_there(dtype, fetched):
    model = simulate.planted(0, TREE)
    rows = simulate.mixed_observations(np.random.default_rng(0), 32, 6)
    em, expected = rj.EM(rj.Rankings(model.items, rows), model.hierarchy), model.log_prob(rows)
    state, objective = em.init(), em.step(em.init())[1].objective
    # The largest tiers of each type keep their order.
    tiers = jnp.asarray(rows.astype(dtype) + dtype(np.iinfo(dtype).max - 9) * (rows > 0))
    weights = jnp.ones(32)
    fetched.clear()
    actual = model.log_prob(tiers), model.subset_log_prob(tiers), em.step(state, tiers, weights)
    model.condition(tiers)
    assert max(fetched, default=0) <= 1
    np.testing.assert_allclose(actual[:2], [expected] * 2, atol=1e-5)
    np.testing.assert_allclose(actual[2][1].objective, objective, atol=1e-5)


def test_mistakes_on_the_device_are_still_named(fetched):
    model = simulate.planted(0, TREE)
    tiers = jnp.array([[0, 1, -1, -1, 2, -1]] * 4, np.int8)
    scores = model.subset_log_prob(tiers)
    with pytest.raises(ValueError, match="not compared"):
        model.log_prob(tiers)
    with pytest.raises(ValueError, match="one is -2"):
        model.subset_log_prob(2 * tiers)
    assert max(fetched, default=0) <= 1
    np.testing.assert_allclose(scores, model.subset_log_prob(np.asarray(tiers)), atol=1e-6)


def test_em_uploads_its_inputs_once():
    data = simulate.ballots(0, simulate.planted(0, TREE), 32)
    em, weights = rj.EM(data, simulate.hierarchy(TREE)), jnp.ones(32)
    states = em.init(), em.init(weights=weights)
    with jax.transfer_guard_host_to_device("disallow_explicit"):
        actual = em.step(states[0])[1], em.step(states[1], weights=weights)[1]
    np.testing.assert_allclose(*actual, atol=1e-5)
