"""Lines with their numbers, and the count that opens a ballot."""

import io
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np
from jaxtyping import Float

from riffle_jax._files.errors import ReadError, quoted
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.vocabulary import check_thousands

Line = tuple[int, str]

# Past this, whole counts are no longer exact as floats.
MAX_WEIGHT = 2.0**53


def numbered_lines(text: str) -> Iterator[Line]:
    """The lines that hold more than separators, trimmed, each with its number from 1."""
    for number, line in enumerate(lines_of(text), 1):
        line = line.strip()
        if line.strip(",;"):
            yield number, line


def lines_of(text: str, chunk: int = 2**16) -> Iterator[str]:
    """The lines with their ends, split a chunk at a time so that a glance at the top is cheap."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + chunk) + 1 or len(text)
        yield from io.StringIO(text[start:stop])
        start = stop


def weights_of(counts: Sequence[Line], options: ReadOptions) -> Float[np.ndarray, " rows"]:
    """The counts that open lines, given with their line numbers. An unclear 1,500 is refused."""
    lines = {text: number for number, text in reversed(counts)}
    check_thousands(lines, options.markers)
    weights = {text: weight_of(text, number) for text, number in lines.items()}
    return np.array([weights[text] for _, text in counts])


def weight_of(text: str, line: int) -> float:
    """A ballot's count, which may be a decimal or a fraction."""
    try:
        weight = float(Fraction(*map(int, text.split("/", 1)))) if "/" in text else float(text)
    except (ValueError, ArithmeticError):
        weight = -1.0
    if not 0 <= weight <= MAX_WEIGHT:
        raise ReadError(f"{quoted(text)} is not a count of ballots. Use a number from 0 up", line)
    return weight
