"""On tables and leaves, a partial ranking is a bag of patterns.

A factor sees only a row's restriction to its node (Huang, Kapoor and Guestrin, 2011, Definitions 14
and 15). That is a *pattern*, and there are few: a leaf of four items has 75. So rows are merged
node by node, and each distinct pattern is masked once, on the host.

The mask is sparse. It lists the *prefixes* that the pattern allows, which are walks from the first
decision to where the rest is forced, or is censored. Then

    P(pattern) = sum, over its prefixes, of the product of their options' probabilities

and the counts of patterns are sufficient statistics.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from riffle_jax._core.arrays import AnyArray, at
from riffle_jax._core.decisions import END, decisions_of, slots_of
from riffle_jax._core.layout import Factor, Layout
from riffle_jax._core.logspace import log_sum_by
from riffle_jax._core.padding import bucket, padded
from riffle_jax._core.windows import Windows, allowed_options, unpack_windows

_USUAL_PREFIXES = 2**13  # Padding to so many is cheap, and lets most data share one compile.
_USUAL_DOUBLINGS = 4  # Enough for a table of 7 and 7 items.
_NO_OPTION = -1


class Masks(NamedTuple):
    """Every pair of a pattern and a prefix that it allows.

    A table's decisions form a tree, so a prefix is named by its last flat option. The number after
    the last option names the empty prefix.
    """

    prefix: Int[AnyArray, " prefixes"]
    pattern: Int[AnyArray, " prefixes"]  # Padding has a pattern that is out of range.
    # For each option, the one that lies 1, 2, 4, ... steps before it on its path.
    earlier: Int[AnyArray, "doublings options+1"]

    @classmethod
    def of(cls, layout: Layout, room: int, patterns: Sequence[Windows]) -> "Masks":
        """The masks of each of `tables_of(layout)`, whose patterns are numbered in that order."""
        empty, count = 2 * room * len(layout.trees), 0
        earlier, pairs, stages = np.full(empty + 1, empty), [np.zeros((2, 0), np.intp)], 0
        for (factor, first), windows in zip(tables_of(layout, room), patterns, strict=True):
            decisions = decisions_of(factor.kind, factor.shape)
            (before,) = np.nonzero(decisions.child.ravel() != END)
            following = 2 * (first + decisions.child.ravel()[before])
            earlier[following] = earlier[following + 1] = 2 * first + before
            for last, pattern in _prefixes(factor, windows):
                prefix = np.where(last == _NO_OPTION, empty, 2 * first + last)
                pairs.append(np.stack([prefix, count + pattern]))
            count, stages = count + windows.shape[1], max(stages, int(decisions.stage.max()))
        jumps = [earlier]
        while len(jumps) < max(_USUAL_DOUBLINGS, stages.bit_length()):
            jumps.append(jumps[-1][jumps[-1]])
        prefix, pattern = np.hstack(pairs).astype(np.int32)
        size = max(_USUAL_PREFIXES, bucket(len(prefix) + 1))
        return cls(padded(prefix, [size]), padded(pattern, [size], size), np.array(jumps, np.int32))

    def log_masses(self, log_options: Float[Array, "decisions 2"]) -> Float[Array, " prefixes"]:
        """The log-probability of each pattern, padded with log 0 to the number of prefixes.

        A prefix's log-probability is the sum along its path, which pointer jumping gives for all
        prefixes at once: after t turns, each option holds the sum of the last 2^t options up to it.
        """

        def double(sums: Array, earlier: Int[Array, " options+1"]) -> tuple[Array, None]:
            return sums + at(sums, earlier), None

        log_probs = jax.lax.scan(double, jnp.append(log_options, 0), self.earlier)[0]
        return log_sum_by(at(log_probs, self.prefix), self.pattern, len(self.pattern))


def tables_of(layout: Layout, room: int) -> list[tuple[Factor, int]]:
    """The tables and leaves, each with its first decision's number if trees are `room` apart."""
    return [
        (factor._replace(tree=index), index * room + int(first))
        for index, tree in enumerate(layout.trees)
        for factor, first in zip(tree.factors, tree.first_decisions, strict=False)
        if factor.kind != "lattice"
    ]


def distinct_patterns(windows: Windows) -> tuple[Windows, Int[np.ndarray, " rows"]]:
    """The distinct patterns among one factor's windows, and which of them each row has."""
    # The fields of a row's windows are the digits of one number, which is quicker to sort.
    key, size = np.zeros(windows.shape[1], np.int64), 1
    for digits in (digits for field in unpack_windows(windows) for digits in field):
        base = int(digits.max(initial=0)) + 1
        if size * base >= 2**63:  # Renumber the keys so far, to make room for more digits.
            key, size = np.unique(key, return_inverse=True)[1], len(key)
        key, size = key * base + digits, size * base
    keys, inverse = np.unique(key, return_inverse=True)
    copies = np.zeros(len(keys), np.intp)
    copies[inverse] = np.arange(len(key))
    return windows[:, copies], inverse


def _prefixes(
    factor: Factor, windows: Windows
) -> Iterator[tuple[Int[np.ndarray, " prefixes"], Int[np.ndarray, " prefixes"]]]:
    """Follow every option that each pattern allows, a stage at a time.

    Each stage yields the last option and the pattern of the walks that end there.
    """
    decisions = decisions_of(factor.kind, factor.shape)
    slot = slots_of(factor.kind, factor.shape)[2]
    pattern = np.arange(windows.shape[1])
    decision, last = np.zeros_like(pattern), np.full_like(pattern, _NO_OPTION)
    while len(pattern):
        *options, is_censored = allowed_options(
            windows[slot[decision], pattern], decisions.rank[decision, 1]
        )
        ends = is_censored | (decision == END)
        yield last[ends], pattern[ends]
        walk, option = np.nonzero(np.stack(options, axis=1) & ~ends[:, None])
        pattern, last = pattern[walk], 2 * decision[walk] + option
        decision = decisions.child.take(last)
