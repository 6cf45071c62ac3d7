"""A table's body and its named columns, and the ways in which users point at columns."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int, Shaped
from numpy.typing import ArrayLike

from riffle_jax._base.names import suggestion
from riffle_jax._base.ranks import Numbers, sample_of
from riffle_jax._base.tiers import distinct_rows
from riffle_jax._files.errors import ReadError, quoted
from riffle_jax._files.limits import check_shape
from riffle_jax._files.report import Report
from riffle_jax._files.tables.cell_values import (
    MISSING_CODES,
    TICK_KIND,
    cell_value,
    scale_number,
    scale_values,
)
from riffle_jax._files.tables.grid import ITEM_HEADING, WEIGHT_HEADINGS
from riffle_jax._files.tables.hints import hints_in
from riffle_jax._files.vocabulary import Vocabulary, cleaned, folded, number_of

_COMMONEST, _FEW_ROWS = 400, 100
_RANGE = re.compile(r"([0-9]{1,9})(?:\s*-\s*([0-9]{1,9}))?")


@dataclass(eq=False)
class Column:
    """One column of a table's body, and what its cells and its heading show.

    Attributes:
        number: Its place in the file, from 1.
        headings: Its cells in the header rows, top first.
        question: What its heading shares with its neighbours', as in `Question [name]`.
        name: The rest of its heading.
        codes: Each row's cell, as an index into `texts`, which all columns share. 0 is empty.
        scale: The user's words for marks, best first.
        best: Whether "low" or "high" is best, if the file labels the ends of its scale.
        cell_lines: For each cell that had line breaks, its lines, by its cleaned text.
    """

    number: int
    headings: tuple[str, ...]
    question: str
    name: str
    codes: Int[np.ndarray, " rows"]
    texts: list[str]
    vocabulary: Vocabulary
    scale: tuple[str, ...] = ()
    best: str | None = None
    cell_lines: Mapping[str, list[str]] = field(default_factory=dict)

    @property
    def title(self) -> str:
        """What to call it in a message."""
        return self.name or f"column {self.number}"

    @cached_property
    def _code_counts(self) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " distinct"]]:
        return np.unique(self.codes, return_counts=True)

    @property
    def distinct(self) -> Int[np.ndarray, " distinct"]:
        return self._code_counts[0]

    @property
    def n_distinct(self) -> int:
        return len(self.distinct)

    def by_row(self, of_distinct: ArrayLike) -> Shaped[np.ndarray, "rows ..."]:
        """From a value for each of the `distinct` codes to one for each row."""
        return np.asarray(of_distinct)[np.searchsorted(self.distinct, self.codes)]

    @property
    def has_our_heading(self) -> bool:
        """Whether it is headed as `write` heads an item's column."""
        return len(self.headings) == 1 and bool(ITEM_HEADING.fullmatch(self.headings[0]))

    @cached_property
    def _commonest(self) -> dict[int, int]:
        codes, counts = self._code_counts
        top = np.argsort(-counts, kind="stable")[:_COMMONEST]
        uses = zip(codes[top].tolist(), counts[top].tolist(), strict=True)
        return {
            code: count for code, count in uses if not self.vocabulary.meaning(self.texts[code])
        }

    @cached_property
    def tally(self) -> dict[str, int]:
        """The commonest texts that are not markers, with their counts."""
        return {self.texts[code]: count for code, count in self._commonest.items()}

    @cached_property
    def filled_rows(self) -> list[int]:
        """A few rows, from all over the table, that hold one of the `tally`."""
        rows = np.flatnonzero(np.isin(self.codes, [*self._commonest]))
        return rows[:: 1 + len(rows) // _FEW_ROWS].tolist()

    def cells(self) -> Iterator[str]:
        return map(self.texts.__getitem__, self.codes)

    @property
    def sample(self) -> Int[np.ndarray, " sample"]:
        """The codes of rows from all over the table, the same rows for every column."""
        return sample_of(self.codes)

    @cached_property
    def name_codes(self) -> Int[np.ndarray, " sample"]:
        """The sample's codes, with 0 for markers and for the 0 or -1 that pads a short ballot."""
        codes, inverse = np.unique(self.sample, return_inverse=True)
        texts = [self.texts[code] for code in codes.tolist()]
        are_markers = [text in ("0", "-1") or bool(self.vocabulary.meaning(text)) for text in texts]
        return np.where(are_markers, 0, codes)[inverse]

    @cached_property
    def numbers(self) -> Float[np.ndarray, " sample"]:
        return self.numbers_of(self.sample)

    @cached_property
    def marks(self) -> Float[np.ndarray, " marks"]:
        """The sample's numbers, without its blanks."""
        return self.numbers[~np.isnan(self.numbers)]

    @property
    def top_mark(self) -> float:
        return float(self.marks.max(initial=0))

    def numbers_of(self, codes: Int[np.ndarray, " cells"]) -> Float[np.ndarray, " cells"]:
        """The value of each mark, with NaN for anything else."""
        distinct, inverse = np.unique(codes, return_inverse=True)
        texts = [self.texts[code] for code in distinct.tolist()]
        values = [None if self.vocabulary.meaning(text) else cell_value(text, {}) for text in texts]
        numbers = np.array([value[1] if value else np.nan for value in values], float)
        return np.where(np.isin(numbers, MISSING_CODES), np.nan, numbers)[inverse]

    @cached_property
    def kind(self) -> str:
        """What most of its cells hold.

        That is "number", "percent", "ordinal", "word N" for the Nth built-in scale, "text" or
        "empty".
        """
        if [*self.tally] == [self.name]:  # A ticked box repeats its heading.
            return TICK_KIND
        scale = scale_values(self.scale)
        kinds: Counter[str] = Counter()
        for text, count in self.tally.items():
            kind, value = cell_value(text, scale) or ("text", 0)
            kinds[f"word {scale_number(value)}" if kind == "word" else kind] += count
        if "percent" in kinds and all(number_of(text) in (None, 0) for text in self.tally):
            kinds["percent"] += kinds.pop("number", 0)
        if kinds.pop("text", 0) > kinds.total():
            return "text"
        return kinds.most_common(1)[0][0] if kinds else "empty"

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("number", "ordinal")

    @cached_property
    def hints(self) -> frozenset[str]:
        """What its heading suggests, as keys of `hints._HINTS`.

        A name under a question is an answer to it, so `Rank these [Age]` has no hint of a trait.
        """
        hints = hints_in(self.name)
        if self.headings and not self.name:  # A data frame's index is saved with no heading.
            hints |= {"label"}
        if any("no answer" in hints_in(heading) for heading in self.headings):
            hints |= {"no answer"}
        if self.question:
            hints -= {"label", "trait", "count", "count or label", "mark", "contest"}
        return hints - {"weight"} if self.question and len(self.headings) == 1 else hints

    @property
    def describes_rows(self) -> bool:
        """Whether the heading suggests an id, a place, an age or the like."""
        return not self.hints.isdisjoint(("label", "trait"))


def sampled_names(columns: Sequence[Column]) -> Int[np.ndarray, "rows columns"]:
    return np.stack([column.name_codes for column in columns], axis=1)


def sampled_numbers(columns: Sequence[Column]) -> Numbers:
    return np.stack([column.numbers for column in columns], axis=1)


@dataclass
class InputTable:
    """The rows below a header, by column."""

    columns: list[Column]
    texts: list[str]
    lines: Int[np.ndarray, " rows"]

    @property
    def is_our_csv(self) -> bool:
        """Whether its columns begin and end as those that `write` makes."""
        return self.columns[-1].has_our_heading and self.columns[0].headings[0] in WEIGHT_HEADINGS

    @property
    def written_items(self) -> list[Column]:
        """The items' columns, in a table that `write` made."""
        question = self.columns[-1].question
        return [c for c in self.columns if c.has_our_heading and c.question == question]

    def first_lines(self, column: Column) -> dict[str, int]:
        """Each of a column's texts in the order of their codes, with the line of its first use."""
        codes, firsts = np.unique(column.codes, return_index=True)
        return dict(zip([self.texts[c] for c in codes], self.lines[firsts].tolist(), strict=True))

    def rows(self, columns: Sequence[Column]) -> Iterator[tuple[int, tuple[str, ...]]]:
        """The line of each row, with its texts in these columns."""
        cells = zip(*(column.cells() for column in columns), strict=True)
        return zip(self.lines.tolist(), cells, strict=True)

    def report_columns(
        self, used: Sequence[Column], report: Report, beside: Iterable[Column | None]
    ) -> None:
        """Report every column that holds anything as used or as ignored, but for those `beside`."""
        taken = {*used, *beside}
        others = [column for column in self.columns if column not in taken]
        report.columns_used = [column.title for column in used]
        report.columns_ignored = [c.title for c in others if c.name or c.codes.any()]

    def columns_for(self, entries: Iterable[str]) -> list[Column]:
        """The columns that the user means by names, numbers and ranges, in the order given."""
        parts = self.split_entries(entries)
        return list(dict.fromkeys(c for part in parts for c in self._columns_for_entry(part)))

    def by_name(self, entries: Iterable[str]) -> dict[str, Column]:
        """As `columns_for`, each under the name that the user gave, or else under its title."""
        return _by_unique_name(
            {part: self._columns_for_entry(part) for part in self.split_entries(entries)}
        )

    def by_heading(self, headings: Iterable[str]) -> dict[str, Column]:
        """The columns that have these headings, if any. A number is a heading too."""
        return _by_unique_name({heading: self.with_heading(heading) for heading in headings})

    def combined(self, columns: Sequence[Column]) -> Column | None:
        """One column that names each row as these do together, as in '12|7'."""
        if len(columns) < 2:
            return next(iter(columns), None)
        cells = np.stack([column.codes for column in columns], axis=1)
        firsts, inverse = distinct_rows(cells)
        codes = np.where(cells.any(axis=1), len(self.texts) + inverse, 0).astype(np.int32)
        self.texts.extend(
            "|".join(re.sub(r"[|\\]", r"\\\g<0>", self.texts[code]) for code in row)
            for row in cells[firsts].tolist()
        )
        name = f"voter ({', '.join(column.title for column in columns)})"
        return Column(
            columns[0].number, (name,), "", name, codes, self.texts, columns[0].vocabulary
        )

    def split_column(self, column: Column, parts_of: dict[str, list[str]]) -> list[Column]:
        """Columns named 1, 2, 3 and so on, for the parts into which `parts_of` splits each cell."""
        width = max(map(len, parts_of.values()))
        check_shape(len(column.codes), width, "columns")
        code_of = {"": 0}
        parts = np.zeros((column.n_distinct, width), np.int32)
        for row, code in enumerate(column.distinct.tolist()):
            for index, text in enumerate(parts_of.get(self.texts[code], ())):
                if text not in code_of:
                    code_of[text] = len(self.texts)
                    self.texts.append(text)
                parts[row, index] = code_of[text]
        codes = column.by_row(parts)
        return [
            Column(column.number, (), column.title, str(box), cells, self.texts, column.vocabulary)
            for box, cells in enumerate(codes.T, 1)
        ]

    def split_entries(self, entries: Iterable[str]) -> list[str]:
        """The user's entries, split at each comma that is no part of a heading."""
        split = ([entry] if self.with_heading(entry) else entry.split(",") for entry in entries)
        return [part.strip() for parts in split for part in parts]

    def _columns_for_entry(self, entry: str) -> list[Column]:
        if span := _RANGE.fullmatch(entry):
            first, last = int(span[1]), int(span[2] or span[1])
            if 1 <= first <= last <= len(self.columns):
                return self.columns[first - 1 : last]
        if headed := self.with_heading(entry):
            return headed
        if span:
            raise ReadError(f"it has no column {entry}. Use numbers from 1 to {len(self.columns)}")
        titles = [column.title for column in self.columns]
        raise ReadError(f"it has no column {quoted(entry)}. {suggestion(entry, titles)}")

    def with_heading(self, entry: str) -> list[Column]:
        wanted = folded(cleaned(entry))
        return [
            column
            for column in self.columns
            if wanted and wanted in map(folded, (column.name, column.question, *column.headings))
        ]

    def line_of(self, code: int, columns: Sequence[Column]) -> tuple[int, Column]:
        """The first line on which one of the columns has this text, and that column."""
        holders = [column for column in columns if code in column.codes]
        column = min(holders, key=lambda column: int(np.argmax(column.codes == code)))
        return int(self.lines[np.argmax(column.codes == code)]), column


def _by_unique_name(columns_of: Mapping[str, Sequence[Column]]) -> dict[str, Column]:
    named: dict[str, Column] = {}
    for part, columns in columns_of.items():
        for column in columns:
            name = part if len(columns) == 1 and not _RANGE.fullmatch(part) else column.title
            if column not in named.values() and named.setdefault(name, column) is not column:
                raise ReadError(f"several columns are headed {quoted(name)}. Give one's number")
    return named


def ranges_of(columns: Sequence[Column]) -> str:
    """The columns' numbers as the user would type them, such as '2,4-7'."""
    runs: list[list[int]] = []
    for column in columns:
        if runs and column.number == runs[-1][-1] + 1:
            runs[-1].append(column.number)
        else:
            runs.append([column.number])
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
