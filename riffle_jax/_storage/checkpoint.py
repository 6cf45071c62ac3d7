"""The progress of a fit, kept in a folder: one file of JSON and arrays for each stage."""

import hashlib
import json
import os
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from riffle_jax._base.hierarchy import nodes_of
from riffle_jax._learning.plain.archive import Fields, members_of, packed, unpacked
from riffle_jax._learning.settings import checked_number
from riffle_jax._learning.stages import Request, Store
from riffle_jax._storage import checkpoint_0, checkpoint_1
from riffle_jax._storage.atomic import atomic_writer, remove_drafts
from riffle_jax._storage.damage import DAMAGED

VERSION = 3
_SUFFIX = ".stage.npz"
_DAMAGE: tuple[type[Exception], ...] = *DAMAGED, LookupError, TypeError, AttributeError


class Checkpoint(Store):
    """A folder in which `fit` saves its progress, and from which the same call resumes.

    Later releases read it too: a finished fit gives its model, and a begun one may end in another
    as good.

    Args:
        folder: It is made if need be.
        every: The least seconds between saves of a running EM. Each finished stage is saved.

    Raises:
        ValueError: `every` is negative. `fit` refuses a folder of other data or settings.

    Examples:
        >>> import riffle_jax as rj
        >>> import pathlib, tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> data = rj.Rankings.parse(["a|b", "a|c", "b"], ["a", "b", "c"], weights=[70, 20, 10])
        >>> rj.fit(data, checkpoint=rj.Checkpoint(folder.name)).converged
        True
        >>> folder.cleanup()
    """

    def __init__(self, folder: str | os.PathLike[str], every: float = 30.0) -> None:
        self._folder, self._every = Path(folder), checked_number("every", every)
        self._fingerprint, self._last_saved = "", time.monotonic()

    def _open(self, request: Request) -> dict[str, Fields]:
        self._fingerprint = _fingerprint(request)
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(
                f"cannot keep a checkpoint in {self._folder}: {error.strerror}"
            ) from None
        by_version: defaultdict[int, dict[str, Any]] = defaultdict(dict)
        for path in sorted(self._folder.glob(f"*{_SUFFIX}")):
            version, name, value = self._read(path, request)
            by_version[version][name] = value
        remove_drafts(self._folder)
        return (
            checkpoint_0.migrated(by_version[0], request)
            | checkpoint_1.migrated(by_version[1] | by_version[2])
            | by_version[VERSION]
        )

    def _put(self, name: str, describe: Callable[[], Fields], final: bool) -> None:
        if not final and time.monotonic() < self._last_saved + self._every:
            return
        # A list, as in every version, so that an earlier release can tell that this one is newer.
        content = packed([self._fingerprint, name, describe(), VERSION])
        # Another process that opens the folder just now removes the draft. That costs one save.
        with suppress(FileNotFoundError), atomic_writer(self._folder / f"{name}{_SUFFIX}") as file:
            file.write(content)
        self._last_saved = time.monotonic()

    def _read(self, path: Path, request: Request) -> tuple[int, str, Any]:
        content = path.read_bytes()
        try:
            fingerprint, name, value, *rest = unpacked(content)
            version = rest[0] if rest else 0
            if version == VERSION and fingerprint == self._fingerprint:
                return version, name, value
            then = checkpoint_1.as_asked_then(request, version)
            if version in (1, 2) and fingerprint == _fingerprint(then):
                return version, name, checkpoint_1.read(value, members_of(content))
            if version == 0 and fingerprint == checkpoint_0.fingerprint(then):
                return version, name, checkpoint_0.read(value, members_of(content))
            is_newer = version > VERSION
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is damaged ({error}). Delete it, and that stage is redone"
            ) from None
        if is_newer:
            raise ValueError(
                f"{path} has format version {version}, and this release reads up to {VERSION}. "
                "Upgrade riffle-jax"
            )
        raise ValueError(
            f"{self._folder} holds a fit with other data or settings. Give a new folder"
        )


def _fingerprint(request: Request) -> str:
    """Arguments by name, so that one that a release adds can be left out at its default."""
    (sample, ballots), arguments = request.data.identity, dict(request.arguments)
    arguments["hierarchy"] = arguments["hierarchy"] and nodes_of(arguments["hierarchy"])
    asked = [arguments, sample.items, ballots, jax.dtypes.canonicalize_dtype(float)]
    digest = hashlib.sha256(json.dumps(asked, sort_keys=True, default=str).encode())
    digest.update(sample.tiers.tobytes() + sample.weights.tobytes())
    return digest.hexdigest()
