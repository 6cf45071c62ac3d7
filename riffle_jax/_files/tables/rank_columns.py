"""A column for each rank, whose cells name the items: the usual cast vote record."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from jaxtyping import Int

from riffle_jax._files.ballots import NO_MARK, OVERVOTE, Ballots, Marks, Weights
from riffle_jax._files.errors import Doubt, Remedy, option, quoted
from riffle_jax._files.labels import Labels, canonical, folded, number_of
from riffle_jax._files.notation import whole_names
from riffle_jax._files.options import Options
from riffle_jax._files.report import Report
from riffle_jax._files.score import no_repeats, score_of
from riffle_jax._files.tables.recipe import Hinted, Recipe, names_score
from riffle_jax._files.tables.table import Column, Table, names_under
from riffle_jax._files.tables.words import ORDINAL, PLACE, cell_value, ordinal_number

_RANK_HEADINGS = (
    re.compile(rf"(?<![a-z0-9])({ORDINAL}) ?(?:{PLACE}|favou?rite|vote)"),
    re.compile(rf"(?:{PLACE}) ?(?:#|no |number )?\(?([0-9]{{1,4}})(?![0-9])"),
    re.compile(rf"^({ORDINAL})$"),
)
_NUMBERED = re.compile(r"([0-9]{1,4})\D*$")


def propose_rank_columns(columns: Sequence[Column], options: Options) -> list[Recipe]:
    """The runs of columns that are headed by ranks, or that draw on one list of names."""
    ranked = {column: rank for column in columns if (rank := rank_in(column))}
    if recipes := [_headed(run) for run in _contests(ranked) if len(run) > 1]:
        return recipes
    named = [column for column in columns if column.kind == "text"]
    numbered = {column: rank for column in named if (rank := _number(column))}
    runs = _contests(numbered) if numbered else []
    unnamed = [column for column in columns if not column.name and column.kind != "number"]
    if unnamed and unnamed[0].headings:
        # One heading may stand over the first of several columns.
        unnamed = [c for c in columns if c.number == unnamed[0].number - 1] + unnamed
    runs.append(sharing_names(unnamed))
    return [Recipe("rank-columns", run, names_score(run)) for run in runs if lists_names(run)]


def lists_names(columns: Sequence[Column]) -> bool:
    """Whether the columns share their texts, and a row seldom has one twice."""
    if len(columns) < 2:
        return False
    uses = Counter(text for column in columns for text in column.values)
    # Counted by cells, since write-ins may be most of the names.
    cells = [(count, uses[text] > 1) for column in columns for text, count in column.values.items()]
    if sum(count for count, shared in cells if shared) <= sum(count for count, _ in cells) / 4:
        return False
    return no_repeats(names_under(columns)) >= 0.75


def _headed(columns: list[Column]) -> Recipe:
    """Under such headings, numbers may name the items, or be marks for items called 'Choice 1'."""
    if not all(cell_value(text, {}) for column in columns for text in column.values):
        return Recipe("rank-columns", columns, names_score(columns), Hinted.SOME)
    recipe = Recipe("rank-columns", columns, score_of(names_under(columns), _listed), Hinted.SOME)
    if no_repeats(names_under(columns)) < 0.5 and recipe.score.rows:
        recipe.question = Doubt(
            f"{quoted(columns[0].title)} is headed as a rank, but most rows repeat a mark",
            Remedy({"layout": "item-columns"}, "each column is an item"),
            Remedy({"layout": "rank-columns"}, "the cells name items"),
        )
    return recipe


def _listed(names: Int[np.ndarray, "rows ranks"]) -> float:
    """The share of rows that name no item twice, or that skip no rank, whichever is lower."""
    skips = ((names[:, :-1] == 0) & (names[:, 1:] != 0)).any(axis=1)
    return min(no_repeats(names), 1 - float(skips.mean()))


def in_rank_order(columns: Sequence[Column]) -> list[Column]:
    """The columns by the ranks in their headings, or as they are if those do not settle it."""
    for read in (rank_in, _number):
        ranks = {column: rank[1] for column in columns if (rank := read(column))}
        if len(set(ranks.values())) == len(columns):
            return sorted(columns, key=ranks.__getitem__)
    return list(columns)


def decode_rank_columns(
    table: Table, columns: Sequence[Column], weights: Weights, options: Options, report: Report
) -> Ballots:
    """A ballot for each row, over the names in order of first use."""
    codes = np.stack([column.codes for column in columns], axis=1)
    first_use = np.full(len(table.texts), codes.size)
    np.minimum.at(first_use, codes.ravel(), np.arange(codes.size))
    used = np.argsort(first_use, kind="stable")[: np.count_nonzero(first_use < codes.size)]
    labels = Labels(_padding(codes, used, table.texts) | dict(options.markers))
    choice_of = np.full(len(table.texts), NO_MARK, np.int32)
    ties = {}
    code_of = {table.texts[code]: code for code in used.tolist()}
    tied = _listed_ties(code_of, columns[0].broken, labels) | _ties(code_of, codes, labels, report)
    for code in used.tolist():
        if names := tied.get(table.texts[code]):
            choice_of[code], ties[code] = OVERVOTE, [labels.choice(name) for name in names]
        else:
            choice_of[code] = labels.choice(canonical(table.texts[code]))
    labels.describe(report)
    marks = _marks(codes, choice_of, ties)
    _check_no_filler(marks, labels)
    if not options.layout and labels.items and None not in map(number_of, labels.items):
        report.warnings.append(
            "the numbers were read as the names of items. If each column is an item and they "
            f"are its ranks, use {option('layout', 'item-columns')}"
        )
    return marks.ballots(labels.items, weights, options.stop_at)


def rank_in(column: Column) -> tuple[str, int] | None:
    """The contest and the rank that a heading such as 'Mayor, 2nd choice (17)' gives."""
    heading = folded(re.sub(r"[_.-]|(?<=[a-z])(?=[A-Z])", " ", column.name))
    for pattern in _RANK_HEADINGS:
        if match := pattern.search(heading):
            rest = heading[: match.start(1)] + re.sub(r"\([0-9]+\)", "", heading[match.end(1) :])
            return f"{column.question} {rest.strip()}", ordinal_number(match[1])
    return None


def _number(column: Column) -> tuple[str, int] | None:
    if match := _NUMBERED.search(column.name):
        return f"{column.question} {folded(column.name[: match.start()])}", int(match[1])
    return None


def _contests(ranks: dict[Column, tuple[str, int]]) -> list[list[Column]]:
    """The columns in one group if no rank comes twice, or else a group for each contest."""
    stems = Counter(stem for stem, _ in ranks.values())
    if len({rank for _, rank in ranks.values()}) == len(ranks) and (
        sum(count > 1 for count in stems.values()) < 2
    ):
        return [in_rank_order([*ranks])]
    groups = defaultdict(list)
    uses: Counter[tuple[str, int]] = Counter()
    for column, (stem, rank) in ranks.items():
        uses[stem, rank] += 1
        groups[stem, uses[stem, rank]].append(column)
    return [in_rank_order(group) for group in groups.values()]


def sharing_names(columns: list[Column]) -> list[Column]:
    """Leave out the ids and places, which are always filled and share no text."""
    uses = Counter(text for column in columns for text in column.values)
    return [
        column
        for column in columns
        if any(uses[text] > 1 for text in column.values)
        or (column.values and not column.codes.all())
    ]


def _listed_ties(
    texts: Collection[str], broken: Mapping[str, list[str]], labels: Labels
) -> dict[str, list[str]]:
    """The cells that list other cells' names, on lines or after commas, as two ticks are saved."""
    groups = {text: broken.get(text) or re.split(r" *[,;] *", text) for text in texts}
    homes = Counter(name for names in groups.values() for name in set(names))
    return {
        text: names
        for text, names in groups.items()
        if names[1:]
        and not labels.given(text)
        and all(homes[name] > 1 for name in names)
        and any(name in texts for name in names if name)
    }


