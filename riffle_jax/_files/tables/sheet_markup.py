"""What python-calamine does not tell of a sheet, and its XML does.

It gives a formula that has no saved value as an empty cell, which would pass for no mark. In .ods
it does the same with an error, and knows of no merged cells.
"""

import io
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from xml.parsers import expat

from riffle_jax._files.content import pieces_of
from riffle_jax._files.labels import UNCOMPUTED
from riffle_jax._files.limits import check_shape

Cell = tuple[int, int]  # A row and a column, from 0.

_BARE_FORMULA = re.compile(
    rb"""<(?:\w+:)?c\s(?![^>]*\bt=["']str)[^>]*?\br=["']([A-Z]+)([0-9]+)[^>]*>\s*"""
    rb"<(?:\w+:)?f\b[^<]*(?:</(?:\w+:)?f>)?\s*(?:<(?:\w+:)?v\s*(?:/>|></)|</(?:\w+:)?c>)"
)


@dataclass
class Markup:
    """The text for each cell that has no value, and in .ods the corners of each merged range."""

    faults: dict[Cell, str] = field(default_factory=dict)
    merged: list[tuple[Cell, Cell]] | None = None


def markup_of(content: bytes, sheet: str) -> Markup:
    """Nothing for .xls, which is not XML."""
    if not content.startswith(b"PK"):
        return Markup()
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return (_in_ods if "content.xml" in archive.namelist() else _in_xlsx)(archive, sheet)


def _parse(
    archive: zipfile.ZipFile,
    part: str,
    on_element: Callable[[str, dict[str, str]], None],
    on_text: Callable[[str], None] | None = None,
) -> None:
    """Pass on the name and the attributes of each element, without their prefixes."""
    parser = expat.ParserCreate()
    parser.buffer_text, parser.CharacterDataHandler = True, on_text
    parser.StartElementHandler = lambda name, attributes: on_element(
        name.rpartition(":")[2], {key.rpartition(":")[2]: text for key, text in attributes.items()}
    )
    with archive.open(part) as stream:
        parser.ParseFile(stream)


def _in_xlsx(archive: zipfile.ZipFile, sheet: str) -> Markup:
    elements: list[dict[str, str]] = []
    for part in {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} & {*archive.namelist()}:
        _parse(archive, part, lambda _, attributes: elements.append(attributes))
    links = {each["id"] for each in elements if each.get("name") == sheet and "id" in each}
    markup, tail = Markup(), b""
    for target in (each["Target"] for each in elements if each.get("Id") in links):
        with archive.open("xl/" + target.removeprefix("/").removeprefix("xl/")) as stream:
            for piece in pieces_of(stream):
                for letters, line in _BARE_FORMULA.findall(tail + piece):
                    column = sum(26**n * (c - ord("A") + 1) for n, c in enumerate(letters[::-1]))
                    markup.faults[int(line) - 1, column - 1] = UNCOMPUTED
                tail = piece[-(2**14) :]
    return markup


def _in_ods(archive: zipfile.ZipFile, sheet: str) -> Markup:
    faults: dict[Cell, str] = {}
    merged: list[tuple[Cell, Cell]] = []
    # One element stands for a block of equal cells, at these rows and columns.
    is_wanted, rows, columns = False, range(0), range(0)

    def cells() -> list[Cell]:
        check_shape(rows.stop, columns.stop, "columns")
        return [*product(rows, columns)]

    def on_element(name: str, attributes: dict[str, str]) -> None:
        nonlocal is_wanted, rows, columns

        def count(what: str) -> int:
            return int(attributes.get(f"number-{what}", 1))

        if name == "table":
            is_wanted, rows = attributes.get("name") == sheet, range(0)
        elif is_wanted and name == "table-row":
            rows, columns = range(rows.stop, rows.stop + count("rows-repeated")), range(0)
        elif is_wanted and name.endswith("table-cell"):
            columns = range(columns.stop, columns.stop + count("columns-repeated"))
            down, across = count("rows-spanned") - 1, count("columns-spanned") - 1
            if down or across:
                merged.extend(((r, c), (r + down, c + across)) for r, c in cells())
            if attributes.get("value-type") == "error":
                faults.update(dict.fromkeys(cells(), "#ERROR!"))
            elif "formula" in attributes and "value-type" not in attributes:
                faults.update(dict.fromkeys(cells(), UNCOMPUTED))
        elif is_wanted and name == "p" and faults.get((rows.start, columns.start)) == UNCOMPUTED:
            on_text("")  # A formula that gives empty text has no type, but it has a paragraph.

    def on_text(text: str) -> None:
        if is_wanted and (rows.start, columns.start) in faults and not text.isspace():
            faults.update(dict.fromkeys(cells(), text))

    _parse(archive, "content.xml", on_element, on_text)
    return Markup(faults, merged)
