"""The progress of a fit, kept in a folder: one file of JSON and arrays for each stage."""

import json
import os
import time
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from riffle_jax import __version__
from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._base.rankings import Rankings
from riffle_jax._files.atomic import atomic_writer
from riffle_jax._files.model_file import describe_layout, read_layout
from riffle_jax._learning.blocs import Blocs
from riffle_jax._learning.em import Run
from riffle_jax._learning.problem import Counts, Parameters
from riffle_jax._learning.settings import checked_number
from riffle_jax._learning.smoothing import Strengths
from riffle_jax._learning.structure import Structure
from riffle_jax._models.layout import Layout

_RECORDS: dict[str, Any] = {
    kind.__name__: kind for kind in (Blocs, Counts, Parameters, Run, Strengths, Structure)
}
_SUFFIX = ".stage.npz"


class Checkpoint:
    """A folder in which `fit` saves its progress, and from which the same call resumes.

    Each finished stage is saved, and a running EM at most `every` so many seconds. A checkpoint
    serves one release: keep results with `save`.
    """

    def __init__(self, folder: str | os.PathLike[str], every: float = 30.0) -> None:
        self._folder, self._every = Path(folder), checked_number("every", every)
        self._fingerprint, self._last_saved = "", time.monotonic()

    def _open(self, fingerprint: str) -> dict[str, Any]:
        self._fingerprint = f"{__version__} {jax.dtypes.canonicalize_dtype(float)} {fingerprint}"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(
                f"cannot keep a checkpoint in {self._folder}: {error.strerror}"
            ) from None
        return dict(map(self._read, sorted(self._folder.glob(f"*{_SUFFIX}"))))

    def _put(self, name: str, value: Any, final: bool) -> None:
        if jax.process_index() or not (final or time.monotonic() >= self._last_saved + self._every):
            return
        arrays: list[np.ndarray] = []
        header = json.dumps([self._fingerprint, name, _encode(value, arrays)])
        with atomic_writer(self._folder / f"{name.replace(' ', '-')}{_SUFFIX}") as stream:
            np.savez(stream, *arrays, header=np.frombuffer(header.encode(), np.uint8))
        self._last_saved = time.monotonic()

    def _read(self, path: Path) -> tuple[str, Any]:
        try:
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
                fingerprint, name, value = json.loads(arrays["header"].tobytes())
                if fingerprint == self._fingerprint:
                    return name, _decode(value, arrays)
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
            raise ValueError(f"{path} is damaged. Delete it, and that stage is redone") from None
        raise ValueError(
            f"{self._folder} holds a fit with other data or settings, or from another release. "
            "Give a new folder"
        )


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray | jax.Array):
        arrays.append(np.asarray(value))
        return ["array", f"arr_{len(arrays) - 1}"]
    if isinstance(value, Layout):
        return ["Layout", describe_layout(value)]
    if isinstance(value, Hierarchy):
        return ["Hierarchy", describe_layout(Layout.of([value], "lattice"))]
    if isinstance(value, Rankings):
        return ["Rankings", [_encode(x, arrays) for x in (value.items, value.tiers, value.weights)]]
    if isinstance(value, tuple):
        return [type(value).__name__, [_encode(part, arrays) for part in value]]
    return value


def _decode(value: Any, arrays: Any) -> Any:
    if not isinstance(value, list):
        return value
    kind, content = value
    if kind == "array":
        return arrays[content]
    if kind in ("Layout", "Hierarchy"):
        layout = read_layout(content)
        return layout if kind == "Layout" else layout.hierarchies[0]
    parts = [_decode(part, arrays) for part in content]
    return tuple(parts) if kind == "tuple" else {**_RECORDS, "Rankings": Rankings}[kind](*parts)
