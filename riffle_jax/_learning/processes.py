"""All that the processes of one fit say to each other. They send JSON and arrays, never pickles."""

import zlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jaxtyping import Shaped, UInt8

from riffle_jax._core.padding import bucket, padded
from riffle_jax._learning.plain.archive import packed, unpacked


class Processes:
    """Those that share a fit: all of them if its mesh spans them, and otherwise this one alone.

    Each method waits for the others, so all must make the same calls in the same order.

    Attributes:
        are_several: Whether there are others.
        index: This one's place among them. It is 0 for any process that fits alone.
    """

    def __init__(self, mesh: Mesh | None) -> None:
        this, count = jax.process_index(), jax.process_count()
        owners = {d.process_index for d in mesh.devices.flat} if isinstance(mesh, Mesh) else {this}
        # JAX's exchanges wait for every process, and one outside the mesh would never come.
        if owners != {this} and len(owners) < count:
            raise ValueError(
                f"this is process {this} of {count}, and the mesh has devices only of "
                f"{sorted(owners)}. To share a fit, give a mesh with devices of every process. "
                "To fit alone, give one of jax.local_devices(), or none"
            )
        self.are_several = len(owners) > 1
        self.index = this if self.are_several else 0

    def gather(
        self, array: Shaped[np.ndarray, " *shape"]
    ) -> Shaped[np.ndarray, "processes *shape"]:
        """Each process's array, where all have one shape and type."""
        if not self.are_several:
            return array[None]
        # As bytes, since JAX would round float64 and int64.
        gathered = multihost_utils.process_allgather(np.frombuffer(array.tobytes(), np.uint8))
        return np.frombuffer(gathered.tobytes(), array.dtype).reshape(len(gathered), *array.shape)

    def gather_named(self, arrays: Mapping[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
        """Each process's arrays, exactly. Their names, shapes and types may differ."""
        named = {name: np.asarray(array) for name, array in arrays.items()}
        if not self.are_several:
            return [named]
        message, sizes = self._message(packed(named))
        pairs = zip(self.gather(message), sizes, strict=True)
        return [unpacked(row[:size].tobytes()) for row, size in pairs]

    def from_first(self, work: Callable[[], Any]) -> Any:
        """JSON and arrays that only the first process works out. All raise its `ValueError`."""
        if not self.are_several:
            return work()
        try:
            content = b"" if self.index else packed({"value": work()})
        except (OSError, ValueError) as error:  # Or the others would wait for good.
            content = packed({"error": str(error)})
        message, sizes = self._message(content)
        message = np.asarray(multihost_utils.broadcast_one_to_all(message), np.uint8)
        answer = unpacked(message[: sizes[0]].tobytes())
        if "error" in answer:
            raise ValueError(answer["error"])
        return answer["value"]

    def check_agreement(self, description: str) -> None:
        if len(set(self.gather(np.array(zlib.crc32(description.encode()))))) > 1:
            raise ValueError(
                "the processes disagree. All need the same items in the same order, and the same "
                "arguments and seed"
            )

    def _message(self, content: bytes) -> tuple[UInt8[np.ndarray, " bytes"], list[int]]:
        """The content, padded to one length on all processes, and the true length on each.

        Each new length is a compile, so there are few of them.
        """
        sizes = self.gather(np.array(len(content))).tolist()
        return padded(np.frombuffer(content, np.uint8), [bucket(max(sizes))]), sizes
