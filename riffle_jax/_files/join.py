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
from riffle_jax._files.limits import check_shape
from riffle_jax._files.options import FAULTS, Options
from riffle_jax._files.report import Report
from riffle_jax._files.score import NEARLY_ALL, score_against

Part = tuple[Ballots, Report]
Rows = tuple[list[int], list[int]]  # One voter's, in each of two files.


def joined(parts: Sequence[Part], options: Options) -> Part:
    """The files' ballots in turn, over all their items, and one account of them."""
    _check_linked(parts, options)
    report = _merged_account([account for _, account in parts])
    weightings = {a.weighting for ballots, a in parts if a.weighting or any(ballots.weights != 1)}
    report.weighting = weightings.pop() if len(weightings) == 1 else None
    items = [*dict.fromkeys(name for ballots, _ in parts for name in ballots.items)]
    check_shape(sum(len(ballots.weights) for ballots, _ in parts), len(items))
    files = []
    for ballots, account in parts:
        unranked = options.unranked or account.unranked
        has = {options.rename.get(name, name) for name in ballots.items}
        if lacking := [name for name in items if options.rename.get(name, name) not in has]:
            report.warnings.append(
                f"{account.source} lacks {listing(lacking, 3)}, taken as omitted"
            )
        ballots = ballots.over(items, unranked, report.has_approvals)
        if unranked == "unknown" != (options.unranked or report.unranked):
            omitted = ballots.places == OMITTED
            ballots.places[omitted & ~omitted.all(axis=1, keepdims=True)] = NOT_COMPARED
            report.remarks.append(f"items omitted in {account.source} are not compared")
        files.append(ballots)
    files = _counted_once(files, [account.source for _, account in parts], report)

    def stacked(columns: Sequence[Values | None], missing: object) -> Values:
        pairs = zip(columns, files, strict=True)
        return np.concatenate(
            [np.full(len(b.weights), missing) if c is None else c for c, b in pairs]
        )

    names = dict.fromkeys(name for ballots in files for name in ballots.covariates)
    whole = Ballots(
        items,
        np.concatenate([ballots.places for ballots in files]),
        np.concatenate([ballots.weights for ballots in files]),
        {fault: stacked([b.faults.get(fault) for b in files], False) for fault in FAULTS},
        says_no=stacked([ballots.says_no for ballots in files], False),
    )
    for name in dict.fromkeys(name for ballots in files for name in ballots.item_covariates):
        whole.item_covariates[name] = Cells.stacked(
            [b.item_covariates.get(name) or Cells.of(b.places.shape, [], [], []) for b in files]
        )
    for name in names:
        columns = [b.covariates.get(name, np.full(len(b.weights), np.nan)) for b in files]
        whole.covariates[name] = _of_one_kind(name, columns, report)
    if any(ballots.ids is not None for ballots in files):
        whole = replace(whole, ids=stacked([ballots.ids for ballots in files], ""))
    if report.cluster:
        whole = replace(whole, clusters=stacked([ballots.clusters for ballots in files], ""))
    return whole, report


def _check_linked(parts: Sequence[Part], options: Options) -> None:
    """Shared items must link all the files."""
    names = [{options.rename.get(name, name) for name in ballots.items} for ballots, _ in parts]
    linked, apart = names[0], [*range(1, len(parts))]
    while near := {index for index in apart if names[index] & linked}:
        linked = linked.union(*(names[index] for index in near))
        apart = [index for index in apart if index not in near]
    if apart and linked:
        raise ReadError(
            f"{parts[apart[0]][1].source} shares no item with {parts[0][1].source}, so they hold "
            "separate contests. Read them one at a time, or match their names with --rename"
        )


