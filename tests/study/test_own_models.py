"""Studies of a researcher's own model, and of covariates."""

import json
import sys

import numpy as np
import pytest
from scipy.stats import kendalltau

import riffle_jax as rj
from riffle_jax._baselines.regression import OwnUtilities
from riffle_jax._study.measures import kendall_tau
from tests import oracle, simulate

MODULE = """
import numpy as np

class Coin:
    def __init__(self, chance):
        self.chance = chance

    def given(self, columns):
        return Coin(np.where(columns["side"] == "left", self.chance, 1 - self.chance))

    def log_prob(self, tiers):
        return np.log(np.where(tiers[:, 0] == 0, self.chance, 1 - self.chance))

def fit(train, seed, chance, more):
    assert (seed, more, [*train.covariates]) == (0, {"deep": [1]}, ["side"])
    return Coin(chance)
"""
STUDY = """
data = {file = "poll.csv", read.covariates = ["side"]}
split.folds = 2
figure.y = "kendall_tau"
grid.models.mine.chance = [0.9]
models.mine = {kind = "lab.coins:fit", more = {deep = [1]}}
models.riffle.covariates = true
models.plackett-luce.covariates = ["side"]
"""


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab" / "coins.py").write_text(MODULE)
    people = {"side": ["left", "right"]}
    data = rj.Rankings(["a", "b"], [[0, 1], [1, 0]], [60, 40], covariates=people)
    rj.write(data, tmp_path / "poll.csv")
    (tmp_path / "study.toml").write_text(STUDY)
    yield tmp_path / "study.toml"
    for name in ("lab", "lab.coins"):
        sys.modules.pop(name, None)


def test_own_models_and_covariates_in_one_study(study, command):
    status, table, notes = command("run", study, "-o", out := study.parent / "out")
    assert not status and "kendall tau" in table, notes
    mine, riffle, luce = map(json.loads, (out / "results.jsonl").read_text().splitlines()[:3])
    assert mine["test_log_likelihood"] == pytest.approx(np.log(0.9)) and "kendall_tau" not in mine
    assert riffle["kendall_tau"] == luce["kendall_tau"] == 1
    assert min(riffle["test_log_likelihood"], luce["test_log_likelihood"]) > -0.15
    (study.parent / "poll.csv").write_text((out.parent / "poll.csv").read_text().replace("le", "L"))
    assert "has changed" in command("run", study, "-o", out)[2]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("models.mine.kind=lab.coins:lacking", "cannot import lab.coins:lacking"),
        ("models.mine.seed=1", "the run passes it"),
        ("models.mine.when=2020-01-01", "must be text, a number"),
        ("models.plackett-luce.components=2", "only 1 component"),
    ],
)
def test_a_mistake_is_refused_before_any_work(study, command, setting, message):
    status, _, notes = command("run", study, "-o", study.parent / "out", "--set", setting)
    assert status and message in notes and not (study.parent / "out").exists()


def test_plackett_luce_for_each_row_and_its_tau():
    rng = np.random.default_rng(0)
    utilities, tiers = rng.normal(size=(2, 12, 4)), simulate.mixed_observations(rng, 12, 4)
    tiers[::3, 1] = -1
    strengths = np.exp(utilities)[..., oracle.rankings(4).argsort(1)]
    probs = (strengths / strengths[..., ::-1].cumsum(-1)[..., ::-1]).prod(-1).mean(0)
    model = OwnUtilities(utilities)
    expected = [np.log(own @ oracle.agreeing(row)) for own, row in zip(probs, tiers, strict=True)]
    np.testing.assert_allclose(model.log_prob(tiers), expected, atol=1e-3)
    full = simulate.uniform_rankings(rng, 12, 4)
    taus = [kendalltau(*pair)[0] for pair in zip(full, probs @ oracle.rankings(4), strict=True)]
    assert kendall_tau(model, rj.Rankings(simulate.names(4), full)) == pytest.approx(np.mean(taus))
