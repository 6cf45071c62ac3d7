"""A regression's effects: which are largest, and what one means."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
from markupsafe import Markup

from riffle_jax._regression.table import Effect, Z, interval_and_p_value
from riffle_jax._report.axis import Axis, interval
from riffle_jax._report.markup import row, table, tag, text

_MOST_TERMS, _MOST_ITEMS = 12, 24


def surest(effects: Sequence[Effect]) -> list[Effect]:
    """By size in standard errors, since covariates have different units."""
    return sorted(effects, key=lambda effect: -abs(effect.estimate) / effect.standard_error)


def term_of(effect: Effect) -> str:
    if effect.level is None:
        return f"{effect.covariate}, for each unit"
    return f"{effect.covariate} {effect.level}, against {effect.reference}"


def meaning(effect: Effect, item: str | None, quote: type[str] = str) -> str:
    """In a sentence. A number gets a round step that moves the odds noticeably."""
    step, who = 1.0, quote("Where {} is {} and not {}").format(*effect[:2], effect.reference)
    if effect.level is None:
        step = 10.0 ** np.ceil(np.log10(0.1 / (abs(effect.estimate) or effect.standard_error)))
        who = quote("Where {} is higher by {:g}").format(effect.covariate, step)
    ends = effect.estimate + Z * effect.standard_error * np.array([0, -1, 1])
    factors = (f"{factor:.3g}" for factor in np.exp((step * ends).clip(-99, 99)))
    return quote(
        "{}, and the other covariates are the same, the odds that {} comes first rather than an "
        "average item are about {} times as large (95% interval {} to {})."
    ).format(who, item, *factors)


def section(effects: Sequence[Effect], names: dict[str, Markup]) -> Iterator[Markup]:
    def name_of(effect: Effect) -> Markup:
        return names.get(effect.item or "", text(effect.item or ""))

    first, *_ = ranked = surest(effects)
    yield tag("h2", "Who favours what")
    yield tag(
        "p",
        "An effect is a change in an item's utility, in log-odds, less the mean change over all "
        "items. Right of the line, the item is favoured. These are associations, and need not be "
        "causes.",
    )
    yield tag("p", "Take the surest. ", meaning(first, name_of(first), Markup))
    terms = {term: [*same] for term, same in groupby(effects, lambda effect: effect[:2])}
    shown = [*dict.fromkeys(effect[:2] for effect in ranked)][:_MOST_TERMS]
    for number, term in enumerate(term for term in terms if term in shown):
        some = sorted(surest(terms[term])[:_MOST_ITEMS], key=lambda effect: -effect.estimate)
        reach = max(abs(effect.estimate) + Z * effect.standard_error for effect in some)
        digits, rows = 2 - int(np.floor(np.log10(reach))), []
        axis = Axis.around([(0, *interval_and_p_value(*effect[3:5])[:2]) for effect in some])
        form = f"+.{digits}f" if 0 <= digits <= 6 else "+.2e"
        for effect in some:
            low, high, _ = interval_and_p_value(effect.estimate, effect.standard_error)
            drawn = interval(axis, low, effect.estimate, high, 0)
            cells = drawn, f"{effect.estimate:{form}}", f"{low:{form}} to {high:{form}}"
            rows.append(row(name_of(effect), cells))
        yield tag("h3", text(term_of(some[0])))
        if len(some) < len(terms[term]):
            yield tag("p", f"The {len(some)} items with the surest effects.", kind="caption")
        head = ["", axis.drawn(), "effect", "95% interval"]
        yield table(head, rows, f"effects-{number + 1}", "bars")
    if len(shown) < len(terms):
        left = len(terms) - len(shown)
        yield tag("p", f"Another {left}, whose effects are less sure, are not shown.")
