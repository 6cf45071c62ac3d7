"""The command's cache of compiled code is bounded, and mends itself."""

import os
import subprocess
import sys

import pytest

import riffle_jax as rj
from riffle_jax._cli import startup


def test_the_entries_used_last_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(startup, "_MOST_CACHE_BYTES", 25)
    for name, times in {"read": (9, 1), "old": (2, 2), "written": (0, 5)}.items():
        (tmp_path / f"{name}-cache").write_bytes(bytes(10))
        os.utime(tmp_path / f"{name}-cache", times)
    startup._remove_least_recent(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"read-cache", "written-cache"}


def test_only_entries_that_a_finished_command_listed_are_kept(tmp_path):
    for name, size in {"whole": 10, "cut": 10, "empty": 0}.items():
        (tmp_path / f"{name}-cache").write_bytes(bytes(size))
    startup._write_manifest(tmp_path)
    os.truncate(tmp_path / "cut-cache", 5)
    (tmp_path / "killed-cache").write_bytes(bytes(5))
    startup._remove_unlisted(tmp_path)
    assert [path.name for path in tmp_path.glob("*-cache")] == ["whole-cache"]
    (tmp_path / startup._MANIFEST).write_text('{"whole-ca')
    startup._remove_unlisted(tmp_path)
    assert not [*tmp_path.glob("*-cache")]


@pytest.mark.skipif(sys.platform != "linux", reason="it moves the cache with XDG_CACHE_HOME")
def test_an_entry_that_was_cut_short_is_written_again(tmp_path):
    rj.save(rj.RiffleModel.mallows(["a", "b", "c"], 1.0), tmp_path / "model")
    settings = {"XDG_CACHE_HOME": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": "true"}

    def sample(name):
        command = [sys.executable, "-m", "riffle_jax", "sample", "model", "-n", "5", "-o", name]
        options = {"env": os.environ | settings, "cwd": tmp_path, "capture_output": True}
        return subprocess.run(command, check=True, text=True, **options).stderr

    sample("first.csv")
    (entry,) = tmp_path.glob("riffle-jax/compiled/jit_sample-*")
    size = entry.stat().st_size
    os.truncate(entry, size // 2)
    assert "warning" not in sample("second.csv")
    assert entry.stat().st_size > 0.9 * size
    assert (tmp_path / "first.csv").read_text() == (tmp_path / "second.csv").read_text()
