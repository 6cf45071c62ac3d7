"""What a command's output may replace: an empty file or one of its own kind, and never an input."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from riffle_jax._files.atomic import check_writable
from riffle_jax._files.read import path_of
from riffle_jax._files.write import OPENING_BYTES, is_simulated, is_written_form

Force = Annotated[
    bool, typer.Option("--force", help="Let the output replace a file of another kind.")
]

_PREDICTIONS = re.compile(
    rb'(\xef\xbb\xbf)?id,(ranking(,(expected rank of [^,\n]*|"expected rank of ([^"]|"")*"))+'
    rb"|log_prob,estimated(,(completion(_estimated)?|bloc|membership_[0-9]+|weight))*)\r?\n"
)
_PICTURES = b"\x89PNG", b"<?xml"
# How to know each kind of output by its first bytes.
_KINDS: dict[str, Callable[[bytes], object]] = {
    "a model": lambda opening: opening.startswith(b"PK") and opening[30:40] == b"model.json",
    "converted rankings": is_written_form,
    "simulated rankings": is_simulated,
    "predictions": _PREDICTIONS.match,
    "a plot": lambda opening: opening.startswith(_PICTURES) and b"atplotlib" in opening,
    "a report": re.compile(rb"<!doctype html>.*<title>How [0-9]+ items are ranked", re.S).match,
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
        opening = stream.read(OPENING_BYTES)
    if opening and not _KINDS[kind](opening):
        raise ValueError(
            f"cannot write {output}: it holds something other than {kind}, which would be lost. "
            "Give another name, or --force to replace it"
        )
