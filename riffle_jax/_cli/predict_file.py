"""`riffle-jax predict --data`: a row of answers for every ballot in a file."""

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from riffle_jax._base.tiers import is_inexact
from riffle_jax._cli import shared
from riffle_jax._cli.output import note, progress_bar
from riffle_jax._cli.reading import Reader
from riffle_jax._files.errors import NoRankings, counted
from riffle_jax._files.read import CovariateRows, read_covariates
from riffle_jax._files.spreadsheet import csv_pieces, guarded
from riffle_jax._storage.atomic import atomic_writer

if TYPE_CHECKING:
    from riffle_jax._models.distribution import Distribution


def predict_file(
    model_file: Path,
    files: list[str],
    output: Path | None,
    read: Reader,
    samples: int | None,
    seed: int,
) -> None:
    """Complete each ballot. A file of covariates with no ballots gets a ranking for each person."""
    from riffle_jax import RiffleMixture
    from riffle_jax._models.completion import MOST_MEMBERSHIPS, complete

    model = shared.open_model(model_file)
    try:
        data, source = shared.read_for_model(read, files, model)
    except NoRankings:
        people = model.covariates and read_covariates(files, read.options, model.covariates)
        if not (people and people.covariates):
            raise
        _predict_people(read, model, people, output)
        return
    with progress_bar("completing") as progress:
        # Equal ballots share one answer. `answer_of_row` says which is each row's.
        completions, answer_of_row = complete(model, data, samples, seed, progress)
    is_mixture = isinstance(model, RiffleMixture)
    has_blocs = is_mixture and completions.blocs.min() >= 0
    names = np.array(model.items, object)
    numbers = np.arange(len(data)) if source.kept is None else np.flatnonzero(source.kept)
    ids = (numbers + 1).tolist() if data.ids is None else [*map(guarded, data.ids)]
    is_weighted = bool((data.weights != 1).any())
    header = ["id", "log_prob", "estimated", "completion", "completion_estimated"]
    if has_blocs:
        header += [
            "bloc",
            *(f"membership_{k + 1}" for k in range(completions.memberships.shape[1])),
        ]
    if is_weighted:
        header.append("weight")

    def table() -> Iterator[list[object]]:
        is_searched = (is_inexact(data.tiers) | is_mixture).tolist()
        for name, answer, weight, completion_estimated in zip(
            ids, answer_of_row, data.weights, is_searched, strict=True
        ):
            is_possible = completions.rankings[answer, 0] >= 0
            order = "|".join(names[completions.rankings[answer].argsort()]) if is_possible else ""
            cells = [
                name,
                f"{completions.log_probs[answer]:.7g}",
                completions.are_estimates[answer],
            ]
            cells += [guarded(order), completion_estimated]
            if has_blocs:
                cells.append(completions.blocs[answer] + 1 if is_possible else "")
                cells += [f"{share:.6g}" for share in completions.memberships[answer].tolist()]
            if is_weighted:
                cells.append(repr(float(weight)).removesuffix(".0"))
            yield cells

    _write(output, header, table(), ids, model.items)
    if has_blocs and not completions.memberships.size:
        note(f"memberships are left out for a mixture of over {MOST_MEMBERSHIPS} components")
    if impossible := data.weights @ (completions.log_probs[answer_of_row] == -np.inf):
        note(f"warning: the model gives {impossible:,.12g} ballots a probability of zero")


def _predict_people(
    read: Reader, model: "Distribution", people: CovariateRows, output: Path | None
) -> None:
    from riffle_jax._models.completion import expected_ranks

    for line in people.notes:
        note(line)
    columns = shared.matched_covariates(read, people.covariates, model)
    n_rows, names = len(next(iter(people.covariates.values()))), np.array(model.items, object)
    with progress_bar("predicting") as progress:
        ranks = expected_ranks(model, columns, n_rows, progress)
    ids = [*range(1, n_rows + 1)] if people.ids is None else [*map(guarded, people.ids)]

    def table() -> Iterator[list[object]]:
        for name, item_ranks in zip(ids, ranks, strict=True):
            order = "|".join(names[item_ranks.argsort(kind="stable")])
            yield [name, guarded(order), *(f"{rank:.5g}" for rank in item_ranks)]

    header = ["id", "ranking", *(f"expected rank of {item}" for item in model.items)]
    _write(output, header, table(), ids, model.items)


def _write(
    output: Path | None,
    header: list[str],
    table: Iterator[list[object]],
    ids: Sequence[object],
    items: Sequence[str],
) -> None:
    is_ascii = output is None or all(str(text).isascii() for text in (*items, *ids))
    pieces = csv_pieces(header, table, is_ascii)
    if output is None:
        sys.stdout.writelines(pieces)
        return
    with atomic_writer(output) as stream:
        stream.writelines(piece.encode(errors="replace") for piece in pieces)
    note(f"wrote {counted(len(ids), 'row')} to {output}")
