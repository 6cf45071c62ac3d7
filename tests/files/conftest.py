import pytest

import riffle_jax as rj


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file whose name gives no hint of its format."""

    def read_content(content, **options):
        path = tmp_path / "ballots"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return rj.read(path, **options)

    return read_content
