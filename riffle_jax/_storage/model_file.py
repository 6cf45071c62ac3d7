"""Model files: a zip of `model.json` and NumPy arrays, as docs/model-files.md describes."""

import io
import json
import math
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from riffle_jax._base.arguments import check_choice
from riffle_jax._base.draws import HALF, TIES, UNKNOWN
from riffle_jax._core.entries import room_of
from riffle_jax._heads.predictor import Predictor
from riffle_jax._learning.plain.models import (
    describe_covariates,
    describe_layout,
    read_covariates,
    read_layout,
)
from riffle_jax._learning.prior import Variances
from riffle_jax._learning.result import FitResult
from riffle_jax._models.distribution import (
    Distribution,
    check_model,
    dependence_of,
    estimator_of,
    layout_of,
    pack,
    smoothing_of,
    ties_of,
    with_dependence,
    with_estimator,
    with_smoothing,
)
from riffle_jax._models.mixture import Logit, RiffleMixture
from riffle_jax._models.riffle import RiffleModel
from riffle_jax._regression.table import Effect
from riffle_jax._storage.atomic import atomic_writer
from riffle_jax._storage.damage import DAMAGED

FORMAT, VERSION = "riffle-jax model", 3
_HEADER = "model.json"
_MOST_HEADER_BYTES = 2**28
_SIGNS_OF_DAMAGE: tuple[type[Exception], ...] = *DAMAGED, LookupError, TypeError, OverflowError


