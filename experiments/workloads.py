"""What the benchmark times. Each workload checks its kernel's answers before it is timed."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import plain_baseline as plain
import reference
from jax import Array
from jaxtyping import Int
from scipy.special import softmax

import riffle_jax as rj

CHECKED = 128  # Rows, spread over a whole batch.
PLAIN_ROWS = 4096  # A slow baseline runs on no more, and its time is scaled up.
ITEMS = [f"item {number}" for number in range(14)]
log_prob = jax.jit(rj.RiffleModel.log_prob)


class Workload(NamedTuple):
    name: str
    rows: int
    run: Callable[[], Any]
    error: Callable[[Any], float]  # Of the result, against NumPy.
    read: Array  # The input, whose plain copy is timed too.
    baseline_name: str
    baseline: Callable[[], Any]
    baseline_scale: float = 1.0


def size(on_cpu: int, on_accelerator: int) -> int:
    return on_cpu if jax.default_backend() == "cpu" else on_accelerator


def lattices(n_items: int, shape: str = "balanced", order: Any = slice(None)) -> rj.RiffleModel:
    def tree(names: list[str]) -> object:
        cut = 1 if shape == "chain" else len(names) // 2
        return (tree(names[:cut]), tree(names[cut:])) if len(names) > 1 else names[0]

    items = [f"item {number}" for number in range(n_items)]
    hierarchy = rj.Hierarchy(items, tree(np.array(items)[order].tolist()))
    logits = np.random.default_rng(0).normal(0, 0.5, n_items * (n_items - 1))
    return rj.RiffleModel.from_logits(logits, hierarchy, "lattice")


def ballots(kind: str, n_rows: int, n_items: int) -> Int[np.ndarray, "rows items"]:
    """Simulated, in pieces to spare memory. Top-k ballots name five items on average."""
    rng, tiers = np.random.default_rng(0), np.empty((n_rows, n_items), np.int32)
    for part in np.array_split(tiers, -(-n_rows // 10_000)):
        ranks, k = rng.random(part.shape).argsort(1), rng.geometric(0.2, (len(part), 1))
        ratings = rng.integers(0, 5, part.shape)
        kinds = {"full": ranks, "top-k": np.minimum(ranks, k), "approval": ranks >= k}
        kinds["rated"] = ratings
        shares = {"mixed": [0.3, 0.3, 0.05, 0.35], "1% rated": [0, 0.99, 0, 0.01]}.get(kind)
        chosen = rng.choice(4, (len(part), 1), p=shares) if shares else [*kinds].index(kind)
        part[:] = np.choose(chosen, [*kinds.values()])
    return tiers


def checked_rows(n_rows: int) -> Int[np.ndarray, " checked"]:
    return np.linspace(0, n_rows - 1, min(CHECKED, n_rows)).astype(int)


def score_error(model: rj.RiffleModel, kind: str, tiers: Array, scores: Array) -> float:
    some = checked_rows(len(tiers))
    return relative(scores[some], reference.infer(model, kind, np.asarray(tiers[some]))[0])


def relative(actual: Any, expected: np.ndarray) -> float:
    return float(np.max(np.abs(np.asarray(actual) - expected) / (1 + np.abs(expected))))


def chances(model: rj.RiffleModel, kind: str) -> np.ndarray:
    return np.concatenate([factor.probs.ravel() for factor in reference.factors_of(model, kind)])


def em_workload(name: str, model: rj.RiffleModel, kind: str, tiers: np.ndarray) -> Workload:
    """A step that fills in every row, beside scoring the same rows."""
    em = rj.EM(rj.Rankings(model.items, tiers), model.hierarchy, kind, closed_form=False)
    on_device = jnp.asarray(tiers)

    def error(result: Any) -> float:
        """Of the step's own score, and of the counts of some rows that are taken alone."""
        fitted, some = em.model(result[0]), tiers[checked_rows(len(tiers))]
        scores = log_prob(fitted, on_device)
        data = rj.Rankings(model.items, some)
        alone = rj.EM(data, model.hierarchy, kind, smoothing=0, closed_form=False)
        actual = chances(alone.model(alone.step(alone.init())[0]), kind)
        expected = reference.em_step(model.hierarchy, kind, some)
        return max(
            score_error(fitted, kind, on_device, scores),
            relative(result[1].log_likelihood, np.asarray(scores, np.float64).mean()),
            relative(actual[expected > 0], expected[expected > 0]),
        )

    scoring = partial(log_prob, model, on_device)
    step = partial(em.step, em.init())
    return Workload(name, len(tiers), step, error, on_device, "log_prob", scoring)


