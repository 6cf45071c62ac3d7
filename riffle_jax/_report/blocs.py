"""A mixture's blocs: their sizes, their names, and who is in them."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Float
from markupsafe import Markup

from riffle_jax._base.rankings import Rankings
from riffle_jax._learning.cautions import LEAST_AGREEMENT
from riffle_jax._models.mixture import RiffleMixture
from riffle_jax._models.one_ballot import host_model_of, tree_marginals
from riffle_jax._report.markup import filled, listed, percent, row, table, tag, user_text
from riffle_jax._report.people import Row, chances_of_blocs, members_of_blocs

_MOST_IN_A_NAME = 3
# A gap is how many places higher a bloc ranks an item than the other blocs do, on average.
_NEAR_THE_WIDEST = 0.6  # An item joins a bloc's name if its gap is this share of the widest.
_LEAST_GAP = 0.02  # As a share of the number of items. With no wider gap, a bloc gets no name.


def _expected_ranks(mixture: RiffleMixture) -> Float[np.ndarray, "blocs items"]:
    return tree_marginals(host_model_of(mixture)).rank @ np.arange(1, len(mixture.items) + 1)


def _bloc_names(
    weights: Float[np.ndarray, " blocs"],
    ranks: Float[np.ndarray, "blocs items"],
    names: Sequence[Markup],
) -> list[Markup]:
    """From the items that each bloc ranks higher than everyone else does, or lower."""
    others = (weights @ ranks - weights[:, None] * ranks) / (1 - weights[:, None]).clip(1e-9)

    def name(gaps: Float[np.ndarray, " items"], with_worst: bool) -> Markup:
        if abs(gaps).max() < _LEAST_GAP * len(gaps):
            return filled("Much like the others")
        best = np.argsort(-gaps, kind="stable")[:_MOST_IN_A_NAME]
        liked = listed([names[i] for i in best if gaps[i] >= _NEAR_THE_WIDEST * gaps.max()])
        if with_worst or -gaps.min() > gaps.max():
            return filled("Warmer to {}; cooler to {}", liked, names[int(gaps.argmin())])
        return filled("Warmer to {}", liked)

    # Blocs that would share a name are told apart by the item that each likes least.
    plain = [name(gaps, with_worst=False) for gaps in others - ranks]
    return [
        name(gaps, with_worst=plain.count(title) > 1)
        for gaps, title in zip(others - ranks, plain, strict=True)
    ]


def bloc_section(
    mixture: RiffleMixture, names: Sequence[Markup], agreement: float | None
) -> Iterator[Markup]:
    weights, ranks = np.asarray(mixture.weights, float), _expected_ranks(mixture)
    titles = _bloc_names(weights, ranks, names)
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
    yield _agreement_note(agreement)
    yield tag("h3", "How each bloc ranks")
    yield tag("p", "The model's average rank of each item. 1 is best.", class_="caption")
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
    yield table(_bloc_headings(len(weights)), rows, "bloc-ranks", "grid numbered")


def people_section(mixture: RiffleMixture, data: Rankings | None) -> Iterator[Markup]:
    def by_bloc(rows: Iterable[Row], name: str) -> Markup:
        return table(
            _bloc_headings(len(mixture.weights)),
            [row(user_text(label), cells) for label, cells in rows],
            name,
        )

    if data is not None and data.covariates:
        yield tag("h3", "Who is in each bloc")
        caption = "The people in the file, each shared among the blocs by the model's memberships."
        yield tag("p", caption, class_="caption")
        yield by_bloc(members_of_blocs(mixture, data), "members")
    if chances := [*chances_of_blocs(mixture)]:
        yield tag("h3", "Who joins each bloc")
        caption = "The model's chance of each bloc, for a person who is otherwise average."
        yield tag("p", caption, class_="caption")
        yield by_bloc(chances, "chances")


def _agreement_note(share: float | None) -> Markup:
    if share is None:
        sentence = "The agreement between starts is not in this model file. {} records it."
        return tag("p", filled(sentence, tag("code", "riffle-jax fit")))
    sentence = f"Agreement between starts: other starts of the fit put {percent(share)} of ballots "
    sentence += "in the same blocs."
    if share >= LEAST_AGREEMENT:
        return tag("p", sentence)
    warning = " That is low, so another seed may tell another story. Try fewer blocs."
    return tag("div", tag("p", sentence, warning), class_="notice")


def _bloc_headings(count: int) -> list[str]:
    return ["", *(f"Bloc {bloc + 1}" for bloc in range(count))]
