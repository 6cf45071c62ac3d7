"""A file's bytes, unpacked within the size limit."""

import bz2
import copy
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from riffle_jax._base.names import listing
from riffle_jax._files.errors import ReadError
from riffle_jax._files.limits import check_bytes
from riffle_jax._storage.damage import DAMAGED

_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_UNPACKERS: dict[bytes | tuple[bytes, ...], Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): bz2.open,
}


def content_of(path: Path) -> bytes:
    """The bytes of a file, or of the one file that it packs. A workbook stays packed."""
    try:
        check_bytes(path.stat().st_size)
        with path.open("rb") as stream:
            content = read_within_limit(stream)
    except OSError as error:
        raise ReadError(f"cannot open it: {error.strerror}. Check the path") from None
    try:
        return _unpacked(content)
    except ReadError:
        raise
    except DAMAGED as error:
        raise ReadError(f"cannot unpack it ({error}). Get a whole copy") from None


def is_workbook(content: bytes) -> bool:
    """Whether it is .xlsx, .ods or .xls. `content_of` has unpacked any other zip archive."""
    return content.startswith((_ZIP, _OLD_EXCEL))


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file of this kind into a `ReadError`."""
    try:
        yield
    except (ReadError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in Rust is no Exception.
        raise ReadError(f"cannot read the {kind} ({error}). Save it again, or as .csv") from None


def pieces_of(stream: Any) -> Iterator[bytes]:
    return iter(lambda: stream.read(2**20), b"")


def read_within_limit(stream: Any) -> bytes:
    """All of a binary stream, read in pieces so that an endless one is stopped at the limit."""
    gathered = io.BytesIO()
    for piece in pieces_of(stream):
        gathered.write(piece)
        check_bytes(gathered.tell())
    return gathered.getvalue()


def _unpacked(content: bytes, is_inner: bool = False) -> bytes:
    for magic, unpacker in _UNPACKERS.items():
        if content.startswith(magic):
            with unpacker(io.BytesIO(content)) as stream:
                content = read_within_limit(stream)
    if not content.startswith(_ZIP):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
        names = [name for name in names if not name.endswith("/")]
        if "[Content_Types].xml" in names or "mimetype" in names:
            _check_true_size(archive)
            return content
        if "model.json" in names:
            raise ReadError("it is a model file. Give a file of rankings")
        if len(names) != 1 or is_inner:
            raise ReadError(f"the archive holds {listing(names, 4)}. Unpack it and give one file")
        with archive.open(names[0]) as stream:
            return _unpacked(read_within_limit(stream), is_inner=True)


def _check_true_size(workbook: zipfile.ZipFile) -> None:
    """Refuse a workbook that unpacks to more than the limit, or to other sizes than it claims.

    The parser trusts those claims and loads some parts whole, so we count the bytes first.
    """
    total = 0
    for member in workbook.infolist():
        # With bzip2 or LZMA, one read may unpack any number of bytes before we can count them.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ReadError("the workbook is not packed as Excel does. Save it again as .xlsx")
        # zipfile stops at the claimed size, so claim more than any part can have.
        unbounded = copy.copy(member)
        unbounded.file_size, start = 2**62, total
        with workbook.open(unbounded) as stream:
            for piece in pieces_of(stream):
                check_bytes(total := total + len(piece))
        if total - start != member.file_size:
            raise ReadError("the workbook gives a false unpacked size. Save it again as .xlsx")
