"""Writing rankings as PrefLib or CSV, in a form that `read` gives back with no option."""

import os
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Int

from riffle_jax._base.approvals import NO_ANSWER, approved_items
from riffle_jax._base.names import listing
from riffle_jax._base.notes import SIMULATED
from riffle_jax._base.people import Values, is_numeric
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED, without_gaps
from riffle_jax._base.weighting import SURVEY, has_survey_weights, people_per_row, weighting_of
from riffle_jax._files.lines.numbered import MAX_WEIGHT
from riffle_jax._files.lines.preflib import TYPES
from riffle_jax._files.report import Report
from riffle_jax._files.spreadsheet import csv_pieces, exact_cell
from riffle_jax._files.tables.grid import APPROVES, RANK
from riffle_jax._files.vocabulary import MISSING, number_in_covariate
from riffle_jax._files.write_preflib import UNWRITABLE, date_keys, preflib_lines
from riffle_jax._storage.atomic import atomic_writer, check_writable

_WRITTEN_CSV = re.compile(rb'(\xef\xbb\xbf)?"weight( \(\w+\))?",.*"(Rank|Approves) \[')
_EMPTY = -2
_DATE = re.compile(rb"[0-9]{4}-[0-9]{2}-[0-9]{2}")


def check_output(path: str | os.PathLike[str]) -> None:
    """Refuse an unknown extension or a path that cannot be written, before any work."""
    if _extension(path) not in (*TYPES, "csv"):
        raise ValueError(
            f"cannot write {path}: the extension chooses the format. "
            f"Use .csv, or one of PrefLib's .{', .'.join(TYPES)}"
        )
    check_writable(path)


def is_written_csv(opening: bytes) -> bool:
    """Whether a file that opens with these bytes has the CSV header that `write` makes."""
    return bool(_WRITTEN_CSV.match(opening))


def would_be_lost(content: str) -> str:
    """The message that refuses to replace a file which holds something other than `content`."""
    return (
        f"it holds something other than {content}, and that would be lost. "
        "Name another output, or give --force to replace it"
    )


def write(data: Rankings, path: str | os.PathLike[str]) -> None:
    """Write rankings so that `read` gives them back. The file is replaced whole, or not at all.

    Args:
        data: The rankings. Only CSV keeps their ids, covariates, weighting and order of rows.
        path: Its extension chooses the format: .csv, or PrefLib's .soc, .soi, .toc, .toi or .cat.

    Raises:
        ValueError: The format cannot hold these ballots. What it only leaves out gets a warning.
    """
    if not isinstance(data, Rankings):
        raise ValueError(f"write takes Rankings, not {type(data).__name__}. For a model, use save")
    is_simulated = any(SIMULATED in note for note in data.notes)
    write_from(
        Report("", metadata={"MODIFICATION TYPE": "synthetic"} if is_simulated else {}),
        data,
        path,
        force=True,
    )


def write_from(source: Report, data: Rankings, path: str | os.PathLike[str], force: bool) -> None:
    """As `write`, with what the report of the source file adds, such as its categories or title.

    Without `force`, an existing file must be empty, or hold the same already.
    """
    check_output(path)
    kind, target = _extension(path), Path(path)
    try:
        _check_content(data)
        pieces, losses = (
            (_csv_text(data, source), []) if kind == "csv" else preflib_lines(data, target, source)
        )
        if force or not (target.is_file() and target.stat().st_size):
            with atomic_writer(target) as stream:
                stream.writelines(piece.encode() for piece in pieces)
        elif _already_holds(target, pieces, date_keys(source)):
            target.touch()  # It keeps the dates in its header, and `make` sees that it is fresh.
        else:
            raise ValueError(would_be_lost("these rankings"))
    except ValueError as error:
        raise ValueError(f"cannot write {path}: {error}") from None
    for loss in losses + _losses(data, kind, source):
        warnings.warn(f"{path}: {loss}", stacklevel=3)


