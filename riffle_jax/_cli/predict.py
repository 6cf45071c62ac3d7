"""`riffle-jax predict`: the rest of one person's ranking, or of every ballot in a file."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
import typer
from jaxtyping import Float, Int

from riffle_jax._base.bars import parse_bars
from riffle_jax._base.tiers import NOT_COMPARED
from riffle_jax._cli import shared
from riffle_jax._cli.output import JsonFlag, note, show, show_json
from riffle_jax._cli.predict_file import predict_file
from riffle_jax._cli.reading import REPEAT_HELP, Reader, with_reading_options
from riffle_jax._cli.replacing import Force, check_replaceable
from riffle_jax._cli.startup import leave_the_gpu_alone
from riffle_jax._files.errors import counted

if TYPE_CHECKING:
    from riffle_jax import RiffleMixture, RiffleModel

_SAMPLES = 8192
_MOST_TOP = 10_000


class Prediction(NamedTuple):
    log_prob: float
    standard_error: float | None  # Of `log_prob`, or None if that is exact.
    rankings: Int[np.ndarray, "top items"]  # The likeliest completions, best first.
    log_probs: Float[np.ndarray, " top"]  # Of those completions, given the observation.
    marginals: Float[np.ndarray, "items items"]  # At `[item, rank]`.
    next_choice: Float[np.ndarray, " items"] | None = None
    membership: Float[np.ndarray, " components"] | None = None


@with_reading_options
def predict(
    model_file: shared.ModelFile,
    observation: Annotated[
        str,
        typer.Argument(metavar="RANKING", help='What is known: "A|B,C" is A, then B and C tied.'),
    ] = "",
    file: Annotated[
        list[str] | None,
        typer.Option(
            "--data", metavar="FILE", help=f"Complete every ballot in a file. {REPEAT_HELP}"
        ),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="OUT.csv", help="Where those go.")
    ] = None,
    top: Annotated[
        int | None,
        typer.Option(min=1, max=_MOST_TOP, metavar="K", help="List the K likeliest completions."),
    ] = None,
    samples: shared.Samples = None,
    seed: shared.Seed = 0,
    json: JsonFlag = False,
    force: Force = False,
    *,
    read: Reader,
) -> None:
    """Complete a partial ranking, with each item's expected rank and chances; or a whole file."""
    import riffle_jax as rj

    if file:
        if observation or json or top:
            raise ValueError(
                "--data writes a table, so it takes neither a RANKING, --top nor --json"
            )
        if output:
            check_replaceable(output, "predictions", force, model_file, *file)
        predict_file(model_file, file, output, read, samples, seed)
        return
    read.refuse_flags("--data FILE", "unranked")
    if output:
        raise ValueError("-o writes the answers for a file, so it needs --data FILE")
    leave_the_gpu_alone()
    model, samples = shared.open_model(model_file), samples or _SAMPLES
    unranked = read.options.unranked or "last"
    tiers = parse_bars(observation, {name: i for i, name in enumerate(model.items)}, unranked)
    is_estimate = bool((tiers == NOT_COMPARED).any())
    k = top or 1
    if is_estimate:
        prediction = _estimated_prediction(model, tiers, k, samples, seed)
    else:
        prediction = _exact_prediction(model, tiers, k)
    if prediction.log_prob == -math.inf:
        raise ValueError(f"the model gives {observation!r} a probability of zero")
    mode_is_estimate = is_estimate or isinstance(model, rj.RiffleMixture)
    ranks = prediction.marginals @ np.arange(1, len(model.items) + 1)
    orders = [[model.items[item] for item in ranking.argsort()] for ranking in prediction.rankings]
    if not json:
        _show(model.items, prediction, ranks, mode_is_estimate)
        if top:
            _show_top(orders, prediction, top, mode_is_estimate)
        return
    by_name = {
        "expected_rank": ranks,
        "rank_chances": prediction.marginals,
        "next_choice": prediction.next_choice,
    }
    fields = {
        "log_prob": prediction.log_prob,
        "mode": orders[0],
        "estimated": is_estimate,
        "mode_estimated": mode_is_estimate,
        "standard_error": prediction.standard_error or 0.0,
    }
    for key, values in by_name.items():
        fields[key] = (
            None if values is None else dict(zip(model.items, values.tolist(), strict=True))
        )
    if prediction.membership is not None:
        fields["membership"] = prediction.membership.tolist()
    if top:
        fields["top"] = [
            {"ranking": order, "probability": math.exp(log_prob), "log_prob": log_prob}
            for order, log_prob in zip(orders, prediction.log_probs.tolist(), strict=True)
        ]
    show_json(fields)


