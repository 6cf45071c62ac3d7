"""What a command's output may replace: an empty file or one of its kind, and never an input.

A file's kind is known by its first bytes. That is not enough for a file of rankings, as lost
ballots cannot be made again: `write_from` replaces one only if all its content would stay the same.
"""

import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from riffle_jax._files.read import path_of
from riffle_jax._files.write import is_written_csv, would_be_lost
from riffle_jax._storage.atomic import check_writable

Force = Annotated[
    bool, typer.Option("--force", help="Let the output replace any file but an input.")
]

PLOT_MARK = "Drawn by riffle-jax compare"
TABLE_HEADER = (
    *("kind", "covariate", "level", "reference", "item"),
    *("estimate", "standard_error", "low", "high", "p_value"),
)

_OPENING_BYTES = 2**22
_PREDICTIONS = re.compile(
    rb'(\xef\xbb\xbf)?id,(ranking(,(expected rank of [^,\n]*|"expected rank of ([^"]|"")*"))+'
    rb"|log_prob,estimated(,(completion(_estimated)?|bloc|membership_[0-9]+|weight))*)\r?\n"
)
# Someone's poster or page may embed our plot or report, and must not be taken for one. So the mark
# has to be in the picture's first metadata, and the report's title has to be the page's first.
_PLOT = re.compile(
    rb"\x89PNG(?:(?!IDAT).){,1000}tEXtDescription\0%b"
    rb"|<\?xml[^<]*<!DOCTYPE svg[^<]*<svg[^<]*<metadata>(?:(?!</metadata>).){,1000}>%b<"
    % (PLOT_MARK.encode(), PLOT_MARK.encode()),
    re.S,
)
_TABLE = re.compile(
    rb'(\xef\xbb\xbf)?%b\r?\n|\{\s*"worths":.*"effects":.*"covariance":'
    % ",".join(TABLE_HEADER).encode(),
    re.S,
)
_REPORT = re.compile(
    rb"<!doctype html><html[^<]*<head>(<meta[^<]*)*<title>How [0-9]+ items are ranked"
)


def _is_model(opening: bytes) -> bool:
    """Other programs' archives also start with a model.json, so what it says has to decide."""
    if not opening.startswith(b"PK") or opening[30:40] != b"model.json":
        return False
    try:  # In a zip, the first member's name is at byte 30, and its deflated content follows.
        header = zlib.decompressobj(-zlib.MAX_WBITS).decompress(opening[40:], 256)
    except zlib.error:
        return False
    return b'"format": "riffle-jax model"' in header


def _is_written_rankings(opening: bytes) -> bool:
    """Whether it starts as our files do. If not, it cannot equal the output, whatever that is."""
    return is_written_csv(opening) or opening.startswith(b"# FILE NAME:")


# How to know each kind of output by its first bytes.
_KINDS: dict[str, Callable[[bytes], object]] = {
    "a model": _is_model,
    "these rankings": _is_written_rankings,
    "predictions": _PREDICTIONS.match,
    "a plot by compare": _PLOT.match,
    "a regression's table": _TABLE.match,
    "a report": _REPORT.match,
}


def check_replaceable(output: Path, kind: str, force: bool, *inputs: str | Path) -> None:
    """Refuse, before any work, an output that cannot be written or that would destroy data."""
    check_writable(output)
    if not output.is_file():
        return
    for path in map(path_of, inputs):
        if path and path.exists() and output.samefile(path):
            raise ValueError(f"cannot write {output}: it is the file being read. Give another name")
    if force:
        return
    with output.open("rb") as stream:
        opening = stream.read(_OPENING_BYTES)
    if opening and not _KINDS[kind](opening):
        raise ValueError(f"cannot write {output}: {would_be_lost(kind)}")
