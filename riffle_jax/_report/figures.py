"""Each count from the ballots, beside what the model expects of ballots of the same shapes."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import betainc

from riffle_jax._base.ballots import are_approvals, has_answered
from riffle_jax._base.draws import HALF, decided
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.shapes import shaped_like
from riffle_jax._base.tiers import compared_counts, is_blank, is_inexact
from riffle_jax._base.weighting import Units, in_ballots
from riffle_jax._models.distribution import Distribution, ties_of
from riffle_jax._models.one_ballot import marginals, trees_of
from riffle_jax._report import counts
from riffle_jax._report.counts import Counts, ratio

_FALSE_ALARMS = 0.05  # The chance that noise alone marks any cell of one table.
_LEAST_GAP = 0.01
_MOST_SIMULATED, _MOST_SIMULATED_PAIRS = 2**18, 2**28
MOST_FOLLOWED = 32  # First choices, in a table of transfers.
_MOST_CROSSED = 20
LEAST_MEETINGS = 10  # A share of fewer would be quoted as if it meant something.


class Beside(NamedTuple):
    model: Float[np.ndarray, " *cells"]
    observed: Counts | None = None
    differs: Bool[np.ndarray, " *cells"] | None = None  # By more than sampling noise.
    is_simulated: bool = False

    @property
    def shares(self) -> Float[np.ndarray, " *cells"]:
        """The ballots', if there are any."""
        return self.observed.shares if self.observed else self.model

    @property
    def misses(self) -> int:
        return 0 if self.differs is None else int(self.differs.sum())


