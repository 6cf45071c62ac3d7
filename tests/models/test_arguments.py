"""Mistakes get errors that name them, and new values never cost a compile."""

import copy
import subprocess
import sys

import jax
import numpy as np
import pytest

import riffle_jax as rj
from riffle_jax._models import inference
from tests import simulate

ABC = rj.Hierarchy(["a", "b", "c"], ({"a", "b"}, "c"))


def halves(n, leaves=False):
    items = simulate.names(n)
    sides = (set(items[: n // 2]), set(items[n // 2 :]))
    return (
        rj.Hierarchy(items, sides)
        if leaves
        else simulate.hierarchy(simulate.balanced_tree(range(n)))
    )


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m: m.log_prob([0, 1]), "must hold 3 items"),
        (lambda m: m.log_prob([0, 0.5, 1]), "whole numbers"),
        (lambda m: m.log_prob([0, -1, 1]), "estimate_log_prob"),
        (lambda m: m.condition(jax.numpy.array([0, -1, 1])), "not compared"),
        (lambda m: m.most_probable(0), "k must be"),
        (lambda m: rj.RiffleMixture.of([m, m]).most_probable(2), "no exact form"),
        (lambda m: m.log_prob([0, 1, 1], mesh="all"), "jax.sharding.Mesh"),
        (lambda m: m.sample(jax.random.key(0), -1), "not negative"),
        (lambda m: m.kl_divergence(rj.RiffleModel.mallows(m.items, 1)), "same items and hierarchy"),
        (lambda m: rj.RiffleModel.from_logits([0.0], ABC), "vector of 6 logits"),
        (lambda m: rj.RiffleModel.uniform(ABC, "latice"), "Did you mean 'lattice'"),
        (lambda m: rj.RiffleModel.uniform(halves(60), "table"), "too large.* entries.*lattice"),
        (lambda m: rj.RiffleModel.uniform(halves(40, leaves=True)), "leaf of 20 items.*Split"),
        (lambda m: rj.RiffleModel.mallows(simulate.names(513), 1), "limit of 512"),
        (lambda m: rj.RiffleModel.mallows(m.items, np.nan), "finite"),
        (lambda m: rj.RiffleMixture.of([m, m], [1]), "for 2 components"),
        (lambda m: rj.Hierarchy(m.items, ("a", "b")), "leaves out 'c'"),
        (lambda m: rj.Hierarchy(m.items, ({"a", "b"}, {"b", "c"})), "'b' more than once"),
        (lambda m: rj.Hierarchy(m.items, ("a", "b", "c")), "two sides"),
        (lambda m: rj.Rankings(m.items, [[0, 1, 2]], [-1]), "row 0 has -1"),
        (lambda m: rj.censor([0, 1, 2], top=4), "more than 3 items"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake(rj.RiffleModel.uniform(ABC))


def test_under_jit_only_the_row_with_a_gap_is_nan():
    for rows in (2, 256):
        batch = np.tile([0, 1, 1], (rows, 1))
        batch[0, 1] = -1
        scores = jax.jit(rj.RiffleModel.uniform(ABC).log_prob)(batch)
        assert np.isnan(scores[0])
        np.testing.assert_allclose(scores[1:], np.log(1 / 3), rtol=1e-6)


def test_batch_shapes():
    model = rj.RiffleModel.uniform(ABC)
    for batch in ((), (0,), (2, 5)):
        assert model.log_prob(np.zeros((*batch, 3), int)).shape == batch
        assert model.sample(jax.random.key(0), batch).shape == (*batch, 3)


def test_new_values_are_never_traced_again():
    traces = []

    @jax.jit
    def ask(model, tiers):
        traces.append(None)
        return model.condition(tiers[0]).log_prob(tiers)

    for seed in range(3):
        model = simulate.planted(seed, simulate.tree_of(({0, 1}, (2, 3))))
        ask(model, simulate.mixed_observations(np.random.default_rng(seed), 5, 4))
    assert len(traces) == 1


def test_similar_trees_and_lengths_share_a_kernel(monkeypatch):
    traces, kernel = [], inference.scorer_for_any_rows
    monkeypatch.setattr(
        inference, "scorer_for_any_rows", lambda *a: traces.append(None) or kernel(*a)
    )
    for rows, order in ((177, range(9)), (190, range(8, -1, -1))):
        model = rj.RiffleModel.uniform(simulate.hierarchy(simulate.balanced_tree([*order])))
        model.log_prob(np.zeros((rows, 9), int))
    assert len(traces) == 1


def test_512_items_in_a_chain(tmp_path):
    rj.save(copy.deepcopy(rj.RiffleModel.mallows(simulate.names(512), 0.0)), tmp_path / "model")
    first = np.minimum(np.arange(512)[::-1], 1)
    assert rj.load(tmp_path / "model").log_prob(first) == pytest.approx(-np.log(512), abs=1e-2)


def test_importing_loads_no_tool_and_changes_no_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values); import riffle_jax as rj;"
        "[getattr(rj, name) for name in rj.__all__];"
        "assert not {'matplotlib', 'typer'} & set(sys.modules);"
        "assert before.items() <= jax.config.values.items()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