def _losses(data: Rankings, kind: str, source: Report) -> list[str]:
    """A warning for each thing that the format has no place for."""
    losses = []
    if source.has_scores and not (kind == "cat" and source.categories):
        lost = "its categories, which .cat keeps" if source.categories else "its scores"
        losses.append(f"it holds the order on each ballot, but not {lost}")
    elif data.n_approved is not None and kind not in ("cat", "csv") and not data.tiers.any(1).all():
        losses.append("approving of all and of none are both a tie in it. A .cat file parts them")
    if kind != "csv" and (data.ids is not None or data.covariates):
        losses.append("PrefLib has no place for ids or covariates. A .csv file keeps them")
    if kind != "csv" and has_survey_weights(data):
        losses.append("PrefLib takes the survey weights for counts. A .csv file keeps them apart")
    elif data.weighting == SURVEY and (people_per_row(data) > 1).any():
        losses.append("it takes each merged row for one person. Write the survey before merging it")
    if data.item_covariates:
        losses.append(f"it has no place for the item covariates {listing([*data.item_covariates])}")
    return losses


def _already_holds(path: Path, pieces: Iterable[str], dated_keys: Iterable[str]) -> bool:
    """Whether a file has just this text, but for the header lines that give the day of writing."""
    dated_lines = tuple(f"# {key}: ".encode() for key in dated_keys)
    with path.open("rb") as old:
        for piece in map(str.encode, pieces):
            held = old.read(len(piece))
            if piece.startswith(dated_lines):
                held, piece = _DATE.sub(b"", held), _DATE.sub(b"", piece)
            if held != piece:
                return False
        return not old.read(1)


def _extension(path: str | os.PathLike[str]) -> str:
    return Path(path).suffix.lower().removeprefix(".")


def _check_content(data: Rankings) -> None:
    if not len(data):
        raise ValueError("there are no rankings to write")
    if data.weights.max() > MAX_WEIGHT:
        raise ValueError(f"a weight is over the limit of {MAX_WEIGHT:,.0f}. Scale them down")
    for name in data.items:
        if UNWRITABLE.search(name):
            raise ValueError(f"the name {name!r} holds a control character. Rename the item")


def _csv_text(data: Rankings, source: Report) -> Iterator[str]:
    # "Rank [name]" gives the direction, and no spreadsheet takes it for a formula or a date.
    question = RANK if data.n_approved is None else APPROVES
    people = {} if data.ids is None else {"id": [*map(exact_cell, data.ids)]}
    for name, values in data.covariates.items():
        is_taken = name in ("id", "weight") or name.startswith(f"{question} [")
        people[exact_cell(name, is_taken)] = _column_cells(values)
    reads_back_alike = data.weighting == weighting_of(data.weights, data.ids, None)
    weight = "weight" if reads_back_alike else f"weight ({data.weighting})"
    header = [weight, *people, *(f"{question} [{name}]" for name in data.items)]
    cells = [*map(str, range(len(data.items) + 1)), "", "N/A"]  # NOT_COMPARED indexes the last.
    rows = (
        [*person, *map(cells.__getitem__, row.tolist())]
        for row, *person in zip(
            _ranks_or_approvals(data, source),
            _column_cells(data.weights),
            *people.values(),
            strict=True,
        )
    )
    is_ascii = all("".join(texts).isascii() for texts in (header, *people.values()))
    return csv_pieces(header, rows, is_ascii, quoting=True)


def _ranks_or_approvals(data: Rankings, source: Report) -> Int[np.ndarray, "rows items"]:
    """Ranks from 1, or 1 and 0 for approvals. A cell may also be `_EMPTY` or `NOT_COMPARED`."""
    if data.n_approved is None:
        marks = without_gaps(data.tiers) + 1
        # A tie of all items is a blank ballot, unless the source says that all were marked best.
        all_best = False if source.places is None else ~source.places.any(axis=1)
        marks[(marks == 1).all(axis=1) & np.logical_not(all_best)] = _EMPTY
    else:
        marks = approved_items(data.tiers, data.n_approved).astype(np.int32)
        marks[data.n_approved == NO_ANSWER] = _EMPTY
    marks[data.tiers == NOT_COMPARED] = NOT_COMPARED
    return marks


def _column_cells(values: Values) -> list[str]:
    """Numbers or categories as cells. A category such as '12' or 'NA' is guarded as text."""
    if is_numeric(values):
        return [repr(value).removesuffix(".0").removeprefix("nan") for value in values.tolist()]
    texts = set(filter(None, values))
    like_numbers = None not in map(number_in_covariate, texts)
    cells = {t: exact_cell(t, like_numbers or bool(MISSING.fullmatch(t))) for t in texts}
    return [cells.get(value, "") for value in values]
