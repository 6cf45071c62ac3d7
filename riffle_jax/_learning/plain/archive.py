"""JSON with arrays in it, as the bytes of an `.npz` archive. Nothing is pickled."""

import io
import json
from typing import Any, TypeAlias

import numpy as np

Fields: TypeAlias = dict[str, Any]  # Of numbers, text, None, arrays, lists and more such fields.


def packed(value: Any) -> bytes:
    """The JSON is the member `header`, where `{"array": member}` stands for each array."""
    arrays: list[np.ndarray] = []

    def reference(array: Any) -> dict[str, str]:
        if not hasattr(array, "dtype") or array.dtype.hasobject:
            raise TypeError(f"{type(array).__name__} is neither JSON nor an array of plain values")
        arrays.append(np.asarray(array))
        return {"array": f"arr_{len(arrays) - 1}"}

    header = json.dumps(value, default=reference).encode()
    np.savez(stream := io.BytesIO(), *arrays, header=np.frombuffer(header, np.uint8))
    return stream.getvalue()


def unpacked(content: bytes) -> Any:
    arrays = members_of(content)

    def resolved(fields: Fields) -> Any:
        return arrays[fields["array"]] if isinstance(fields.get("array"), str) else fields

    return json.loads(arrays["header"].tobytes(), object_hook=resolved)


def members_of(content: bytes) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        return dict(archive)
