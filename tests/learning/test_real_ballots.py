"""Held-out likelihood on the Irish elections."""

import numpy as np
import pytest

import riffle_jax as rj
from tests import simulate


@pytest.mark.parametrize(
    ("file", "search", "least"),
    [("00000003", "auto", -8.944), ("00000003", "anchors", -9.09), ("00000002", "auto", -6.952)],
)
def test_5000_ballots_predict_the_rest(real_data, file, search, least):
    data = rj.read(real_data / f"preflib/irish/00001-{file}.soi")
    tiers = np.repeat(data.tiers, data.weights.astype(int), axis=0)
    training, test = np.split(tiers[np.random.default_rng(0).permutation(len(tiers))], [5000])
    model = rj.fit(rj.Rankings(data.items, training), search=search).model
    assert simulate.mean_score(model, rj.Rankings(data.items, test)) > least


def test_the_two_large_parties_of_meath_are_subtrees(real_data):
    data = rj.read(real_data / "preflib/irish/00001-00000003.soi")
    subtrees = simulate.subtrees(rj.fit(data).model.hierarchy)
    for party in ("F.F.", "F.G."):
        assert frozenset(name for name in data.items if name.endswith(party)) in subtrees