def _exact_prediction(
    model: "RiffleModel | RiffleMixture", tiers: Int[np.ndarray, " items"], k: int
) -> Prediction:
    """In NumPy, which answers for one ballot sooner than JAX could compile."""
    from riffle_jax import RiffleMixture
    from riffle_jax._models import one_ballot

    posterior, log_prob = one_ballot.condition(one_ballot.host_model_of(model), tiers)
    marginals = one_ballot.marginals(posterior).rank
    has_choice = (tiers == tiers.max()).sum() > 1
    return Prediction(
        log_prob,
        None,
        *one_ballot.likeliest(posterior, k),
        marginals,
        one_ballot.next_choice(marginals, tiers) if has_choice else None,
        np.exp(posterior.log_weights) if isinstance(model, RiffleMixture) else None,
    )


def _estimated_prediction(
    model: "RiffleModel | RiffleMixture",
    tiers: Int[np.ndarray, " items"],
    k: int,
    samples: int,
    seed: int,
) -> Prediction:
    """By importance sampling, for a ballot that leaves some items not compared."""
    import jax

    import riffle_jax as rj
    from riffle_jax._models.estimates import LEAST_TRUSTED_SAMPLE_SIZE, quiet_estimate
    from riffle_jax._models.one_ballot import best_of, host_model_of

    key = jax.random.key(seed)
    log_prob, error, size = map(float, quiet_estimate(key, model, tiers, samples))
    if size < LEAST_TRUSTED_SAMPLE_SIZE:
        note(f"warning: an effective sample of {size:.0f} is too small to trust. Raise --samples")
    posterior = rj.estimate_posterior(key, model, tiers, samples)
    drawn = np.asarray(posterior.rankings)[np.asarray(posterior.weights) > 0]
    rankings, joint = best_of(host_model_of(model), drawn, k)
    conditional = np.minimum(joint - log_prob, 0)  # The estimate's noise could take it above 0.
    return Prediction(
        log_prob, error, rankings, conditional, np.asarray(posterior.rank_marginals())
    )


def _show(
    items: tuple[str, ...],
    prediction: Prediction,
    ranks: Float[np.ndarray, " items"],
    mode_is_estimate: bool,
) -> None:
    log_prob, error = prediction.log_prob, prediction.standard_error
    estimate = "" if error is None else f"; estimated, standard error {error:.2g}"
    show(f"probability {math.exp(log_prob):.3g} (log {log_prob:z.4f}{estimate})")
    show(f"\nlikeliest completion{' found (an estimate)' if mode_is_estimate else ''}")
    top = min(3, len(items) // 2) or 1
    columns = {
        "next choice": prediction.next_choice,
        f"in top {top}": prediction.marginals[:, :top].sum(1),
        "last": prediction.marginals[:, -1],
    }
    chances = {title: values for title, values in columns.items() if values is not None}
    show("rank  expected" + "".join(f"{title:>13}" for title in chances) + "  item")
    for place, item in enumerate(prediction.rankings[0].argsort(), 1):
        cells = "".join(f"{values[item]:13.1%}" for values in chances.values())
        show(f"{place:4}{ranks[item]:10.2f}{cells}  {items[item]}")


def _show_top(
    orders: list[list[str]], prediction: Prediction, top: int, mode_is_estimate: bool
) -> None:
    title = f"\n{counted(len(orders), 'likeliest completion')}"
    if prediction.standard_error is not None:
        show(f"{title} among the draws (the list and its probabilities are estimates)")
    elif mode_is_estimate:
        show(f"{title} found (the list is an estimate, and each probability is exact)")
    else:
        show(title + (" (no other is possible)" if len(orders) < top else ""))
    for place, (order, log_prob) in enumerate(zip(orders, prediction.log_probs, strict=True), 1):
        show(f"{place:4}{math.exp(log_prob):11.3g}  {' | '.join(order)}")
