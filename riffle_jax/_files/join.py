"""One contest from several files."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from riffle_jax._base.item_covariates import Cells
from riffle_jax._base.names import listing
from riffle_jax._base.omissions import OMITTED
from riffle_jax._base.people import Values, are_known, as_text, is_numeric
from riffle_jax._base.tiers import NOT_COMPARED, without_gaps
from riffle_jax._files.ballots import Ballots, is_placed
from riffle_jax._files.errors import ReadError, counted, quoted
from riffle_jax._files.evidence import NEARLY_ALL, evidence_against_chance
from riffle_jax._files.limits import check_shape
from riffle_jax._files.options import FAULTS, ReadOptions
from riffle_jax._files.report import Report

FileReading = tuple[Ballots, Report]
VoterRows = tuple[list[int], list[int]]  # The rows of one voter in each of two files.


def join_files(parts: Sequence[FileReading], options: ReadOptions) -> FileReading:
    """The files' ballots in turn, over all their items, and one report of them."""
    _check_linked(parts, options)
    report = _merged_report([file_report for _, file_report in parts])
    weightings = {r.weighting for ballots, r in parts if r.weighting or any(ballots.weights != 1)}
    report.weighting = weightings.pop() if len(weightings) == 1 else None
    items = [*dict.fromkeys(name for ballots, _ in parts for name in ballots.items)]
    check_shape(sum(len(ballots.weights) for ballots, _ in parts), len(items))
    files = []
    for ballots, file_report in parts:
        unranked = options.unranked or file_report.unranked
        present = {options.rename.get(name, name) for name in ballots.items}
        if lacking := [name for name in items if options.rename.get(name, name) not in present]:
            report.warnings.append(
                f"{file_report.source} lacks {listing(lacking, 3)}, taken as omitted"
            )
        ballots = ballots.with_items(items, unranked, report.has_approvals)
        # Omissions are not compared in this file, but will be last in the whole.
        if unranked == "unknown" and (options.unranked or report.unranked) != "unknown":
            omitted = ballots.places == OMITTED
            ballots.places[omitted & ~omitted.all(axis=1, keepdims=True)] = NOT_COMPARED
            report.remarks.append(f"items omitted in {file_report.source} are not compared")
        files.append(ballots)
    files = _without_overlaps(files, [file_report.source for _, file_report in parts], report)

    def stacked(columns: Sequence[Values | None], missing: object) -> Values:
        pairs = zip(columns, files, strict=True)
        return np.concatenate(
            [np.full(len(b.weights), missing) if c is None else c for c, b in pairs]
        )

    names = dict.fromkeys(name for ballots in files for name in ballots.covariates)
    joined = Ballots(
        items,
        np.concatenate([ballots.places for ballots in files]),
        np.concatenate([ballots.weights for ballots in files]),
        {fault: stacked([b.faults.get(fault) for b in files], False) for fault in FAULTS},
        says_no=stacked([ballots.says_no for ballots in files], False),
    )
    for name in dict.fromkeys(name for ballots in files for name in ballots.item_covariates):
        joined.item_covariates[name] = Cells.stacked(
            [b.item_covariates.get(name) or Cells.of(b.places.shape, [], [], []) for b in files]
        )
    for name in names:
        columns = [b.covariates.get(name, np.full(len(b.weights), np.nan)) for b in files]
        joined.covariates[name] = _stacked_covariate(name, columns, report)
    if any(ballots.ids is not None for ballots in files):
        joined = replace(joined, ids=stacked([ballots.ids for ballots in files], ""))
    if report.cluster:
        joined = replace(joined, clusters=stacked([ballots.clusters for ballots in files], ""))
    return joined, report


def _check_linked(parts: Sequence[FileReading], options: ReadOptions) -> None:
    """Refuse files that no chain of shared items links to the first."""
    names = [{options.rename.get(name, name) for name in ballots.items} for ballots, _ in parts]
    linked, apart = names[0], [*range(1, len(parts))]
    while newly_linked := {index for index in apart if names[index] & linked}:
        linked = linked.union(*(names[index] for index in newly_linked))
        apart = [index for index in apart if index not in newly_linked]
    if apart and linked:
        raise ReadError(
            f"{parts[apart[0]][1].source} shares no item with {parts[0][1].source}, so they hold "
            "separate contests. Read them one at a time, or match their names with --rename"
        )


