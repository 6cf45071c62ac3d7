"""Writing rankings as PrefLib or CSV, in a form that `read` gives back with no option."""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Int

from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED, distinct_rows, without_gaps
from riffle_jax._files.atomic import atomic_writer, check_writable
from riffle_jax._files.lines.numbered import MAX_WEIGHT
from riffle_jax._files.lines.preflib import OMISSIONS_KEY, OMISSIONS_UNKNOWN, TYPES

_UNWRITABLE = re.compile(r"[\x00-\x1f\x85\u2028\u2029\ud800-\udfff]")


def check_output(path: str | os.PathLike[str]) -> None:
    """Refuse an unknown extension or a path that cannot be written, before any work."""
    if _extension(path) not in (*TYPES, "csv"):
        raise ValueError(
            f"cannot write {path}: the extension chooses the format. "
            f"Use .csv, or one of PrefLib's .{', .'.join(TYPES)}"
        )
    check_writable(path)


def write(data: Rankings, path: str | os.PathLike[str]) -> None:
    """Write PrefLib or CSV, by the extension. PrefLib lists equal rows once, with their count."""
    check_output(path)
    try:
        _check_content(data)
        lines = _csv(data) if _extension(path) == "csv" else _preflib(data, Path(path))
        with atomic_writer(path) as stream:
            stream.writelines(f"{line}\n".encode() for line in lines)
    except ValueError as error:
        raise ValueError(f"cannot write {path}: {error}") from None


def _extension(path: str | os.PathLike[str]) -> str:
    return Path(path).suffix.lower().removeprefix(".")


def _check_content(data: Rankings) -> None:
    if not len(data):
        raise ValueError("there are no rankings to write")
    if data.weights.max() > MAX_WEIGHT:
        raise ValueError(f"a weight is over the limit of {MAX_WEIGHT:,.0f}. Scale them down")
    for name in data.items:
        if _UNWRITABLE.search(name):
            raise ValueError(f"the name {name!r} holds a control character. Rename the item")


def _csv(data: Rankings) -> Iterator[str]:
    # "Rank [name]" gives the direction, and no spreadsheet takes it for a formula or a date.
    header = io.StringIO()
    names = ["weight", *(f"Rank [{name}]" for name in data.items)]
    csv.writer(header, quoting=csv.QUOTE_ALL, lineterminator="").writerow(names)
    # Excel needs the byte-order mark to see UTF-8.
    yield header.getvalue() if header.getvalue().isascii() else f"\ufeff{header.getvalue()}"
    cells = [*map(str, range(1, len(data.items) + 1)), "N/A"]  # NOT_COMPARED indexes the last.
    for weight, row in zip(data.weights.tolist(), without_gaps(data.tiers), strict=True):
        yield ",".join([repr(weight).removesuffix(".0"), *map(cells.__getitem__, row.tolist())])


def _preflib(data: Rankings, path: Path) -> Iterator[str]:
    kind = _extension(path)
    if (data.weights % 1).any():
        raise ValueError("PrefLib holds whole counts, and some weights are fractional. Use .csv")
    for name in data.items:
        if name != name.strip():
            raise ValueError(f"PrefLib loses the spaces around {name!r}. Use .csv")
    tiers = without_gaps(data.tiers)
    copies, inverse = distinct_rows(tiers)
    in_order = np.argsort(copies)
    counts = np.bincount(inverse, data.weights)[in_order]
    tiers = tiers[copies[in_order]]
    has_unknown = bool((tiers == NOT_COMPARED).any())
    orders = [_groups(row) for row in tiers]
    if kind in ("soi", "toi") and not has_unknown:
        # The tie for last goes without saying. A .toi file can spell out a blank ballot.
        least = 1 if kind == "toi" else 0
        orders = [o[:-1] if len(o[-1]) > 1 and len(o) > least else o for o in orders]
    has_ties = any(len(group) > 1 for order in orders for group in order)
    if has_ties and kind in ("soc", "soi"):
        raise ValueError(f"a .{kind} file cannot hold the ties in these rankings. Use .toi")
    if has_unknown and kind in ("soc", "toc"):
        raise ValueError(f"a .{kind} file cannot hold items that were not compared. Use .toi")

    header: dict[str, object] = {
        "FILE NAME": _UNWRITABLE.sub("?", path.name),
        "TITLE": _UNWRITABLE.sub("?", path.stem),
        "DATA TYPE": kind,
        "NUMBER ALTERNATIVES": len(data.items),
        "NUMBER VOTERS": int(counts.sum()),
        "NUMBER UNIQUE PREFERENCES" if kind == "cat" else "NUMBER UNIQUE ORDERS": len(orders),
    }
    if kind == "cat":
        slots = max(1, *map(len, orders))
        orders = [order + [[]] * (slots - len(order)) for order in orders]
        header["NUMBER CATEGORIES"] = slots
        header |= {f"CATEGORY NAME {tier}": f"Tier {tier}" for tier in range(1, slots + 1)}
    if has_unknown:
        header[OMISSIONS_KEY] = OMISSIONS_UNKNOWN
    header |= {f"ALTERNATIVE NAME {item}": name for item, name in enumerate(data.items, 1)}
    yield from (f"# {key}: {value}" for key, value in header.items())
    for count, order in zip(counts, orders, strict=True):
        yield f"{int(count)}: {_spelled(order)}"


def _groups(tiers: Int[np.ndarray, " items"]) -> list[list[str]]:
    """The ids in each tier, best first."""
    groups: list[list[str]] = [[] for _ in range(tiers.max() + 1)]
    for item, tier in enumerate(tiers.tolist(), 1):
        if tier != NOT_COMPARED:
            groups[tier].append(str(item))
    return groups


def _spelled(order: Iterable[list[str]]) -> str:
    return ",".join(ids[0] if len(ids) == 1 else f"{{{','.join(ids)}}}" for ids in order)
