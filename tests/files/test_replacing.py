"""An output destroys no file without --force, and leaves nothing behind."""

import os
import re
import sys
import zipfile
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import riffle_jax as rj
from riffle_jax._cli.replacing import PLOT_MARK, check_replaceable

FULL = rj.Rankings(["a", "b"], [[0, 1], [1, 0]])
FORMATS = ["csv", "soc", "soi", "toc", "toi", "cat"]
RELEASES = Path(__file__).parents[1] / "releases"


@pytest.fixture
def poll(tmp_path):
    path = tmp_path / "poll.csv"
    path.write_text("town,1st,2nd\n" + "Ely,Åsa,b\nRye,b,Åsa\n" * 20, "utf-8")
    return path


@pytest.fixture
def refused(command):
    """Whether a command fails with the remedy, and leaves its last argument and its folder be."""

    def run(*arguments):
        def state():
            return {
                p: (p.read_bytes(), p.stat().st_mtime_ns) for p in arguments[-1].parent.iterdir()
            }

        before = state()
        status, _, notes = command(*arguments)
        return status == 1 and "--force" in notes and state() == before

    return run


def backdate(path):
    path.write_bytes(re.sub(rb"(?<=DATE: )[-0-9]+", b"2001-02-03", path.read_bytes()))
    os.utime(path, (0, 0))
    return path.read_bytes()


@pytest.mark.filterwarnings("ignore:.*narrowest type")
@pytest.mark.parametrize("kind", FORMATS)
def test_convert_with_its_output_forgotten(command, refused, tmp_path, kind):
    north, south = (tmp_path / f"{name}.{kind}" for name in ("north", "south"))
    rj.write(FULL, north)
    rj.write(rj.Rankings(FULL.items, FULL.tiers, [1, 2]), south)
    assert refused("convert", north, south)
    assert not command("convert", north, south, "--force")[0]
    assert rj.read(south).weights.tolist() == [1, 1]


@pytest.mark.parametrize("kind", FORMATS)
def test_convert_and_sample_can_be_repeated_on_another_day(command, refused, poll, kind):
    rj.save(rj.RiffleModel.mallows(["a", "b", "c"], 1.0), model := poll.with_name("model"))
    converted, drawn = (poll.with_name(f"{name}.{kind}") for name in ("converted", "drawn"))
    for arguments in (["convert", poll, converted], ["sample", model, "-n", 50, "-o", drawn]):
        assert not command(*arguments)[0]
        content = backdate(arguments[-1])
        assert not command(*arguments)[0]
        assert arguments[-1].read_bytes() == content
        assert arguments[-1].stat().st_mtime > 0
    assert refused("sample", model, "-n", 50, "--seed", 1, "-o", drawn)


@pytest.mark.parametrize("kind", ["csv", "soc"])
@pytest.mark.parametrize("edit", [lambda old: old + b"\n", lambda old: old[:-1]])
def test_a_longer_or_shorter_file_is_not_the_same(command, refused, poll, kind, edit):
    out = poll.with_name(f"out.{kind}")
    assert not command("convert", poll, out)[0]
    out.write_bytes(edit(out.read_bytes()))
    assert refused("convert", poll, out)


@pytest.mark.parametrize("key", ["TITLE", "DESCRIPTION", "RELATED FILES", "MODIFICATION DATE"])
def test_convert_keeps_an_edited_header(command, refused, poll, key):
    out = poll.with_name("out.soc")
    assert not command("convert", poll, out)[0]
    out.write_text(re.sub(f"{key}: .*", f"{key}: Mid-winter", out.read_text("utf-8")), "utf-8")
    assert refused("convert", poll, out)


def test_a_date_that_the_source_gives_is_content(command, refused, tmp_path):
    rj.write(FULL, source := tmp_path / "source.soc")
    assert not command("convert", source, out := tmp_path / "out.soc")[0]
    backdate(source)
    assert refused("convert", source, out)


def test_convert_keeps_ids_and_covariates(command, refused, poll):
    assert not command("convert", poll, "--covariates", "town", out := poll.with_name("o.csv"))[0]
    assert refused("convert", poll, out)


def test_ballots_in_another_form_are_refused_before_anything_is_read(refused, poll):
    assert refused("convert", absent := poll.with_name("absent"), poll)
    assert refused("sample", absent, "-o", poll)


@pytest.mark.skipif(sys.platform == "win32", reason="it makes a named pipe")
def test_a_pipe_is_written(command, poll):
    os.mkfifo(pipe := poll.with_name("pipe.csv"))
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as stream:
        assert not command("convert", poll, pipe)[0]
        assert stream.read().count(b"\n") == 41


def test_simulated_rows_are_written_as_any_others(command, tmp_path):
    rj.save(rj.RiffleModel.mallows(["a", "b", "c"], 1.0), model := tmp_path / "model")
    assert not command("sample", model, "-n", 50, "-o", out := tmp_path / "out.csv")[0]
    assert {row.split(",")[0] for row in out.read_text().splitlines()[1:]} == {"1"}


@pytest.mark.parametrize("kind", ["png", "svg"])
def test_compare_replaces_only_a_picture_with_its_mark(command, refused, poll, kind):
    (figure := Figure()).suptitle(PLOT_MARK)
    figure.savefig(picture := poll.with_name(f"plot.{kind}"))
    compare = "compare", poll, "--by", "town", "--permutations", 9, "-o", picture
    assert refused(*compare)
    mine = picture.read_bytes()
    assert not command(*compare, "--force")[0]
    assert not command(*compare, "--seed", 1)[0]
    picture.write_bytes(mine + picture.read_bytes())
    assert refused(*compare)


@pytest.mark.parametrize("compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_fit_keeps_the_model_of_another_program(refused, poll, compression):
    with zipfile.ZipFile(path := poll.with_name("model.zip"), "w", compression) as archive:
        archive.writestr("model.json", '{"format": "layers-model"}')
    assert refused("fit", poll, "-o", path)


def test_fit_knows_the_models_of_earlier_releases(command, tmp_path):
    models = [*RELEASES.glob("*/*/*.rj")]
    assert models
    for model in models:
        (copy := tmp_path / "model").write_bytes(model.read_bytes())
        assert "absent: cannot open" in command("fit", tmp_path / "absent", "-o", copy)[2]


def test_report_keeps_a_page_that_quotes_a_report(command, refused, tmp_path):
    rj.save(rj.RiffleModel.mallows(["a", "b", "c"], 1.0), model := tmp_path / "model")
    page = tmp_path / "page.html"
    for _ in range(2):
        assert not command("report", model, "-o", page)[0]
    page.write_bytes(b"<!doctype html><html><head><title>Mine</title></head>" + page.read_bytes())
    assert refused("report", model, "-o", page)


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