def _ties(
    code_of: dict[str, int], codes: Int[np.ndarray, "rows ranks"], labels: Labels, report: Report
) -> dict[str, list[str]]:
    """The names in each cell such as 'D|A', unless the bar is part of one name."""
    groups = {text: [canonical(name.strip()) for name in text.split("|")] for text in code_of}
    ties = {text: names for text, names in groups.items() if names[1:] and not labels.given(text)}
    if not ties:
        return ties
    counts = np.bincount(codes.ravel())
    uses = {text: int(counts[code]) for text, code in code_of.items()}
    homes = Counter(name for names in groups.values() for name in names)
    whole = [text for text in whole_names(groups, uses) if text in ties]
    for text in [text for text, names in ties.items() if any(homes[name] == 1 for name in names)]:
        literal = option("markers", {text: "literal"})
        if text in whole:
            report.warnings.append(f"{quoted(text)} was read as one name, and not as a tie")
        elif uses[text] > max(1, len(codes) / 10):
            raise Doubt(
                f"{quoted(text)} may be a tie or one name",
                Remedy({"markers": {text: "literal"}}, "it is a name"),
                Remedy({"markers": {text: "overvote"}}, "it is a tie to pass over"),
            )
        else:
            report.warnings.append(f"{quoted(text)} was read as a tie. For one name, use {literal}")
    return {text: names for text, names in ties.items() if text not in whole}


