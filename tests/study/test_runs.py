"""`riffle-jax run`."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import riffle_jax as rj
from riffle_jax._files.write import write
from riffle_jax._study.config import read_config
from riffle_jax._study.summary import Interval
from tests import simulate
from tests.people.test_networks import people

ROOT = Path(__file__).parents[2]
CONFIGS = sorted([*ROOT.glob("configs/*.toml"), *ROOT.glob("experiments/configs/*.toml")])
STUDY = """
seeds = 2
data.file = "simulated.toi"
split.folds = 3
[models.uniform]
[models."<b>$^ *one*"]
kind = "riffle"
"""


def write_ballots(path, seed=0, kinds=("top", "full")):
    rng = np.random.default_rng(seed)
    rankings = (np.arange(4) + rng.normal(size=(300, 4))).argsort(1).argsort(1)
    write(rj.Rankings(simulate.names(4), simulate.censor_mixed(rng, rankings, kinds)), path)


@pytest.fixture
def study(tmp_path):
    write_ballots(tmp_path / "simulated.toi")
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def results(folder):
    records = map(json.loads, (folder / "results.jsonl").read_text().splitlines())
    return [{key: value for key, value in r.items() if key != "fit_seconds"} for r in records]


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_every_config_at_a_small_size(path, study, command):
    config, out = read_config(path), study.parent / "out"
    keys = {**config.settings, **config.grid}
    small = {
        "seeds": 1,
        "data.file": study.parent / "simulated.toi",
        "data.simulate.items": 4,
        "data.simulate.test": 100,
        "split.train": 40,
        "sample.min_length": 3,
        "sample.max_length": 2,
        "data.simulate.partial": 100,
        "models.riffle ensemble.ensemble": 2,
    }
    if "data.read.covariates" in keys:
        small |= {"data.file": study.parent / "x.csv", "split.folds": 2, "data.read.best": ""}
        small |= {"data.read.covariates": "x", "data.read.columns": ""}
        small["models.Plackett-Luce networks.ensemble"] = 2
        rj.write(people(0, 1200), small["data.file"])
    settings = [
        f"grid.{key}=[{json.dumps(str(value) if key == 'data.file' else value)}]"
        if key in config.grid
        else f"{key}={value}"
        for key, value in small.items()
        if keys.get(key)
    ]
    status, _, notes = command(
        "run", path, "-o", out, *(f"--set={setting}" for setting in settings)
    )
    assert not status, notes
    assert [record["model"] for record in results(out) if not record["fold"]] == config.models
    assert (out / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_a_killed_run_resumes_to_the_results_of_two_shards(study, command):
    killed, sharded = study.parent / "killed", study.parent / "sharded"
    arguments = [sys.executable, "-m", "riffle_jax", "run", study, "-o", killed]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("[1/12]"))
        process.kill()
    finished = {file: file.read_bytes() for file in killed.glob("jobs/*.json")}
    assert 0 < len(finished) < 12
    (killed / "results.jsonl").write_text('{"job": "cut o')
    status, table, notes = command("run", study, "-o", killed)
    assert not status
    assert f"{len(finished)} of 12 jobs done already" in notes
    assert all(file.read_bytes() == content for file, content in finished.items())
    assert r"\<b\>\$^ \*one\*" in table
    for shard, count in (("1/2", 6), ("0/2", 12)):
        command("run", study, "-o", sharded, "--shard", shard)
        assert len(results(sharded)) == count
    assert results(killed) == results(sharded)
    assert {record["train_ballots"] for record in results(killed)} == {200}


def test_a_changed_study_is_never_mixed_in(study, command):
    run = "run", study, "-o", study.parent / "out", "--set", "seeds=1"
    assert not command(*run)[0]
    assert not command(*run, "--set", "title=Another title")[0]
    assert "split.folds has changed" in command(*run, "--set", "split.folds=2")[2]
    write_ballots(study.parent / "simulated.toi", seed=1)
    assert "the data in simulated.toi has changed" in command(*run)[2]


def test_other_ids_are_other_data(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = 'data = {file = "poll.csv", read = {id = "who"}}\nsplit.folds = 2\n[models.uniform]'
    (tmp_path / "study.toml").write_text(config)
    outcomes = []
    for rows_each in (2, 2, 3):
        rows = (f"p{row // rows_each},{'ab'[row % 2]},c\n" for row in range(60))
        (tmp_path / "poll.csv").write_text("who,1st,2nd\n" + "".join(rows))
        outcomes.append(command("run", "study.toml", "-o", "run"))
    assert [status for status, *_ in outcomes] == [0, 0, 1] and "has changed" in outcomes[2][2]


def test_a_run_spares_files_that_no_run_wrote(study, command, tmp_path):
    (folder := tmp_path / "mine").mkdir()
    (folder / "summary.md").write_text("notes")
    assert "--force" in command("run", study, "-o", folder)[2]
    assert [file.read_text() for file in folder.iterdir()] == ["notes"]


@pytest.mark.parametrize("text", ['{"version": 1}', "// Mine\n{}", "[1]"])
def test_a_run_spares_the_config_of_another_program(study, command, tmp_path, text):
    (folder := tmp_path / "mine").mkdir()
    (folder / "config.json").write_text(text)
    notes = command("run", study, "-o", folder, "--force")[2]
    assert "Give a new folder" in notes and "Delete" not in notes
    assert [file.read_text() for file in folder.iterdir()] == [text]


def test_one_failure_does_not_end_the_others(study, command):
    write_ballots(study.parent / "simulated.toi", kinds=("top", "approval"))
    study.write_text('data.file = "simulated.toi"\n[models.crs]\n[models.uniform]')
    status, table, _ = command("run", study, "-o", study.parent / "out")
    assert status == 1
    assert "CRS cannot score ballots with ties" in table
    assert [record["status"] for record in results(study.parent / "out")] == ["failed", "done"]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("split.fols=3", "Did you mean 'folds'"),
        ("seeds=true", "seeds must be a whole number"),
        ("split.train=100", "only one of"),
        ("grid.sample.size=[1, 'a']", "sample.size must be"),
        ("models.rifle.search=exact", "Did you mean 'riffle'"),
        ("models.uniform.components=2", "unknown key"),
        ("data.read.unranked=lst", "Did you mean 'last'"),
        ("data.simulate.items=5", "give the data once"),
        ("data.file=absent.soi", "absent.soi"),
        ("version=2", "Upgrade"),
        ("devices=99", "JAX has"),
    ],
)
def test_mistakes_are_refused_before_any_work(override, message, study, command):
    status, _, notes = command("run", study, "-o", study.parent / "out", "--set", override)
    assert (status, (study.parent / "out").exists()) == (1, False)
    assert message in notes


def test_a_dry_run_lists_the_jobs(study, command):
    lines = command("run", study, "--dry-run", "--set", "grid.sample.size=[5, 9]")[1].splitlines()
    assert (len(lines), lines[0]) == (24, "uniform  sample.size=5  seed=0  fold=0")


def test_the_interval_is_students():
    assert Interval.of([1, 2, 3]) == pytest.approx((2, 4.3027 / 3**0.5), abs=1e-4)


def test_a_long_run_lets_go_of_compiled_code(study, command, monkeypatch):
    cleared = []
    monkeypatch.setattr("jax.clear_caches", lambda: cleared.append(len([*out.glob("jobs/*")])))
    out = study.parent / "out"
    study.write_text('seeds = 45\ndata.file = "simulated.toi"\n[models.uniform]')
    assert not command("run", study, "-o", out)[0]
    assert cleared == [20, 40]
