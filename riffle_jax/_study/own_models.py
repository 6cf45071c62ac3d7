"""A researcher's own model, which a config names as `package.module:function`."""

import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


def function_named(kind: str, folder: Path) -> Callable[..., Any]:
    """It runs the module, which may lie beside the config or in the working folder."""
    sys.path.extend(own for own in (str(folder.resolve()), str(Path.cwd())) if own not in sys.path)
    module, _, name = kind.partition(":")
    try:
        function = getattr(importlib.import_module(module), name)
    except Exception as error:
        raise ValueError(f"cannot import {kind}: {type(error).__name__}: {error}") from None
    if not callable(function):
        raise ValueError(f"{kind} must be a function, not {type(function).__name__}")
    return function
