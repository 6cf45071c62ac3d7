"""The lines of a PrefLib file, by its specification (github.com/PrefLib/PrefLib-Data)."""

import datetime
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from jaxtyping import Int

from riffle_jax._base.approvals import NO_ANSWER, approved_items
from riffle_jax._base.omissions import OMITTED
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED, distinct_rows, without_gaps
from riffle_jax._files.lines.preflib import (
    BLANKS_KEY,
    OMISSIONS_KEY,
    OMISSIONS_LAST,
    OMISSIONS_UNKNOWN,
)
from riffle_jax._files.report import Report
from riffle_jax._files.subsets import are_subsets

Order = list[list[str]]  # The ids at each place, or in each category.

UNWRITABLE = re.compile(r"[\x00-\x1f\x85\u2028\u2029\ud800-\udfff]")


def preflib_lines(data: Rankings, path: Path, source: Report) -> tuple[list[str], list[str]]:
    """The lines of the file, and warnings for the user. The path's extension gives the type."""
    kind = path.suffix.lower().removeprefix(".")
    if (data.weights % 1).any():
        raise ValueError("PrefLib holds whole counts, and some weights are fractional. Use .csv")
    for name in data.items:
        if name != name.strip():
            raise ValueError(f"PrefLib loses the spaces around {name!r}. Use .csv")
    has_unknown = bool((data.tiers == NOT_COMPARED).any())
    places = without_gaps(data.tiers)
    categories: list[str] = []
    if kind == "cat":
        places, categories = _in_categories(data, has_unknown, source)
        if data.n_approved is not None:  # A skipped question has no item in any category.
            places[data.n_approved == NO_ANSWER] = NOT_COMPARED
    first_rows, inverse = distinct_rows(places)
    in_order = np.argsort(first_rows)
    counts = np.bincount(inverse, data.weights)[in_order].astype(np.int64).tolist()
    orders = [_order_of(row, len(categories)) for row in places[first_rows[in_order]]]
    if kind != "cat":
        orders = _orders_of_type(orders, kind, has_unknown)
    listed = [(count, order) for count, order in zip(counts, orders, strict=True) if order]
    if not listed:
        raise ValueError(f"a .{kind} file cannot hold ballots that are all blank. Use .csv")

    modification = _modification_type([order for _, order in listed], kind, data, source)
    header = _description(path, kind, modification, source) | {
        "NUMBER ALTERNATIVES": len(data.items),
        "NUMBER VOTERS": sum(count for count, _ in listed),
        "NUMBER UNIQUE PREFERENCES" if kind == "cat" else "NUMBER UNIQUE ORDERS": len(listed),
    }
    losses = []
    if kind == "cat":
        header["NUMBER CATEGORIES"] = len(categories)
        header |= {f"CATEGORY NAME {number}": name for number, name in enumerate(categories, 1)}
    elif (narrowest := _narrowest_type([order for _, order in listed], len(data.items))) != kind:
        losses.append(f"PrefLib asks for the narrowest type that fits, which is .{narrowest}")
    if has_unknown:
        header[OMISSIONS_KEY] = OMISSIONS_UNKNOWN
    elif kind in ("soi", "toi"):
        above_last = np.where(places < places.max(axis=1, keepdims=True), places, OMITTED)
        # A reader would take these top-k ballots for subsets, unless the header says otherwise.
        if are_subsets(above_last, data.weights, are_ratings=False):
            header[OMISSIONS_KEY] = OMISSIONS_LAST
    if len(listed) < len(orders):
        header[BLANKS_KEY] = sum(counts) - sum(count for count, _ in listed)
        losses.append("only its header counts the blank ballots, so other programs will miss them")
    header |= {f"ALTERNATIVE NAME {item}": name for item, name in enumerate(data.items, 1)}
    lines = [UNWRITABLE.sub("?", f"# {key}: {value}") for key, value in header.items()]
    lines += [f"{count}: {_order_text(order)}" for count, order in listed]
    return [f"{line}\n" for line in lines], losses


def date_keys(source: Report) -> list[str]:
    """The keys of the header whose value is the day of writing."""
    is_published = bool(source.metadata.get("PUBLICATION DATE"))
    return ["MODIFICATION DATE"] if is_published else ["PUBLICATION DATE", "MODIFICATION DATE"]


