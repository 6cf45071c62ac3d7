"""The error that readers raise, and the wording that their messages share."""

import shlex
from collections.abc import Mapping
from typing import Any, NamedTuple, Self


class ReadError(ValueError):
    """A fault in a file. `read` puts the file's name in front of it."""

    def __init__(self, problem: str, line: int | None = None) -> None:
        super().__init__(problem)
        self.line = line
        self.source: str | None = None  # The file, once a caller has said which of several.

    def reworded(self, problem: str, line: int | None) -> Self:
        """The same error, as a caller that knows more of its place tells it."""
        self.args, self.line = (problem,), line
        return self


class Remedy(NamedTuple):
    """Options that may settle a doubt, and when they are the right ones."""

    options: dict[str, Any]
    when: str = ""


class Doubt(ReadError):
    """A fault that options may settle. `advice.advised` tries each before it is offered.

    Attributes:
        otherwise: A clause on what else the user can do.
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
    """An option, spelled for the command line and for Python."""
    return spelled({name: value})


def spelled(options: Mapping[str, Any]) -> str:
    return f"{typed(options)} (Python: {', '.join(f'{n}={v!r}' for n, v in options.items())})"


def typed(options: Mapping[str, Any]) -> str:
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
    """An option whose value only the user knows."""
    return f"--{name.replace('_', '-')} (Python: {name}=)"


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most - 3]}..."


def quoted(text: str, most: int = 60) -> str:
    """Text from a file, cut short enough for a message."""
    return repr(shortened(text, most))


def counted(count: float, noun: str) -> str:
    """A count with its noun, such as '1 row' or '1,200 rows'."""
    return f"{count:,.12g} {noun}{'' if count == 1 else 's'}"
