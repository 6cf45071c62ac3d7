"""`riffle-jax predict --data`: a row of answers for every ballot in a file."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from riffle_jax._base.tiers import is_inexact
from riffle_jax._cli import shared
from riffle_jax._cli.output import note, progress_bar
from riffle_jax._cli.reading import Reader
from riffle_jax._files.atomic import atomic_writer
from riffle_jax._files.errors import counted
from riffle_jax._files.spreadsheet import csv_pieces, guarded


def predict_file(
    model_file: Path,
    files: list[str],
    output: Path | None,
    read: Reader,
    samples: int | None,
    seed: int,
) -> None:
    from riffle_jax import RiffleMixture
    from riffle_jax._models.completion import MOST_MEMBERSHIPS, complete

    model = shared.open_model(model_file)
    data, source = shared.read_for_model(read, files, model)
    with progress_bar("completing") as progress:
        found, rows = complete(model, data, samples, seed, progress)
    is_mixture = isinstance(model, RiffleMixture)
    names = np.array(model.items, object)
    numbers = np.arange(len(data)) if source.kept is None else np.flatnonzero(source.kept)
    ids = (numbers + 1).tolist() if data.ids is None else [*map(guarded, data.ids)]
    is_weighted = bool((data.weights != 1).any())
    header = ["id", "log_prob", "estimated", "completion", "completion_estimated"]
    if is_mixture:
        header += ["bloc", *(f"membership_{k + 1}" for k in range(found.memberships.shape[1]))]

    def table() -> Iterator[list[object]]:
        guesses = (is_inexact(data.tiers) | is_mixture).tolist()
        for name, row, weight, is_guess in zip(ids, rows, data.weights, guesses, strict=True):
            is_possible = found.rankings[row, 0] >= 0
            order = "|".join(names[found.rankings[row].argsort()]) if is_possible else ""
            cells = [name, f"{found.log_probs[row]:.7g}", found.are_estimates[row]]
            cells += [guarded(order), is_guess]
            if is_mixture:
                cells.append(found.blocs[row] + 1 if is_possible else "")
                cells += [f"{share:.6g}" for share in found.memberships[row].tolist()]
            yield cells + [repr(float(weight)).removesuffix(".0")] * is_weighted

    is_ascii = output is None or all(str(text).isascii() for text in (*model.items, *ids))
    pieces = csv_pieces(header + ["weight"] * is_weighted, table(), is_ascii)
    if output is None:
        sys.stdout.writelines(pieces)
    else:
        with atomic_writer(output) as stream:
            stream.writelines(piece.encode(errors="replace") for piece in pieces)
        note(f"wrote {counted(len(data), 'row')} to {output}")
    if is_mixture and not found.memberships.size:
        note(f"memberships are left out for a mixture of over {MOST_MEMBERSHIPS} components")
    if impossible := data.weights @ (found.log_probs[rows] == -np.inf):
        note(f"warning: the model gives {impossible:,.12g} ballots a probability of zero")
