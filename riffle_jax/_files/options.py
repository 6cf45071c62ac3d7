"""What the user can tell the reader. `read` documents each option."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from riffle_jax._base.arguments import check_choice
from riffle_jax._base.omissions import UNRANKED_CHOICES
from riffle_jax._base.weighting import WEIGHTINGS

LINE_LAYOUTS = ("preflib", "blt", "abif", "cef", "json", "bars")
TABLE_LAYOUTS = (
    *("rank-columns", "item-columns", "item-rows", "mark-grid"),
    *("long", "shown-items", "one-cell", "approval-cell", "pairs", "best-worst", "pabulib"),
)
MEANINGS = ("unranked", "unknown", "overvote", "literal")
FAULTS = ("repeat", "skip", "overvote")

_CHOICES = {
    "layout": LINE_LAYOUTS + TABLE_LAYOUTS,
    "best": ("low", "high"),
    "unranked": UNRANKED_CHOICES,
    "weighting": WEIGHTINGS,
}
_EXTRA_COLUMNS = ("id", "covariates", "item_covariates")


@dataclass
class ReadOptions:
    """The options of one reading, checked. What is left empty is worked out from the file."""

    layout: str | None = None
    columns: tuple[str, ...] = ()
    best: str | None = None
    scale: tuple[str, ...] = ()
    weight: str | None = None
    unranked: str | None = None
    markers: Mapping[str, str] = field(default_factory=dict)
    stop_at: tuple[str, ...] = ()
    drop_blank: bool = False
    keep: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    rename: Mapping[str, str] = field(default_factory=dict)
    header: int | None = None
    sheet: str | None = None
    separator: str | None = None
    encoding: str | None = None
    id: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    item_covariates: tuple[str, ...] = ()
    weighting: str | None = None

    def __post_init__(self) -> None:
        for name in ("columns", "scale", "stop_at", "keep", "drop", *_EXTRA_COLUMNS):
            setattr(self, name, _as_strings(getattr(self, name)))
        for name in ("markers", "rename"):
            setattr(self, name, _as_string_dict(name, getattr(self, name)))
        for name in ("weight", "sheet", "separator", "encoding"):
            if getattr(self, name) is not None:
                setattr(self, name, str(getattr(self, name)))
        for name, choices in _CHOICES.items():
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        for fault in self.stop_at:
            check_choice("stop_at", fault, FAULTS)
        for meaning in self.markers.values():
            check_choice("a marker's meaning", meaning, MEANINGS)
        self.separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(
            self.separator or "", self.separator
        )
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise ValueError(f"separator must be one character or 'tab', not {self.separator!r}")
        if self.header is not None and (not isinstance(self.header, int) or self.header < 0):
            raise ValueError(f"header must be a line number, or 0 for none, not {self.header!r}")
        if self.scale and self.best:
            raise ValueError("scale already lists the best word first: leave out best")

    def for_tables(self) -> list[str]:
        """The names of the given options that only a table can use."""
        names = ["columns", "best", "scale", "weight", "header", "sheet", "separator"]
        names += _EXTRA_COLUMNS
        return [name for name in names if getattr(self, name) not in (None, ())]


def _as_strings(value: Any) -> tuple[str, ...]:
    if value is None:
        return ()
    is_list = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(map(str, value)) if is_list else (str(value),)


def _as_string_dict(name: str, value: Any) -> dict[str, str]:
    if value is not None and not isinstance(value, Mapping):
        raise ValueError(f"{name} must be a dictionary, not {value!r}")
    return {str(key): str(entry) for key, entry in (value or {}).items()}
