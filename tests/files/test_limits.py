"""A file past a limit is refused before its memory is asked for."""

import gzip
import io
import tracemalloc
import zipfile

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


@pytest.mark.parametrize(("limit", "message"), [(2**22, "over the limit"), (2**30, "false")])
def test_a_workbook_that_hides_its_size_is_never_held_whole(read, monkeypatch, limit, message):
    packed = io.BytesIO(workbook(Ballots=rows_in(SAMPLES["rank-columns"])))
    with zipfile.ZipFile(packed, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", b" " * 2**25)
        archive.getinfo("xl/padding.xml").file_size = 100
    monkeypatch.setattr(limits, "MAX_BYTES", limit)
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        read(packed.getvalue())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


def test_too_many_lines_are_refused_before_any_is_split(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 1000)
    with pytest.raises(ValueError, match="ballots: 5,001 rows are over"):
        read(gzip.compress(b"rank1,rank2\n" + b"a,b\n" * 5000))
