"""A researcher's own model, which a config names as `package.module:function`."""

import hashlib
import importlib
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any


def function_named(kind: str, folder: Path) -> Callable[..., Any]:
    """It runs the module, which may lie beside the config or in the working folder."""
    sys.path.extend(str(home) for home in _homes(folder) if str(home) not in sys.path)
    module, _, name = kind.partition(":")
    try:
        function = getattr(importlib.import_module(module), name)
    except (Exception, SystemExit) as error:
        raise ValueError(f"cannot import {kind}: {type(error).__name__}: {error}") from None
    if not callable(function):
        raise ValueError(f"{kind} must be a function, not {type(function).__name__}")
    return function


def code_hash(kinds: Sequence[str], folder: Path) -> str:
    """Of the modules that importing these loads, from their packages or from the user's folders."""
    for kind in kinds:
        function_named(kind, folder)
    packages, digest = {kind.replace(":", ".").split(".")[0] for kind in kinds}, hashlib.sha256()
    for name, module in sorted(sys.modules.items()):
        package, file = name.split(".")[0], Path(getattr(module, "__file__", None) or "")
        home = Path(*file.parts[: -1 - name.count(".") - (file.stem == "__init__")])
        is_beside = home in _homes(folder) and package not in ("riffle_jax", "__main__")
        if (package in packages or is_beside) and file.is_file():
            digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


def _homes(folder: Path) -> tuple[Path, Path]:
    return folder.resolve(), Path.cwd()
