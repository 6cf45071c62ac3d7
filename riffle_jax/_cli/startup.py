"""What the command sets up before it first uses JAX. The library itself changes no setting."""

import os
from pathlib import Path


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


def _is_private(folder: Path) -> bool:
    """What is in the cache gets run, so no one else may be able to write there."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return False
    is_ours = os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return is_ours and os.access(folder, os.W_OK)
