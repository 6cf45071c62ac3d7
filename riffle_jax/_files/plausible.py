"""Whether the names that ballots list look like the items of one set of rankings."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations, compress

import numpy as np
from jaxtyping import Bool, Int

from riffle_jax._base.names import listing
from riffle_jax._base.ranks import sample_of
from riffle_jax._files.ballots import Ballots, is_placed
from riffle_jax._files.errors import Doubt, Remedy, flag, quoted, shortened
from riffle_jax._files.name_lists import reordered_share
from riffle_jax._files.options import ReadOptions
from riffle_jax._files.vocabulary import Vocabulary

_TRAILING_ID = re.compile(r"\s*(?:[(\[]\s*(?:id\W*|#)?[0-9]+\s*[)\]]|#[0-9]+)$", re.I)
_ENOUGH_ROWS, _MOST_PLACES = 6, 50


def check_not_orderings(ballots: Ballots, options: ReadOptions, remedies: Sequence[Remedy]) -> None:
    """Refuse items such as 'a-b-c' and 'c-a-b', which are rankings with an unknown separator.

    They are allowed if the user gives the layout and the columns, and a ballot ranks several.
    """
    if len(names := ballots.items[:2000]) < 3:
        return
    parts = [re.findall(r"[^\W_]+", name) for name in names]
    if all(len(words) == 1 for words in parts) and len(set("".join(names))) == max(map(len, names)):
        parts = [[*name] for name in names]  # As in 'CAB'.
    most_have_parts = sum(len(words) > 1 for words in parts) > max(2, len(parts) / 2)
    n_distinct = len({part for words in parts for part in words})
    parts_are_few = n_distinct <= max(len(names), *map(len, parts))
    if not (most_have_parts and parts_are_few and reordered_share(parts) > 0.75):
        return
    if not (options.layout and options.columns and is_placed(ballots.places).sum(axis=1).max() > 1):
        raise Doubt(
            f"the items would be {_listed(names)}, which seem to be whole orderings",
            *remedies,
            otherwise="write each ranking as 'a|b|c'",
        )


def check_one_question(
    ballots: Ballots, options: ReadOptions, is_headed_as_ranks: bool, remedies: Sequence[Remedy]
) -> None:
    """Refuse lists whose places hold ids, or ratings, or the answers to different questions.

    Ids hardly ever come twice in a file, ratings come twice on most rows, and the answers to one
    question keep to one place. Under headings such as "1st choice", it takes more to doubt them.
    """
    shown = _listed(ballots.items)
    advice = f"name the columns that hold rankings with {flag('columns')}"
    uses = is_placed(ballots.places).sum(axis=0)
    if uses.sum() >= 10 and uses[uses > 1].sum() < uses.sum() / 10 and (ballots.weights == 1).all():
        raise Doubt(f"found no rankings: hardly any of {shown} comes twice", otherwise=advice)
    repeats = ballots.faults["repeat"]
    # A word that fills out short ballots comes twice on most of them, and is hardly ever first.
    is_filler = ((ballots.places == 0).sum(axis=0) < uses / 20) & (uses > len(repeats) / 2)
    is_expected = is_headed_as_ranks or "repeat" in options.stop_at or is_filler.any()
    if repeats.sum() > max(2, len(repeats) / 2) and not is_expected:
        raise Doubt(
            f"most rows repeat one of {shown}, which a ranking would drop",
            *remedies,
            otherwise=f"if they rate the columns, list them best first with {flag('scale')}",
        )
    places = sample_of(ballots.places)
    names = [options.rename.get(name, _TRAILING_ID.sub("", name)) for name in ballots.items]
    if (place := _place_with_separate_names(places, names, is_headed_as_ranks)) is not None:
        apart = [*compress(ballots.items, (places == place).any(axis=0))]
        raise Doubt(
            f"found no rankings: {_listed(apart)} only ever come in place {place + 1}, as the "
            "answers to a question of their own would",
            *remedies,
            otherwise=advice,
        )


def _place_with_separate_names(
    places: Int[np.ndarray, "rows items"], names: list[str], is_headed_as_ranks: bool
) -> int | None:
    """A place whose names vary, and are seen in no other place, as towns beside jobs would be.

    Clear leaders also keep the first places to themselves. So under the headings of ranks every
    place must be separate, and elsewhere a single such place needs three times the rows.
    """
    rows_needed = _ENOUGH_ROWS * (4 if is_headed_as_ranks else 1)
    rows, items = np.nonzero(is_placed(places) & (places < _MOST_PLACES))
    counts = np.zeros((len(names), _MOST_PLACES), np.int32)
    np.add.at(counts, (np.unique(names, return_inverse=True)[1][items], places[rows, items]), 1)
    seen, filled = counts > 0, counts.sum(axis=0)
    is_mostly_filled = filled > len(places) / 2
    is_apart = is_mostly_filled & ~seen[seen.sum(axis=1) > 1].any(axis=0)
    varied = np.flatnonzero(is_apart & (counts.max(axis=0) < 0.9 * filled))
    if len(varied) > 1 and (is_apart == is_mostly_filled).all():
        rows_needed -= 2 * (is_mostly_filled.sum() > 2)
    elif is_headed_as_ranks:
        return None
    else:
        rows_needed *= 3
    is_enough = is_mostly_filled.sum() > 1 and len(places) >= rows_needed
    return int(varied[-1]) if len(varied) and is_enough else None


def check_no_id_variants(ballots: Ballots, options: ReadOptions) -> None:
    """Refuse 'Oak (4417)' beside 'Oak', unless ballots treat the two as different items."""
    groups = defaultdict(list)
    for item, name in enumerate(ballots.items):
        if Vocabulary(options.markers).user_meaning(name) != "literal":
            groups[_TRAILING_ID.sub("", name)].append(item)
    if all(len(items) == 1 for items in groups.values()):
        return
    lists_several = is_placed(ballots.places).sum(axis=1) > 1
    variants: dict[str, str] = {}
    for stem, items in groups.items():
        # Names such as 'Motion #7' are numbered items if ballots rank them against each other.
        n_listed = is_placed(ballots.places[:, items]).sum(axis=1)
        if items[2:] and (n_listed > 1).sum() > (n_listed > 0).sum() / 2:
            continue
        for pair in combinations(items[:5], 2) if stem else ():
            names = [ballots.items[item] for item in pair]
            if _are_one_item(ballots.places[:, pair], lists_several, names):
                variants |= {name: stem for name in names if name != stem}
    if variants:
        name, stem = next(iter(variants.items()))
        raise Doubt(
            f"{quoted(name)} differs from another item only by an id, and may be {quoted(stem)}",
            Remedy({"rename": {**options.rename, **variants}}, "so"),
            Remedy({"markers": dict.fromkeys(variants, "literal")}, "they are different items"),
        )


def _are_one_item(
    places: Int[np.ndarray, "rows 2"], lists_several: Bool[np.ndarray, " rows"], names: list[str]
) -> bool:
    """Whether ballots treat two names as one item.

    They do if the two share a ballot far less often than chance would have it, or if they keep to
    different places, as 'Oak (4417)' does when only first choices carry the id.
    """
    (one, other), (has_one, has_other) = places.T, is_placed(places).T
    fewer, together = min(has_one.sum(), has_other.sum()), (has_one & has_other).sum()
    expected = (is_placed(places) & lists_several[:, None]).sum(axis=0).prod()
    expected /= max(1, lists_several.sum())
    if expected >= 4 and together < expected / 5:
        return True
    is_id = any(re.search(r"[0-9]{3}\W*$", name) for name in names)
    enough = (1 if is_id else 3) + all(map(_TRAILING_ID.search, names))
    is_apart = not np.intersect1d(one[has_one], other[has_other]).size
    return bool(fewer >= enough and is_apart and together <= fewer / 2)


def _listed(names: Sequence[str]) -> str:
    return listing([shortened(name, 30) for name in names], 3)
