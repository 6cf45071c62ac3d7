"""Ballots that are read a chunk at a time."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from riffle_jax._base.arguments import check_choice
from riffle_jax._base.names import check_same_items, checked_names
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.weighting import WEIGHTINGS, merged_people

_TIERS_AT_ONCE = 2**21  # 8 MB.


class Stream:
    """Ballots that need not fit in memory, for `fit`.

    Args:
        items: The items' names.
        source: Tiers `[rows, items]`, usually memory-mapped; or chunks, each such an array or
            `Rankings`. A fit reads them more than once, so give chunks as a collection, or as
            a function that starts a new iterator.
        weights: For an array, the weight of each row, `[rows]`.
        weighting: As for `Rankings`. By default, all are survey weights if any chunk's are.

    Raises:
        ValueError: The source can be read only once, or the weights do not fit it.

    Examples:
        >>> import riffle_jax as rj
        >>> stream = rj.Stream(["a", "b", "c"], lambda: ([[0, 1, 2]] * 50 for _ in range(3)))
        >>> rj.fit(stream).model.mode().tolist()
        [0, 1, 2]
    """

    def __init__(
        self,
        items: Iterable[str],
        source: np.ndarray | Iterable[Any] | Callable[[], Iterable[Any]],
        weights: ArrayLike | None = None,
        *,
        weighting: str | None = None,
    ) -> None:
        self.items, self._weighting = checked_names(items), weighting
        if weighting is not None:
            check_choice("weighting", weighting, WEIGHTINGS)
        if isinstance(source, Iterator):
            raise ValueError(
                "an iterator can be read only once, and a fit reads its data more often. "
                "Give a function that returns a new iterator"
            )
        if isinstance(source, str) or not (isinstance(source, Iterable) or callable(source)):
            raise ValueError(f"source must be an array, chunks or a function, not {source!r}")
        self._source, self._weights = source, None if weights is None else np.asarray(weights)
        if weights is not None and np.shape(weights) != getattr(source, "shape", [None])[:1]:
            raise ValueError("weights need an array as source, and one number for each of its rows")

    def __iter__(self) -> Iterator[Rankings]:
        if hasattr(self._source, "shape"):
            yield from self._pieces(self._source, self._weights)
            return
        for chunk in self._source() if callable(self._source) else self._source:
            if isinstance(chunk, Rankings):
                check_same_items(self.items, chunk.items, "the stream", "a chunk")
                chunk = chunk if chunk.items == self.items else chunk.keep(self.items)
                yield from self._pieces(chunk.tiers, chunk.weights, chunk)
            else:
                yield from self._pieces(chunk, None)

    def _pieces(
        self, tiers: Any, weights: Any, whole: Rankings | None = None
    ) -> Iterator[Rankings]:
        weighting, people = (
            (None, None) if whole is None else (whole.weighting, merged_people(whole))
        )
        length = max(1, _TIERS_AT_ONCE // len(self.items))
        for start in range(0, len(tiers), length):
            rows = slice(start, start + length)
            yield Rankings(
                self.items,
                tiers[rows],
                None if weights is None else weights[rows],
                weighting=self._weighting or weighting,
                _people=None if people is None else people[rows],
            )
