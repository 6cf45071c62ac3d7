"""What a fit returns."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from riffle_jax._base.draws import HALF
from riffle_jax._base.hierarchy import Hierarchy
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import is_inexact
from riffle_jax._models.distribution import ties_of
from riffle_jax._models.mixture import RiffleMixture
from riffle_jax._models.riffle import RiffleModel
from riffle_jax._models.scoring import Score, score_ballots
from riffle_jax._regression.table import Effect

LIKELIHOOD_SETTLED = "the likelihood settled"
HIERARCHY_SETTLED = "the hierarchy settled"
OUT_OF_ITERATIONS = "the iteration limit was reached"
OUT_OF_ROUNDS = "the search for a hierarchy reached its limit of rounds"


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """A fitted model, and the course of its fit.

    Attributes:
        model: A `RiffleModel`, or a `RiffleMixture` for several components or an ensemble.
        log_likelihoods: The mean per training ballot after each iteration; the last is the
            model's. An iteration is a round of structural EM when one hierarchy is searched
            for, a member of an ensemble, an epoch of gradient fitting, or else a step of EM.
        hierarchies: For a single model, the hierarchy at each iteration.
        stop_reason: Why the fit ended.
        agreement: For a lone mixture, the share of ballots that its other starts put in the same
            blocs, on average. Otherwise None.
        effects: For one tree with covariates, those of `regress`: a record for each covariate,
            level and item, with its `covariate`, `level`, `item`, `estimate`, `standard_error` and
            `reference` level.
        notes: What the fit made of any tied pairs.
    """

    model: RiffleModel | RiffleMixture
    log_likelihoods: Float[np.ndarray, " iterations"]
    hierarchies: tuple[Hierarchy, ...]
    stop_reason: str
    agreement: float | None = None
    effects: list[Effect] = field(default_factory=list)
    notes: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether the fit ended of itself, and not at a limit."""
        return self.stop_reason not in (OUT_OF_ITERATIONS, OUT_OF_ROUNDS)

    def __repr__(self) -> str:
        return (
            f"FitResult({self.model!r}, {self.log_likelihoods[-1]:.4f} nats per ballot, "
            f"{'; '.join([self.stop_reason, *self.notes])})"
        )


def stop_reason(converged: bool) -> str:
    return LIKELIHOOD_SETTLED if converged else OUT_OF_ITERATIONS


def score_fit(result: FitResult, data: Rankings, samples: int | None, seed: int) -> Score:
    """The score of the training ballots. Unless it is to be sampled, it is known already."""
    is_of_halves = ties_of(result.model) == HALF
    if is_of_halves or (samples and is_inexact(data.tiers).any()):
        return score_ballots(result.model, data, samples, seed)
    return Score.of(data, float(result.log_likelihoods[-1]))
