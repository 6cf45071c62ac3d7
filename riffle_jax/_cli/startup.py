"""What the command sets up before it first uses JAX. The library itself changes no setting."""

import atexit
import json
import os
import sys
from contextlib import suppress
from pathlib import Path

from riffle_jax._storage.atomic import atomic_writer

_MOST_CACHE_BYTES = 2**28
_MANIFEST = "complete.json"


def share_the_gpu() -> None:
    """JAX would take three quarters of the GPU's memory at once, however little a command needs."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def leave_the_gpu_alone() -> None:
    """For a command that computes on the host, unless the user has chosen a platform."""
    if "jax" not in sys.modules:  # Otherwise we are inside a program, and the choice is its.
        os.environ.setdefault("JAX_PLATFORMS", "cpu")


def enable_compilation_cache() -> None:
    """Keep compiled code between runs, unless the user has set up or turned off JAX's cache.

    A process that dies while writing leaves an entry cut short. JAX never replaces such an entry:
    it warns and compiles again, in every later run. So a command lists the entries when it ends,
    and the next one deletes any entry that is not as listed.
    """
    import jax
    import platformdirs

    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    folder = platformdirs.user_cache_path("riffle-jax", appauthor=False) / "compiled"
    if _make_private_folder(folder):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
        _remove_unlisted(folder)
        _remove_least_recent(folder)
        atexit.register(_write_manifest, folder)


def _entries(folder: Path) -> dict[Path, os.stat_result]:
    entries = {}
    for path in folder.glob("*-cache"):
        with suppress(OSError):  # Another process may just have deleted it.
            entries[path] = path.stat()
    return entries


def _write_manifest(folder: Path) -> None:
    listed = {
        path.name: [status.st_size, status.st_mtime_ns]
        for path, status in _entries(folder).items()
        if status.st_size  # Ctrl-C can leave an entry that was opened and never written.
    }
    with suppress(OSError, ValueError), atomic_writer(folder / _MANIFEST) as stream:
        stream.write(json.dumps(listed).encode())


def _remove_unlisted(folder: Path) -> None:
    try:
        listed = dict(json.loads((folder / _MANIFEST).read_bytes()))
    except (OSError, ValueError, TypeError):
        listed = {}
    for path, status in _entries(folder).items():
        if listed.get(path.name) != [status.st_size, status.st_mtime_ns]:
            _remove(path)


def _remove_least_recent(folder: Path) -> None:
    """JAX has a size limit too, but with it one interrupted write stops all later writing."""
    entries, total = _entries(folder), 0
    last_used = {path: max(status.st_atime, status.st_mtime) for path, status in entries.items()}
    for path in sorted(entries, key=last_used.__getitem__, reverse=True):
        total += entries[path].st_size
        if total > _MOST_CACHE_BYTES:
            _remove(path)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _make_private_folder(folder: Path) -> bool:
    """Whether only this user can now write there. That matters, as cached code gets run."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return False
    is_ours = os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return is_ours and os.access(folder, os.W_OK)
