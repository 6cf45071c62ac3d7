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
_ROUNDING = 1e-4  # What float32 can make of the log of 1.


def log_likelihood(model: Any, data: Rankings, seed: int, mesh: Mesh | None) -> dict[str, Any]:
    if isinstance(model, Distribution):
        score = score_ballots(model, data, seed=seed, mesh=mesh)
        return {"log_likelihood": score.mean, "estimated": score.estimated > 0}
    if not hasattr(model, "log_prob") and not hasattr(model, "given"):
        raise ValueError(f"a model needs the method log_prob, which {type(model).__name__} lacks")
    scores = np.asarray(_given(model, data).log_prob(data.tiers), np.float64)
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
    """With the items in order of expected rank. None if the model has no marginals."""
    data = data.keep(model.items) if isinstance(model, Distribution) else data
    total = np.zeros(2)
    for part, ranks in _expected_ranks(model, data):
        if ranks is None:
            return None
        total += _agreements(part.tiers, ranks.round(5)) @ part.weights
    return float(total[0] / total[1]) if total[1] else None


def _expected_ranks(
    model: Any, data: Rankings
) -> Iterator[tuple[Rankings, Float[np.ndarray, "#rows items"] | None]]:
    parts, ranks = -(-len(data) * len(data.items) ** 2 // _PAIRS_AT_ONCE), None
    for rows in np.array_split(np.arange(len(data)), parts):
        own = _given(model, part := data.select(rows))
        if ranks is None or own is not model:
            if hasattr(own, "pairwise_marginals"):
                ranks = np.asarray(own.pairwise_marginals(), float).sum(-2)
            elif hasattr(own, "rank_marginals"):
                ranks = np.asarray(own.rank_marginals(), float) @ np.arange(len(data.items))
        yield part, None if ranks is None else np.atleast_2d(ranks)


def _agreements(
    tiers: Int[np.ndarray, "rows items"], ranks: Float[np.ndarray, "#rows items"]
) -> Float[np.ndarray, "2 rows"]:
    """Each row's tau over the pairs that it orders, and whether it orders any."""
    compared = tiers != NOT_COMPARED
    truth, guess = (np.sign(own[:, None] - own[..., None]) for own in (tiers, ranks))
    truth *= compared[:, None] & compared[..., None]
    ordered = np.abs(truth).sum((1, 2))
    return np.stack([(truth * guess).sum((1, 2)) / ordered.clip(1), ordered > 0])


def _given(model: Any, data: Rankings) -> Any:
    is_personal = hasattr(model, "given") and getattr(model, "covariates", None) != ()
    return model.given(data.covariates) if is_personal and data.covariates else model
