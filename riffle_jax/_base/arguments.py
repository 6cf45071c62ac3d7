"""Checks on arguments that are a count, a number, or one of some choices."""

import math
from collections.abc import Sequence
from numbers import Integral, Real

from riffle_jax._base.names import suggestion


def check_count(argument: str, value: object, least: int = 1) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{argument} must be a whole number of at least {least}, not {value!r}")


def checked_number(argument: str, value: object, alternative: str = "") -> float:
    """A finite number that is not negative."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{argument} must be {alternative}a number from 0 up, not {value!r}")
    return float(value)


def number_or_auto(argument: str, value: object) -> float | None:
    return None if value == "auto" else checked_number(argument, value, '"auto" or ')


def check_choice(argument: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a value that is not one of an argument's choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{argument} cannot be {value!r}. {suggestion(str(value), choices)}")
