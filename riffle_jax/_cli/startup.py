"""What the command sets up before it first uses JAX. The library itself changes no setting."""

import os
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

_MOST_BYTES = 2**28
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.+?)'")


def share_the_gpu() -> None:
    """JAX would take three quarters of its memory at once, however little a command needs."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def leave_the_gpu_alone() -> None:
    """For a command that computes on the host, unless the user has chosen a platform."""
    if "jax" not in sys.modules:  # Otherwise this runs inside a program, which has chosen.
        os.environ.setdefault("JAX_PLATFORMS", "cpu")


def start_jax() -> None:
    """Keep compiled code between runs, unless the user has a setting of their own for that."""
    import jax
    import platformdirs

    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    folder = platformdirs.user_cache_path("riffle-jax", appauthor=False) / "compiled"
    if _is_private(folder):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
        _prune(folder)
        _mend_on_warning(folder)


def _prune(folder: Path) -> None:
    """Keep what was used last. JAX's own limit stops all writing once a process dies in a write."""
    entries, total = [], 0
    for path in folder.glob("*-cache"):
        with suppress(OSError):  # Another process may be pruning too.
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > _MOST_BYTES:
            _remove(path)


def _mend_on_warning(folder: Path) -> None:
    """JAX compiles again when an entry is cut short, but stores that only if the entry is gone."""
    show = warnings.showwarning

    def mend(message: Warning | str, *arguments: Any, **options: Any) -> None:
        if not (found := _UNREADABLE.match(str(message))):
            show(message, *arguments, **options)
            return
        for path in folder.glob("*-cache"):
            if path.name.startswith(f"{found[1]}-"):
                _remove(path)

    warnings.showwarning = mend


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _is_private(folder: Path) -> bool:
    """What is in the cache gets run, so no one else may be able to write there."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return False
    is_ours = os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return is_ours and os.access(folder, os.W_OK)
