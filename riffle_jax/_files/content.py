"""A file's bytes, unpacked within the size limit."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from riffle_jax._base.names import listing
from riffle_jax._files.errors import ReadError
from riffle_jax._files.limits import check_bytes

_ZIP = b"PK\x03\x04"
_UNPACKERS: dict[bytes | tuple[bytes, ...], Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): bz2.open,
}
# What the unpackers raise on a damaged, encrypted or unusual archive.
DAMAGED = (
    OSError,
    EOFError,
    RuntimeError,
    ValueError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)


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
    """Whether bytes from `content_of` are an Excel workbook."""
    return content.startswith(_ZIP)


def read_within_limit(stream: Any) -> bytes:
    """All of a binary stream, read in pieces so that an endless one is stopped at the limit."""
    gathered = io.BytesIO()
    while piece := stream.read(2**20):
        gathered.write(piece)
        check_bytes(gathered.tell())
    return gathered.getvalue()


def _unpacked(content: bytes) -> bytes:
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
        if "[Content_Types].xml" in names:
            return content
        if "mimetype" in names:
            raise ReadError("it is an OpenDocument file. Save it as .xlsx or .csv")
        if len(names) != 1:
            raise ReadError(f"the archive holds {listing(names, 4)}. Unpack it and give one file")
        with archive.open(names[0]) as stream:
            inner = read_within_limit(stream)
    if inner.startswith(_ZIP):
        with zipfile.ZipFile(io.BytesIO(inner)) as workbook:
            check_bytes(sum(member.file_size for member in workbook.infolist()))
    return inner
