"""Amounts and dates as spreadsheets show them. All cells of a column are read in one way."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from datetime import datetime

from riffle_jax._files.vocabulary import decimal_mark_doubt, half_width

_UNIT = r"(?:[A-Z]{0,2}[$€£¥₹₩₽₺₪%]|USD|EUR|GBP|CHF|JPY|SEK|NOK|DKK|PLN|kr\.?|zł|Kč)?"
_AMOUNT = re.compile(rf"(\(?[+-]?) ?({_UNIT}) ?(-?)([0-9][0-9.,' ]*?|[.,][0-9]+) ?({_UNIT})\)?(-?)")
# The digits of an amount, by its decimal mark. Indian lakhs have groups of two.
_DIGITS = {
    mark: re.compile(
        rf"(?:[1-9][0-9]{{0,2}}(?:(?:[{other}' ][0-9]{{3}})+|(?:,[0-9]{{2}})+{other}[0-9]{{3}})"
        rf"|[1-9][0-9]*|0?)(?:[{mark}][0-9]+)?"
    )
    for mark, other in (".,", (",", r"\."))
}
_DATE = re.compile(r"(\w+)[-/. ]+(\w+)[-/., ]+([0-9]+)\.?(?:[ T,]+([0-9]+:.*))?")
_DATE_FORMATS = [
    f"{order} {year}"
    for order in ("%d %m", "%m %d", "%d %b", "%b %d", "%d %B", "%B %d")
    for year in ("%Y", "%y")
] + ["%Y %m %d"]


def amounts_in(lines: Mapping[str, int], markers: Mapping[str, str]) -> dict[str, float]:
    """The number in each text that holds one, such as '$56,500.00' or '2.150,5'.

    The decimal mark is that with which more of the texts can be read. If they mix units, none is
    read. `lines` has the line of each text.
    """
    plain = {text: half_width(text).replace("\u2212", "-").replace("\u2019", "'") for text in lines}
    parts = {text: match for text in lines if (match := _AMOUNT.fullmatch(plain[text]))}
    if len({match[2] + match[5] for match in parts.values()} - {""}) > 1:
        return {}
    readings = [
        {
            text: float(re.sub(f"[^0-9{mark}]", "", match[4]).replace(",", "."))
            * (-1 if {"-", "("} & {*match[1], match[3], match[6]} else 1)
            for text, match in parts.items()
            if digits.fullmatch(match[4])
        }
        for mark, digits in _DIGITS.items()
    ]
    point, comma = readings
    if len(point) != len(comma) or point == comma:
        return max(readings, key=len)
    text = next(text for text in point if point[text] != comma.get(text))
    if "literal" not in map(markers.get, parts):
        raise decimal_mark_doubt(text, lines[text])
    return point if "." in text else comma


def dates_in(texts: Collection[str]) -> list[dict[str, str]]:
    """Each way to read all the texts as dates, spelled as in 2024-03-04."""
    matches = {text: match for text in texts if (match := _DATE.fullmatch(text))}
    readings = []
    for form in _DATE_FORMATS if len(matches) == len(texts) > 0 else ():
        with suppress(ValueError):
            reading = {}
            for text, match in matches.items():
                day = datetime.strptime(" ".join(match.groups()[:3]), form).date()
                reading[text] = f"{day} {match[4] or ''}".strip()
            if reading not in readings:
                readings.append(reading)
    return readings
