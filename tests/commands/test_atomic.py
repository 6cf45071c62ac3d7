"""Replacing a file."""

from riffle_jax._storage.atomic import atomic_writer


def test_the_draft_of_a_private_file_is_private(tmp_path):
    (path := tmp_path / "model").write_text("old")
    path.chmod(0o600)
    with atomic_writer(path) as stream:
        stream.write(b"new")
        assert [file.stat().st_mode & 0o777 for file in tmp_path.iterdir()] == [0o600] * 2
    assert path.read_text() == "new" and path.stat().st_mode & 0o777 == 0o600
