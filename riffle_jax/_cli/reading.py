"""The reading flags, declared once for every command that takes a file of rankings."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from riffle_jax._base.rankings import Rankings
from riffle_jax._cli.output import note
from riffle_jax._files.options import LINE_LAYOUTS, MEANINGS, TABLE_LAYOUTS, ReadOptions
from riffle_jax._files.read import read_with_report
from riffle_jax._files.report import Report

Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...",
        help="A file of rankings, several of one contest, or a data set such as dataset:meath.",
    ),
]
REPEAT_HELP = "Repeat the flag for a contest in several files."

# The type, placeholder and help of each field of `ReadOptions`.
_FLAGS: dict[str, tuple[Any, str | None, str]] = {
    "layout": (str, "NAME", f"One of {', '.join(LINE_LAYOUTS + TABLE_LAYOUTS)}."),
    "columns": (list[str], "LIST", "The columns to read, by name or number: 10-15 or A,B,C."),
    "best": (str, "low|high", "Whether low numbers (ranks) or high ones (scores) are better."),
    "scale": (list[str], "LIST", "The words of a rating scale, best first: Good,Fair,Poor."),
    "weight": (str, "COLUMN", "The column that counts each row's ballots, or 'none'."),
    "unranked": (str, "last|unknown", "Omitted items are last (as a rule), or not compared."),
    "markers": (list[str], "TEXT=MEANING", f"What a cell means: {', '.join(MEANINGS)}."),
    "stop_at": (list[str], "FAULT", "End a ballot at its first repeat, skip or overvote."),
    "drop_blank": (bool, None, "Leave out the ballots that rank nothing."),
    "keep": (list[str], "ITEM", "Keep only this item. Repeat the flag for more."),
    "drop": (list[str], "ITEM", "Leave out this item. Repeat the flag for more."),
    "rename": (list[str], "OLD=NEW", "Rename an item, or join it to another."),
    "header": (int, "LINE", "The line of a table's column names, or 0 if it has none."),
    "sheet": (str, "NAME", "The sheet of a workbook, by name or number."),
    "separator": (str, "CHAR", "The character between a table's cells, or 'tab'."),
    "encoding": (str, "NAME", "The text encoding, such as cp1252."),
    "id": (list[str], "LIST", "The column that names each voter, or several: Batch,Paper."),
    "covariates": (list[str], "LIST", "The columns that say who answered: age,region or 2-6."),
    "item_covariates": (list[str], "LIST", "The columns that describe each row's item: price."),
    "weighting": (str, "survey|counts", "Whether weights are survey weights, or count ballots."),
}


@dataclass(frozen=True)
class Reader:
    """Reads a command's files with the flags given, and says on standard error how it did."""

    options: ReadOptions

    def __call__(self, files: Sequence[str]) -> Rankings:
        return self.with_report(files)[0]

    def with_report(
        self,
        files: Sequence[str],
        expected: Sequence[str] = (),
        cluster: str | None = None,
        model_covariates: tuple[str, ...] = (),
    ) -> tuple[Rankings, Report]:
        """The rankings, and the account of how they were read.

        `expected` are the items of the model that will score them. `cluster` names a column, whose
        values become the report's `clusters`.
        """
        data, report = read_with_report([*files], self.options, expected, cluster, model_covariates)
        for line in data.notes:
            note(line)
        return data, report

    def refuse_flags(self, needed: str, *allowed: str) -> None:
        """With no file to read, a reading flag is a mistake. `needed` is how to give a file."""
        for name in (name for name in _FLAGS if name not in allowed):
            if getattr(self.options, name) != getattr(ReadOptions(), name):
                raise ValueError(f"--{name.replace('_', '-')} reads a file, so it needs {needed}")


def with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the reading flags to a command, which receives them as its parameter `read`.

    Typer makes a flag of each parameter in a signature, so the wrapper's signature lists them all.
    """

    @functools.wraps(command)
    def with_reader(*arguments: Any, **keywords: Any) -> None:
        flags = {name: keywords.pop(name, None) for name in _FLAGS}
        command(*arguments, **keywords, read=Reader(_options(flags)))

    declared = inspect.signature(command, eval_str=True).parameters.values()
    parameters = [parameter for parameter in declared if parameter.name != "read"]
    parameters += map(_parameter, _FLAGS)
    with_reader.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_reader.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_reader


def _parameter(name: str) -> inspect.Parameter:
    kind, placeholder, text = _FLAGS[name]
    flag = typer.Option(f"--{name.replace('_', '-')}", metavar=placeholder, help=text)
    annotation = Annotated[kind | None, flag]  # type: ignore[valid-type]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _options(flags: dict[str, Any]) -> ReadOptions:
    for name in ("markers", "rename"):
        pairs = [word.rpartition("=") for word in flags[name] or ()]
        if not all(equals for _, equals, _ in pairs):
            raise ValueError(f"--{name} takes {_FLAGS[name][1]}, with an equals sign")
        flags[name] = {key: value for key, _, value in pairs}
    return ReadOptions(**{name: value for name, value in flags.items() if value is not None})
