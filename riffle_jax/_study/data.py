"""The ballots that a job trains and is tested on."""

import hashlib
import json
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from riffle_jax._base.ballots import counted
from riffle_jax._base.hierarchy import Hierarchy, Node, hierarchy_of
from riffle_jax._base.rankings import Rankings
from riffle_jax._base.tiers import ballot_lengths
from riffle_jax._base.weighting import COUNTS, Units, people_per_row
from riffle_jax._files.read import read
from riffle_jax._models.censoring import censor
from riffle_jax._models.riffle import RiffleModel
from riffle_jax._study.config import Job


class TrainTestSplit(NamedTuple):
    pool: Rankings  # All that is not held out.
    train: Rankings
    test: Rankings | None
    planted: Hierarchy | None  # The true hierarchy, if the data is simulated.


def name_and_ballots(job: Job, folder: Path) -> tuple[str, Rankings]:
    """A name for the job's data, and its ballots: for a simulation, those of the job's seed."""
    if "data.file" not in job.settings:
        simulation = job.table("data.simulate")
        ballots = _simulate(job.seed, **simulation)[0]
        return f"the simulation {json.dumps(simulation, sort_keys=True)}", ballots
    name = job.settings["data.file"]
    source = name if name.startswith("dataset:") else str(folder / Path(name).expanduser())
    options = json.dumps(job.table("data.read"), sort_keys=True)
    return f"{name} {options}".removesuffix(" {}"), _read(source, options)


def data_hash(data: Rankings, with_covariates: bool = False) -> str:
    """A hash of the ballots, followed by one of any ids, since those decide the splits."""
    parts = [json.dumps(data.items).encode(), data.tiers.tobytes(), data.weights.tobytes()]
    people = data.covariates.items() if with_covariates else ()
    parts += [json.dumps([name, values.tolist()]).encode() for name, values in people]
    ids = [] if data.ids is None else [json.dumps(data.ids.tolist()).encode()]
    return " ".join(hashlib.sha256(part).hexdigest() for part in (b"".join(parts), *ids))


def forget_files() -> None:
    """Read files afresh, as they may have changed since an earlier run in this process."""
    _read.cache_clear()


def split_for(job: Job, folder: Path) -> TrainTestSplit:
    """Every model gets the same split at one seed, so that their scores can be paired."""
    rng, test, planted = np.random.default_rng(job.seed), None, None
    if "data.file" in job.settings:
        data = name_and_ballots(job, folder)[1]
    else:
        data, test, planted = _simulate(job.seed, **job.table("data.simulate"))
    if job.table("split"):
        data, test = _hold_out(rng, data, job)
    if not (job.needs_covariates and data.covariates):
        data, test = counted(data).merged(), test and test.merged()
    pool, sample = data, job.table("sample")
    lengths = ballot_lengths(pool.tiers)
    is_allowed = (lengths >= sample.get("min_length", 0)) & (
        lengths <= sample.get("max_length", np.inf)
    )
    train = _reweighted(pool, pool.weights * is_allowed)
    if not len(train):
        raise ValueError("no training ballot has a length that the sample table allows")
    if "size" in sample:
        drawn = rng.multinomial(sample["size"], train.weights / train.weights.sum())
        train = _reweighted(replace(train, weighting=COUNTS), drawn)
    return TrainTestSplit(pool, train, test, planted)


@lru_cache(maxsize=8)
def _read(source: str, options: str) -> Rankings:
    """The options come as JSON, since a cache needs arguments that can be hashed."""
    return read(source, **json.loads(options))


def _hold_out(rng: np.random.Generator, data: Rankings, job: Job) -> tuple[Rankings, Rankings]:
    """Training and test ballots, with all of one person's rows on the same side.

    A row that counts several ballots is that many people, who may fall on different sides.
    """
    units = Units.of(data)
    copies = np.ceil(units.counts).astype(np.int64)
    people = np.repeat(np.arange(len(copies)), copies)
    people, places = people[rng.permutation(len(people))], np.arange(len(people))
    if job.fold is not None:
        is_training = places % job.settings["split.folds"] != job.fold
    else:
        size = job.settings["split.train"]
        rows = np.ceil(people_per_row(data))
        ballots = (np.bincount(units.of_row, rows) / copies.clip(1))[people].cumsum()
        is_training = ballots <= (size if isinstance(size, int) else round(size * ballots[-1]))
    if is_training.all() or not is_training.any():
        raise ValueError(f"the split leaves no ballot on one side: the data has {len(people):,}")
    weight_per_copy = data.weights / copies.clip(1)[units.of_row]
    train, test = (
        _reweighted(
            data, np.bincount(people[part], minlength=len(copies))[units.of_row] * weight_per_copy
        )
        for part in (is_training, ~is_training)
    )
    return train, test


def _reweighted(data: Rankings, weights: Float[np.ndarray, " rows"]) -> Rankings:
    """The rows whose new weights are positive, with their ids and covariates."""
    return replace(data, weights=weights).select(weights > 0)


def _simulate(
    trial: int, items: int, full: int, partial: int, test: int, seed: int, **options: Any
) -> tuple[Rankings, Rankings | None, Hierarchy]:
    """Training ballots, full test rankings, and the hierarchy that they came from.

    `seed` decides the model. `trial`, which is the job's seed, decides the ballots drawn from it.
    """
    truth = _planted_model(items, options.get("dispersion"), seed)
    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), trial), 3)
    whole, cut, held_out = map(np.asarray, map(truth.sample, keys, (full, partial, test)))
    cut = _censored(np.random.default_rng([seed, trial]), cut, options["censor"])
    data = Rankings(truth.items, np.vstack([whole, cut]))
    return data, Rankings(truth.items, held_out) if test else None, truth.hierarchy


@lru_cache(maxsize=8)
def _planted_model(n_items: int, dispersion: float | None, seed: int) -> RiffleModel:
    """Mallows, or else a random model whose tree halves the items down to leaves of at most 3."""
    names = tuple(f"item {number + 1}" for number in range(n_items))
    if dispersion is not None:
        return RiffleModel.mallows(names, dispersion)
    nodes, pending = [], [np.random.default_rng(seed).permutation(n_items).tolist()]
    while pending:
        part = pending.pop()
        if len(part) > 3:
            halves = part[: len(part) // 2], part[len(part) // 2 :]
            nodes.append(Node.split(*halves))
            pending += halves
        else:
            nodes.append(Node(tuple(sorted(part))))
    return RiffleModel.random(jax.random.key(seed), hierarchy_of(names, nodes))


def _censored(
    rng: np.random.Generator, rankings: Int[np.ndarray, "rows items"], kind: str
) -> Int[np.ndarray, "rows items"]:
    """Cut into tiers of random sizes, which ignore the ranking. Top-k has k from 1 to n - 2."""
    n_rows, n_items = rankings.shape
    k = rng.integers(1, max(2, n_items - 1), (n_rows, 1))
    places = np.arange(n_items)
    sizes = {
        "top": 1 * (places < k),
        "approval": k * (places == 0),
        "ratings": rng.multinomial(n_items, (places < 4) / min(4, n_items), n_rows),
    }
    kinds = rng.integers(3, size=(n_rows, 1)) if kind == "mixed" else [*sizes].index(kind)
    return np.asarray(censor(rankings, np.choose(kinds, [*sizes.values()])))
