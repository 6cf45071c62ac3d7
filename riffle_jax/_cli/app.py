"""The command's entry point. Commands import JAX only once they need it."""

import io
import sys
from typing import Annotated

import typer

from riffle_jax import __version__
from riffle_jax._cli.compare import compare
from riffle_jax._cli.convert import convert
from riffle_jax._cli.fit import fit
from riffle_jax._cli.inspect import inspect
from riffle_jax._cli.output import note, warnings_as_notes
from riffle_jax._cli.predict import predict
from riffle_jax._cli.regress import regress
from riffle_jax._cli.report import report
from riffle_jax._cli.run import run
from riffle_jax._cli.sample import sample
from riffle_jax._cli.score import score
from riffle_jax._cli.startup import share_the_gpu

app = typer.Typer(
    name="riffle-jax",
    help="Learn riffle-independent models from partial rankings, and query them exactly.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (fit, regress, score, predict, compare, sample, report, inspect, convert, run):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"riffle-jax {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run a command, and turn bad input into a message and status 1."""
    share_the_gpu()
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may be outside the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings_as_notes():
            app(prog_name="riffle-jax")
    except (ValueError, MemoryError) as error:
        note(f"error: {error}")
        sys.exit(1)
    except OSError as error:
        note(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        sys.exit(1)
