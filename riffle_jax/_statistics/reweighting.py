"""Who counts as one independent observation: a ballot, a weighted person, or a cluster."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from riffle_jax._base.people import are_known, as_text, checked_covariates
from riffle_jax._base.rankings import Rankings


class Units(NamedTuple):
    of_row: Int[np.ndarray, " rows"]
    counts: Float[np.ndarray, " units"]  # How many like ones each stands for.

    @classmethod
    def of(cls, data: Rankings, clusters: Any) -> "Units":
        """A whole weight counts people. If any is not whole, each row is one weighted person."""
        if clusters is not None:
            codes = cluster_codes(clusters, data)
            return cls(codes, np.ones(codes.max() + 1))
        is_survey = (data.weights % 1).any()
        return cls(np.arange(len(data)), np.ones(len(data)) if is_survey else data.weights.clip(1))

    def multipliers(
        self, rng: np.random.Generator, variance: float = 1.0
    ) -> Float[np.ndarray, " rows"]:
        """Of the rows' weights, in one replicate of Rubin's (1981) Bayesian bootstrap."""
        return (variance * rng.gamma(self.counts / variance) / self.counts)[self.of_row]


def cluster_codes(clusters: Any, data: Rankings) -> Int[np.ndarray, " rows"]:
    if isinstance(clusters, str):
        raise ValueError(
            f"clusters takes a label for each row, such as data.covariates[{clusters!r}]"
        )
    labels = np.asarray(clusters) if hasattr(clusters, "dtype") else np.array(clusters, object)
    if labels.dtype.kind in "iuO" and labels.shape == (len(data),):  # Floats would round long ids.
        labels = np.array([as_text(label) for label in labels.tolist()], object)
    (values,) = checked_covariates({"clusters": labels}, len(data)).values()
    if missing := np.count_nonzero(~are_known(values)):
        raise ValueError(f"{missing:,} of {len(data):,} rows have no cluster. Give each a label")
    codes = np.unique(values, return_inverse=True)[1]
    if len(np.unique(codes[data.weights > 0])) < 2:
        raise ValueError("all the ballots are in one cluster, which says nothing of another's")
    return codes