def _counted_once(
    files: Sequence[Ballots], sources: Sequence[str], report: Report
) -> list[Ballots]:
    """Leave out what a file repeats of an earlier one, as exports that overlap do.

    A name in two files may also be that of two voters, if each file numbers them from 1.
    """
    rows_by_voter = [_rows_by_voter(ballots) for ballots in files]
    homes: dict[str, int] = {}
    kept = []
    for index, ballots in enumerate(files):
        shared = defaultdict(list)
        for voter in rows_by_voter[index]:
            if homes.setdefault(voter, index) != index:
                shared[homes[voter]].append(voter)
        is_new = np.ones(len(ballots.weights), bool)
        for home, voters in shared.items():
            where = f"in both {sources[home]} and {sources[index]}"
            pairs = [(rows_by_voter[home][voter], rows_by_voter[index][voter]) for voter in voters]
            _check_not_split(files[home], ballots, pairs, f"{quoted(voters[0])} has rows {where}")
            copies = _copies(files[home], ballots, pairs)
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


def _check_not_split(one: Ballots, other: Ballots, pairs: Sequence[Rows], fault: str) -> None:
    """In long tables, a voter's rows may run on into the next file."""
    if one.owners is None or other.owners is None:
        return
    ours, theirs = np.array(pairs)[:, :, 0].T
    if not (is_placed(one.places[ours]) & is_placed(other.places[theirs])).any():
        raise ReadError(
            f"the voter {fault}. Keep a voter's rows in one file, or if they are two voters, add a "
            "column that tells them apart to --id"
        )


def _copies(one: Ballots, other: Ballots, pairs: Sequence[Rows]) -> list[list[int]]:
    """The rows of each voter in `other` that repeat those in `one`, unless chance explains that."""

    def contents(ballots: Ballots, rows: list[int]) -> tuple[bytes, bytes, str]:
        facts = [values[rows] for values in ballots.covariates.values()]
        facts += [cells.of_rows(rows).value for cells in ballots.item_covariates.values()]
        tiers, weights = without_gaps(ballots.places[rows]), ballots.weights[rows]
        return tiers.tobytes(), weights.tobytes(), str([each.tolist() for each in facts])

    ours, theirs = (
        [contents(b, pair[side]) for pair in pairs] for side, b in enumerate((one, other))
    )
    are_equal = [first == second for first, second in zip(ours, theirs, strict=True)]
    uses = Counter(ours)
    chance = sum(uses[content] for content in theirs) / len(pairs) ** 2
    score = score_against(float(np.mean(are_equal)), len(pairs), chance)
    starts_again = pairs[0] == ([0], [0]) and one.voters is not None and one.voters[0].isdigit()
    is_overlap = score.share >= NEARLY_ALL and (score.is_decisive or not starts_again)
    return [rows for (_, rows), same in zip(pairs, are_equal, strict=True) if same and is_overlap]


def _merged_account(accounts: Sequence[Report]) -> Report:
    report = Report(", ".join(account.source for account in accounts), cluster=accounts[0].cluster)
    for kind in ("columns_used", "columns_ignored", "details", "remarks", "warnings"):
        sources = defaultdict(list)
        for account in accounts:
            for line in dict.fromkeys(getattr(account, kind)):
                sources[line].append(account.source)
        for line, names in sources.items():
            is_general = len(names) == len(accounts) or kind.startswith("columns")
            getattr(report, kind).append(line if is_general else f"in {', '.join(names)}: {line}")
    report.layout = " and ".join(dict.fromkeys(account.layout for account in accounts))
    report.entries = " and ".join(account.entries or account.layout for account in accounts)
    report.unranked = (
        "unknown" if all(account.unranked == "unknown" for account in accounts) else "last"
    )
    report.is_as_written = all(account.is_as_written for account in accounts)
    report.states_omissions = all(account.states_omissions for account in accounts)
    report.has_scores = any(account.has_scores for account in accounts)
    scales = [account.categories for account in accounts]
    longest = max(scales, key=len)
    if all(scale and scale == longest[: len(scale)] for scale in scales):
        report.categories = longest
    shared = set.intersection(*({*account.metadata.items()} for account in accounts))
    report.metadata = dict(shared)
    return report


def _of_one_kind(name: str, columns: Sequence[Values], report: Report) -> Values:
    """Numbers if every file has numbers, and otherwise categories."""
    if all(map(is_numeric, columns)):
        return np.concatenate(columns)
    if any(is_numeric(column) and are_known(column).any() for column in columns):
        report.warnings.append(
            f"{quoted(name)} was read as categories, as only some files have numbers"
        )
    return np.array([as_text(value) for column in columns for value in column.tolist()], object)
