"""How well a fitted model of any kind predicts some ballots."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import NOT_COMPARED
from riffle_jax._models.distribution import Distribution
from riffle_jax._models.scoring import score_ballots

_PAIRS_AT_ONCE = 2**22
_ROUNDING = 1e-4  # In float32, the log of a probability of 1 can come out this far above 0.


def log_likelihood_fields(
    model: Any, data: Rankings, seed: int, mesh: Mesh | None
) -> dict[str, Any]:
    if isinstance(model, Distribution):
        score = score_ballots(model, data, seed=seed, mesh=mesh)
        return {"log_likelihood": score.mean, "estimated": score.estimated > 0}
    if not hasattr(model, "log_prob") and not hasattr(model, "given"):
        raise ValueError(f"a model needs the method log_prob, which {type(model).__name__} lacks")
    scores = np.asarray(_given_covariates(model, data).log_prob(data.tiers), np.float64)
    if scores.shape != (len(data),) or not (scores < np.inf).all():
        raise ValueError(
            f"log_prob must give a number for each of {len(data):,} rows, and gave shape "
            f"{scores.shape}, with {np.count_nonzero(~(scores < np.inf)):,} NaN or +inf"
        )
    if (scores > _ROUNDING).any():
        raise ValueError(
            f"log_prob gave {scores.max():g}, and the log of a probability is never above 0. "
            "Check its sign, and that the model adds up to 1"
        )
    return {"log_likelihood": float(np.average(scores, weights=data.weights))}


def kendall_tau(model: Any, data: Rankings) -> float | None:
    """The mean tau between each ballot and the items' order by expected rank.

    It is None if the model has no marginals, or if no ballot orders a pair.
    """
    data = data.keep(model.items) if isinstance(model, Distribution) else data
    total = np.zeros(2)
    for part, ranks in _expected_ranks(model, data):
        if ranks is None:
            return None
        # Rounded, so that items whose ranks differ only by float32's noise count as tied.
        total += _taus(part.tiers, ranks.round(5)) @ part.weights
    return float(total[0] / total[1]) if total[1] else None


def _expected_ranks(
    model: Any, data: Rankings
) -> Iterator[tuple[Rankings, Float[np.ndarray, "#rows items"] | None]]:
    """Parts of the data, each with its people's expected ranks, or with one row for everyone."""
    parts, ranks = -(-len(data) * len(data.items) ** 2 // _PAIRS_AT_ONCE), None
    for rows in np.array_split(np.arange(len(data)), parts):
        personal = _given_covariates(model, part := data.select(rows))
        if ranks is None or personal is not model:
            if hasattr(personal, "pairwise_marginals"):
                ranks = np.asarray(personal.pairwise_marginals(), float).sum(-2)
            elif hasattr(personal, "rank_marginals"):
                ranks = np.asarray(personal.rank_marginals(), float) @ np.arange(len(data.items))
        yield part, None if ranks is None else np.atleast_2d(ranks)


def _taus(
    tiers: Int[np.ndarray, "rows items"], ranks: Float[np.ndarray, "#rows items"]
) -> Float[np.ndarray, "2 rows"]:
    """Each row's tau over the pairs that it orders, and whether it orders any."""
    compared = tiers != NOT_COMPARED
    truth, guess = (np.sign(order[:, None] - order[..., None]) for order in (tiers, ranks))
    truth *= compared[:, None] & compared[..., None]
    ordered = np.abs(truth).sum((1, 2))
    return np.stack([(truth * guess).sum((1, 2)) / ordered.clip(1), ordered > 0])


def _given_covariates(model: Any, data: Rankings) -> Any:
    """The model for each row's person, or the model itself if it takes no covariates."""
    is_personal = hasattr(model, "given") and getattr(model, "covariates", None) != ()
    return model.given(data.covariates) if is_personal and data.covariates else model
