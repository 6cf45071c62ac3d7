"""`riffle-jax convert`: write any file of rankings as PrefLib or CSV."""

from pathlib import Path
from typing import Annotated

import typer

from riffle_jax._cli.output import note
from riffle_jax._cli.reading import Files, Reader, with_reading_options
from riffle_jax._cli.replacing import Force, check_replaceable
from riffle_jax._files.write import check_output, write_from


@with_reading_options
def convert(
    file: Files,
    out: Annotated[
        Path, typer.Argument(metavar="OUT", help="A .csv, .toi, .soi, .toc, .soc or .cat file.")
    ],
    force: Force = False,
    *,
    read: Reader,
) -> None:
    """Write rankings as PrefLib or CSV, as the extension of OUT says."""
    check_output(out)
    check_replaceable(out, "these rankings", force, *file)
    data, source = read.with_report(file)
    write_from(source, data, out, force)
    note(f"wrote {out}")
