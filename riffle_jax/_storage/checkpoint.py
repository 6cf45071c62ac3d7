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

from riffle_jax._base.arguments import checked_number
from riffle_jax._base.hierarchy import nodes_of
from riffle_jax._learning.plain.archive import Fields, members_of, packed, unpacked
from riffle_jax._learning.stages import Request, Store
from riffle_jax._storage import checkpoint_0, checkpoint_1
from riffle_jax._storage.atomic import atomic_writer, remove_drafts
from riffle_jax._storage.damage import DAMAGED

VERSION = 3
_SUFFIX = ".stage.npz"
_SIGNS_OF_DAMAGE: tuple[type[Exception], ...] = *DAMAGED, LookupError, TypeError, AttributeError


class Checkpoint(Store):
    """A folder in which `fit` saves its progress, and from which the same call resumes.

    `fit` refuses a folder that holds other data or settings. A later release can read the folder:
    a finished fit gives the same model, and an unfinished one may end in another that is as good.

    Args:
        folder: It is made if need be.
        every: The least number of seconds between saves of a running EM. A finished stage is
            always saved.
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
        # A fit that was resumed by a later release leaves several versions. The newest stage wins.
        return (
            checkpoint_0.migrated(by_version[0], request)
            | checkpoint_1.migrated(by_version[1] | by_version[2])
            | by_version[VERSION]
        )

    def _put(self, name: str, describe: Callable[[], Fields], final: bool) -> None:
        if not final and time.monotonic() < self._last_saved + self._every:
            return
        # Every version has this list, so an earlier release can read the version and refuse it.
        content = packed([self._fingerprint, name, describe(), VERSION])
        # Another process that opens the folder just now removes the draft. That costs one save.
        with suppress(FileNotFoundError), atomic_writer(self._folder / f"{name}{_SUFFIX}") as file:
            file.write(content)
        self._last_saved = time.monotonic()

    def _read(self, path: Path, request: Request) -> tuple[int, str, Any]:
        """A stage's format version, name and content, if it was stored for this request."""
        content = path.read_bytes()
        try:
            fingerprint, name, value, *rest = unpacked(content)
            version = rest[0] if rest else 0
            if version == VERSION and fingerprint == self._fingerprint:
                return version, name, value
            old_request = checkpoint_1.request_in_version(request, version)
            if version in (1, 2) and fingerprint == _fingerprint(old_request):
                return version, name, checkpoint_1.read(value, members_of(content))
            if version == 0 and fingerprint == checkpoint_0.fingerprint(old_request):
                return version, name, checkpoint_0.read(value, members_of(content))
            is_newer = version > VERSION
        except _SIGNS_OF_DAMAGE as error:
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
    """A hash of the data, the precision and the arguments.

    Arguments are hashed with their names. A release can then add one, and keep earlier hashes valid
    by leaving it out whenever it has its default.
    """
    (sample, ballots), arguments = request.data.identity, dict(request.arguments)
    arguments["hierarchy"] = arguments["hierarchy"] and nodes_of(arguments["hierarchy"])
    asked = [arguments, sample.items, ballots, jax.dtypes.canonicalize_dtype(float)]
    digest = hashlib.sha256(json.dumps(asked, sort_keys=True, default=str).encode())
    digest.update(sample.tiers.tobytes() + sample.weights.tobytes())
    return digest.hexdigest()