def _modification_type(orders: list[Order], kind: str, data: Rankings, source: Report) -> str:
    """PrefLib's word for how far the orders are from those that people gave."""
    before = source.metadata.get("MODIFICATION TYPE") or "original"
    has_categories = source.categories or data.n_approved is not None
    if before in ("synthetic", "imbued") or (kind == "cat" and has_categories):
        return before
    if source.categories == ["Yes"]:  # To leave an item out of these is to say no to it.
        return "induced"
    whole = [order for order in orders if sum(map(len, order)) == len(data.items)]
    ends_in_tie = any(len(order[-1]) > 1 for order in whole)
    omits = source.has_omissions
    # No file was read, so take a tie for last as omissions if it is the only kind of tie.
    if omits is None:
        omits = ends_in_tie and not any(_has_tie(order[:-1]) for order in orders)
    if omits and source.unranked == "last" and (kind in ("soc", "toc", "cat") or ends_in_tie):
        return "imbued"
    return "induced" if source.has_scores else before


def _description(path: Path, kind: str, modification: str, source: Report) -> dict[str, object]:
    today = datetime.date.today().isoformat()
    return {
        "FILE NAME": path.name,
        "TITLE": source.metadata.get("TITLE") or path.stem,
        "DESCRIPTION": source.metadata.get("DESCRIPTION") or "",
        "DATA TYPE": kind,
        "MODIFICATION TYPE": modification,
        "RELATES TO": source.metadata.get("FILE NAME", ""),
        "RELATED FILES": "",
        "PUBLICATION DATE": source.metadata.get("PUBLICATION DATE") or today,
        "MODIFICATION DATE": today,
    }


def _in_categories(
    data: Rankings, has_unknown: bool, source: Report
) -> tuple[Int[np.ndarray, "rows items"], list[str]]:
    """Each item's category in a .cat file, and the names of the categories.

    They are the source's if it had any, or else Yes and No for approvals, or else the tiers, with
    all the items of a blank ballot in the last.
    """
    if source.places is None and data.n_approved is not None:
        is_no = ~approved_items(data.tiers, data.n_approved)
        return np.where(data.tiers == NOT_COMPARED, NOT_COMPARED, is_no), ["Yes", "No"]
    if source.places is None:
        tiers = without_gaps(data.tiers)
        n_tiers = max(2, int(tiers.max()) + 1)
        places = np.where(tiers.any(axis=1, keepdims=True), tiers, n_tiers - 1)
        return places, [f"Tier {tier + 1}" for tier in range(n_tiers)]
    names, omitted = source.categories, source.places == OMITTED
    if names == ["Yes"] or (len(names) == 1 and np.any(data.n_approved == 0)):
        rest = "No"
    elif has_unknown and omitted.any():  # An item that the file leaves out is then not compared.
        rest = "Not marked"
    else:
        rest = ""
    if rest and source.unranked == "last":
        return np.where(omitted, len(names), source.places), [*names, rest]
    return np.where(omitted, NOT_COMPARED, source.places), names


def _order_of(places: Int[np.ndarray, " items"], fewest_groups: int) -> Order:
    groups: Order = [[] for _ in range(max(fewest_groups, places.max() + 1))]
    for item, place in enumerate(places.tolist(), 1):
        if place != NOT_COMPARED:
            groups[place].append(str(item))
    return groups


def _orders_of_type(whole: list[Order], kind: str, has_unknown: bool) -> list[Order]:
    """Complete orders as this type writes them: .soi and .toi leave out a tie for last."""
    if has_unknown and kind in ("soc", "toc"):
        raise ValueError(f"a .{kind} file cannot hold items that were not compared. Use .toi")
    orders = list(whole)
    if kind in ("soi", "toi") and not has_unknown:
        fewest_groups = 1 if kind == "toi" else 0  # A .toi file can spell out a blank ballot.
        orders = [o[:-1] if len(o[-1]) > 1 and len(o) > fewest_groups else o for o in whole]
        # PrefLib's checks want a .toi file to show a tie, and both types to show an omission.
        if kind == "toi" and not any(map(_has_tie, orders)):
            row_with_tie = next((row for row, order in enumerate(whole) if _has_tie(order)), 0)
            orders[row_with_tie] = whole[row_with_tie]
        if all(len(order) in (0, len(full)) for order, full in zip(orders, whole, strict=True)):
            rows = [row for row, order in enumerate(orders) if len(order) > 1]
            for row in sorted(rows, key=lambda row: len(orders[row][-1]))[:1]:
                orders[row] = orders[row][:-1]
    if kind in ("soc", "soi") and any(map(_has_tie, orders)):
        raise ValueError(f"a .{kind} file cannot hold the ties in these rankings. Use .toi")
    return orders


def _has_tie(order: Order) -> bool:
    return any(len(group) > 1 for group in order)


def _narrowest_type(orders: list[Order], n_items: int) -> str:
    is_complete = all(sum(map(len, order)) == n_items for order in orders)
    return ("to" if any(map(_has_tie, orders)) else "so") + ("c" if is_complete else "i")


def _order_text(order: Iterable[list[str]]) -> str:
    return ",".join(ids[0] if len(ids) == 1 else f"{{{','.join(ids)}}}" for ids in order)
