"""From a file's ballots to `Rankings`: names, chosen items, omissions and blank ballots."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from riffle_jax._base.approvals import n_approved_of
from riffle_jax._base.item_covariates import Cells
from riffle_jax._base.names import index_of, listing, suggestion
from riffle_jax._base.omissions import OMITTED, tiers_of
from riffle_jax._base.people import Values, is_numeric, plain_category
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED
from riffle_jax._files.ballots import Ballots, is_placed
from riffle_jax._files.errors import ReadError, as_flags, counted, option
from riffle_jax._files.options import FAULTS, ReadOptions
from riffle_jax._files.plausible import check_no_id_variants
from riffle_jax._files.report import Report
from riffle_jax._files.subsets import settle_omissions
from riffle_jax._files.vocabulary import Vocabulary, folded

# `check_no_id_variants` does not apply to these. They declare their items, or show so few on each
# ballot that two different items may never meet.
_NO_ID_VARIANTS = re.compile("PrefLib|BLT|pabulib|item-|shown-|pairs|best-worst")


def build_rankings(
    ballots: Ballots, options: ReadOptions, report: Report, expected: Sequence[str] = ()
) -> Rankings:
    """Apply the options that mean the same for every format, and count the repairs."""
    if options.rename:
        ballots = _renamed(ballots, options.rename)
    as_cast = ballots
    if options.keep or options.drop:
        ballots = _with_kept_items(ballots, options, report)
    if not report.is_our_csv and not _NO_ID_VARIANTS.search(report.table_layout or report.layout):
        check_no_id_variants(ballots, options)
    _point_out_lookalikes(ballots, report)
    settle_omissions(as_cast, options, report)
    report.unranked = options.unranked or report.unranked
    if report.recipe:
        recipe = report.recipe | {"best": report.best, "unranked": report.unranked}
        given = {name: value for name, value in recipe.items() if value}
        report.details.append(f"recipe {as_flags(given)}")
    if expected:
        ballots = _with_model_items(ballots, expected, report)

    places, weights = ballots.places, ballots.weights
    blank = (places == OMITTED).all(axis=1)
    if report.has_approvals:
        has_answered = _has_answered(as_cast if report.unranked == "last" else ballots)
        blank &= ~has_answered
    report.has_omissions = bool((places == OMITTED).any())
    covariates = with_one_spelling(ballots.covariates, options, report)
    for fault in FAULTS:
        rows = ballots.faults.get(fault)
        report.repairs[f"{fault}s"] = 0.0 if rows is None else float(weights[rows].sum())
    overvoted = ballots.faults.get("overvote", np.zeros_like(blank))
    report.repairs["blanks"] = float(weights[blank & ~overvoted].sum())
    if options.stop_at:
        report.remarks.append(f"a ballot ends at its first {' or '.join(options.stop_at)}")
    kept = ~blank if options.drop_blank else slice(None)
    if options.drop_blank:
        report.remarks.append("blank ballots dropped")
        report.kept = ~blank
    report.places = places[kept] if report.categories else None
    report.clusters = None if ballots.clusters is None else ballots.clusters[kept]
    tiers, n_approved = tiers_of(places[kept], report.unranked), None
    if report.has_approvals:
        n_approved = n_approved_of(tiers, places[kept] == 0, has_answered[kept])
    data = Rankings(
        ballots.items,
        tiers,
        weights[kept],
        None if ballots.ids is None else ballots.ids[kept],
        {name: values[kept] for name, values in covariates.items()},
        item_covariates={
            name: cells.of_rows(kept) for name, cells in ballots.item_covariates.items()
        },
        weighting=options.weighting or report.weighting,
        n_approved=n_approved,
    )
    # The notes need the weighting that `Rankings` chose, and to build it again with them would copy
    # all the tiers.
    object.__setattr__(data, "notes", report.notes(data))
    return data


def _has_answered(approvals: Ballots) -> Bool[np.ndarray, " rows"]:
    has_marks = is_placed(approvals.places).any(axis=1)
    return np.logical_or(has_marks, False if approvals.says_no is None else approvals.says_no)


def with_unique_names(ballots: Ballots, report: Report) -> Ballots:
    """One file's ballots, in which a second item called 'Ann' becomes 'Ann (2)'."""
    names = ballots.items
    taken = set(names)
    uses: Counter[str] = Counter()
    distinct = []
    for name in names:
        uses[name] += 1
        if uses[name] > 1:
            while f"{name} ({uses[name]})" in taken:
                uses[name] += 1
            name = f"{name} ({uses[name]})"
        distinct.append(name)
    numbered = [name for name in distinct if name not in taken]
    if numbered:
        report.warnings.append(f"items that share a name were told apart: {listing(numbered, 3)}")
    return replace(ballots, items=distinct)


