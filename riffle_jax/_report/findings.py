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
from riffle_jax._report.markup import filled, format_count, joined, listed, percent, tag
from riffle_jax._report.numbers import ReportNumbers

_MOST_GROUPS, _LARGEST_GROUP = 3, 5
# A group is worth naming if second choices stay in it this many times as often as by popularity.
_NOTABLE_LIFT = 1.3


def what_people_said(
    numbers: ReportNumbers, names: Sequence[Markup], data: Rankings
) -> Iterator[Markup]:
    """The opening bullets, which are counted from the ballots alone."""
    observed = numbers.headline.observed
    assert numbers.data and numbers.answers and observed
    answered, ballots = numbers.lengths.sum(), numbers.data.weights.sum()
    people = Units.of(data).counts.sum()
    sentence = f"The data has {format_count(people)} people in {len(data):,} rows. "
    sentence += f"Figures are counted from the {format_count(answered)} ballots with an answer."
    if has_survey_weights(data):
        sentence += " Counts are sums of weights."
    if ballots - answered > 1e-9 * ballots:
        sentence += f" Another {format_count(ballots - answered)} are left out, "
        sentence += "as they are blank or tie every item."
    yield filled("{}", sentence)
    if draws := draws_note(data, ties_of(numbers.model)):
        yield filled("In wins and in the model, {}.", draws)
    title = {
        "rankings": "Put first most often",
        "approvals": "Approved most often",
        "comparisons": "The best records",
    }[numbers.kind]
    if numbers.kind == "comparisons" and not numbers.has_halves:
        title += ", in comparisons that were not ties"
    wins = "won " if numbers.kind == "comparisons" else ""
    leaders = [
        filled(
            "{} ({}, {}{} of {})",
            names[item], percent(observed.shares[item]), wins,
            format_count(observed.hits[item]), format_count(observed.out_of[item]),
        )
        for item in numbers.order[:3]
        if observed.hits[item]
    ]  # fmt: skip
    if leaders:
        yield filled("{}: {}.", title, listed(leaders))
    if numbers.kind == "rankings" and len(names) > 2:
        transfers, leader = counts.transfers(numbers.answers), numbers.order[0]
        second = transfers.to_item[leader].argmax()
        if count := transfers.to_item[leader, second]:
            to_second, stop = (
                np.array([count, transfers.to_nobody[leader]]) / transfers.totals[leader]
            )
            ending = f", and {percent(stop)} nobody" if stop else ""
            sentence = "Of those who put {} first, {} put {} next{}."
            yield filled(sentence, names[leader], percent(to_second), names[second], ending)


def misfit_notice(numbers: ReportNumbers, names: Sequence[Markup]) -> Markup:
    """Where the model differs from the ballots, and what to do about it."""
    headline = {"rankings": "first choices", "approvals": "approval rates", "comparisons": "wins"}
    tables = {headline[numbers.kind]: numbers.headline}
    if numbers.has_first_choices:
        tables |= {"first choices": numbers.first_choices, "transfers": numbers.second_choices}
    tables |= {"pairs head to head": numbers.head_to_head, "ranks": numbers.places}
    missed = {title: statistic for title, statistic in tables.items() if statistic.n_differing}
    if not missed:
        return tag(
            "p",
            "The model's figures below are all within sampling noise, or one point, of the counts.",
        )
    lines = [tag("b", "The model differs from the ballots by more than sampling noise")]
    lines.append(filled(" on some {}, which are marked †.", listed([*missed])))
    title, statistic = next(iter(missed.items()))
    if statistic.model.ndim == 1:
        item = int(np.nanargmax(abs(statistic.shares - statistic.model) * statistic.differs))
        shares = percent(statistic.shares[item]), percent(statistic.model[item])
        lines.append(
            filled(" In {}, the ballots give {} {}, and the model {}.", title, names[item], *shares)
        )
    return tag("div", tag("p", joined(lines)), tag("p", _advice(numbers)), class_="notice")


def _advice(numbers: ReportNumbers) -> Markup:
    trees = len(layout_of(numbers.model).hierarchies)
    blocs, ensemble = tag("code", "--components auto"), tag("code", "--ensemble 8")
    if trees > MOST_MEMBERSHIPS:
        return filled("Quote the ballots. No setting is more flexible than this model's.")
    if trees > 1:
        return filled(
            "Quote the ballots. More blocs usually fit better, and {} {} best.", blocs, ensemble
        )
    sentence = "Quote the ballots. Blocs of voters usually fit better than one hierarchy: "
    return filled(
        sentence + "fit again with {}, or for the best predictions add {}.", blocs, ensemble
    )


def fit_in_words(score: Score) -> str:
    if score.impossible:
        return f"The model rules out {score.impossible:,.12g} of the file's ballots."
    gain = score.mean - score.uniform_mean
    if gain < 0.01:
        return "The model predicts the file's ballots no better than a random shuffle would."
    times = f"{math.exp(gain):,.2f}" if gain < 13 else f"about 10^{gain / math.log(10):.0f}"
    return f"A typical ballot is {times} times as likely under the model as under a random shuffle."


def items_that_go_together(
    numbers: ReportNumbers, tree: Hierarchy, names: Sequence[Markup]
) -> Iterator[Markup]:
    """The subtrees within which a first choice most often leads to the second."""
    first, notable = numbers.model_first_choices, []
    for node in nodes_of(tree):
        group = list(node.members)
        share = first[group].sum()
        if len(group) > min(_LARGEST_GROUP, len(names) - 1) or share <= 0.02:
            continue
        # Given a first choice in the group, the chance that the second is in it too: in the model,
        # and if second choices were drawn in proportion to the other items' first choices.
        stays = first[group] @ numbers.next_choices[np.ix_(group, group)].sum(1) / share
        by_popularity = (
            first[group] @ ((share - first[group]) / (1 - first[group]).clip(1e-9)) / share
        )
        if stays > _NOTABLE_LIFT * by_popularity + 0.02:
            notable.append((share * (stays - by_popularity), group, stays, by_popularity))
    named: list[list[int]] = []
    for _, group, stays, by_popularity in sorted(notable, reverse=True):
        if len(named) == _MOST_GROUPS or any(set(group) & set(other) for other in named):
            continue
        named.append(group)
        seen = ""
        if (observed := numbers.second_choices.observed) and (total := observed.hits[group].sum()):
            inside = observed.hits[np.ix_(group, group)].sum()
            seen = f" Of the ballots with a second choice, {inside / total:.0%} do."
        yield filled(
            "{} go together. In the model, {:.0%} of those who put one of them first put another "
            "second, where popularity alone would give {:.0%}.{}",
            listed([names[item] for item in group]), stays, by_popularity, seen,
        )  # fmt: skip
