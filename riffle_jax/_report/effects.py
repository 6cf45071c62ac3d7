"""A regression's effects: which are largest, and what one means."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import attrgetter

import numpy as np
from markupsafe import Markup

from riffle_jax._regression.table import Effect, Z, interval_and_p_value
from riffle_jax._report.markup import Axis, interval, row, table, tag, user_text

_MOST_TERMS, _MOST_ITEMS = 12, 24


def surest_first(effects: Sequence[Effect]) -> list[Effect]:
    """Largest first, measured in standard errors, since covariates have different units."""
    return sorted(effects, key=lambda effect: -abs(effect.estimate) / effect.standard_error)


def term_label(effect: Effect) -> str:
    if effect.level is None:
        return f"{effect.covariate}, for each unit"
    return f"{effect.covariate} {effect.level}, against {effect.reference}"


def effect_in_words(effect: Effect, item: str | None, quote: type[str] = str) -> str:
    """An effect as a sentence about odds. With `quote=Markup`, the names in it are escaped.

    For a numeric covariate, it speaks of the smallest step of 1, 10, 0.1 and so on that moves the
    log-odds by at least 0.1.
    """
    step = 1.0
    who = quote("Where {} is {} and not {}").format(
        effect.covariate, effect.level, effect.reference
    )
    if effect.level is None:
        step = 10.0 ** np.ceil(np.log10(0.1 / (abs(effect.estimate) or effect.standard_error)))
        who = quote("Where {} is higher by {:g}").format(effect.covariate, step)
    ends = effect.estimate + Z * effect.standard_error * np.array([0, -1, 1])
    factors = (f"{factor:.3g}" for factor in np.exp((step * ends).clip(-99, 99)))
    return quote(
        "{}, and the other covariates are the same, the odds that {} comes first rather than an "
        "average item are about {} times as large (95% interval {} to {})."
    ).format(who, item, *factors)


def effects_section(effects: Sequence[Effect], names: dict[str, Markup]) -> Iterator[Markup]:
    def name_of(effect: Effect) -> Markup:
        return names.get(effect.item or "", user_text(effect.item or ""))

    first, *_ = ranked = surest_first(effects)
    yield tag("h2", "Who favours what")
    yield tag(
        "p",
        "An effect is a change in an item's utility, in log-odds, less the mean change over all "
        "items. Right of the line, the item is favoured. These are associations, and need not be "
        "causes.",
    )
    yield tag("p", "Take the surest. ", effect_in_words(first, name_of(first), Markup))
    # A term is a numeric covariate or one category of a covariate. Each gets a table of its items.
    key = attrgetter("covariate", "level")
    terms = {term: [*same] for term, same in groupby(effects, key)}
    shown = [*dict.fromkeys(map(key, ranked))][:_MOST_TERMS]
    for number, term in enumerate(term for term in terms if term in shown):
        some = sorted(surest_first(terms[term])[:_MOST_ITEMS], key=lambda effect: -effect.estimate)
        reach = max(abs(effect.estimate) + Z * effect.standard_error for effect in some)
        digits, rows = 2 - int(np.floor(np.log10(reach))), []
        ends = [interval_and_p_value(effect.estimate, effect.standard_error)[:2] for effect in some]
        axis = Axis.around([0, *np.ravel(ends)])
        form = f"+.{digits}f" if 0 <= digits <= 6 else "+.2e"
        for effect, (low, high) in zip(some, ends, strict=True):
            drawn = interval(axis, low, effect.estimate, high, 0)
            cells = drawn, f"{effect.estimate:{form}}", f"{low:{form}} to {high:{form}}"
            rows.append(row(name_of(effect), cells))
        yield tag("h3", user_text(term_label(some[0])))
        if len(some) < len(terms[term]):
            yield tag("p", f"The {len(some)} items with the surest effects.", class_="caption")
        head = ["", axis.drawn(), "effect", "95% interval"]
        yield table(head, rows, f"effects-{number + 1}", "bars")
    if len(shown) < len(terms):
        left = len(terms) - len(shown)
        yield tag("p", f"Another {left}, whose effects are less sure, are not shown.")
