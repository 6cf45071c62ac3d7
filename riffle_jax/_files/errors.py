"""The error that readers raise, and the wording that their messages share."""

import shlex
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

EMPTY_FILE = "it is empty. Check that the export or download finished"


class ReadError(ValueError):
    """A fault in a file. `read` puts the file's name in front of it."""

    def __init__(self, problem: str, line: int | None = None) -> None:
        super().__init__(problem)
        self.line = line
        self.source: str | None = None  # Which file it is in, where several are read.

    def reworded(self, problem: str, line: int | None) -> Self:
        """The same error with a new message and line, for a caller that knows more of its place."""
        self.args, self.line = (problem,), line
        return self


class Remedy(NamedTuple):
    """Options that may settle a `Doubt`.

    `Remedy({"best": "low"}, "they are ranks")` is offered as "Use --best low if they are ranks".
    """

    options: dict[str, Any]
    when: str = ""


class Doubt(ReadError):
    """A file that can be read in several ways, or that some option may make readable.

    `advice.read_or_advise` catches it, tries each remedy, and adds those that work to its message.

    Attributes:
        otherwise: What the user can do if no remedy fits, such as "mend the formula".
    """

    def __init__(
        self, problem: str, *remedies: Remedy, line: int | None = None, otherwise: str = ""
    ) -> None:
        super().__init__(problem, line)
        self.remedies, self.otherwise = remedies, otherwise


class NoRankings(ReadError):
    """A table that holds nothing like rankings, so that another sheet may be the one meant."""


class NoRows(NoRankings):
    """A table with a header and nothing below it."""


def option(name: str, value: Any) -> str:
    """An option with its value, as in `--best low (Python: best='low')`."""
    return as_flags_and_keywords({name: value})


def as_flags_and_keywords(options: Mapping[str, Any]) -> str:
    return f"{as_flags(options)} (Python: {', '.join(f'{n}={v!r}' for n, v in options.items())})"


def as_flags(options: Mapping[str, Any]) -> str:
    """Options as the flags of a command."""
    flags = []
    for name, value in options.items():
        if isinstance(value, dict):
            words = [f"{key}={entry}" for key, entry in value.items()]
        else:
            words = value if isinstance(value, list) else [str(value)]
        flags += [f"--{name.replace('_', '-')} {shlex.quote(word)}" for word in words]
    return " ".join(flags)


def flag(name: str) -> str:
    """An option whose value only the user knows, as in `--scale (Python: scale=)`."""
    return f"--{name.replace('_', '-')} (Python: {name}=)"


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most - 3]}..."


def quoted(text: str, most: int = 60) -> str:
    """Text from a file, cut short enough for a message."""
    return repr(shortened(text, most))


def counted(count: float, noun: str) -> str:
    """A count with its noun, such as '1 row' or '1,200 rows'."""
    return f"{count:,.12g} {noun}{'' if count == 1 else 's'}"
