"""`fit`, `score`, `predict` and `sample`."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import riffle_jax as rj
from riffle_jax._files.write import write
from tests import oracle, simulate

ITEMS = ["Ada North", "Bo South", "Cy East", "Di West"]
EVERY = oracle.rankings(4)


@pytest.fixture
def files(tmp_path, command):
    rng = np.random.default_rng(0)
    rankings = (np.arange(4) + rng.normal(size=(400, 4))).argsort(1).argsort(1)
    write(
        rj.Rankings(ITEMS, simulate.censor_mixed(rng, rankings, ["top", "full"])),
        tmp_path / "simulated.soi",
    )
    assert not command("fit", tmp_path / "simulated.soi", "-o", tmp_path / "model")[0]
    return tmp_path / "simulated.soi", tmp_path / "model"


def as_json(result):
    status, output, notes = result
    assert not status, notes
    return json.loads(output)


def test_version(command):
    assert command("--version") == (0, f"riffle-jax {rj.__version__}\n", "")


def test_fit_and_score_agree_whatever_the_order_of_items(files, command, tmp_path):
    fitted = as_json(command("fit", files[0], "--json"))
    assert (fitted["items"], fitted["ballots"], fitted["estimated"]) == (ITEMS, 400, False)
    write(rj.read(files[0]).keep(ITEMS[::-1]), tmp_path / "reversed.csv")
    scored = as_json(command("score", files[1], tmp_path / "reversed.csv", "--json"))
    expected = simulate.mean_score(rj.load(files[1]), rj.read(files[0]))
    assert [fitted["mean_log_likelihood"], scored["mean_log_likelihood"]] == pytest.approx(
        [expected] * 2
    )


def test_fit_prints_trees_blocs_and_support(files, command):
    text = command("fit", files[0], "--bootstrap", 3)[1]
    assert all(word in text for word in [*ITEMS, "95% interval"])
    text = command("fit", files[0], "--components", 2, "-o", files[1])[1]
    assert all(words in text for words in ["bloc 2:", "% of ballots in the same blocs"])
    predicted = as_json(command("predict", files[1], "Cy East", "--json"))
    assert (predicted["mode_estimated"], sum(predicted["membership"])) == (True, pytest.approx(1))


def test_predict(files, command):
    probs = np.exp(np.asarray(rj.load(files[1]).log_prob(EVERY), float))
    given = oracle.posterior(probs, [1, 1, 0, 1])
    prediction = as_json(command("predict", files[1], "Cy East", "--json"))
    assert prediction["log_prob"] == pytest.approx(
        oracle.log_prob(probs, [[1, 1, 0, 1]])[0], abs=1e-5
    )
    assert prediction["mode"] == [ITEMS[item] for item in EVERY[given.argmax()].argsort()]
    assert [*prediction["expected_rank"].values()] == pytest.approx(given @ EVERY + 1, abs=1e-4)
    assert "next choice" in command("predict", files[1], "Cy East")[1]
    prediction = as_json(
        command("predict", files[1], "Cy East|Bo South", "--unranked", "unknown", "--json")
    )
    assert prediction["estimated"]
    assert prediction["log_prob"] == pytest.approx(
        np.log(probs[EVERY[:, 2] < EVERY[:, 1]].sum()), abs=0.05
    )


def test_predict_lists_the_likeliest_completions(files, command):
    model = rj.load(files[1])
    mixture = rj.RiffleMixture.of([model, rj.RiffleModel.mallows(ITEMS, -0.7)])
    for source, label in ((model, "no other is possible"), (mixture, "list is an estimate")):
        rj.save(source, files[1])
        given = oracle.posterior(np.exp(np.asarray(source.log_prob(EVERY), float)), [1, 1, 0, 1])
        top = as_json(command("predict", files[1], "Cy East", "--top", 4, "--json"))["top"]
        places = [oracle.index_of(np.argsort([*map(ITEMS.index, e["ranking"])])) for e in top]
        for chances in (given[places], [entry["probability"] for entry in top]):
            assert chances == pytest.approx(np.sort(given)[:-5:-1], abs=1e-5)
        text = command("predict", files[1], "Cy East", "--top", 9)[1]
        assert "6 likeliest completions" in text
        assert label in text


def test_sample_completes_an_observation(files, command, tmp_path):
    assert not command(
        "sample", files[1], "-n", 50, "-o", tmp_path / "out.soc", "--given", "Di West"
    )[0]
    drawn = rj.read(tmp_path / "out.soc")
    assert (drawn.weights.sum(), drawn.tiers[:, 3].max()) == (50, 0)


def test_items_that_a_file_lacks_are_omitted_aloud(files, command, tmp_path):
    (tmp_path / "two.txt").write_text("Bo South|Ada North\n")
    (tmp_path / "fold.txt").write_text("Bo South|Ada North\nBo South\n")
    result = command("score", files[1], tmp_path / "fold.txt", "--json")
    assert "lacks 'Cy East', 'Di West', taken as omitted and so ranked last" in result[2]
    expected = rj.load(files[1]).log_prob([[1, 0, 2, 2], [1, 0, 1, 1]]).mean()
    assert as_json(result)["mean_log_likelihood"] == pytest.approx(float(expected))
    _, text, notes = command(
        "score", files[1], tmp_path / "two.txt", "--unranked", "unknown", "--samples", 4
    )
    assert "estimated" in text
    assert "too small to trust" in notes


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("predict {model} Adda", "Did you mean 'Ada North'"),
        ("predict {file} x", "not a model file"),
        ("fit {file} -o {file}", "the file being read"),
        ("fit {model} -o {file}", "other than a model"),
        ("sample {model} -o {file}", "other than these rankings"),
        ("report {model} -o {file}", "other than a report"),
        ("fit {file} -o {file}/x/model", "does not exist"),
        ("fit {file} --components few", "whole number"),
        ("sample {model} -o out.pdf", "extension"),
        ("report {model} -o {model}.html --bootstrap 5", "needs --data"),
    ],
)
def test_mistakes(arguments, message, files, command):
    status, output, notes = command(
        *(w.format(file=files[0], model=files[1]) for w in arguments.split())
    )
    assert (status, output) == (1, "")
    assert message in notes


def test_a_model_replaces_a_model_and_force_replaces_ballots(files, command):
    assert not command("fit", files[0], "-o", files[1])[0]
    assert not command("sample", files[1], "-n", 5, "-o", files[0], "--force")[0]
    assert rj.read(files[0]).weights.sum() == 5


@pytest.mark.skipif(sys.platform != "linux", reason="the cache is placed by XDG_CACHE_HOME")
def test_compiled_code_is_kept_in_a_private_folder(files, tmp_path):
    cached = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": "true"}
    cached.pop("JAX_COMPILATION_CACHE_DIR", None)
    subprocess.run(
        [sys.executable, "-m", "riffle_jax", "score", *files[::-1]], env=cached, check=True
    )
    folder = tmp_path / "riffle-jax" / "compiled"
    assert any(folder.glob("*-cache"))
    assert folder.stat().st_mode & 0o777 == 0o700
