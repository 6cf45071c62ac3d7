"""A file past a limit is refused before its memory is asked for."""

import gzip

import pytest

from riffle_jax._files import limits
from tests.files.samples import SAMPLES
from tests.files.test_resaved import rows_in, workbook, zipped


@pytest.mark.parametrize(
    "text",
    [
        "# NUMBER ALTERNATIVES: 1000000000\n1: 1\n",
        "1000000000\n1,a\n",
        '1000000000 1\n1 1 0\n0\n"a"\n',
        "1000000000,1\n1,1\nCandidate 1,a\n",
    ],
)
def test_a_header_that_claims_a_billion_items(read, text):
    with pytest.raises(ValueError, match="line 1: 1,000,000,000 items are over the limit"):
        read(text)


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_ITEMS", "MAX_CELLS"])
@pytest.mark.parametrize("layout", SAMPLES)
def test_every_format_keeps_to_the_limits(read, monkeypatch, layout, limit):
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(ValueError, match="over the limit of 3"):
        read(SAMPLES[layout])


@pytest.mark.parametrize(
    "pack",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: zipped(ballots=text),
        lambda text: workbook(Ballots=rows_in(text)),
    ],
)
def test_the_unpacked_size_is_what_counts(read, monkeypatch, pack):
    packed = pack("rank1,rank2\n" + f"{'a' * 40},{'b' * 40}\n" * 500)
    monkeypatch.setattr(limits, "MAX_BYTES", len(packed))
    with pytest.raises(ValueError, match="unpacked size is over the limit"):
        read(packed)