def tables() -> Iterator[Workload]:
    """A 7/7 root over leaves of 3 and 4 items."""
    model = plain.reference_model(ITEMS)
    probs = plain.tables_of(model)
    sizes = {"top-k": size(10**6, 10**7), "rated": size(64_000, 10**6), "1% rated": 10**6}
    for kind, n_rows in sizes.items():
        tiers = jnp.asarray(ballots(kind, n_rows, 14))
        yield Workload(
            f"log_prob, tables, {kind}",
            n_rows,
            partial(log_prob, model, tiers),
            partial(score_error, model, "table", tiers),
            tiers,
            "plain",
            partial(plain.log_prob, probs, tiers[:PLAIN_ROWS]),
            n_rows / PLAIN_ROWS,
        )
    for kind, n_rows in (("top-k", 64_000), ("rated", sizes["rated"]), ("mixed", 10**6)):
        workload = em_workload(
            f"EM.step, tables, {kind}", model, "table", ballots(kind, n_rows, 14)
        )
        if kind == "top-k":  # Scoring those is only a look-up.
            counts = partial(plain.expected_counts, probs, workload.read[:PLAIN_ROWS])
            scale = n_rows / PLAIN_ROWS
            workload = workload._replace(
                baseline_name="plain", baseline=counts, baseline_scale=scale
            )
        yield workload


def posteriors() -> Iterator[Workload]:
    model, tiers = plain.reference_model(ITEMS), jnp.asarray(ballots("top-k", 5000, 14))

    @jax.jit
    def write(numbers: Array) -> rj.RiffleModel:
        return jax.vmap(lambda number: jax.tree.map(lambda table: table + number, model))(numbers)

    def error(batch: rj.RiffleModel) -> float:
        expected = np.concatenate(reference.infer(model, "table", tiers[-1:])[1])
        return relative(chances(batch[-1], "table"), expected)

    run = partial(jax.jit(rj.RiffleModel.condition), model, tiers)
    writing = partial(write, jnp.ones(len(tiers)))
    yield Workload("condition, tables", len(tiers), run, error, tiers, "writing them", writing)


