"""A mixture's blocs: their sizes, their names, and who is in them."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Float
from markupsafe import Markup

from riffle_jax._base.rankings import Rankings
from riffle_jax._learning.cautions import LEAST_AGREEMENT
from riffle_jax._models.mixture import RiffleMixture
from riffle_jax._models.one_ballot import tree_marginals, trees_of
from riffle_jax._report.markup import listed, percent, row, say, table, tag, text
from riffle_jax._report.people import Row, chances_of_blocs, members_of_blocs

_MOST_IN_A_NAME = 3
_NEAR_THE_WIDEST = 0.6
_LEAST_GAP = 0.02  # As a share of all places.


def expected_ranks(mixture: RiffleMixture) -> Float[np.ndarray, "blocs items"]:
    return tree_marginals(trees_of(mixture)).rank @ np.arange(1, len(mixture.items) + 1)


def bloc_names(
    weights: Float[np.ndarray, " blocs"],
    ranks: Float[np.ndarray, "blocs items"],
    names: Sequence[Markup],
) -> list[Markup]:
    """From the items that each bloc ranks higher than everyone else does, or lower."""
    others = (weights @ ranks - weights[:, None] * ranks) / (1 - weights[:, None]).clip(1e-9)

    def name(gaps: Float[np.ndarray, " items"], with_worst: bool) -> Markup:
        if abs(gaps).max() < _LEAST_GAP * len(gaps):
            return say("Much like the others")
        best = np.argsort(-gaps, kind="stable")[:_MOST_IN_A_NAME]
        liked = listed([names[i] for i in best if gaps[i] >= _NEAR_THE_WIDEST * gaps.max()])
        if with_worst or -gaps.min() > gaps.max():
            return say("Warmer to {}; cooler to {}", liked, names[int(gaps.argmin())])
        return say("Warmer to {}", liked)

    plain = [name(gaps, False) for gaps in others - ranks]
    return [name(g, plain.count(own) > 1) for g, own in zip(others - ranks, plain, strict=True)]


def blocs(
    mixture: RiffleMixture, names: Sequence[Markup], agreement: float | None
) -> Iterator[Markup]:
    weights, ranks = np.asarray(mixture.weights, float), expected_ranks(mixture)
    titles = bloc_names(weights, ranks, names)
    yield tag(
        "p",
        "The model's groups of like-minded ballots. Each is named for the items that it "
        "ranks furthest from where the others do.",
    )
    lines = [
        tag("li", tag("b", f"Bloc {bloc + 1}, {percent(weight)} in the model. "), title)
        for bloc, (weight, title) in enumerate(zip(weights, titles, strict=True))
    ]
    yield tag("ul", *lines, id="blocs")
    yield _agreement(agreement)
    yield tag("h3", "How each bloc ranks")
    yield tag("p", "The model's average rank of each item. 1 is best.", kind="caption")
    depths = (ranks.max() - ranks) / max(np.ptp(ranks), 1e-9)
    rows = [
        row(
            names[item],
            [
                tag("td", tag("i", f"{rank:.1f}"), style=f"--shade:{depth:.2f}")
                for rank, depth in zip(ranks[:, item], depths[:, item], strict=True)
            ],
        )
        for item in np.lexsort([ranks.min(0), ranks.argmin(0)])
    ]
    yield table(_head(len(weights)), rows, "bloc-ranks", "grid numbered")


def people(mixture: RiffleMixture, data: Rankings | None) -> Iterator[Markup]:
    def by_bloc(rows: Iterable[Row], name: str) -> Markup:
        return table(_head(len(mixture.weights)), [row(text(a), b) for a, b in rows], name)

    if data is not None and data.covariates:
        yield tag("h3", "Who is in each bloc")
        caption = "The people in the file, each shared among the blocs by the model's memberships."
        yield tag("p", caption, kind="caption")
        yield by_bloc(members_of_blocs(mixture, data), "members")
    if chances := [*chances_of_blocs(mixture)]:
        yield tag("h3", "Who joins each bloc")
        caption = "The model's chance of each bloc, for a person who is otherwise average."
        yield tag("p", caption, kind="caption")
        yield by_bloc(chances, "chances")


def _agreement(share: float | None) -> Markup:
    if share is None:
        sentence = "The agreement between starts is not in this model file. {} records it."
        return tag("p", say(sentence, tag("code", "riffle-jax fit")))
    sentence = f"Agreement between starts: other starts of the fit put {percent(share)} of ballots "
    sentence += "in the same blocs."
    if share >= LEAST_AGREEMENT:
        return tag("p", sentence)
    warning = " That is low, so another seed may tell another story. Try fewer blocs."
    return tag("div", tag("p", sentence, warning), kind="notice")


def _head(count: int) -> list[str]:
    return ["", *(f"Bloc {bloc + 1}" for bloc in range(count))]
