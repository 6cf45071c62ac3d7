"""What was stored with a release still opens."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import riffle_jax as rj
from riffle_jax._learning.plain import forms
from riffle_jax._learning.plain.archive import packed, unpacked
from riffle_jax._models.distribution import smoothing_of
from riffle_jax._storage import checkpoint
from tests import simulate
from tests.releases import record

HERE = Path(__file__).parent
RELEASE = HERE / "0.1.0"
with np.load(RELEASE / "ballots.npz") as stored:
    BALLOTS = {kind: record.with_people(tiers) for kind, tiers in stored.items()}
ASKED = BALLOTS["tied"].tiers[:32]
FITS = [folder.parent for folder in sorted(HERE.glob("*/*/finished"))]
each_fit = pytest.mark.parametrize("folder", FITS, ids=lambda f: f"{f.parent.name} {f.name}")


def resumed(folder, state, scratch):
    kind, options, _ = record.FITS[folder.name]
    shutil.copytree(folder / state, scratch, dirs_exist_ok=True)
    return rj.fit(BALLOTS[kind], **options, checkpoint=rj.Checkpoint(scratch))


@each_fit
def test_a_model_file_and_a_finished_checkpoint_answer_alike(folder, tmp_path):
    result = resumed(folder, "finished", tmp_path)
    with np.load(folder / "answers.npz") as then:
        np.testing.assert_allclose(result.log_likelihoods, then["log_likelihoods"], atol=1e-5)
        for model in (rj.load(folder / "model.rj"), result.model):
            answers = record.answers(model, ASKED)
            for question in then.keys() - {"log_likelihoods"}:
                np.testing.assert_allclose(answers[question], then[question], atol=1e-5)
    rj.save(result.model, tmp_path / "again.rj")
    np.testing.assert_array_equal(
        *(rj.load(path).log_prob(ASKED) for path in (tmp_path / "again.rj", folder / "model.rj"))
    )


@each_fit
def test_a_begun_checkpoint_ends_as_well(folder, tmp_path):
    models = resumed(folder, "begun", tmp_path).model, rj.load(folder / "model.rj")
    unseen = simulate.ballots(1, record.truth(), 2000, ["top", "ratings"])
    now, then = (simulate.mean_score(model, unseen) for model in models)
    assert now > then - 0.05  # Two seeds of one release differ by up to 0.03.
    assert type(models[0]) is type(models[1])


def test_todays_version_is_written_as_it_was():
    """If this fails, the fields have changed, and checkpoints need a new version."""
    by_stage = {
        "blocs": forms.blocs("lattice"),
        "networks": forms.NETWORKS,
        "result": forms.RESULT,
        "runs": forms.runs("auto"),
        "share": forms.SHARE,
        "smoothing": forms.SHRINKAGE,
        "starts": forms.runs("lattice"),
        "structure": forms.STRUCTURE,
    }
    stored = [unpacked(path.read_bytes()) for path in HERE.glob("0.4.0/*/*/*.npz")]
    assert {name for _, name, *_ in stored} == {*by_stage}
    for _, name, fields, version in stored:
        describe, read = by_stage[name]
        np.testing.assert_equal(unpacked(packed(describe(read(fields)))), fields)
        assert version == checkpoint.VERSION


@pytest.mark.parametrize("version", ["checkpoint-1", "0.3.0", "0.4.0"])
def test_a_begun_fit_searches_no_more(version, tmp_path):
    shutil.copytree(HERE / version / "model" / "begun", tmp_path, dirs_exist_ok=True)
    rj.fit(BALLOTS["tied"], checkpoint=rj.Checkpoint(tmp_path), progress=(said := []).append)
    assert said == ["fitting by EM"]


@pytest.mark.parametrize(
    ("version", "agreement", "effect"),
    [("0.3.0", 0.958, -0.0566), ("0.4.0", 0.963, -0.0507)],
)
def test_a_finished_fit_keeps_its_findings(version, agreement, effect, tmp_path):
    blocs, regression = (
        resumed(HERE / version / name, "finished", tmp_path / name)
        for name in ("covariates", "regression")
    )
    assert blocs.agreement == pytest.approx(agreement, abs=1e-3)
    assert regression.stop_reason == "the hierarchy settled"
    assert regression.hierarchies[-1] == regression.model.hierarchy
    assert len(regression.hierarchies) == len(regression.log_likelihoods)
    assert len(regression.effects) == 12
    assert regression.effects[0][:4] == ("age", None, "item 0", pytest.approx(effect, abs=1e-4))
    assert len(smoothing_of(regression.model)) == 5


def test_a_checkpoint_of_other_settings_is_refused(tmp_path):
    shutil.copytree(RELEASE / "model" / "finished", tmp_path, dirs_exist_ok=True)
    with pytest.raises(ValueError, match="other data or settings"):
        rj.fit(BALLOTS["tied"], seed=1, checkpoint=rj.Checkpoint(tmp_path))


@pytest.mark.parametrize("release", ["0.1.0", "0.3.0"])
def test_a_run_folder_keeps_its_results_and_resumes(release, command, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / release, tmp_path / "copy"))
    results = Path("run/results.jsonl")
    before = [*map(json.loads, results.read_text().splitlines())]
    min(Path("run/jobs").iterdir()).unlink()
    assert command("run", "study.toml", "-o", "run")[0] == 0
    after = [*map(json.loads, results.read_text().splitlines())]
    redone = [(old, new) for old, new in zip(before, after, strict=True) if old != new]
    assert [new["status"] for _, new in redone] == ["done"]
