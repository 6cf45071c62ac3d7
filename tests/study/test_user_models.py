"""Studies of a researcher's own model, and of covariates."""

import json
import sys

import numpy as np
import pytest
from scipy.stats import kendalltau

import riffle_jax as rj
from riffle_jax._baselines.baseline import Uniform
from riffle_jax._baselines.regression import PlackettLuceByRow
from riffle_jax._study import jobs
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
    for name in ("lab", "lab.coins", "lab.odds", "lab.late"):
        sys.modules.pop(name, None)


def test_user_models_and_covariates_in_one_study(study, command):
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


def run_alone(study, command, source, *flags):
    """As a new process would, with this code for the model, and a baseline beside it."""
    for name in ("lab", "lab.coins", "lab.odds", "lab.late"):
        sys.modules.pop(name, None)
    (study.parent / "lab" / "odds.py").write_text(source)
    (study.parent / "lab" / "coins.py").write_text(MODULE + "from lab.odds import *")
    study.write_text(
        STUDY.split("models.riffle")[0].replace("0.9", "0.8, 0.9") + "[models.mallows]"
    )
    return command("run", study, "-o", study.parent / "out", *flags)


def test_results_of_edited_code_are_not_mixed(study, command, monkeypatch):
    fits = []
    monkeypatch.setattr(jobs, "fit_mallows", lambda data: fits.append(data) or Uniform(2))
    assert not run_alone(study, command, "")[0]
    assert "8 of 8 jobs done" in run_alone(study, command, "")[2]
    edit = (
        "def fit(train, seed, chance, more):\n    from lab.coins import Coin\n    return Coin(0.5)"
    )
    status, _, notes = run_alone(study, command, edit)
    assert status and "whose code has changed" in notes
    assert "4 of 8 jobs done" in run_alone(study, command, edit, "--force")[2]
    lines = (study.parent / "out" / "results.jsonl").read_text().splitlines()
    assert [json.loads(line)["test_log_likelihood"] for line in lines] == pytest.approx(
        [np.log(0.5)] * 8
    )
    assert len(fits) == 2  # One for each fold, and none for a point of the other model's grid.


def test_an_edit_of_a_module_that_a_function_imports_is_noticed(study, command, monkeypatch):
    monkeypatch.setattr(jobs, "fit_mallows", lambda data: Uniform(2))
    source = "def fit(*_, **__):\n    from lab import coins, late\n    return coins.Coin(late.P)"
    (late := study.parent / "lab" / "late.py").write_text("P = 0.5")
    assert not run_alone(study, command, source)[0]
    assert "8 of 8 jobs done" in run_alone(study, command, source)[2]
    late.write_text("P = 0.75")
    status, _, notes = run_alone(study, command, source)
    assert status and "whose code has changed" in notes


@pytest.mark.parametrize(
    ("body", "message"), [("raise SystemExit(0)", "SystemExit"), ("return Sure()", "never above 0")]
)
def test_a_broken_model_fails_its_jobs(study, command, body, message):
    source = "class Sure:\n    def log_prob(self, tiers): return [0.3] * len(tiers)\n"
    status, table, _ = run_alone(study, command, f"{source}def fit(*_, **__): {body}")
    assert status and message in table and "(2 failed)" in table


def test_plackett_luce_for_each_row_and_its_tau():
    rng = np.random.default_rng(0)
    utilities, tiers = rng.normal(size=(2, 12, 4)), simulate.mixed_observations(rng, 12, 4)
    tiers[::3, 1] = -1
    strengths = np.exp(utilities)[..., oracle.rankings(4).argsort(1)]
    probs = (strengths / strengths[..., ::-1].cumsum(-1)[..., ::-1]).prod(-1).mean(0)
    model = PlackettLuceByRow(utilities)
    expected = [
        np.log(of_row @ oracle.agreeing(row)) for of_row, row in zip(probs, tiers, strict=True)
    ]
    np.testing.assert_allclose(model.log_prob(tiers), expected, atol=1e-3)
    full = simulate.uniform_rankings(rng, 12, 4)
    taus = [kendalltau(*pair)[0] for pair in zip(full, probs @ oracle.rankings(4), strict=True)]
    assert kendall_tau(model, rj.Rankings(simulate.names(4), full)) == pytest.approx(np.mean(taus))
