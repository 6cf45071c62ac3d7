"""What the commands print: results on standard output, notes and progress on standard error."""

import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Annotated, Any

import typer

from riffle_jax._files.strict_json import strict_json

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_unprinted_warnings: list[warnings.WarningMessage] = []


@contextmanager
def warnings_as_notes() -> Iterator[None]:
    """Print Python's warnings as notes, without the file and source line that it would add.

    They are recorded, and printed before the next output or step of progress, or else at the end.
    """
    global _unprinted_warnings
    with warnings.catch_warnings(record=True, action="default", category=UserWarning) as recorded:
        _unprinted_warnings = recorded
        try:
            yield
        finally:
            _print_warnings()


def _print_warnings() -> None:
    with suppress(IndexError):  # Not a test for emptiness, as threads of a fit report at once.
        while True:
            message = _unprinted_warnings.pop(0).message
            print(_escape_controls(f"warning: {message}"), file=sys.stderr)


def show(text: str = "") -> None:
    """Print a result."""
    _print_warnings()
    print(_escape_controls(text))


def note(text: str) -> None:
    """Print a remark that is not part of the result."""
    _print_warnings()
    print(_escape_controls(text), file=sys.stderr)


def show_json(result: dict[str, Any]) -> None:
    _print_warnings()
    print(strict_json(result))


def ballot_count(total: float) -> int | float:
    """A total weight, as an integer if it is one."""
    return int(total) if float(total).is_integer() else float(total)


@contextmanager
def progress_display() -> Iterator[Callable[[str], None]]:
    """A callback that shows the current stage beside a clock, on a terminal only."""
    if not sys.stderr.isatty():
        yield lambda stage: _print_warnings()
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True) as display:
        task = display.add_task("starting")

        def update(stage: str) -> None:
            _print_warnings()
            display.update(task, description=stage)

        yield update


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """A callback that shows the share of the work that is done, on a terminal only."""
    if not sys.stderr.isatty():
        yield lambda done: _print_warnings()
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as display:
        task = display.add_task(label, total=1)

        def update(done: float) -> None:
            _print_warnings()
            display.update(task, completed=done)

        yield update


def _escape_controls(text: str) -> str:
    """Spell out control characters, so that a name cannot drive the terminal."""
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)
