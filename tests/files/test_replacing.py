"""An output replaces only what its command could have written, and leaves nothing behind."""

import pytest

import riffle_jax as rj
from riffle_jax._cli.replacing import check_replaceable
from riffle_jax._files.report import Report
from riffle_jax._files.write import write_from

FULL = rj.Rankings(["a", "b"], [[0, 1], [1, 0]])


def sample(path):
    check_replaceable(path, "simulated rankings", False)
    write_from(Report("", metadata={"MODIFICATION TYPE": "synthetic"}), FULL, path, False)


@pytest.mark.parametrize("name", ["out.csv", "out.soc"])
def test_simulated_ballots_replace_their_like_and_never_real_ones(tmp_path, name):
    sample(path := tmp_path / name)
    sample(path)
    assert rj.read(path).weights.tolist() == [1, 1]
    rj.write(FULL, path)
    with pytest.raises(ValueError, match="other than simulated rankings"):
        sample(path)


def test_convert_keeps_ids_and_covariates(command, tmp_path):
    (source := tmp_path / "source").write_text("who,age,1st,2nd\nx,30,a,b\ny,41,b,a\n")
    convert = ["convert", source, out := tmp_path / "out.csv"]
    for flags in ([], ["--id", "who"], *[["--id", "who", "--covariates", "age"]] * 2):
        assert not command(*convert, *flags)[0]
    assert "it holds 'age', which would be lost" in command(*convert, "--id", "who")[2]
    assert [*rj.read(out).covariates] == ["age"]
    assert not command(*convert, "--force")[0]


def test_convert_keeps_a_description(command, tmp_path):
    (source := tmp_path / "source").write_text("a|b\nb|a\n")
    out = tmp_path / "out.soc"
    for _ in range(2):
        assert not command("convert", source, out)[0]
    out.write_text(out.read_text().replace("DESCRIPTION: ", "DESCRIPTION: Our poll"))
    assert "Our poll', which would be lost" in command("convert", source, out)[2]


def test_predictions_with_a_column_added_are_kept(tmp_path):
    header = "id,log_prob,estimated,completion,completion_estimated,bloc,membership_1"
    (path := tmp_path / "out.csv").write_text(f"{header}\n")
    check_replaceable(path, "predictions", False)
    path.write_text(f"{header},my notes\n")
    with pytest.raises(ValueError, match="--force"):
        check_replaceable(path, "predictions", False)


def test_a_checkpoint_clears_what_a_killed_writer_left(tmp_path, monkeypatch):
    for name in (".riffle-jax-0123456789ab.tmp", "notes.tmp"):
        (tmp_path / name).touch()
    opened = rj.Checkpoint._open

    def open_and_stop(*arguments):
        opened(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(rj.Checkpoint, "_open", open_and_stop)
    with pytest.raises(KeyboardInterrupt):
        rj.fit(FULL, checkpoint=rj.Checkpoint(tmp_path))
    assert [path.name for path in tmp_path.iterdir()] == ["notes.tmp"]
