"""`report`: from a model and its ballots to a page that can be handed on."""

import os
from collections.abc import Sequence
from dataclasses import replace

from riffle_jax._base.arguments import check_count
from riffle_jax._base.names import check_same_items
from riffle_jax._base.people import covariates_named
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import is_blank
from riffle_jax._learning.result import FitResult
from riffle_jax._models.distribution import Distribution, check_model, dependence_of, ties_of
from riffle_jax._models.riffle import RiffleModel
from riffle_jax._models.scoring import score_ballots
from riffle_jax._regression.regress import effects_of
from riffle_jax._report.page import Subject, report_page
from riffle_jax._statistics.bootstrap import Bootstrap
from riffle_jax._storage.atomic import atomic_writer, check_writable


def report(
    model: Distribution | FitResult,
    data: Rankings | None,
    path: str | os.PathLike[str],
    *,
    bootstrap: Bootstrap | None = None,
    covariates: str | Sequence[str] | None = None,
    title: str = "",
    seed: int = 0,
) -> None:
    """Write one self-contained HTML page: what people said, beside what the model says.

    The page quotes no text of the data but the names of items, and of covariates that are used and
    their categories of five people or more. The file is replaced whole, or not at all.

    Args:
        model: A model, a mixture, or the result of `fit`. One tree's effects are taken from the
            result, or else estimated from the data.
        data: The ballots to count, or None to show the model alone.
        bootstrap: What `bootstrap` gave, for a leaderboard and the support of each subtree.
        covariates: More names among `data.covariates`, by which to say who is in each bloc.
        title: What to call the data.
        seed: For the figures that are simulated.

    Raises:
        ValueError: The data or the bootstrap has other items, or the file cannot be written.
    """
    result, model = (model, model.model) if isinstance(model, FitResult) else (None, model)
    check_model(model)
    check_count("seed", seed, least=0)
    check_writable(path)
    if not isinstance(data, Rankings | None):
        raise ValueError(f"report takes Rankings or None as its data, not {type(data).__name__}")
    if not isinstance(bootstrap, Bootstrap | None):
        raise ValueError(f"bootstrap must be what rj.bootstrap gave, not {bootstrap!r}")
    if bootstrap:
        check_same_items(model.items, bootstrap.models.items, "the model", "the bootstrap")
    known = {} if data is None else data.covariates
    used = covariates_named([] if covariates is None else covariates, known)
    if used and isinstance(model, RiffleModel):
        raise ValueError("covariates describe blocs, and this model has none. Leave them out")
    used |= {name: known[name] for name in model.covariates if name in known}
    subject = Subject(str(title), model)
    if data is not None:
        check_same_items(model.items, data.items, "the model", "the data")
        data = replace(data.keep(model.items), covariates=used, notes=data.notes)
        subject = with_ballots(subject, data, None, seed)
    if result:
        subject = subject._replace(agreement=result.agreement, effects=result.effects)
    elif data is not None and isinstance(model, RiffleModel):
        subject = with_effects(subject, data, None)
    if bootstrap:
        subject = subject._replace(support=bootstrap.support, bootstrap=bootstrap)
    write_page(subject, path, seed)


def with_ballots(subject: Subject, data: Rankings, samples: int | None, seed: int) -> Subject:
    """The subject with its data, and the model's score on the ballots that state a preference."""
    scored = data.select(~is_blank(data.tiers))
    score = score_ballots(subject.model, scored, samples, seed) if scored.weights.any() else None
    return subject._replace(data=data, score=score)


def with_effects(subject: Subject, data: Rankings, clusters: object) -> Subject:
    """The subject with effects estimated from the data, if that has all the model's covariates."""
    model, dependence = subject.model, dependence_of(subject.model)
    if not dependence or {*model.covariates} - data.covariates.keys():
        return subject
    return subject._replace(
        effects=effects_of(dependence.covariates, data, ties_of(model), clusters)
    )


def write_page(subject: Subject, path: str | os.PathLike[str], seed: int) -> None:
    page = report_page(subject, seed)
    with atomic_writer(path) as stream:
        stream.write(page.encode(errors="replace"))
