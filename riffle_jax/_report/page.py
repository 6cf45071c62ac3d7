"""The page: what people said, and then what the model adds. It runs and fetches nothing."""

from collections.abc import Iterator, Mapping, Sequence
from importlib.resources import files
from typing import NamedTuple

from markupsafe import Markup

from riffle_jax import __version__
from riffle_jax._base.rankings import Rankings
from riffle_jax._models.completion import MOST_MEMBERSHIPS
from riffle_jax._models.distribution import Distribution
from riffle_jax._models.mixture import RiffleMixture
from riffle_jax._models.riffle import RiffleModel
from riffle_jax._models.scoring import Score
from riffle_jax._regression.table import Effect
from riffle_jax._report import ballots, blocs, effects, findings, methods, trees
from riffle_jax._report.markup import (
    Axis,
    bullets,
    full_names,
    interval,
    item_labels,
    joined,
    row,
    table,
    tag,
    user_text,
)
from riffle_jax._report.numbers import ReportNumbers
from riffle_jax._statistics.bootstrap import Bootstrap
from riffle_jax._statistics.leaderboard import DIFFERENCE

_MOST_TREES = 6
_HEAD = Markup(
    '<!doctype html><html lang="en"><head><meta charset="utf-8">'
    '<meta name="viewport" content="width=device-width, initial-scale=1">'
)


class Subject(NamedTuple):
    """What a report is about. The data's items are the model's, in its order."""

    title: str
    model: Distribution
    agreement: float | None = None
    effects: Sequence[Effect] = ()
    data: Rankings | None = None
    score: Score | None = None  # Without the ballots that are blank or tie every item.
    support: Mapping[frozenset[str], float] | None = None
    bootstrap: Bootstrap | None = None


def report_page(subject: Subject, seed: int) -> str:
    title = f"How {len(subject.model.items)} items are ranked" + (": " if subject.title else "")
    style = Markup(files(__package__).joinpath("page.css").read_text("utf-8"))
    head = _HEAD + tag("title", title, subject.title) + tag("style", style)
    body = [tag("h1", title, user_text(subject.title)), *_sections(subject, seed)]
    body.append(tag("footer", f"Made by riffle-jax {__version__}."))
    return str(
        joined([head, Markup("</head>"), tag("body", joined(body, "\n")), Markup("</html>\n")])
    )


def _sections(subject: Subject, seed: int) -> Iterator[Markup]:
    model, data, score = subject.model, subject.data, subject.score
    numbers, names = ReportNumbers(model, data, seed), item_labels(model.items)
    label_of = dict(zip(model.items, names, strict=True))
    if data is not None and numbers.answers:
        yield tag("h2", "What people said")
        yield bullets(findings.what_people_said(numbers, names, data))
        yield findings.misfit_notice(numbers, names)
    else:
        cause = "No ballots were given" if data is None else "All the ballots are blank"
        yield tag("h2", "What the model says")
        warning = tag("b", f"{cause}, so every figure on this page is from the model.")
        yield tag(
            "div", tag("p", warning, " None is a count of what people said."), class_="notice"
        )
    if subject.bootstrap:
        yield from _leaderboard(subject.bootstrap, label_of)
    yield from ballots.count_tables(numbers, names)
    if subject.effects:
        yield from effects.effects_section(subject.effects, label_of)
    if isinstance(model, RiffleModel):
        yield from _hierarchy_section(model, numbers, names, subject.support or {})
    elif isinstance(model, RiffleMixture):
        yield from _mixture_section(model, subject, names)
    if numbers.kind != "rankings":
        yield from ballots.ranks_table(numbers, names)
    if score is not None:
        yield tag("h2", "How well the model fits")
        yield tag("p", findings.fit_in_words(score))
        details = (
            f"Its log-likelihood per ballot is {score.mean:.3f}{score.caveat}, and a shuffle's is "
            f"{score.uniform_mean:.3f}, without any ballots that are blank or tie every item. "
            "A model flatters the ballots that it was fitted to."
        )
        if data and data.covariates.keys() & {*model.covariates}:
            details += (
                " Each ballot is scored given its covariates; the tables above are for everyone."
            )
        yield tag("p", details)
    replicates = subject.bootstrap.models.batch_shape[0] if subject.bootstrap else 0
    yield tag("h2", "Methods")
    yield bullets(
        [
            *(() if data is None else methods.of_the_data(data)),
            *methods.of_the_model(model, bool(subject.effects), replicates),
        ]
    )
    if shortened := full_names(model.items):
        yield tag("h2", "Full names")
        yield tag("dl", *shortened)


def _leaderboard(bootstrap: Bootstrap, names: Mapping[str, Markup]) -> Iterator[Markup]:
    standings, rows = bootstrap.leaderboard, []
    axis = Axis.around([(line.expected_rank, *line.expected_rank_interval) for line in standings])
    for line in standings:
        (low, high), rank = line.expected_rank_interval, line.expected_rank
        places = "{} to {}".format(*line.place_interval)
        drawn = interval(axis, low, rank, high)
        cells = line.place, places, drawn, f"{rank:.2f}", f"{low:.2f} to {high:.2f}"
        rows.append(row(names[line.item], cells))
    yield tag("h3", "Leaderboard")
    caption = "From the model: each item's average rank over complete ballots, where 1 is best. "
    yield tag("p", caption, DIFFERENCE, class_="caption")
    level = f"{100 * bootstrap.level:g}% interval"
    yield table(
        ["", "place", level, axis.drawn(), "expected rank", level], rows, "leaderboard", "bars"
    )


def _hierarchy_section(
    model: RiffleModel,
    numbers: ReportNumbers,
    names: Sequence[Markup],
    support: Mapping[frozenset[str], float],
) -> Iterator[Markup]:
    yield tag("h2", "What the model adds")
    groups = findings.items_that_go_together(numbers, model.hierarchy, names)
    if numbers.has_first_choices and (sentences := [*groups]):
        yield bullets(sentences)
    caption = (
        "In the model, people rank each branch on its own, and then shuffle the branches together. "
        "A thick bar joins items whose order is modelled as a whole."
    )
    if numbers.kind == "comparisons" and not numbers.has_first_choices:
        caption += " Where ballots hold few items, the tree mostly joins those of like strength."
    if support:
        caption += " A percentage says how often resampled ballots gave that group."
    yield tag("h3", "The hierarchy")
    yield tag("p", caption, class_="caption")
    yield trees.tree_drawing(model.hierarchy, names, support)
    yield from trees.shuffle_section(model, names, numbers.model_first_choices)


def _mixture_section(
    model: RiffleMixture, subject: Subject, names: Sequence[Markup]
) -> Iterator[Markup]:
    count = len(model.weights)
    if count > MOST_MEMBERSHIPS:
        yield tag("h2", "What the model adds")
        yield tag("p", f"It mixes {count} components, too many to read as blocs of voters.")
        return
    yield tag("h2", "What the model adds: blocs")
    yield from blocs.bloc_section(model, names, subject.agreement)
    yield from blocs.people_section(model, subject.data)
    for number, bloc in enumerate(model.components if count <= _MOST_TREES else (), 1):
        yield tag("h3", f"The hierarchy of bloc {number}")
        yield trees.tree_drawing(bloc.hierarchy, names, {})
