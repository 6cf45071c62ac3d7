"""One contest from several files."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np

from riffle_jax._base.names import listing
from riffle_jax._base.omissions import OMITTED
from riffle_jax._base.people import Values, are_known, as_text, is_numeric
from riffle_jax._base.tiers import NOT_COMPARED
from riffle_jax._files.ballots import Ballots, is_placed
from riffle_jax._files.errors import ReadError, counted, option, quoted
from riffle_jax._files.limits import check_shape
from riffle_jax._files.options import FAULTS, Options
from riffle_jax._files.report import Report

Part = tuple[Ballots, Report]


def joined(parts: Sequence[Part], options: Options, report: Report) -> Ballots:
    """The files' ballots in turn, over all their items. `report` gets their accounts."""
    _check_alike(parts, options)
    _merge_accounts([own for _, own in parts], report)
    items = [*dict.fromkeys(name for ballots, _ in parts for name in ballots.items)]
    check_shape(sum(len(ballots.weights) for ballots, _ in parts), len(items))
    files = []
    for ballots, own in parts:
        unranked = options.unranked or own.unranked
        has = {options.rename.get(name, name) for name in ballots.items}
        if lacking := [name for name in items if options.rename.get(name, name) not in has]:
            report.warnings.append(f"{own.source} lacks {listing(lacking, 3)}, taken as omitted")
        ballots = ballots.over(items, unranked)
        if unranked == "unknown" != (options.unranked or report.unranked):
            omitted = ballots.places == OMITTED
            ballots.places[omitted & ~omitted.all(axis=1, keepdims=True)] = NOT_COMPARED
            report.remarks.append(f"items omitted in {own.source} are not compared")
        files.append(ballots)
    _check_voters([(b, own) for b, (_, own) in zip(files, parts, strict=True)], report)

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
    )
    for name in names:
        columns = [b.covariates.get(name, np.full(len(b.weights), np.nan)) for b in files]
        whole.covariates[name] = _of_one_kind(name, columns, report)
    if any(ballots.ids is not None for ballots in files):
        whole = replace(whole, ids=stacked([ballots.ids for ballots in files], ""))
    if report.cluster:
        whole = replace(whole, clusters=stacked([ballots.clusters for ballots in files], ""))
    return whole


def _check_alike(parts: Sequence[Part], options: Options) -> None:
    """Shared items must link all the files, and their numbers must run one way."""
    names = [{options.rename.get(name, name) for name in ballots.items} for ballots, _ in parts]
    linked, apart = names[0], [*range(1, len(parts))]
    while near := [index for index in apart if names[index] & linked]:
        linked = linked.union(*(names[index] for index in near))
        apart = [index for index in apart if index not in near]
    if apart and linked:
        raise ReadError(
            f"{parts[apart[0]][1].source} shares no item with {parts[0][1].source}, so they hold "
            "separate contests. Read them one at a time, or match their names with --rename"
        )
    ways = {own.best: own.source for _, own in parts if own.best}
    if len(ways) > 1:
        raise ReadError(
            f"the numbers seem to be ranks in {ways['low']} and scores in {ways['high']}. "
            f"If they are alike, use {option('best', 'low')} or 'high'. If not, convert one first"
        )


def _check_voters(parts: Sequence[Part], report: Report) -> None:
    """In long tables a voter's rows may run on into the next file, or numbers may start again."""
    for (one, first), (other, second) in combinations([p for p in parts if p[0].voters], 2):
        shared, ours, theirs = np.intersect1d(one.voters, other.voters, return_indices=True)
        if not len(shared):
            continue
        where = f"in both {first.source} and {second.source}"
        if not (is_placed(one.places[ours]) & is_placed(other.places[theirs])).any():
            raise ReadError(
                f"the voter {quoted(str(shared[0]))} has rows {where}. Keep a voter's rows in one "
                "file, or if they are two voters, add a column that tells them apart to --id"
            )
        report.warnings.append(
            f"{counted(len(shared), 'voter')} named {where} got a ballot in each"
        )


def _merge_accounts(accounts: Sequence[Report], report: Report) -> None:
    for kind in ("columns_used", "columns_ignored", "details", "remarks", "warnings"):
        for line in dict.fromkeys(line for own in accounts for line in getattr(own, kind)):
            sources = [own.source for own in accounts if line in getattr(own, kind)]
            is_general = len(sources) == len(accounts) or kind.startswith("columns")
            getattr(report, kind).append(line if is_general else f"in {', '.join(sources)}: {line}")
    report.layout = " and ".join(dict.fromkeys(own.layout for own in accounts))
    report.entries = " and ".join(own.entries or own.layout for own in accounts)
    report.unranked = "unknown" if all(own.unranked == "unknown" for own in accounts) else "last"
    report.is_as_written = all(own.is_as_written for own in accounts)
    report.has_scores = any(own.has_scores for own in accounts)
    if all(one.categories == other.categories for one, other in pairwise(accounts)):
        report.categories = accounts[0].categories
    shared = set.intersection(*({*own.metadata.items()} for own in accounts))
    report.metadata = dict(shared)


def _of_one_kind(name: str, columns: Sequence[Values], report: Report) -> Values:
    """Numbers if every file has numbers, and otherwise categories."""
    if all(map(is_numeric, columns)):
        return np.concatenate(columns)
    if any(is_numeric(column) and are_known(column).any() for column in columns):
        report.warnings.append(
            f"{quoted(name)} was read as categories, as only some files have numbers"
        )
    return np.array([as_text(value) for column in columns for value in column.tolist()], object)