class Figures:
    """All the numbers of a report, each worked out when it is first asked for."""

    def __init__(self, model: Distribution, data: Rankings | None, seed: int) -> None:
        self.model, self._seed, self._worth = model, seed, 1.0
        self.has_halves = ties_of(model) == HALF  # Then the counts must take draws alike.
        self.data = data = None if data is None else decided(data, ties_of(model))
        self.answers: Rankings | None = None
        self.kind: counts.Kind = "rankings"
        self._sweeping = np.zeros(2)  # Those who approve of all, and of none.
        if data is not None and data.weights @ (has_preference := ~is_blank(data.tiers)):
            answers = data.select(has_preference)
            self.answers, self._worth = answers.merged(), _worth_of_a_ballot(answers)
            self._ballots_per_weight = in_ballots(answers).sum() / answers.weights.sum()
            is_marked = are_approvals(data.select(has_answered(data)).merged())
            self.kind = "approvals" if is_marked else counts.kind_of(self.answers)
            if is_marked and data.n_approved is not None:
                self._sweeping = (data.n_approved == [[len(data.items)], [0]]) @ data.weights
        self.has_first_choices = not self.answers or counts.has_first_choices(
            self.answers, self.kind
        )
        self._rank, self._pairwise = marginals(trees_of(model))

    @cached_property
    def headline(self) -> Beside:
        """The one figure for each item that suits this kind of ballot."""
        if self.kind == "rankings":
            return self.first_choices
        assert self.answers
        if self.kind == "approvals":
            within = self._rank.cumsum(1) @ counts.lengths(self.answers, self.kind)[1:]
            beside = self._beside(counts.approvals, within / self.answers.weights.sum())
            assert beside.observed
            hits = beside.observed.hits + self._sweeping[0]
            model = (within + self._sweeping[0]) / self.lengths.sum()
            return beside._replace(model=model, observed=Counts.of(hits, self.lengths.sum()))
        if self._has_ties:
            return self._beside(counts.wins, None)
        met = counts.meetings(self.answers.select(self.answers.tiers.max(1) > 0))
        return self._beside(counts.wins, ratio((met * self._pairwise).sum(1), met.sum(1)))

    @cached_property
    def lengths(self) -> Float[np.ndarray, " items+1"]:
        """All who answered, by the length of their ballots."""
        assert self.answers
        ballots = counts.lengths(self.answers, self.kind)
        ballots[[-1, 0]] += self._sweeping
        return ballots

    @cached_property
    def order(self) -> Int[np.ndarray, " items"]:
        return np.argsort(-np.nan_to_num(self.headline.shares, nan=-1), kind="stable")

    @property
    def crossed(self) -> Int[np.ndarray, " shown"]:
        """The leading items, which tables of item against item have room for."""
        return self.order[:_MOST_CROSSED]

    @cached_property
    def first_choices(self) -> Beside:
        return self._beside(counts.first_choices, None if self._has_gaps else self._rank[:, 0])

    @cached_property
    def second_choices(self) -> Beside:
        """At `[first, second]`, out of the ballots with that first choice and a single second."""

        def count(data: Rankings) -> Counts:
            to_item = counts.transfers(data).to_item * self._is_followed[:, None]
            return Counts.of(to_item, to_item.sum(1, keepdims=True))

        return self._beside(count, None if self._has_gaps else self.next_choices)

    @cached_property
    def next_choices(self) -> Float[np.ndarray, "items items"]:
        """The model's chance of each second choice. It is 0 after a rare first choice."""
        n_items = len(self.model.items)
        firsts, seconds = np.nonzero(self._is_followed[:, None] & ~np.eye(n_items, dtype=bool))
        rows, joint = np.full((len(firsts), n_items), 2, np.int32), np.zeros((n_items, n_items))
        rows[np.arange(len(rows)), firsts], rows[np.arange(len(rows)), seconds] = 0, 1
        joint[firsts, seconds] = np.exp(np.asarray(self.model.log_prob(rows), float))
        return np.nan_to_num(ratio(joint, joint.sum(1, keepdims=True)))

    @cached_property
    def head_to_head(self) -> Beside:
        exact = self._pairwise[np.ix_(self.crossed, self.crossed)]

        def count(data: Rankings) -> Counts:
            meetings = counts.head_to_head(data, self.crossed)
            scale = self._ballots_per_weight if data is self.answers else 1
            is_enough = meetings.out_of * scale >= LEAST_MEETINGS
            return Counts(*(part * is_enough for part in meetings))

        if self.answers and not count(self.answers).out_of.any():
            return Beside(exact)
        return self._beside(count, None if self._has_ties else exact)

    @cached_property
    def places(self) -> Beside:
        cells = np.ix_(self.crossed, np.arange(len(self.crossed)))
        if self.kind != "rankings":
            return Beside(self._rank[cells])
        return self._beside(
            lambda data: Counts(*(part[cells] for part in counts.places(data))), self._rank[cells]
        )

    @property
    def model_firsts(self) -> Float[np.ndarray, " items"]:
        return self._rank[:, 0]

    @cached_property
    def _is_followed(self) -> Bool[np.ndarray, " items"]:
        return np.isin(np.arange(len(self.order)), self.order[:MOST_FOLLOWED])

    @cached_property
    def _has_gaps(self) -> bool:
        return bool(self.answers and is_inexact(self.answers.tiers).any())

    @cached_property
    def _has_ties(self) -> bool:
        """Other than on ballots that are one tie, which decide nothing."""
        if not self.answers:
            return False
        tiers = self.answers.tiers.max(1) + 1
        return bool(((tiers > 1) & (tiers < compared_counts(self.answers.tiers))).any())

    @cached_property
    def _simulated(self) -> Rankings:
        assert self.answers
        size = min(_MOST_SIMULATED, _MOST_SIMULATED_PAIRS // len(self.model.items) ** 2)
        ends = self.answers.weights.cumsum()
        templates = self.answers.tiers[ends.searchsorted((np.arange(size) + 0.5) * ends[-1] / size)]
        rankings = np.asarray(self.model.sample(jax.random.key(self._seed), size))
        return Rankings(self.model.items, shaped_like(rankings, templates))

    def _beside(self, count: Callable[[Rankings], Counts], exact: np.ndarray | None) -> Beside:
        """Where there is no exact figure, ballots are drawn from the model and counted alike."""
        if not self.answers:
            assert exact is not None
            return Beside(exact)
        observed = count(self.answers)
        model, trials = exact, observed.trials * self._worth
        if model is None:
            drawn = count(self._simulated)
            model, trials = drawn.shares, ratio(trials * drawn.trials, trials + drawn.trials)
        return Beside(model, observed, _differs(observed.shares, model, trials), exact is None)


def _worth_of_a_ballot(data: Rankings) -> float:
    """How many independent ballots a weight of 1 counts for, if a person's rows all agree."""
    people = Units.of(data)
    of_person = np.bincount(people.of_row, data.weights) / people.counts.clip(1e-300)
    return float(data.weights.sum() / (people.counts @ of_person**2))


def _differs(
    shares: Float[np.ndarray, " *cells"],
    expected: Float[np.ndarray, " *cells"],
    trials: Float[np.ndarray, " *cells"],
) -> Bool[np.ndarray, " *cells"]:
    """A two-sided binomial test of each cell, with Bonferroni's allowance for their number."""
    is_tested = (trials > 0) & np.isfinite(shares + expected)
    is_above, chance = shares > expected, np.clip(expected, 0, 1)
    hits = trials * np.where(is_above, shares, 1 - shares)
    tail = betainc(hits, trials - hits + 1, np.where(is_above, chance, 1 - chance))
    is_rare = 2 * tail * is_tested.sum() < _FALSE_ALARMS
    return is_tested & is_rare & (abs(shares - expected) >= _LEAST_GAP)
