"""A column for each rank, whose cells name the items: the usual cast vote record."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from jaxtyping import Int

from riffle_jax._files.ballots import NO_MARK, OVERVOTE, Ballots, RankedChoices, Weights
from riffle_jax._files.errors import Doubt, Remedy, option, quoted
from riffle_jax._files.evidence import evidence_of, share_without_repeats
from riffle_jax._files.notation import unsplittable_names
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.report import Report
from riffle_jax._files.tables.cell_values import ORDINAL, PLACE, cell_value, ordinal_number
from riffle_jax._files.tables.recipe import HeadingFit, Recipe, name_list_evidence
from riffle_jax._files.tables.table import Column, InputTable, sampled_names
from riffle_jax._files.vocabulary import Vocabulary, folded, number_of, without_point_zero

_RANK_HEADINGS = (
    re.compile(rf"(?<![a-z0-9])({ORDINAL}) ?(?:{PLACE}|favou?rite|vote)"),
    re.compile(rf"(?:{PLACE}) ?(?:#|no |number )?\(?([0-9]{{1,4}})(?![0-9])"),
    re.compile(rf"^({ORDINAL})$"),
)
_NUMBERED = re.compile(r"([0-9]{1,4})\D*$")


def propose_rank_columns(columns: Sequence[Column], options: ReadOptions) -> list[Recipe]:
    """The runs of columns that are headed by ranks, or that draw on one list of names."""
    ranked = {column: rank for column in columns if (rank := heading_rank(column))}
    if recipes := [_headed_recipe(run) for run in _grouped_by_contest(ranked) if len(run) > 1]:
        return recipes
    named = [column for column in columns if column.kind == "text"]
    numbered = {column: rank for column in named if (rank := _heading_number(column))}
    runs = _grouped_by_contest(numbered) if numbered else []
    unnamed = [column for column in columns if not column.name and column.kind != "number"]
    if unnamed and unnamed[0].headings:
        # One heading may stand over the first of several columns.
        unnamed = [c for c in columns if c.number == unnamed[0].number - 1] + unnamed
    runs.append(columns_sharing_names(unnamed))
    return [
        Recipe("rank-columns", run, name_list_evidence(run)) for run in runs if hold_name_lists(run)
    ]


def hold_name_lists(columns: Sequence[Column]) -> bool:
    """Whether the columns share their texts, and a row seldom has one twice."""
    if len(columns) < 2:
        return False
    uses = Counter(text for column in columns for text in column.tally)
    # A quarter of the cells must hold a shared name. Most distinct names may be write-ins.
    cells = [(count, uses[text] > 1) for column in columns for text, count in column.tally.items()]
    if sum(count for count, shared in cells if shared) <= sum(count for count, _ in cells) / 4:
        return False
    return share_without_repeats(sampled_names(columns)) >= 0.75


def _headed_recipe(columns: list[Column]) -> Recipe:
    """Numbers under 'Choice 1' may name the items, or be marks for an item of that name."""
    if not all(cell_value(text, {}) for column in columns for text in column.tally):
        return Recipe("rank-columns", columns, name_list_evidence(columns), HeadingFit.SOME)
    evidence = evidence_of(sampled_names(columns), _share_of_clean_lists)
    recipe = Recipe("rank-columns", columns, evidence, HeadingFit.SOME)
    if share_without_repeats(sampled_names(columns)) < 0.5 and recipe.evidence.rows:
        recipe.layout_doubt = Doubt(
            f"{quoted(columns[0].title)} is headed as a rank, but most rows repeat a mark",
            Remedy({"layout": "item-columns"}, "each column is an item"),
            Remedy({"layout": "rank-columns"}, "the cells name items"),
        )
    return recipe


def _share_of_clean_lists(names: Int[np.ndarray, "rows ranks"]) -> float:
    """The share of rows that name no item twice, or that skip no rank, whichever is lower."""
    skips = ((names[:, :-1] == 0) & (names[:, 1:] != 0)).any(axis=1)
    return min(share_without_repeats(names), 1 - float(skips.mean()))


def in_rank_order(columns: Sequence[Column]) -> list[Column]:
    """The columns by the ranks in their headings, or as they are if those do not settle it."""
    for read in (heading_rank, _heading_number):
        ranks = {column: rank[1] for column in columns if (rank := read(column))}
        if len(set(ranks.values())) == len(columns):
            return sorted(columns, key=ranks.__getitem__)
    return list(columns)


def decode_rank_columns(
    table: InputTable,
    columns: Sequence[Column],
    weights: Weights,
    options: ReadOptions,
    report: Report,
) -> Ballots:
    """A ballot for each row, over the names in order of first use."""
    codes = np.stack([column.codes for column in columns], axis=1)
    first_use = np.full(len(table.texts), codes.size)
    np.minimum.at(first_use, codes.ravel(), np.arange(codes.size))
    used = np.argsort(first_use, kind="stable")[: np.count_nonzero(first_use < codes.size)]
    vocabulary = Vocabulary(_padding_markers(codes, used, table.texts) | dict(options.markers))
    choice_of = np.full(len(table.texts), NO_MARK, np.int32)
    ties = {}
    code_of = {table.texts[code]: code for code in used.tolist()}
    tied = _listed_ties(code_of, columns[0].cell_lines, vocabulary)
    tied |= _barred_ties(code_of, codes, vocabulary, report)
    for code in used.tolist():
        if names := tied.get(table.texts[code]):
            choice_of[code], ties[code] = OVERVOTE, [vocabulary.choice(name) for name in names]
        else:
            choice_of[code] = vocabulary.choice(without_point_zero(table.texts[code]))
    vocabulary.report_markers(report)
    ranked = _ranked_choices(codes, choice_of, ties)
    _check_no_filler(ranked, vocabulary)
    if not options.layout and vocabulary.items and None not in map(number_of, vocabulary.items):
        report.warnings.append(
            "the numbers were read as the names of items. If each column is an item and they "
            f"are its ranks, use {option('layout', 'item-columns')}"
        )
    return ranked.ballots(vocabulary.items, weights, options.stop_at)


def heading_rank(column: Column) -> tuple[str, int] | None:
    """The contest and the rank that a heading such as 'Mayor, 2nd choice (17)' gives."""
    heading = folded(re.sub(r"[_.-]|(?<=[a-z])(?=[A-Z])", " ", column.name))
    for pattern in _RANK_HEADINGS:
        if match := pattern.search(heading):
            rest = heading[: match.start(1)] + re.sub(r"\([0-9]+\)", "", heading[match.end(1) :])
            return f"{column.question} {rest.strip()}", ordinal_number(match[1])
    return None


def _heading_number(column: Column) -> tuple[str, int] | None:
    if match := _NUMBERED.search(column.name):
        return f"{column.question} {folded(column.name[: match.start()])}", int(match[1])
    return None


def _grouped_by_contest(ranks: dict[Column, tuple[str, int]]) -> list[list[Column]]:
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


def columns_sharing_names(columns: list[Column]) -> list[Column]:
    """Leave out columns such as ids and precincts, which are always filled and share no text."""
    uses = Counter(text for column in columns for text in column.tally)
    return [
        column
        for column in columns
        if any(uses[text] > 1 for text in column.tally) or (column.tally and not column.codes.all())
    ]


def _listed_ties(
    texts: Collection[str], cell_lines: Mapping[str, list[str]], vocabulary: Vocabulary
) -> dict[str, list[str]]:
    """The names in each cell such as 'Ann, Bo', which is how a form saves two ticks at one rank."""
    groups = {text: cell_lines.get(text) or re.split(r" *[,;] *", text) for text in texts}
    n_containing = Counter(name for names in groups.values() for name in set(names))
    return {
        text: names
        for text, names in groups.items()
        if names[1:]
        and not vocabulary.user_meaning(text)
        and all(n_containing[name] > 1 for name in names)
        and any(name in texts for name in names if name)
    }


def _barred_ties(
    code_of: dict[str, int],
    codes: Int[np.ndarray, "rows ranks"],
    vocabulary: Vocabulary,
    report: Report,
) -> dict[str, list[str]]:
    """The names in each cell such as 'D|A', unless the bar is part of one name."""
    groups = {
        text: [without_point_zero(name.strip()) for name in text.split("|")] for text in code_of
    }
    ties = {t: names for t, names in groups.items() if names[1:] and not vocabulary.user_meaning(t)}
    if not ties:
        return ties
    counts = np.bincount(codes.ravel())
    uses = {text: int(counts[code]) for text, code in code_of.items()}
    n_containing = Counter(name for names in groups.values() for name in names)
    whole = [text for text in unsplittable_names(groups, uses) if text in ties]
    for text, names in ties.items():
        if all(n_containing[name] > 1 for name in names):  # Each also occurs elsewhere.
            continue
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


def _padding_markers(
    codes: Int[np.ndarray, "rows ranks"], used: Int[np.ndarray, " used"], texts: list[str]
) -> dict[str, str]:
    """Take 0, -1 and 'none' for no mark if one comes twice on a ballot, as padding does."""
    return {
        texts[code]: "unranked"
        for code in used.tolist()
        if without_point_zero(texts[code].casefold()) in ("0", "-1", "none")
        and ((codes == code).sum(axis=1) > 1).any()
    }


def _ranked_choices(
    codes: Int[np.ndarray, "rows ranks"],
    choice_of: Int[np.ndarray, " codes"],
    ties: dict[int, list[int]],
) -> RankedChoices:
    choices = choice_of[codes]
    # The empty places that end a ballot are most of a large record, and say nothing.
    is_kept = np.logical_or.accumulate(choices[:, ::-1] != NO_MARK, axis=1)[:, ::-1]
    rows, places = (index.astype(np.int32) for index in np.nonzero(is_kept))
    parts = [(rows, places, choices[is_kept])]
    if ties:
        tied = np.argwhere(np.isin(codes, list(ties))).tolist()
        extra = [(row, place, item) for row, place in tied for item in ties[codes[row, place]]]
        parts.append(tuple(np.array(extra, np.int32).T))
    return RankedChoices(*map(np.concatenate, zip(*parts, strict=True)))


def _check_no_filler(ranked: RankedChoices, vocabulary: Vocabulary) -> None:
    """Refuse a name like XXX in `Ann,XXX,XXX`: it follows itself, and hardly ever leads another."""
    items = vocabulary.items
    named = ranked.choices >= 0
    goes_on = named[1:] & named[:-1] & (np.diff(ranked.rows) == 0)
    again = goes_on & (np.diff(ranked.choices) == 0)
    followed = np.bincount(ranked.choices[:-1][goes_on & ~again], minlength=len(items))
    uses = np.bincount(ranked.choices[named], minlength=len(items))
    repeats = np.bincount(ranked.choices[1:][again], minlength=len(items))
    firsts = np.bincount(ranked.choices[named & (ranked.places == 0)], minlength=len(items))
    for item in np.flatnonzero(
        (repeats > np.maximum(1, uses / 20)) & (firsts + followed < uses / 20)
    ):
        if not vocabulary.user_meaning(items[item]):
            raise Doubt(
                f"{quoted(items[item])} would be an item, but it mostly fills out ballots",
                Remedy({"markers": {items[item]: "unranked"}}, "it is no mark"),
                Remedy({"markers": {items[item]: "literal"}}, "it is an item"),
            )
