"""What only long batches take: look-ups, halves of masks, and the gathering of ties."""

import itertools

import jax
import numpy as np
import pytest
from scipy.special import gammaln, logsumexp

import riffle_jax as rj
from tests import oracle, simulate


@pytest.mark.parametrize("x64", [False, True])
def test_tied_rows_among_top_k_rows(x64):
    tree, rng = simulate.tree_of((({4, 1, 0}, 3), {5, 2})), np.random.default_rng(0)
    enumerated = oracle.Enumerated(tree, "table")
    logits = rng.normal(size=enumerated.n_logits)
    rows = simulate.censor_mixed(rng, simulate.uniform_rankings(rng, 300, 6), ["top", "full"])
    rows[::37] = rng.integers(0, 3, rows[::37].shape)
    rows[1::50] *= 40  # Tiers need not be consecutive, nor have a bit.
    rows[2] = np.array([0, 1, 2, 3, 4, 5]) * 32
    with jax.enable_x64(x64):
        model = rj.RiffleModel.from_logits(logits, simulate.hierarchy(tree), "table")
        log_probs = jax.jit(model.log_prob)(rows.astype(np.int64))
    expected = oracle.log_prob(enumerated.probs(logits), rows)
    np.testing.assert_allclose(log_probs, expected, atol=1e-11 if x64 else 2e-5)


def test_the_halves_of_large_tables_of_unlike_shapes():
    """Every interleaving of the root is listed. The chains below it are uniform."""
    rng, sizes, n = np.random.default_rng(0), [(6, 6), (5, 7)], 12
    rows = rng.integers(0, rng.integers(2, 6, (256, 1)), (256, n))
    hierarchies, logits = [], []
    for p, _ in sizes:
        tree = simulate.balanced_tree(range(p)), simulate.balanced_tree(range(p, n))
        hierarchies.append(simulate.hierarchy(simulate.tree_of(tree)))
        logits.append(np.zeros(len(rj.RiffleModel.uniform(hierarchies[-1], "table").logits())))

    @jax.jit
    def scores(logits):
        models = map(rj.RiffleModel.from_logits, logits, hierarchies, ["table"] * 2)
        return rj.RiffleMixture.of([*models]).log_prob(rows)

    for spread in (1.0, 40.0):  # The second underflows.
        expected = []
        for (p, _), of_component in zip(sizes, logits, strict=True):
            places = np.array([*itertools.combinations(range(n), p)])
            of_component[-len(places) :] = root = spread * rng.normal(size=len(places))
            in_a = (places[:, :, None] == np.arange(n)).any(1)
            merged = np.zeros((len(rows), *in_a.shape), int)
            merged[:, in_a] = np.tile(np.sort(rows[:, :p]), len(places))
            merged[:, ~in_a] = np.tile(np.sort(rows[:, p:]), len(places))
            kept = np.where((np.diff(merged) >= 0).all(2), root - logsumexp(root), -np.inf)
            sides = uniform_log_prob(rows[:, :p]) + uniform_log_prob(rows[:, p:])
            expected.append(logsumexp(kept, axis=1) + sides)
        np.testing.assert_allclose(scores(logits), logsumexp(expected, 0, 0.5), 1e-5, 1e-4)


def uniform_log_prob(rows):
    sizes = (rows[:, :, None] == np.arange(rows.max() + 1)).sum(1)
    return gammaln(sizes + 1).sum(1) - gammaln(rows.shape[1] + 1)


def test_the_most_probable_of_100_items():
    """Under Mallows, the centre comes first, then its 99 swaps, and then two inversions."""
    model = rj.RiffleModel.mallows(simulate.names(100), 1.0)
    rankings, log_probs = map(np.asarray, model.most_probable(104))
    inversions = np.triu(rankings[:, :, None] > rankings[:, None]).sum((1, 2))
    assert inversions.tolist() == [0] + [1] * 99 + [2] * 4
    assert len(np.unique(rankings, axis=0)) == 104
    np.testing.assert_allclose(log_probs[0] - log_probs, inversions, atol=1e-3)
