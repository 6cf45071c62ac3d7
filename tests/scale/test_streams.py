"""Data that is read in chunks, very large counts, and checkpoints."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riffle_jax as rj
from riffle_jax._core import budget
from riffle_jax._learning import data_set, stream
from riffle_jax._learning.plain.archive import packed, unpacked
from riffle_jax._storage import checkpoint
from tests.releases.record import Interrupted
from tests.scale.worker import HIERARCHY, ballots

DATA = ballots()


def test_a_stream_gives_the_fit_of_the_whole(tmp_path, monkeypatch):
    whole = rj.fit(DATA, HIERARCHY, smoothing=1.0)
    monkeypatch.setattr(stream, "_TIERS_AT_ONCE", 4 * 400)
    monkeypatch.setattr(data_set, "_MOST_TIERS_SAMPLED", 4 * 20)
    np.save(tmp_path / "tiers.npy", DATA.tiers.astype(np.int8))
    halves = [DATA.tiers[:500], rj.Rankings(DATA.items, DATA.tiers[500:]).keep(DATA.items[::-1])]
    for source in (np.load(tmp_path / "tiers.npy", mmap_mode="r"), halves, lambda: iter(halves)):
        streamed = rj.fit(rj.Stream(DATA.items, source), HIERARCHY, smoothing=1.0)
        np.testing.assert_allclose(streamed.log_likelihoods, whole.log_likelihoods, atol=1e-5)


def test_large_data_is_streamed_with_its_shares_scaled_alike(monkeypatch):
    whole = rj.fit(DATA, HIERARCHY, smoothing=1.0)
    monkeypatch.setattr(data_set, "_MOST_TIERS_UNSAMPLED", 100)
    shares = rj.Rankings(DATA.items, DATA.tiers, np.full(len(DATA), 1 / 1024))
    assert rj.fit(shares, HIERARCHY, smoothing=1.0).model.kl_divergence(whole.model) < 1e-5


def counting_reads(tiers):
    """A stream of two chunks, and a list that grows each time that it is read."""
    reads = []

    def source():
        reads.append(None)
        return iter(np.array_split(tiers, 2))

    return rj.Stream(DATA.items, source), reads


@pytest.mark.parametrize("options", [{}, {"components": 2}])
def test_em_does_not_read_a_stream_again_unless_its_rows_do_not_fit(
    options, monkeypatch, few_tries
):
    monkeypatch.setattr(data_set, "_LEAST_TIERS_AT_ONCE", 1)
    tiers = np.vstack([DATA.tiers, [[0, -1, 1, -1], [1, 0, -1, -1]] * 5])
    whole = rj.fit(rj.Rankings(DATA.items, tiers), HIERARCHY, **options).log_likelihoods
    source, reads = counting_reads(tiers)
    np.testing.assert_allclose(
        rj.fit(source, HIERARCHY, **options).log_likelihoods, whole, atol=1e-4
    )
    assert len(reads) == 2  # Once for the sample, and once for all of EM.

    monkeypatch.setattr(data_set, "budget", mock.Mock(budget, cells=lambda _: 4))
    source, reads = counting_reads(tiers)
    np.testing.assert_allclose(
        rj.fit(source, HIERARCHY, **options).log_likelihoods, whole, atol=1e-4
    )
    assert len(reads) > 2 + len(whole)


@pytest.mark.parametrize("interleaving", ["lattice", "table"])
@pytest.mark.parametrize("weight", [None, 0.1])
def test_a_step_on_more_rows_than_float32_can_count(interleaving, weight, optimised):
    n_rows, items = 20_000_000, ["a", "b"]
    tree = ("a", "b") if interleaving == "lattice" else {"a", "b"}
    tiers = jnp.where(jnp.arange(n_rows)[:, None] % 10 > 0, *np.int8([[[0, 1]], [[1, 0]]]))
    em = rj.EM(rj.Rankings(items, [[0, 1]]), rj.Hierarchy(items, tree), interleaving, smoothing=0)
    given = tiers, weight and jnp.full(n_rows, weight)
    model = em.model(em.step(em.init(*given), *given)[0])
    assert np.exp(model.log_prob([0, 1])) == pytest.approx(0.9, abs=1e-4)


def test_a_stream_that_cannot_be_read_again_is_refused():
    chunks = iter([DATA.tiers])
    with pytest.raises(ValueError, match="only once"):
        rj.Stream(DATA.items, chunks)
    with pytest.raises(ValueError, match="1,001 ballots at first, and now 0"):
        rj.fit(rj.Stream(DATA.items, lambda: chunks))


def test_counts_stay_right_past_two_to_the_24():
    # In float32, 2^25 + 1 is 2^25, so the later ballots would all be lost.
    heavy = rj.Rankings(["a", "b"], [[0, 1], [1, 0]], [2**25, 2**25])
    chunks = [heavy, *[np.array([[0, 1]])] * 1024]
    model = rj.fit(rj.Stream(heavy.items, chunks), smoothing=0).model
    odds = np.exp(np.diff(np.asarray(model.log_prob([[1, 0], [0, 1]]), float)))
    assert (odds - 1) * 2**25 == pytest.approx(1024, rel=0.02)


@pytest.mark.parametrize("options", [{"hierarchy": HIERARCHY}, {"components": 2, "ensemble": 2}])
def test_a_fit_resumes_to_the_same_model(options, tmp_path):
    whole, resumed = rj.fit(DATA, **options), None
    for attempt in range(100):  # noqa: B007
        try:
            resumed = rj.fit(DATA, **options, checkpoint=Interrupted(tmp_path, saves=2))
            break
        except KeyboardInterrupt:
            continue
    assert 1 < attempt < 99
    jax.tree.map(np.testing.assert_array_equal, resumed.model, whole.model)
    np.testing.assert_array_equal(resumed.log_likelihoods, whole.log_likelihoods)
    said = []
    again = rj.fit(DATA, **options, checkpoint=rj.Checkpoint(tmp_path), progress=said.append)
    jax.tree.map(np.testing.assert_array_equal, again.model, whole.model)
    assert (said, again.stop_reason) == ([], whole.stop_reason)
    with pytest.raises(ValueError, match="other data or settings"):
        rj.fit(DATA, **options, seed=1, checkpoint=rj.Checkpoint(tmp_path))


def test_a_checkpoint_that_is_newer_or_damaged_is_named(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "VERSION", checkpoint.VERSION + 1)
        rj.fit(DATA, HIERARCHY, checkpoint=rj.Checkpoint(tmp_path))
    with pytest.raises(ValueError, match=r"format version 4.*Upgrade"):
        rj.fit(DATA, HIERARCHY, checkpoint=rj.Checkpoint(tmp_path))
    (tmp_path / "result.stage.npz").write_bytes(b"PK")
    with pytest.raises(ValueError, match=r"result\.stage\.npz is damaged"):
        rj.fit(DATA, HIERARCHY, checkpoint=rj.Checkpoint(tmp_path))


def begun_run(folder):
    """The file of a run that is cut off after two iterations, and all that it holds."""
    with pytest.raises(KeyboardInterrupt):
        rj.fit(DATA, HIERARCHY, checkpoint=Interrupted(folder, saves=4))
    return folder / "runs.stage.npz", unpacked((folder / "runs.stage.npz").read_bytes())


def test_a_run_goes_on_from_its_parameters_alone(tmp_path):
    path, header = begun_run(tmp_path)
    (run,) = header[2]["runs"]
    assert run["log_odds"].shape == (1, 7)  # Two pairs, and five decisions to interleave them.
    del run["counts"], run["momentum"]
    whole, gaps = rj.fit(DATA, HIERARCHY).model, []
    for converged in (True, False):  # The first keeps what is stored, and the second mends it.
        header[2]["runs"] = [run | {"log_odds": run["log_odds"] + 2, "converged": converged}]
        path.write_bytes(packed(header))
        resumed = rj.fit(DATA, HIERARCHY, checkpoint=rj.Checkpoint(tmp_path))
        gaps.append(resumed.model.kl_divergence(whole))
        (tmp_path / "result.stage.npz").unlink()
    assert gaps[0] > 0.1 and gaps[1] < 1e-4


def test_a_stage_that_lacks_a_field_is_named(tmp_path):
    path, header = begun_run(tmp_path)
    del header[2]["runs"][0]["log_odds"]
    path.write_bytes(packed(header))
    with pytest.raises(ValueError, match=r"stage 'runs' is damaged.*log_odds"):
        rj.fit(DATA, HIERARCHY, checkpoint=rj.Checkpoint(tmp_path))