def with_one_spelling(
    covariates: dict[str, Values], options: ReadOptions, report: Report
) -> dict[str, Values]:
    """Categories that differ only in case or spacing take the commonest of their spellings."""
    vocabulary, joined = Vocabulary(options.markers), dict(covariates)
    for name, values in covariates.items():
        if is_numeric(values) or report.is_our_csv:
            continue
        usual: dict[str, str] = {}
        changes = {}
        for text, _ in Counter(filter(None, values)).most_common():
            first = usual.setdefault(plain_category(text), text)
            if first != text and vocabulary.user_meaning(text) != "literal":
                changes[text] = first
        if changes:
            shown = ", ".join(f"{old!r} as {new!r}" for old, new in [*changes.items()][:3])
            more = f" and {len(changes) - 3} more" if len(changes) > 3 else ""
            report.warnings.append(
                f"under {name!r}, read {shown}{more}. To keep one apart, "
                f"use {option('markers', {next(iter(changes)): 'literal'})}"
            )
            joined[name] = np.array([changes.get(text, text) for text in values], object)
    return joined


def _renamed(ballots: Ballots, new_names: Mapping[str, str]) -> Ballots:
    """Items that end up with one name become one item, at the best of their places."""
    indices = {name: index for index, name in enumerate(ballots.items)}
    for name in new_names:
        index_of(name, indices)
    members = defaultdict(list)
    for name, index in indices.items():
        members[new_names.get(name, name)].append(index)
    places = np.empty((len(ballots.weights), len(members)), np.int32)
    for item, columns in enumerate(members.values()):
        member_places = ballots.places[:, columns]
        unknown = member_places == NOT_COMPARED
        best = np.where(unknown, OMITTED, member_places).min(axis=1)
        places[:, item] = np.where((best == OMITTED) & unknown.any(axis=1), NOT_COMPARED, best)
    items = [*members]
    new_item = np.zeros(len(indices), int)
    for number, columns in enumerate(members.values()):
        new_item[columns] = number
    by_item = {}
    for covariate, cells in ballots.item_covariates.items():
        item = new_item[cells.item]
        by_item[covariate] = joined = Cells.of(places.shape, cells.row, item, cells.value)
        if (clashes := item[joined.at(cells.row, item) != cells.value]).size:
            raise ReadError(
                f"the items that are joined as {items[clashes[0]]!r} differ in {covariate!r} on "
                "one ballot. Keep them apart, or leave out that item covariate"
            )
    return replace(ballots, items=items, places=places, item_covariates=by_item)


def _with_kept_items(ballots: Ballots, options: ReadOptions, report: Report) -> Ballots:
    indices = {name: index for index, name in enumerate(ballots.items)}
    unwanted = {index_of(name, indices) for name in options.drop}
    if options.keep:
        unwanted |= set(indices.values()) - {index_of(name, indices) for name in options.keep}
    if len(unwanted) == len(indices):
        raise ReadError("every item was dropped. Keep at least one")
    report.remarks.append(f"{counted(len(unwanted), 'item')} dropped")
    return ballots.without_items(unwanted)


def _with_model_items(ballots: Ballots, expected: Sequence[str], report: Report) -> Ballots:
    """Add the model's items that the file lacks, and refuse any that the model lacks."""
    absent = [name for name in expected if name not in ballots.items]
    if unexpected := [name for name in ballots.items if name not in expected]:
        hint = f" {suggestion(unexpected[0], absent)}" if absent else ""
        raise ReadError(
            f"the file has items that the model lacks: {listing(unexpected)}.{hint} "
            "Use --rename or --drop"
        )
    if not absent:
        return ballots
    report.warnings.append(
        f"the file lacks {listing(absent, 3)}, taken as omitted and so {report.omissions} on every "
        f"ballot. {option('unranked', 'last' if report.unranked == 'unknown' else 'unknown')} "
        "gives the other reading"
    )
    return ballots.with_items([*ballots.items, *absent], report.unranked, report.has_approvals)


def _point_out_lookalikes(ballots: Ballots, report: Report) -> None:
    spellings = defaultdict(list)
    for name in ballots.items:
        spellings["".join(folded(name).split())].append(name)
    alike = [group for group in spellings.values() if len(group) > 1]
    if alike:
        uses = dict(zip(ballots.items, is_placed(ballots.places).sum(axis=0), strict=True))
        usual, odd, *_ = sorted(alike[0], key=lambda name: -uses[name])
        shown = ", ".join(" and ".join(map(repr, group)) for group in alike[:5])
        more = f" and {len(alike) - 5} more" if len(alike) > 5 else ""
        report.warnings.append(
            f"names that differ only in case or spacing are separate items: {shown}{more}. "
            f"Join them with {option('rename', {odd: usual})}"
        )
