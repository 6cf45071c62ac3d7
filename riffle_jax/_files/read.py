"""Reading rankings from a file, whatever its format."""

import os
from pathlib import Path
from typing import Any

from riffle_jax._base.rankings import Rankings
from riffle_jax._files.errors import ReadError
from riffle_jax._files.finish import finish
from riffle_jax._files.lines.preflib import read_preflib
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report


def read(path: str | os.PathLike[str], **options: Any) -> Rankings:
    """Read a PrefLib file."""
    return read_with_report(path, Options(**options))[0]


def read_with_report(path: str | os.PathLike[str], options: Options) -> tuple[Rankings, Report]:
    """The rankings, and the full account of how they were read."""
    report = Report(os.fspath(path))
    try:
        text = Path(path).read_text("utf-8-sig")
        data = finish(read_preflib(text, options, report), options, report)
    except ReadError as error:
        line = f", line {error.line}" if error.line else ""
        raise ValueError(f"{report.source}{line}: {error}") from None
    return data, report