def many_items() -> Iterator[Workload]:
    """Beside the NumPy that checks them."""
    n_rows = size(10_000, 10**6)
    cases = [(100, "balanced", n_rows)]
    cases += [(200, shape, n_rows // 10) for shape in ("balanced", "chain")]
    for n_items, shape, rows in cases:
        model, tiers = lattices(n_items, shape), jnp.asarray(ballots("rated", rows, n_items))
        yield Workload(
            f"log_prob, {n_items} items, {shape}, rated",
            rows,
            partial(log_prob, model, tiers),
            partial(score_error, model, "lattice", tiers),
            tiers,
            "NumPy",
            partial(reference.infer, model, "lattice", np.asarray(tiers[:256])),
            rows / 256,
        )
    tiers = ballots("rated", n_rows, 100)
    yield em_workload("EM.step, 100 items, rated", lattices(100), "lattice", tiers)


def given_rows(name: str, model: rj.RiffleModel, kind: str, n_rows: int) -> Workload:
    """A step that gets its rows as `tiers=`, and so reads them, beside scoring them."""
    tiers = jnp.asarray(ballots("rated", n_rows, len(model.items)))
    em = rj.EM(rj.Rankings(model.items, tiers[:CHECKED]), model.hierarchy, kind)

    def error(result: Any) -> float:
        scores = log_prob(fitted := em.model(result[0]), tiers)
        mean = np.asarray(scores, np.float64).mean()
        return max(score_error(fitted, kind, tiers, scores), relative(result[1][0], mean))

    step, scoring = partial(jax.jit(em.step), em.init(), tiers), partial(log_prob, model, tiers)
    return Workload(name, n_rows, step, error, tiers, "log_prob", scoring)


def steps() -> Iterator[Workload]:
    """What the number of rows costs a step."""
    model, n_rows = lattices(24), 200_000
    many, few = (
        em_workload("EM.step, 24 items, rated", model, "lattice", ballots("rated", count, 24))
        for count in (n_rows, n_rows // 100)
    )
    yield many._replace(baseline_name="2,000 rows", baseline=few.run)
    with_tables = plain.reference_model(ITEMS)
    yield given_rows("EM.step given tiers, tables", with_tables, "table", size(64_000, 10**6))
    yield given_rows(
        "EM.step given tiers, 100 items", lattices(100), "lattice", size(10_000, 10**6)
    )


def mixtures() -> Iterator[Workload]:
    """256 balanced trees over 14 items, beside one of them."""
    rng = np.random.default_rng(0)
    parts = [lattices(14, order=rng.permutation(14)) for _ in range(256)]
    mixture, n_rows = rj.RiffleMixture.of(parts), size(8192, 65_536)
    tiers = jnp.asarray(ballots("mixed", n_rows, 14))

    def error(scores: Array) -> float:
        some = checked_rows(n_rows)[::16]
        each = [reference.infer(part, "lattice", np.asarray(tiers[some]))[0] for part in parts]
        return relative(scores[some], np.logaddexp.reduce(each) - np.log(len(parts)))

    run, alone = partial(log_prob, mixture, tiers), partial(log_prob, parts[0], tiers)
    yield Workload(
        "log_prob, 256 trees, mixed", n_rows, run, error, tiers, "one by one", alone, 256
    )
    marginals = jax.jit(rj.RiffleModel.pairwise_marginals)
    yield Workload(
        "pairwise_marginals, 256 trees",
        1,
        partial(marginals, mixture),
        lambda pairwise: relative(pairwise, np.mean([*map(reference.pairwise, parts)], axis=0)),
        mixture.weights,
        "one by one",
        partial(marginals, parts[0]),
        256,
    )


def refits() -> Iterator[Workload]:
    """Counting is exact at once, so each fit is `init` and one `step`."""
    model, n_fits = lattices(14), size(100, 1000)
    tiers = ballots("top-k", 64_000, 14)
    em = rj.EM(rj.Rankings(model.items, tiers), model.hierarchy, "lattice", smoothing=0)
    weights = jax.random.exponential(jax.random.key(0), (n_fits, len(tiers)))

    def refit(row_weights: Array) -> tuple[rj.RiffleModel, Array]:
        state, info = em.step(em.init(weights=row_weights), weights=row_weights)
        return em.model(state), info.log_likelihood

    def error(result: tuple[rj.RiffleModel, Array]) -> float:
        """The last fit's score, and how far a step of the paper's EM would still move it."""
        row_weights, fitted = np.asarray(weights[-1], np.float64), result[0][-1]
        scores, counts = reference.infer(fitted, "lattice", tiers, row_weights)
        moved = np.concatenate([(c / c.sum(-1, keepdims=True)).ravel() for c in counts])
        return max(
            relative(result[1][-1], np.average(scores, weights=row_weights)),
            relative(chances(fitted, "lattice"), moved),
        )

    yield Workload(
        f"{n_fits:,} reweighted fits under vmap",
        len(tiers),
        partial(jax.jit(jax.vmap(refit)), weights),
        error,
        weights,
        "one by one",
        partial(jax.jit(refit), weights[0]),
        n_fits,
    )


def with_gradient(score: Callable[[Array, Array], Array]) -> Callable[..., tuple[Array, Array]]:
    def loss(outputs: Array, tiers: Array) -> tuple[Array, Array]:
        return (scores := score(outputs, tiers)).sum(), scores

    return jax.jit(jax.grad(loss, has_aux=True))


def head_workload(n_items: int, n_rows: int, kind: str, has_all: bool) -> Workload:
    """Beside ListMLE on full rankings, since that cannot score ties."""
    head, rng = rj.Head(n_items), np.random.default_rng(0)
    uniform, numbers = head(np.zeros(n_items)), np.arange(head.size if has_all else n_items)
    at_splits = sum(len(a) * len(b) for a, b in reference.nodes_of(uniform))
    is_checked = (numbers < n_items) | (numbers >= head.size - at_splits)
    outputs = jnp.asarray(rng.normal(size=(n_rows, len(numbers))) * is_checked)
    tiers, full = (jnp.asarray(ballots(given, n_rows, n_items)) for given in (kind, "full"))

    def error(result: tuple[Array, Array]) -> float:
        """Of the last row's score, and of its slope in a random direction."""
        given, step = (
            np.asarray(outputs[-1], np.float64),
            rng.normal(size=len(numbers)) * is_checked,
        )
        below, score, above = (
            reference.head_score(uniform, given + length * step, np.asarray(tiers[-1]))
            for length in (-1e-6, 0, 1e-6)
        )
        slope = np.asarray(result[0][-1], np.float64) @ step
        return max(relative(result[1][-1], score), relative(slope, (above - below) / 2e-6))

    ours = partial(with_gradient(lambda given, rows: head(given).log_prob(rows)), outputs, tiers)
    theirs = partial(with_gradient(plain.list_mle), outputs[:, :n_items], full)
    name = f"head, {n_items} items, {'all outputs' if has_all else 'utilities'}, {kind}"
    return Workload(name, n_rows, ours, error, outputs, "ListMLE", theirs)


def subsets() -> Iterator[Workload]:
    """Pairs and triples, whose scores are exact, beside the same rows with nothing left out."""
    model, n_rows = lattices(14), size(1000, 100_000)
    full = ballots("full", n_rows, 14)
    shown = ballots("full", 2 * n_rows, 14)[n_rows:] < 2 + np.arange(n_rows)[:, None] % 2
    tiers, outputs = jnp.asarray(np.where(shown, full, -1)), jnp.zeros((n_rows, 14))
    head = rj.Head(model)

    def error(scores: Array) -> float:
        """Of the pairs."""
        pairs = np.where(shown, full, 14)[::2].argsort(1)[:, :2]
        chances = reference.pairwise(model)[*pairs.T]
        return relative(scores[::2], np.log(chances))

    run, whole = partial(model.subset_log_prob, tiers), partial(log_prob, model, jnp.asarray(full))
    yield Workload("subset_log_prob, 14 items", n_rows, run, error, tiers, "log_prob", whole)
    ours = with_gradient(lambda utilities, rows: head(utilities).subset_log_prob(rows))
    theirs = with_gradient(lambda utilities, rows: head(utilities).log_prob(rows))
    yield Workload(
        "head, 14 items, utilities, subsets",
        n_rows,
        partial(ours, outputs, tiers),
        lambda result: error(result[1]),
        outputs,
        "log_prob",
        partial(theirs, outputs, jnp.asarray(full)),
    )


def heads() -> Iterator[Workload]:
    """The loss and its gradient."""
    cases = ("full", False), ("top-k", False), ("full", True), ("rated", True)
    for n_items in (10, 32):
        yield from (head_workload(n_items, 1024, *case) for case in cases)
    yield head_workload(100, size(1024, 65_536), "full", False)
    yield head_workload(100, size(1024, 65_536), "rated", True)


def list_workload(n_items: int, n_rows: int, kind: str) -> Workload:
    scores = jnp.asarray(np.random.default_rng(0).normal(size=(n_rows, n_items)))
    tiers, full = (jnp.asarray(ballots(rows, n_rows, n_items)) for rows in (kind, "full"))

    def error(result: tuple[Array, Array]) -> float:
        expected = reference.plackett_luce(np.asarray(scores[-1], float), np.asarray(tiers[-1]))
        return relative(result[1][-1], expected)

    ours = with_gradient(lambda scores, rows: rj.PlackettLuce(scores).log_prob(rows))
    theirs = partial(with_gradient(plain.list_mle), scores, full)
    name = f"PlackettLuce, {n_items:,} items, {kind}"
    return Workload(name, n_rows, partial(ours, scores, tiers), error, scores, "ListMLE", theirs)


def exposure_workload(n_items: int, n_rows: int) -> Workload:
    """The first ten ranks' chances, with the gradient of an expected gain."""
    scores = jnp.asarray(np.random.default_rng(0).normal(size=(n_rows, n_items)))

    def gain(scores: Array) -> tuple[Array, Array]:
        chances = rj.PlackettLuce(scores).rank_marginals(top=10)
        return (chances[:, 0] / jnp.arange(1, 11)[None]).sum(), chances

    def error(result: tuple[Array, Array]) -> float:
        return relative(result[1][..., 0], softmax(np.asarray(scores, float), axis=1))

    run = partial(jax.jit(jax.grad(gain, has_aux=True)), scores)
    theirs = partial(
        with_gradient(plain.list_mle), scores, jnp.asarray(ballots("full", *scores.shape))
    )
    name = f"rank_marginals(top=10), {n_items:,} items"
    return Workload(name, n_rows, run, error, scores, "ListMLE", theirs)


def lists() -> Iterator[Workload]:
    """The loss and its gradient."""
    for n_items in (128, 1024):
        n_rows = size(2**17, 2**23) // n_items
        yield from (list_workload(n_items, n_rows, kind) for kind in ("full", "rated"))
    yield from (exposure_workload(n_items, size(32, 1024)) for n_items in (128, 1024))


GROUPS = {
    group.__name__: group
    for group in (tables, posteriors, many_items, steps, refits, mixtures, heads, subsets, lists)
}
