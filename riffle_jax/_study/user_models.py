"""A researcher's own model, which a config names as `package.module:function`."""

import hashlib
import importlib
import importlib.util
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any


def function_named(kind: str, folder: Path) -> Callable[..., Any]:
    """Import a model's function. Its module may lie beside the config or in the working folder."""
    sys.path.extend(str(home) for home in _user_folders(folder) if str(home) not in sys.path)
    module, _, name = kind.partition(":")
    try:
        function = getattr(importlib.import_module(module), name)
    except (Exception, SystemExit) as error:
        raise ValueError(f"cannot import {kind}: {type(error).__name__}: {error}") from None
    if not callable(function):
        raise ValueError(f"{kind} must be a function, not {type(function).__name__}")
    return function


class UserCode:
    """Hashes of the code behind a study's user models, so that results of edited code are noticed.

    That code is every loaded module that is in a model's package, or in the user's folders.

    Attributes:
        hash: Of the modules that importing the models' functions loads.
    """

    def __init__(self, kinds: Sequence[str], folder: Path) -> None:
        for kind in kinds:
            function_named(kind, folder)
        self._packages = {kind.replace(":", ".").split(".")[0] for kind in kinds}
        self._folders = _user_folders(folder)
        self._first_loaded = self._loaded_files()
        self.hash = _hash_of(*self._first_loaded.values())
        self._module_hashes: dict[str, str | None] = {}

    def later_imports(self) -> dict[str, str | None]:
        """A hash for each module that was loaded since, as by an import inside a function."""
        names = [name for name in self._loaded_files() if name not in self._first_loaded]
        return {name: self._hash_of_module(name) for name in names}

    def has_changed(self, record: Mapping[str, Any]) -> bool:
        """Whether a job's record came from other code. Those of built-in models never did."""
        return record.get("code", self.hash) != self.hash or any(
            self._hash_of_module(name) != stored
            for name, stored in record.get("later_imports", {}).items()
        )

    def _loaded_files(self) -> dict[str, Path]:
        files = {}
        for name, module in sorted(sys.modules.items()):
            package, file = name.split(".")[0], Path(getattr(module, "__file__", None) or "")
            # The entry of `sys.path` from which the module came.
            root = Path(*file.parts[: -1 - name.count(".") - (file.stem == "__init__")])
            is_beside = root in self._folders and package not in ("riffle_jax", "__main__")
            if (package in self._packages or is_beside) and file.is_file():
                files[name] = file
        return files

    def _hash_of_module(self, name: str) -> str | None:
        """None if it is gone. It is read once, as an edit during the run is not loaded either."""
        if name not in self._module_hashes:
            try:
                spec = importlib.util.find_spec(name)
                digest = _hash_of(Path(spec.origin)) if spec and spec.origin else None
            except (Exception, SystemExit):  # Finding a module runs the packages above it.
                digest = None
            self._module_hashes[name] = digest
        return self._module_hashes[name]


def _hash_of(*files: Path) -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


def _user_folders(config_folder: Path) -> tuple[Path, Path]:
    return config_folder.resolve(), Path.cwd()
