"""The main figures, in plain words."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from markupsafe import Markup

from riffle_jax._base.draws import draws_note
from riffle_jax._base.hierarchy import Hierarchy, nodes_of
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.weighting import Units, has_survey_weights
from riffle_jax._models.completion import MOST_MEMBERSHIPS
from riffle_jax._models.distribution import layout_of, ties_of
from riffle_jax._models.scoring import Score
from riffle_jax._report import counts
from riffle_jax._report.figures import Figures
from riffle_jax._report.markup import joined, listed, number, percent, say, tag

_MOST_GROUPS, _LARGEST_GROUP = 3, 5
_NOTABLE_LIFT = 1.3


def what_people_said(figures: Figures, names: Sequence[Markup], data: Rankings) -> Iterator[Markup]:
    """From the ballots alone."""
    observed = figures.headline.observed
    assert figures.data and figures.answers and observed
    answered, ballots, people = (
        figures.lengths.sum(),
        figures.data.weights.sum(),
        Units.of(data).counts.sum(),
    )
    sentence = f"The data has {number(people)} people in {len(data):,} rows. "
    sentence += f"Figures are counted from the {number(answered)} ballots with an answer."
    if has_survey_weights(data):
        sentence += " Counts are sums of weights."
    if ballots - answered > 1e-9 * ballots:
        sentence += f" Another {number(ballots - answered)} are left out, "
        sentence += "as they are blank or tie every item."
    yield say("{}", sentence)
    if draws := draws_note(data, ties_of(figures.model)):
        yield say("In wins and in the model, {}.", draws)
    noun = {"rankings": "Put first most often", "approvals": "Approved most often"}
    wins = "" if figures.kind in noun else "won "
    leaders = [
        say(
            "{} ({}, {}{} of {})",
            names[item], percent(observed.shares[item]), wins,
            number(observed.hits[item]), number(observed.out_of[item]),
        )
        for item in figures.order[:3]
        if observed.hits[item]
    ]  # fmt: skip
    if leaders:
        records = "The best records" + ", in comparisons that were not ties" * (
            not figures.has_halves
        )
        title = noun.get(figures.kind, records)
        yield say("{}: {}.", title, listed(leaders))
    if figures.kind == "rankings" and len(names) > 2:
        moved, leader = counts.transfers(figures.answers), figures.order[0]
        second = moved.to_item[leader].argmax()
        if count := moved.to_item[leader, second]:
            to_second, stop = np.array([count, moved.to_nobody[leader]]) / moved.totals[leader]
            ending = f", and {percent(stop)} nobody" * bool(stop)
            sentence = "Of those who put {} first, {} put {} next{}."
            yield say(sentence, names[leader], percent(to_second), names[second], ending)


def misfit(figures: Figures, names: Sequence[Markup]) -> Markup:
    """Where the model and the ballots part, and what to do about it."""
    headline = {"rankings": "first choices", "approvals": "approval rates", "comparisons": "wins"}
    tables = {headline[figures.kind]: figures.headline}
    if figures.has_first_choices:
        tables |= {"first choices": figures.first_choices, "transfers": figures.second_choices}
    tables |= {"pairs head to head": figures.head_to_head, "ranks": figures.places}
    missed = {title: found for title, found in tables.items() if found.misses}
    if not missed:
        return tag(
            "p",
            "The model's figures below are all within sampling noise, or one point, of the counts.",
        )
    lines = [tag("b", "The model differs from the ballots by more than sampling noise")]
    lines.append(say(" on some {}, which are marked †.", listed([*missed])))
    title, found = next(iter(missed.items()))
    if found.model.ndim == 1:
        item = int(np.nanargmax(abs(found.shares - found.model) * found.differs))
        shares = percent(found.shares[item]), percent(found.model[item])
        lines.append(
            say(" In {}, the ballots give {} {}, and the model {}.", title, names[item], *shares)
        )
    return tag("div", tag("p", joined(lines)), tag("p", _advice(figures)), kind="notice")


def _advice(figures: Figures) -> Markup:
    trees = len(layout_of(figures.model).hierarchies)
    blocs, ensemble = tag("code", "--components auto"), tag("code", "--ensemble 8")
    if trees > MOST_MEMBERSHIPS:
        return say("Quote the ballots. No setting is more flexible than this model's.")
    if trees > 1:
        return say(
            "Quote the ballots. More blocs usually fit better, and {} {} best.", blocs, ensemble
        )
    sentence = "Quote the ballots. Blocs of voters usually fit better than one hierarchy: "
    return say(sentence + "fit again with {}, or for the best predictions add {}.", blocs, ensemble)


def fit_in_words(score: Score) -> str:
    if score.impossible:
        return f"The model rules out {score.impossible:,.12g} of the file's ballots."
    gain = score.mean - score.uniform_mean
    if gain < 0.01:
        return "The model predicts the file's ballots no better than a random shuffle would."
    times = f"{math.exp(gain):,.2f}" if gain < 13 else f"about 10^{gain / math.log(10):.0f}"
    return f"A typical ballot is {times} times as likely under the model as under a random shuffle."


def groups(figures: Figures, tree: Hierarchy, names: Sequence[Markup]) -> Iterator[Markup]:
    """The subtrees within which a first choice most often leads to the second."""
    first, found = figures.model_firsts, []
    for node in nodes_of(tree):
        group = list(node.members)
        if (
            len(group) <= min(_LARGEST_GROUP, len(names) - 1)
            and (share := first[group].sum()) > 0.02
        ):
            stays = first[group] @ figures.next_choices[np.ix_(group, group)].sum(1) / share
            # What the others' popularity alone would give.
            usual = first[group] @ ((share - first[group]) / (1 - first[group]).clip(1e-9)) / share
            if stays > _NOTABLE_LIFT * usual + 0.02:
                found.append((share * (stays - usual), group, stays, usual))
    named: list[list[int]] = []
    for _, group, stays, usual in sorted(found, reverse=True):
        if len(named) == _MOST_GROUPS or any(set(group) & set(other) for other in named):
            continue
        named.append(group)
        seen = ""
        if (observed := figures.second_choices.observed) and (total := observed.hits[group].sum()):
            inside = observed.hits[np.ix_(group, group)].sum()
            seen = f" Of the ballots with a second choice, {inside / total:.0%} do."
        yield say(
            "{} go together. In the model, {:.0%} of those who put one of them first put another "
            "second, where popularity alone would give {:.0%}.{}",
            listed([names[item] for item in group]), stays, usual, seen,
        )  # fmt: skip
