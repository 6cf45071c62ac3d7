"""`fit`: from ballots to a model."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
from jax.sharding import Mesh

from riffle_jax._base.counts import check_count
from riffle_jax._base.hierarchy import Hierarchy, check_item_count
from riffle_jax._base.names import check_choice
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import is_inexact
from riffle_jax._factors.kinds import INTERLEAVINGS
from riffle_jax._learning import em
from riffle_jax._learning.ballots import is_sparse
from riffle_jax._learning.blocs import Blocs, smoothing_of_blocs
from riffle_jax._learning.corpus import Corpus
from riffle_jax._learning.mixtures import choose_count, start_member
from riffle_jax._learning.problem import Parameters
from riffle_jax._learning.result import HIERARCHY_SETTLED, OUT_OF_ITERATIONS, FitResult, stop_reason
from riffle_jax._learning.scores import row_scores
from riffle_jax._learning.search.methods import SEARCHES, resolve_search
from riffle_jax._learning.settings import Settings, checked_number, in_order_of
from riffle_jax._learning.smoothing import pseudo_counts
from riffle_jax._learning.stages import Stages, Store
from riffle_jax._learning.steps import steps_of
from riffle_jax._learning.stream import Stream
from riffle_jax._learning.structure import Structure, learn_structure
from riffle_jax._models.layout import Layout

_MOST_TREES = 4096
_MEMBER_TOLERANCE = 5e-4  # Fitting a member of an ensemble more closely only overfits it.


def fit(
    data: Rankings | Stream,
    hierarchy: Hierarchy | None = None,
    search: str = "auto",
    interleaving: str = "auto",
    components: int | Literal["auto"] = 1,
    ensemble: int = 1,
    seed: int = 0,
    *,
    smoothing: float | Literal["auto"] = "auto",
    max_iterations: int = 300,
    tolerance: float = 1e-5,
    mesh: Mesh | None = None,
    checkpoint: Store | None = None,
    progress: Callable[[str], None] | None = None,
) -> FitResult:
    """Learn a model from partial rankings by EM (Huang, Kapoor and Guestrin, 2011, section 6).

    Args:
        data: The ballots. Rows that hold -1 are fitted by Monte Carlo EM.
        hierarchy: The tree to fit, or None to search for one.
        search: "exact" (up to 16 items), "local", "anchors" (the paper's) or "auto".
        interleaving: "table", "lattice" or "auto".
        components: The number of blocs in a mixture, or "auto" to choose it by validation.
        ensemble: How many fits to average.
        seed: The same seed gives the same model.
        smoothing: "auto" backs off by strengths chosen from the data. A number adds that many
            uniform ballots to every choice, so 0 is maximum likelihood.
        max_iterations: The limit for each run of EM, and for the rounds of structural EM.
        tolerance: EM ends when an iteration gains less than this, in nats per ballot.
        mesh: Devices to spread the ballots over. If it spans processes, each gives its own part.
        checkpoint: A `Checkpoint`, to which progress is saved and from which it resumes.
        progress: Called with a few words at each stage.

    >>> from riffle_jax import Rankings
    >>> data = Rankings.parse(["a|b", "a|c", "b"], ["a", "b", "c"], weights=[70, 20, 10])
    >>> fit(data).model.mode().tolist()
    [0, 1, 2]
    """
    if components != "auto":
        check_count('components, if not "auto",', components)
    check_count("ensemble", ensemble)
    check_count("seed", seed, least=0)
    check_count("max_iterations", max_iterations)
    check_choice("interleaving", interleaving, INTERLEAVINGS)
    check_choice("search", search, SEARCHES)
    if ensemble * (32 if components == "auto" else components) > _MOST_TREES:
        raise ValueError(f"components times ensemble can be at most {_MOST_TREES:,}")
    is_single = components == 1 and ensemble == 1
    if search == "anchors" and hierarchy is None and not is_single:
        raise ValueError('the search "anchors" fits one model. For a mixture, use "auto"')
    if checkpoint is not None and not isinstance(checkpoint, Store):
        raise ValueError(f"checkpoint must be a Checkpoint(folder), not {checkpoint!r}")
    limits = em.Limits(max_iterations, checked_number("tolerance", tolerance))
    amount = None if smoothing == "auto" else checked_number("smoothing", smoothing, '"auto" or ')

    corpus = Corpus(data, mesh, seed)
    sample = corpus.sample
    check_item_count(len(sample.items))
    if hierarchy is not None:
        hierarchy = in_order_of(hierarchy, sample)
        Layout.of([hierarchy], interleaving)  # Refuses tables that are too large, before any work.
    elif not is_single and search == "auto":
        search = "local"
    else:
        search = resolve_search(search, len(sample.items))
    if amount == 0 and is_inexact(sample.tiers).any():
        amount = 1e-3  # A choice that no draw happened to make must stay possible.
    if interleaving == "auto" and is_sparse(sample):
        interleaving = "lattice"  # Such ballots say too little to fill a table.
    settings = Settings(
        hierarchy, search, interleaving, amount, limits, progress or (lambda _: None)
    )

    asked = hierarchy and hierarchy._nodes, search, interleaving, components, ensemble, seed, amount
    digest = hashlib.sha256(repr((asked, limits, sample.items, corpus.ballots)).encode())
    digest.update(sample.tiers.tobytes() + sample.weights.tobytes())
    stages = Stages(seed, checkpoint, digest.hexdigest())
    pooled = stages.once("structure", learn_structure, sample, settings)
    if components == "auto":
        components = stages.once("components", choose_count, sample, pooled, ensemble, settings)
    if components == 1 and (ensemble == 1 or hierarchy is not None):
        return _fit_single(corpus, pooled, settings, stages)
    return _fit_mixtures(corpus, pooled, int(components), ensemble, settings, stages)


def _fit_single(corpus: Corpus, found: Structure, settings: Settings, stages: Stages) -> FitResult:
    settings.progress("fitting by EM")
    layout = Layout.of(found.hierarchies[-1:], settings.interleaving)
    expectation = corpus.expectation(layout)

    def run_em(name: str, prior: object, from_uniform: bool) -> em.Run:
        def start() -> em.Run:
            if from_uniform:
                return em.start_at(expectation, em.uniform_parameters(layout))
            return em.start_from(layout, found.completions)

        return stages.iterate(name, expectation, layout, start, prior, settings.limits)

    run = run_em("em", found.smoothing, from_uniform=settings.smoothing is not None)
    if settings.hierarchy and settings.smoothing is None and not expectation.missing:
        # That run found the prior. Held still, it gives EM an objective that never falls.
        prior = pseudo_counts(steps_of(layout), run.counts.steps, found.smoothing)
        run = run_em("final em", prior, from_uniform=True)
    model = em.model_of(layout, run.parameters)
    if settings.hierarchy:
        hierarchies = (settings.hierarchy,) * len(run.log_likelihoods)
        return FitResult(
            model, np.array(run.log_likelihoods), hierarchies, stop_reason(run.converged)
        )
    scores = np.array([*found.log_likelihoods, run.log_likelihoods[-1]])
    reason = HIERARCHY_SETTLED if found.settled and run.converged else OUT_OF_ITERATIONS
    return FitResult(model, scores, found.hierarchies, reason)


def _fit_mixtures(
    corpus: Corpus, pooled: Structure, count: int, ensemble: int, settings: Settings, stages: Stages
) -> FitResult:
    smoothing = smoothing_of_blocs(settings) if count > 1 else pooled.smoothing
    if ensemble > 1:
        tolerance = max(settings.limits.tolerance, _MEMBER_TOLERANCE)
        settings = replace(settings, limits=settings.limits._replace(tolerance=tolerance))

    def fit_member(name: str) -> Blocs:
        settings.progress(f"{count} component{'s' * (count > 1)}, {name} of {ensemble}")
        layout, start = stages.once(
            name, start_member, corpus.sample, pooled, count, ensemble == 1, settings
        )
        expectation = corpus.expectation(layout)
        run = stages.iterate(
            f"{name} em",
            expectation,
            layout,
            lambda: em.Run(*start[:2]),
            smoothing,
            settings.limits,
        )
        return Blocs(layout, run)

    members = [fit_member(f"fit {number + 1}") for number in range(ensemble)]
    scores = np.array(members[0].run.log_likelihoods)
    if ensemble > 1:
        scores = corpus.mean(lambda chunk: _running_scores(members, chunk))
    converged = all(member.run.converged for member in members)
    return FitResult(em.model_of(*_averaged(members)), scores, (), stop_reason(converged))


def _running_scores(members: list[Blocs], chunk: Rankings) -> np.ndarray:
    """Each row's score under the average of the first member, of the first two, and so on."""
    scores = [row_scores(layout, run.parameters, chunk.tiers) for layout, run in members]
    return np.logaddexp.accumulate(scores) - np.log(1 + np.arange(len(members)))[:, None]


def _averaged(members: list[Blocs]) -> tuple[Layout, Parameters]:
    """One mixture of all the members' components, the largest first."""
    parts = [part for layout, run in members for part in em.by_tree(layout, run.parameters)]
    parts.sort(key=lambda part: -part[2])
    layouts, log_steps, log_weights = zip(*parts, strict=True)
    log_steps = np.concatenate([*log_steps, np.zeros(1, log_steps[0].dtype)])
    return Layout.joined(layouts), Parameters(
        log_steps, np.array(log_weights) - float(np.log(len(members)))
    )
