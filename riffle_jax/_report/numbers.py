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
from riffle_jax._models.one_ballot import host_model_of, marginals
from riffle_jax._report import counts
from riffle_jax._report.counts import Counts, ratio

_FALSE_ALARMS = 0.05  # The chance that noise alone marks any cell of one table.
_LEAST_GAP = 0.01
_MOST_SIMULATED, _MOST_SIMULATED_PAIRS = 2**18, 2**28
MOST_TRANSFER_ROWS = 32
_MOST_LEADERS = 20
LEAST_MEETINGS = 10  # Ballots that order a pair. A share of fewer is too noisy to show.


class Statistic(NamedTuple):
    """One table's shares: those that the model expects, and those counted from any ballots."""

    model: Float[np.ndarray, " *cells"]
    observed: Counts | None = None
    differs: Bool[np.ndarray, " *cells"] | None = None  # By more than sampling noise.
    is_simulated: bool = False  # Whether the model's shares were counted from its samples.

    @property
    def shares(self) -> Float[np.ndarray, " *cells"]:
        """The ballots' shares, or the model's if there are no ballots."""
        return self.observed.shares if self.observed else self.model

    @property
    def n_differing(self) -> int:
        return 0 if self.differs is None else int(self.differs.sum())


class ReportNumbers:
    """All the numbers of a report, each worked out when it is first asked for.

    Attributes:
        data: The ballots, with tied pairs counted as the model was fitted to count them.
        answers: Those that state a preference, merged, or None if there are none.
        has_halves: Whether a tied pair is half a win each way.
    """

    def __init__(self, model: Distribution, data: Rankings | None, seed: int) -> None:
        self.model, self._seed, self._trials_per_weight = model, seed, 1.0
        self.has_halves = ties_of(model) == HALF
        self.data = data = None if data is None else decided(data, ties_of(model))
        self.answers: Rankings | None = None
        self.kind: counts.Kind = "rankings"
        self._approve_all_and_none = np.zeros(2)  # Answers too, though they order nothing.
        if data is not None and data.weights @ (has_preference := ~is_blank(data.tiers)):
            answers = data.select(has_preference)
            self.answers, self._trials_per_weight = answers.merged(), _trials_per_weight(answers)
            self._ballots_per_weight = in_ballots(answers).sum() / answers.weights.sum()
            is_approval = are_approvals(data.select(has_answered(data)).merged())
            self.kind = "approvals" if is_approval else counts.kind_of(self.answers)
            if is_approval and data.n_approved is not None:
                is_all_or_none = data.n_approved == [[len(data.items)], [0]]
                self._approve_all_and_none = is_all_or_none @ data.weights
        self.has_first_choices = not self.answers or counts.has_first_choices(
            self.answers, self.kind
        )
        self._rank_chances, self._pairwise_chances = marginals(host_model_of(model))

    @cached_property
    def headline(self) -> Statistic:
        """The one figure for each item that suits this kind of ballot."""
        if self.kind == "rankings":
            return self.first_choices
        assert self.answers
        if self.kind == "approvals":
            # A ballot that approves of k items approves of those that it ranks in the top k.
            expected_approvals = (
                self._rank_chances.cumsum(1) @ counts.lengths(self.answers, self.kind)[1:]
            )
            statistic = self._statistic(
                counts.approvals, expected_approvals / self.answers.weights.sum()
            )
            assert statistic.observed
            hits = statistic.observed.hits + self._approve_all_and_none[0]
            model = (expected_approvals + self._approve_all_and_none[0]) / self.lengths.sum()
            return statistic._replace(model=model, observed=Counts.of(hits, self.lengths.sum()))
        if self._has_ties:
            return self._statistic(counts.wins, None)
        # The chance of beating each opponent, weighted by how often the ballots have them meet.
        met = counts.meetings(self.answers.select(self.answers.tiers.max(1) > 0))
        return self._statistic(
            counts.wins, ratio((met * self._pairwise_chances).sum(1), met.sum(1))
        )

    @cached_property
    def lengths(self) -> Float[np.ndarray, " items+1"]:
        """All who answered, by the length of their ballots."""
        assert self.answers
        ballots = counts.lengths(self.answers, self.kind)
        ballots[[-1, 0]] += self._approve_all_and_none
        return ballots

    @cached_property
    def order(self) -> Int[np.ndarray, " items"]:
        return np.argsort(-np.nan_to_num(self.headline.shares, nan=-1), kind="stable")

    @property
    def leaders(self) -> Int[np.ndarray, " shown"]:
        """The leading items, which tables of item against item have room for."""
        return self.order[:_MOST_LEADERS]

    @cached_property
    def first_choices(self) -> Statistic:
        return self._statistic(
            counts.first_choices, None if self._has_uncompared else self._rank_chances[:, 0]
        )

    @cached_property
    def second_choices(self) -> Statistic:
        """At `[first, second]`, out of the ballots with that first choice and a single second."""

        def count(data: Rankings) -> Counts:
            to_item = counts.transfers(data).to_item * self._has_transfer_row[:, None]
            return Counts.of(to_item, to_item.sum(1, keepdims=True))

        return self._statistic(count, None if self._has_uncompared else self.next_choices)

    @cached_property
    def next_choices(self) -> Float[np.ndarray, "items items"]:
        """The model's chance at `[first, second]`, or 0 if the first has no row of transfers."""
        n_items = len(self.model.items)
        firsts, seconds = np.nonzero(self._has_transfer_row[:, None] & ~np.eye(n_items, dtype=bool))
        rows, joint = np.full((len(firsts), n_items), 2, np.int32), np.zeros((n_items, n_items))
        rows[np.arange(len(rows)), firsts], rows[np.arange(len(rows)), seconds] = 0, 1
        # Each row is a top-2 ballot.
        joint[firsts, seconds] = np.exp(np.asarray(self.model.log_prob(rows), float))
        return np.nan_to_num(ratio(joint, joint.sum(1, keepdims=True)))

    @cached_property
    def head_to_head(self) -> Statistic:
        exact = self._pairwise_chances[np.ix_(self.leaders, self.leaders)]

        def count(data: Rankings) -> Counts:
            meetings = counts.head_to_head(data, self.leaders)
            # Real weights may be survey weights. Simulated ballots each have a weight of 1.
            scale = self._ballots_per_weight if data is self.answers else 1
            is_enough = meetings.out_of * scale >= LEAST_MEETINGS
            return Counts(*(part * is_enough for part in meetings))

        if self.answers and not count(self.answers).out_of.any():
            return Statistic(exact)
        return self._statistic(count, None if self._has_ties else exact)

    @cached_property
    def places(self) -> Statistic:
        """At `[leader, rank]`. Only rankings say enough about ranks to be counted."""
        cells = np.ix_(self.leaders, np.arange(len(self.leaders)))
        if self.kind != "rankings":
            return Statistic(self._rank_chances[cells])
        return self._statistic(
            lambda data: Counts(*(part[cells] for part in counts.places(data))),
            self._rank_chances[cells],
        )

    @property
    def model_first_choices(self) -> Float[np.ndarray, " items"]:
        return self._rank_chances[:, 0]

    @cached_property
    def _has_transfer_row(self) -> Bool[np.ndarray, " items"]:
        return np.isin(np.arange(len(self.order)), self.order[:MOST_TRANSFER_ROWS])

    @cached_property
    def _has_uncompared(self) -> bool:
        return bool(self.answers and is_inexact(self.answers.tiers).any())

    @cached_property
    def _has_ties(self) -> bool:
        """Whether any ballot ties some items and also orders some."""
        if not self.answers:
            return False
        tiers = self.answers.tiers.max(1) + 1
        return bool(((tiers > 1) & (tiers < compared_counts(self.answers.tiers))).any())

    @cached_property
    def _simulated(self) -> Rankings:
        """Samples of the model, each cut to stop, tie and omit as one of the real ballots does."""
        assert self.answers
        size = min(_MOST_SIMULATED, _MOST_SIMULATED_PAIRS // len(self.model.items) ** 2)
        # Evenly spaced through the total weight, so that each shape has its true share.
        ends = self.answers.weights.cumsum()
        templates = self.answers.tiers[ends.searchsorted((np.arange(size) + 0.5) * ends[-1] / size)]
        rankings = np.asarray(self.model.sample(jax.random.key(self._seed), size))
        return Rankings(self.model.items, shaped_like(rankings, templates))

    def _statistic(
        self, count: Callable[[Rankings], Counts], exact: Float[np.ndarray, "..."] | None
    ) -> Statistic:
        """The ballots' `count`, beside the model's `exact` shares or else its samples' count."""
        if not self.answers:
            assert exact is not None
            return Statistic(exact)
        observed = count(self.answers)
        model, trials = exact, observed.trials * self._trials_per_weight
        if model is None:
            drawn = count(self._simulated)
            # Both counts are noisy, so their variances, which go as 1 / trials, add.
            model, trials = drawn.shares, ratio(trials * drawn.trials, trials + drawn.trials)
        return Statistic(model, observed, _differs(observed.shares, model, trials), exact is None)


def _trials_per_weight(data: Rankings) -> float:
    """How many independent trials a weight of 1 counts for.

    It is Kish's effective number of people, over the total weight. That takes a person's rows to be
    fully dependent, and so errs towards marking no gap.
    """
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
    # The binomial's tail, in a form that allows fractional counts.
    tail = betainc(hits, trials - hits + 1, np.where(is_above, chance, 1 - chance))
    is_rare = 2 * tail * is_tested.sum() < _FALSE_ALARMS
    return is_tested & is_rare & (abs(shares - expected) >= _LEAST_GAP)
