"""Whether the names that ballots list look like the items of one set of rankings."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations, compress

import numpy as np
from jaxtyping import Int

from riffle_jax._base.names import listing
from riffle_jax._base.ranks import sample_of
from riffle_jax._files.ballots import Ballots, is_placed
from riffle_jax._files.errors import Doubt, ReadError, Remedy, flag, option, quoted, shortened
from riffle_jax._files.labels import Labels
from riffle_jax._files.named import reordered_share
from riffle_jax._files.options import Options

_ID = re.compile(r"\s*(?:[(\[]\s*(?:id\W*|#)?[0-9]+\s*[)\]]|#[0-9]+)$", re.I)
_ENOUGH_ROWS, _DEEPEST = 6, 200


def check_not_orderings(ballots: Ballots, options: Options, remedies: Sequence[Remedy]) -> None:
    """Refuse items such as 'a-b-c' and 'c-a-b'. To rank several of those, the user must insist."""
    names = ballots.items[:2000]
    parts = [re.findall(r"[^\W_]+", name) for name in names]
    if all(len(own) == 1 for own in parts) and len(set("".join(names))) == max(map(len, names)):
        parts = [[*name] for name in names]  # As in 'CAB'.
    are_most = sum(len(own) > 1 for own in parts) > max(2, len(parts) / 2)
    are_few = len({part for own in parts for part in own}) <= max(len(names), *map(len, parts))
    if not (are_most and are_few and reordered_share(parts) > 0.75):
        return
    if not (options.layout and options.columns and is_placed(ballots.places).sum(axis=1).max() > 1):
        raise Doubt(
            f"the items would be {_shown(names)}, which seem to be whole orderings",
            *remedies,
            otherwise="write each ranking as 'a|b|c'",
        )


def check_one_question(
    ballots: Ballots, options: Options, is_headed: bool, remedies: Sequence[Remedy]
) -> None:
    """Refuse lists whose places hold the answers to different questions, or ids, or ratings.

    With `is_headed`, the file itself calls them ranks, so that more is needed to doubt it.
    """
    places, names = sample_of(ballots.places), [_ID.sub("", name) for name in ballots.items]
    rows, items = np.nonzero(is_placed(places))
    uses = np.bincount(items, minlength=len(names))
    advice = f"name the columns that hold rankings with {flag('columns')}"
    overall = is_placed(ballots.places).sum(axis=0)
    are_unique = overall[overall > 1].sum() < overall.sum() / 10
    if are_unique and len(rows) >= 10 and (ballots.weights == 1).all():
        raise Doubt(
            f"found no rankings: hardly any of {_shown(names)} comes twice", otherwise=advice
        )
    repeats = ballots.faults.get("repeat", np.zeros(1, bool))
    firsts = np.bincount(items[places[rows, items] == 0], minlength=len(names))
    is_filler = firsts < 0.05 * uses
    is_known = (
        is_headed or "repeat" in options.stop_at or (is_filler & (uses > len(places) / 2)).any()
    )
    if repeats.mean() > 0.5 and repeats.sum() >= 3 and not is_known:
        raise Doubt(
            f"most rows repeat one of {_shown(names)}, which a ranking would drop",
            *remedies,
            otherwise=f"if they rate the columns, list them best first with {flag('scale')}",
        )
    spellings = [
        options.rename.get(old, new) for old, new in zip(ballots.items, names, strict=True)
    ]
    stems = np.unique(spellings, return_inverse=True)[1][items]
    depth = int(places[rows, items].max(initial=0)) + 1
    if depth > _DEEPEST:
        return
    counts = np.zeros((len(names), depth), np.int32)
    np.add.at(counts, (stems, places[rows, items]), 1)
    seen, filled = counts > 0, counts.sum(axis=0)
    is_usual = filled > len(places) / 2
    is_apart = is_usual & ~seen[seen.sum(axis=1) > 1].any(axis=0)
    varies = is_apart & (counts.max(axis=0) < 0.9 * filled)
    least = _ENOUGH_ROWS * (4 if is_headed else 1)
    are_all_apart = (
        varies.sum() > 1 and (is_apart == is_usual).all() and len(places) >= least - 2 * (depth > 2)
    )
    if is_usual.sum() > 1 and (are_all_apart or (varies.any() and len(places) >= 3 * least)):
        place = int(np.flatnonzero(varies)[-1])
        own = [*compress(ballots.items, (places == place).any(axis=0))]
        raise Doubt(
            f"found no rankings: {_shown(own)} only ever come in place {place + 1}, as the answers "
            "to a question of their own would",
            *remedies,
            otherwise=advice,
        )


def check_no_twins(ballots: Ballots, options: Options) -> None:
    """Refuse 'Oak (4417)' beside 'Oak', unless ballots treat the two as different items."""
    groups = defaultdict(list)
    for item, name in enumerate(ballots.items):
        if Labels(options.markers).given(name) != "literal":
            groups[_ID.sub("", name)].append(item)
    twins = {
        ballots.items[item]: stem
        for stem, items in groups.items()
        for pair in combinations(items[:5], 2)
        if stem and _are_one(ballots.places[:, pair], [ballots.items[item] for item in pair])
        for item in pair
        if ballots.items[item] != stem
    }
    if twins:
        name, stem = next(iter(twins.items()))
        raise ReadError(
            f"{quoted(name)} differs from another item only by an id, and seems to be "
            f"{quoted(stem)}. Use {option('rename', twins)} if so, or "
            f"{option('markers', dict.fromkeys(twins, 'literal'))} if they are different items"
        )


def _are_one(places: Int[np.ndarray, "rows 2"], names: list[str]) -> bool:
    """Whether two names keep to different places, or avoid each other far more than by chance."""
    (one, other), (here, there) = places.T, is_placed(places).T
    fewer, together = min(here.sum(), there.sum()), (here & there).sum()
    expected = here.sum() * there.sum() / len(one)
    if expected >= 4 and together < expected / 5:
        return True
    is_id = any(re.search(r"[0-9]{3}\W*$", name) for name in names)
    enough = (1 if is_id else 3) + all(map(_ID.search, names))
    is_apart = not np.intersect1d(one[here], other[there]).size
    return bool(fewer >= enough and is_apart and together <= fewer / 2)


def _shown(names: Sequence[str]) -> str:
    return listing([shortened(name, 30) for name in names], 3)
