"""Public data sets by name, from a local folder, the cache, or PrefLib."""

import http.client
import io
import os
import urllib.error
import urllib.request
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from riffle_jax._base.names import suggestion
from riffle_jax._base.omissions import tiers_of
from riffle_jax._files.ballots import Ballots
from riffle_jax._files.content import content_of, read_within_limit
from riffle_jax._files.errors import ReadError
from riffle_jax._files.limits import check_bytes
from riffle_jax._files.lines.preflib import read_preflib
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.text import decode_text
from riffle_jax._storage.atomic import atomic_writer
from riffle_jax._storage.damage import DAMAGED

FOLDER_VARIABLE = "RIFFLE_JAX_DATA"
ADDRESSES = (
    "https://raw.githubusercontent.com/PrefLib/PrefLib-Data/main/datasets/"
    "{number}%20-%20{series}/{file}",
    "https://github.com/PrefLib/PrefLib-Data/releases/download/v1.0/{number}_{series}.zip",
)
TIMEOUT_SECONDS = 20
_FAILURES: tuple[type[Exception], ...] = *DAMAGED, http.client.HTTPException

_APA = "Diaconis (1988), by way of the R package PLMIX"
_OPEN_STV = "Jeffery O'Neill, OpenSTV, www.OpenSTV.org, 2013, by way of PrefLib (preflib.org)"


@dataclass(frozen=True)
class Dataset:
    """A PrefLib file. PrefLib edits its headers, so a copy is known by its ballots."""

    series: str  # Empty for a data set that PrefLib does not have.
    file: str
    items: int
    ballots: int
    citation: str
    fingerprint: int | None = None  # None where only the counts are known.


DATASETS = {
    "apa-1980": Dataset("", "apa1980.soi", 5, 15_449, _APA, 0xB86458D9),
    "dublin-north": Dataset("irish", "00001-00000001.soi", 12, 43_942, _OPEN_STV),
    "dublin-west": Dataset("irish", "00001-00000002.soi", 9, 29_988, _OPEN_STV, 0x82154D28),
    "glasgow-anderston": Dataset("glasgow", "00008-00000001.soi", 9, 6_900, _OPEN_STV, 0x08850152),
    "meath": Dataset("irish", "00001-00000003.soi", 14, 64_081, _OPEN_STV, 0xC202BF44),
}


def dataset_content(name: str, report: Report) -> bytes:
    """The bytes of a data set, downloaded only if no copy is at hand."""
    dataset = _dataset_named(name)
    report.remarks.append(f"please cite {dataset.citation}")
    cached = cache_folder() / dataset.file
    if path := copy_of(name):
        report.details.append(f"file {path}")
        try:
            return _checked(content_of(path), dataset)
        except ReadError as error:
            raise ReadError(f"{path} is not a good copy: {error}. Delete or replace it") from None
    content = _downloaded(dataset, cached)
    try:
        cached.parent.mkdir(parents=True, exist_ok=True)
        with atomic_writer(cached) as stream:
            stream.write(content)
        report.remarks.append(f"downloaded to {cached}")
    except (OSError, ValueError) as error:
        report.warnings.append(f"the download could not be kept for next time ({error})")
    return content


def copy_of(name: str) -> Path | None:
    """A data set's file in the user's folder or in the cache."""
    file, folder = _dataset_named(name).file, os.environ.get(FOLDER_VARIABLE)
    local = sorted(Path(folder).expanduser().rglob(file)) if folder else []
    copies = [path for path in [*local, cache_folder() / file] if path.is_file()]
    # Prefer a copy in PrefLib's current layout, since the legacy one spells names differently.
    return max(copies, key=lambda path: b"# " in content_of(path)[:8], default=None)


def fingerprint_of(ballots: Ballots) -> int:
    """A checksum of how often each item has each rank, whatever the order of items and lines."""
    n_items = len(ballots.items)
    tiers = tiers_of(ballots.places, "last")
    counts = [np.bincount(column, ballots.weights, n_items).astype(np.int64) for column in tiers.T]
    return zlib.crc32(repr(sorted(row.tolist() for row in counts)).encode())


def _dataset_named(name: str) -> Dataset:
    dataset = DATASETS.get(name.casefold().replace("_", "-").replace(" ", "-"))
    if dataset is None:
        raise ReadError(f"there is no such data set. {suggestion(name, DATASETS)}")
    return dataset


def cache_folder() -> Path:
    """Where downloads are kept."""
    import platformdirs

    return platformdirs.user_cache_path("riffle-jax", appauthor=False) / "datasets"


def _downloaded(dataset: Dataset, cached: Path) -> bytes:
    if not dataset.series:
        raise ReadError(
            f"PrefLib does not have it. Convert `d_apa` of the R package PLMIX to {dataset.file}, "
            f"and put that in {cached.parent}, or in a folder that {FOLDER_VARIABLE} names"
        )
    failures = []
    for pattern in ADDRESSES:
        address = pattern.format(series=dataset.series, file=dataset.file, number=dataset.file[:5])
        try:
            return _checked(_fetched(address, dataset.file), dataset)
        except _FAILURES as error:
            failures.append(f"{address} ({error})")
    raise ReadError(
        f"could not download it from {' or '.join(failures)}. Get {dataset.file} from PrefLib "
        f"and put it in {cached.parent}, or in a folder that {FOLDER_VARIABLE} names"
    )


def _fetched(address: str, file: str) -> bytes:
    request = urllib.request.Request(address, headers={"User-Agent": "riffle-jax"})
    try:
        with urllib.request.urlopen(request, timeout=TIMEOUT_SECONDS) as response:
            check_bytes(response.length or 0)
            content = read_within_limit(response)
            if response.length:
                raise ReadError("the transfer was cut off")
    except urllib.error.HTTPError as error:
        error.close()
        raise
    if not address.endswith(".zip"):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for member in archive.infolist():
            if member.filename.rpartition("/")[2] == file:
                with archive.open(member) as stream:
                    return read_within_limit(stream)
    raise ReadError(f"the archive has no {file}")


def _checked(content: bytes, dataset: Dataset) -> bytes:
    unused_report = Report(dataset.file)
    ballots = read_preflib(decode_text(content, None, unused_report), ReadOptions(), unused_report)
    size = len(ballots.items), ballots.weights.sum()
    if size != (dataset.items, dataset.ballots):
        raise ReadError(
            f"it has {size[0]} items and {size[1]:,.0f} ballots, "
            f"not {dataset.items} and {dataset.ballots:,}"
        )
    if dataset.fingerprint not in (None, fingerprint_of(ballots)):
        raise ReadError("its counts are right, but its ballots are not the published ones")
    return content
