"""Saving and loading, and the files of earlier releases."""

import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import riffle_jax as rj
from tests import oracle, simulate

STORED = Path(__file__).parent / "stored"
TREE = simulate.tree_of((({0, 3}, {1, 2}), 4))
# What each stored file was made from: its trees, each with logits sin(0), sin(1), ...
RECIPES = {
    "model-v1.rj": ([(TREE, "auto")], [1.0]),
    "mixture-v1.rj": (
        [(TREE, "lattice"), (simulate.tree_of(({0, 1, 4}, {2, 3})), "table")],
        [0.25, 0.75],
    ),
}


@pytest.mark.parametrize("name", RECIPES)
def test_stored_files_still_open(name):
    parts, weights = RECIPES[name]
    trees = [oracle.Enumerated(*part) for part in parts]
    expected = np.array(weights) @ [tree.probs(np.sin(np.arange(tree.n_logits))) for tree in trees]
    model = rj.load(STORED / name)
    assert model.items == tuple(simulate.names(5))
    assert isinstance(model, rj.RiffleMixture) == (len(parts) > 1)
    np.testing.assert_allclose(np.exp(model.log_prob(oracle.rankings(5))), expected, rtol=1e-5)


@pytest.mark.parametrize("name", RECIPES)
def test_a_posterior_round_trips_bit_for_bit(name, tmp_path):
    model = rj.load(STORED / name).condition([0, 1, 1, 2, 2])
    rj.save(model, tmp_path / "one")
    again = rj.load(tmp_path / "one")
    jax.tree.map(np.testing.assert_array_equal, model, again)
    rj.save(again, tmp_path / "two")
    assert (tmp_path / "one").read_bytes() == (tmp_path / "two").read_bytes()


def test_odd_names_and_one_item(tmp_path):
    for items in (["Ó Súilleabháin", '=1+1\n"<b>"'], ["alone"]):
        rj.save(rj.RiffleModel.mallows(items, 1.0), tmp_path / "model")
        assert rj.load(tmp_path / "model").items == tuple(items)


def test_damage_is_refused_or_harmless(tmp_path):
    content, path = (STORED / "model-v1.rj").read_bytes(), tmp_path / "model"
    whole, refused = rj.load(STORED / "model-v1.rj"), 0
    for place in range(0, len(content), 3):
        flipped = content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :]
        for damaged in (content[:place], flipped):
            path.write_bytes(damaged)
            try:
                jax.tree.map(np.testing.assert_array_equal, rj.load(path), whole)
            except ValueError as error:
                assert str(path) in str(error)
                refused += 1
    assert refused > len(content) / 3


@pytest.mark.parametrize("method", [8, 12, 14, 93], ids=["deflate", "bzip2", "lzma", "zstd"])
def test_a_zip_that_names_the_wrong_method_is_refused(method, tmp_path):
    data = rj.Rankings.parse(["a|b"], ["a", "b"])
    for name, member, reader in [
        ("model", "model.json", rj.load),
        ("ballots.zip", "ballots.csv", rj.read),
        ("a.stage.npz", "header.npy", lambda _: rj.fit(data, checkpoint=rj.Checkpoint(tmp_path))),
    ]:
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr(member, b"\xff\xff\x05\x00" * 50)
            archive.getinfo(member).compress_type = method
        with pytest.raises(ValueError, match=f"{name}.*(is damaged|cannot unpack)"):
            reader(tmp_path / name)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header: header.update(version=4), "version 4.*Upgrade"),
        (lambda header: header["items"].pop(), "damaged"),
        (lambda header: header["trees"][0].reverse(), "out of order"),
        (lambda header: header["trees"][0][2].update(kind="lattice"), "should hold"),
    ],
)
def test_a_changed_header(change, message, tmp_path):
    with (
        zipfile.ZipFile(STORED / "model-v1.rj") as old,
        zipfile.ZipFile(tmp_path / "new", "w") as new,
    ):
        header = json.loads(old.read("model.json"))
        change(header)
        for name in old.namelist():
            new.writestr(name, json.dumps(header) if name == "model.json" else old.read(name))
    with pytest.raises(ValueError, match=message):
        rj.load(tmp_path / "new")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("disk full")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        rj.save(rj.load(STORED / "model-v1.rj"), tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
