"""What the unpackers raise on a damaged, encrypted or unusual archive."""

import lzma
import sys
import zipfile
import zlib
from contextlib import suppress

DAMAGED: tuple[type[Exception], ...] = (
    OSError,
    EOFError,
    RuntimeError,
    ValueError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)
if sys.version_info >= (3, 14):
    with suppress(ImportError):  # Python may be built without it.
        from compression.zstd import ZstdError

        DAMAGED += (ZstdError,)