def save(model: Distribution | FitResult, path: str | os.PathLike[str]) -> None:
    """Write a model or a mixture. The file is replaced whole, or not at all.

    Args:
        model: A model, a mixture, or the result of `fit`, whose `agreement` and `effects` are then
            kept for reports.

    Raises:
        ValueError: The model holds NaN or is a batch, or the file cannot be written.
    """
    findings: dict[str, Any] = {}
    if isinstance(model, FitResult):
        findings = {"agreement": model.agreement, "effects": [*map(Effect._asdict, model.effects)]}
        model = model.model
    check_model(model)
    packed, layout = jax.device_get(pack(model)), layout_of(model)
    entries = np.asarray(layout.entries(packed.tables))
    if np.isnan(entries).any() or np.isnan(packed.log_weights).any():
        raise ValueError(f"cannot write {path}: the model holds NaN")
    kind = "mixture" if isinstance(model, RiffleMixture) else "model"
    # The oldest version that can hold the model, so that as many releases as possible read it.
    header = {"format": FORMAT, "version": 1, "type": kind, **describe_layout(layout)}
    header |= {name: value for name, value in findings.items() if value not in (None, [])}
    if smoothing_of(model):
        header["smoothing"] = smoothing_of(model)
    if ties_of(model) == HALF:
        header["ties"] = HALF
    if estimator_of(model).given_hierarchy:
        header["given_hierarchy"] = True
    arrays = {"log_probs.npy": entries, "log_weights.npy": packed.log_weights}
    match jax.device_get(dependence_of(model)):
        case Logit(coefficients, covariates):
            header |= {"version": 2, "covariates": describe_covariates(covariates)}
            arrays["coefficients.npy"] = np.ravel(coefficients)
        case Predictor(layers, log_odds, predictor_layout, covariates, share):
            widths = [layer.shape[-1] for layer in layers]
            trees = describe_layout(predictor_layout)["trees"]
            header |= {"version": 3, "covariates": describe_covariates(covariates)}
            header["predictor"] = {"trees": trees, "widths": widths, "share": share}
            arrays["log_odds.npy"] = np.ravel(log_odds)
            arrays |= {f"layer_{i}.npy": np.ravel(layer) for i, layer in enumerate(layers)}
    members = {_HEADER: json.dumps(header).encode()}
    for name, array in arrays.items():
        np.save(buffer := io.BytesIO(), array, allow_pickle=False)
        members[name] = buffer.getvalue()
    with atomic_writer(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, content in members.items():
            # ZipInfo's fixed date makes equal models equal files.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def load(path: str | os.PathLike[str]) -> RiffleModel | RiffleMixture:
    """Read a model file, in JAX's current precision. Nothing in the file is run as code.

    It opens what `save` or `riffle-jax fit` wrote, in this release or an earlier one.

    Raises:
        ValueError: The file is missing, damaged, of another kind or from a later release.
    """
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if not content.startswith(b"PK"):
        raise ValueError(f"{path} is not a model file. `riffle-jax fit` and `save` write those")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            header = json.loads(_read_member(archive, _HEADER, _MOST_HEADER_BYTES))
            if header["format"] != FORMAT or header["version"] < 1:
                raise ValueError("its header names another format")
            if header["version"] <= VERSION:
                readers = _read_version_1, _read_version_2, _read_version_3
                model = readers[header["version"] - 1](archive, header)
                check_choice("ties", ties := header.get("ties", UNKNOWN), TIES)
                is_given = header.get("given_hierarchy") is True
                model = with_estimator(model, ties=ties, given_hierarchy=is_given)
                return with_smoothing(model, _read_smoothing(header))
    except _SIGNS_OF_DAMAGE as error:
        raise ValueError(
            f"{path} is damaged, or not a model file ({error}). Copy or fit it again"
        ) from None
    raise ValueError(
        f"{path} has format version {header['version']}, and this release reads up to {VERSION}. "
        "Upgrade riffle-jax"
    )


def findings_in(path: str | os.PathLike[str]) -> tuple[float | None, list[Effect]]:
    """The `agreement` and `effects` that were saved with a fit. `load` checks the file first."""
    with zipfile.ZipFile(path) as archive:
        header = json.loads(_read_member(archive, _HEADER, _MOST_HEADER_BYTES))
    share = header.get("agreement")
    try:
        effects = [Effect(**fields) for fields in header.get("effects", ())]
        # This raises if any of them is not a number.
        np.array([(effect.estimate, effect.standard_error) for effect in effects], float)
    except _SIGNS_OF_DAMAGE as error:
        raise ValueError(f"{path} is damaged ({error}). Copy or fit it again") from None
    return share if isinstance(share, float) and 0 <= share <= 1 else None, effects


def _read_smoothing(header: Mapping[str, Any]) -> list[float] | None:
    numbers = [*map(float, header.get("smoothing", ()))]
    if len(numbers) not in (0, 1, len(Variances())) or not all(0 <= n < np.inf for n in numbers):
        raise ValueError("its smoothing is neither one number of ballots nor five variances")
    return numbers or None


def _read_version_1(
    archive: zipfile.ZipFile, header: Mapping[str, Any]
) -> RiffleModel | RiffleMixture:
    """A model or a mixture without covariates. The later versions add to it."""
    layout = read_layout(header)
    entries = _read_array(archive, "log_probs.npy", int(layout.offsets[-1]))
    log_weights = _read_array(archive, "log_weights.npy", len(layout.hierarchies))
    _check_sums(log_weights, [len(log_weights)])
    shapes = [factor.entry_shape for factor in layout.factors]
    _check_sums(entries, [shape[-1] for shape in shapes for _ in range(math.prod(shape[:-1]))])
    precision = jax.dtypes.canonicalize_dtype(float)
    tables = jax.device_put(layout.tables(entries.astype(precision)))
    if header["type"] == "mixture":
        return RiffleMixture(tables, layout, jax.device_put(log_weights.astype(precision)))
    if header["type"] != "model" or len(log_weights) != 1:
        raise ValueError("its type does not match its hierarchies")
    return RiffleModel(tables, layout)


def _read_version_2(archive: zipfile.ZipFile, header: Mapping[str, Any]) -> RiffleMixture:
    """A mixture whose weights depend on covariates."""
    model, covariates = _read_version_1(archive, header), read_covariates(header["covariates"])
    shape = 1 + sum(len(covariate.means) for covariate in covariates), len(header["trees"])
    coefficients = _read_array(archive, "coefficients.npy", *shape)
    if not isinstance(model, RiffleMixture) or not np.isfinite(coefficients).all():
        raise ValueError("its coefficients are not those of a mixture")
    return with_dependence(model, Logit(coefficients, covariates))


def _read_version_3(
    archive: zipfile.ZipFile, header: Mapping[str, Any]
) -> RiffleModel | RiffleMixture:
    """A model with a regression or networks, which predict from covariates."""
    covariates, described = read_covariates(header["covariates"]), header["predictor"]
    layout = read_layout({"items": header["items"], "trees": described["trees"]})
    (*hidden, last), share = map(int, described["widths"]), float(described["share"])
    n_trees, n_items, n_decisions = len(layout.trees), len(layout.items), room_of(layout)
    if last not in (n_items, n_items + n_decisions) or not 0 <= share <= 1:
        raise ValueError("its predictor does not fit its trees")
    n_features = 1 + sum(len(covariate.means) for covariate in covariates)
    inputs = [n_features, *(1 + width for width in hidden)]  # The 1 is a constant, for the bias.
    if hidden:  # The last layer reads all the features in place of that constant.
        inputs[-1] += n_features - 1
    shapes = [(n_trees, *pair) for pair in zip(inputs, [*hidden, last], strict=True)]
    layers = [_read_array(archive, f"layer_{i}.npy", *shape) for i, shape in enumerate(shapes)]
    log_odds = _read_array(archive, "log_odds.npy", n_trees, n_decisions)
    if np.isnan(log_odds).any() or not all(np.isfinite(layer).all() for layer in layers):
        raise ValueError("its predictor holds what is not a number")
    predictor = Predictor((*layers,), log_odds, layout, covariates, share)
    return with_dependence(_read_version_1(archive, header), predictor)


def _read_member(archive: zipfile.ZipFile, name: str, most_bytes: int) -> bytes:
    if archive.getinfo(name).file_size > most_bytes:
        raise ValueError(f"{name} is too large")
    with archive.open(name) as stream:
        return stream.read(most_bytes)  # Bounded, as the size that the zip states may be false.


def _read_array(archive: zipfile.ZipFile, name: str, *shape: int) -> Float[np.ndarray, " *shape"]:
    """An array of this shape. Files hold arrays flat, so only its length can be checked."""
    length = math.prod(shape)
    stream = io.BytesIO(_read_member(archive, name, 8 * length + 4096))
    np.lib.format.read_magic(stream)
    stored, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if stored != (length,) or dtype.kind != "f":
        raise ValueError(f"{name} should hold {length} floats")
    return np.frombuffer(stream.read(), dtype, length).astype(np.float64).reshape(shape)


def _check_sums(log_probs: Float[np.ndarray, " options"], sizes: list[int]) -> None:
    """Each choice must have a total probability of 1, or of 0 if it can never be reached."""
    with np.errstate(invalid="ignore"):
        totals = np.logaddexp.reduceat(log_probs, np.cumsum([0, *sizes])[:-1])
    if not ((np.abs(totals) < 1e-2) | (totals == -np.inf)).all():
        raise ValueError("its probabilities do not add up to 1")