def _padding(
    codes: Int[np.ndarray, "rows ranks"], used: Int[np.ndarray, " used"], texts: list[str]
) -> dict[str, str]:
    """Markers for the labels that fill out short ballots, and so come twice on one."""
    return {
        texts[code]: "unranked"
        for code in used.tolist()
        if canonical(texts[code].casefold()) in ("0", "-1", "none")
        and ((codes == code).sum(axis=1) > 1).any()
    }


def _marks(
    codes: Int[np.ndarray, "rows ranks"],
    choice_of: Int[np.ndarray, " codes"],
    ties: dict[int, list[int]],
) -> Marks:
    choices = choice_of[codes]
    # The empty places that end a ballot are most of a large record, and say nothing.
    said = np.logical_or.accumulate(choices[:, ::-1] != NO_MARK, axis=1)[:, ::-1]
    rows, places = (index.astype(np.int32) for index in np.nonzero(said))
    parts = [(rows, places, choices[said])]
    if ties:
        tied = np.argwhere(np.isin(codes, list(ties))).tolist()
        extra = [(row, place, item) for row, place in tied for item in ties[codes[row, place]]]
        parts.append(tuple(np.array(extra, np.int32).T))
    return Marks(*map(np.concatenate, zip(*parts, strict=True)))


def _check_no_filler(marks: Marks, labels: Labels) -> None:
    """Stop at a label that follows itself, and is hardly ever first or ahead of a name."""
    items = labels.items
    named = marks.choices >= 0
    goes_on = named[1:] & named[:-1] & (np.diff(marks.rows) == 0)
    again = goes_on & (np.diff(marks.choices) == 0)
    followed = np.bincount(marks.choices[:-1][goes_on & ~again], minlength=len(items))
    uses = np.bincount(marks.choices[named], minlength=len(items))
    repeats = np.bincount(marks.choices[1:][again], minlength=len(items))
    firsts = np.bincount(marks.choices[named & (marks.places == 0)], minlength=len(items))
    for item in np.flatnonzero(
        (repeats > np.maximum(1, uses / 20)) & (firsts + followed < uses / 20)
    ):
        if not labels.given(items[item]):
            raise Doubt(
                f"{quoted(items[item])} would be an item, but it mostly fills out ballots",
                Remedy({"markers": {items[item]: "unranked"}}, "it is no mark"),
                Remedy({"markers": {items[item]: "literal"}}, "it is an item"),
            )