def _without_overlaps(
    files: Sequence[Ballots], sources: Sequence[str], report: Report
) -> list[Ballots]:
    """Leave out what a file repeats of an earlier one, as exports that overlap do.

    A name in two files may also be that of two voters, if each file numbers them from 1.
    """
    rows_by_voter = [_rows_by_voter(ballots) for ballots in files]
    first_file_of: dict[str, int] = {}
    kept = []
    for index, ballots in enumerate(files):
        shared = defaultdict(list)
        for voter in rows_by_voter[index]:
            if first_file_of.setdefault(voter, index) != index:
                shared[first_file_of[voter]].append(voter)
        is_new = np.ones(len(ballots.weights), bool)
        for earlier, voters in shared.items():
            where = f"in both {sources[earlier]} and {sources[index]}"
            pairs = [
                (rows_by_voter[earlier][voter], rows_by_voter[index][voter]) for voter in voters
            ]
            _check_not_split(
                files[earlier], ballots, pairs, f"{quoted(voters[0])} has rows {where}"
            )
            copies = _repeated_rows(files[earlier], ballots, pairs)
            is_new[[row for rows in copies for row in rows]] = False
            if copies:
                report.warnings.append(f"{counted(len(copies), 'voter')} {where} counted once")
            if twice := len(voters) - len(copies):
                report.warnings.append(
                    f"{counted(twice, 'voter')} named {where} got a ballot in each"
                )
        kept.append(ballots if is_new.all() else ballots.select(is_new))
    return kept


def _rows_by_voter(ballots: Ballots) -> dict[str, list[int]]:
    rows = defaultdict(list)
    for row, voter in enumerate(() if ballots.voters is None else ballots.voters.tolist()):
        if voter:
            rows[voter].append(row)
    return rows


def _check_not_split(one: Ballots, other: Ballots, pairs: Sequence[VoterRows], fault: str) -> None:
    """Refuse long tables in which a voter's rows run on from one file into the next.

    The sign is that no voter whom both files name has marked the same item in both.
    """
    if one.ballot_of_row is None or other.ballot_of_row is None:
        return
    ours, theirs = np.array(pairs)[:, :, 0].T
    if not (is_placed(one.places[ours]) & is_placed(other.places[theirs])).any():
        raise ReadError(
            f"the voter {fault}. Keep a voter's rows in one file, or if they are two voters, add a "
            "column that tells them apart to --id"
        )


def _repeated_rows(one: Ballots, other: Ballots, pairs: Sequence[VoterRows]) -> list[list[int]]:
    """The rows of each voter in `other` that repeat that voter's rows in `one`.

    None do unless nearly all the shared voters agree. If both files number their voters afresh,
    they must also agree far more often than chance would have it.
    """

    def contents(ballots: Ballots, rows: list[int]) -> tuple[bytes, bytes, str]:
        facts = [values[rows] for values in ballots.covariates.values()]
        facts += [cells.of_rows(rows).value for cells in ballots.item_covariates.values()]
        tiers, weights = without_gaps(ballots.places[rows]), ballots.weights[rows]
        return tiers.tobytes(), weights.tobytes(), str([values.tolist() for values in facts])

    ours, theirs = (
        [contents(b, pair[side]) for pair in pairs] for side, b in enumerate((one, other))
    )
    are_equal = [first == second for first, second in zip(ours, theirs, strict=True)]
    uses = Counter(ours)
    chance = sum(uses[content] for content in theirs) / len(pairs) ** 2
    evidence = evidence_against_chance(float(np.mean(are_equal)), len(pairs), chance)
    starts_again = pairs[0] == ([0], [0]) and one.voters is not None and one.voters[0].isdigit()
    is_overlap = evidence.share >= NEARLY_ALL and (evidence.is_decisive or not starts_again)
    return [rows for (_, rows), same in zip(pairs, are_equal, strict=True) if same and is_overlap]


def _merged_report(parts: Sequence[Report]) -> Report:
    report = Report(", ".join(part.source for part in parts), cluster=parts[0].cluster)
    for kind in ("columns_used", "columns_ignored", "details", "remarks", "warnings"):
        sources = defaultdict(list)
        for part in parts:
            for line in dict.fromkeys(getattr(part, kind)):
                sources[line].append(part.source)
        for line, names in sources.items():
            is_general = len(names) == len(parts) or kind.startswith("columns")
            getattr(report, kind).append(line if is_general else f"in {', '.join(names)}: {line}")
    report.layout = " and ".join(dict.fromkeys(part.layout for part in parts))
    report.table_layout = " and ".join(part.table_layout or part.layout for part in parts)
    report.unranked = "unknown" if all(part.unranked == "unknown" for part in parts) else "last"
    report.is_our_csv = all(part.is_our_csv for part in parts)
    report.states_omissions = all(part.states_omissions for part in parts)
    report.has_scores = any(part.has_scores for part in parts)
    scales = [part.categories for part in parts]
    longest = max(scales, key=len)
    if all(scale and scale == longest[: len(scale)] for scale in scales):
        report.categories = longest
    shared = set.intersection(*({*part.metadata.items()} for part in parts))
    report.metadata = dict(shared)
    return report


def _stacked_covariate(name: str, columns: Sequence[Values], report: Report) -> Values:
    """Numbers if every file has numbers, and otherwise categories."""
    if all(map(is_numeric, columns)):
        return np.concatenate(columns)
    if any(is_numeric(column) and are_known(column).any() for column in columns):
        report.warnings.append(
            f"{quoted(name)} was read as categories, as only some files have numbers"
        )
    return np.array([as_text(value) for column in columns for value in column.tolist()], object)
