import tracemalloc

import numpy as np
import pytest
from inverse_cases import LogNormal, noisy, random_lead

import eegmeg_fenicsx as em
from eegmeg_fenicsx.inverse.mcmc import schedule
from eegmeg_fenicsx.inverse.mcmc.focal.run import Run
from eegmeg_fenicsx.inverse.mcmc.recorder import Recorder

pytestmark = pytest.mark.filterwarnings("ignore::eegmeg_fenicsx.SamplingWarning")
INVERSE_GAMMA = em.GeneralizedGamma(-1, 1.5, 1e-4)


def one_source(comm=None, locations=450, components=1):
    lead = random_lead(locations=locations, components=components, comm=comm)
    return lead, *noisy(lead.to_numpy()[:, 1])


def assert_same(first, second):
    np.testing.assert_array_equal(first.peak_index, second.peak_index)
    for name in ("mean", "variance", "theta_mean", "activity"):
        np.testing.assert_allclose(
            *(em.to_numpy(getattr(p, name)) for p in (first, second)), rtol=1e-6, atol=1e-10
        )


@pytest.mark.parallel
@pytest.mark.parametrize(("method", "split"), [("gibbs", False), ("collapsed", False), ("collapsed", True)])
def test_fixed_variances_give_the_gaussian_posterior(method, split):
    """Also with a window, a region, currents fixed outside it, and a preferred orientation."""
    rng = np.random.default_rng(3)
    gain, data, fixed = (
        rng.standard_normal((5, 18)),
        rng.standard_normal((5, 2)),
        rng.standard_normal((18, 2)),
    )
    lead = em.LeadField.from_numpy(gain, rng.random((6, 3)), orientations=np.tile([0, 0, 1], (6, 1)))
    roi = np.array([0, 0, 1, 1, 0, 1], dtype=bool)
    inside, prior = roi.repeat(3), em.GeneralizedGamma.minimum_norm(0.3)
    options = {"draws": 300, "warmup": 5, "chains": 2, "method": method, "split": split}
    posterior = em.sample(lead, data, 0.5, prior, roi=roi, outside=fixed, loose=0.4, **options)

    precision = gain[:, inside].T @ gain[:, inside] / 0.25 + np.diag(1 / np.tile([0.12, 0.12, 0.3], 3))
    mean, variance = fixed.copy(), np.zeros((18, 2))
    mean[inside] = np.linalg.solve(
        precision, gain[:, inside].T @ (data - gain[:, ~inside] @ fixed[~inside]) / 0.25
    )
    variance[inside] = np.diag(np.linalg.inv(precision))[:, None]
    np.testing.assert_allclose(em.to_numpy(posterior.mean), mean.ravel(), atol=1e-4)
    np.testing.assert_allclose(em.to_numpy(posterior.variance), variance.ravel(), rtol=0.25)
    np.testing.assert_allclose(em.to_numpy(posterior.theta_mean), 0.3 * roi, rtol=1e-4)
    assert roi[posterior.peak_index].all()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("prior", "options"),
    [(INVERSE_GAMMA, {"chains": 2}), (None, {"chains": 4}), (None, {"chains": 1, "split": True})],
)
def test_a_seed_gives_the_same_chains_on_any_ranks(comm, prior, options):
    options = {"draws": 40, "warmup": 40, "seed": 7} | options
    shared, serial = (
        em.sample(*one_source(which), prior, **options) for which in (comm, comm.Split(comm.rank))
    )
    assert_same(shared, serial)
    other = em.sample(*one_source(), prior, **options | {"seed": 8})
    assert not np.allclose(other.traces["log_likelihood"], shared.traces["log_likelihood"])


@pytest.mark.parallel
@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("prior", [None, INVERSE_GAMMA, LogNormal(1e-3, 3)])
def test_ranks_without_sources(prior, split):
    posterior = em.sample(*one_source(locations=2), prior, draws=30, warmup=30, chains=2, split=split)
    assert (posterior.peak_index == 1).all()
    assert em.to_numpy(posterior.mean) == pytest.approx([0, 1], abs=0.1)


@pytest.mark.parallel
@pytest.mark.parametrize(("prior", "split"), [(None, False), (INVERSE_GAMMA, False), (INVERSE_GAMMA, True)])
def test_an_interrupted_run_resumes_to_the_same_result(shared_path, monkeypatch, prior, split):
    case, options = one_source(), {"draws": 90, "warmup": 30, "chains": 2, "split": split}
    kind = Run if prior is None else Recorder
    uninterrupted, advance, starts = em.sample(*case, prior, **options), kind.advance, []

    def failing(run, sweeps):
        if run.sweeps >= 50:
            raise RuntimeError("power cut")
        advance(run, sweeps)

    monkeypatch.setattr(schedule, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(kind, "advance", failing)
    with pytest.raises(RuntimeError, match="power cut"):
        em.sample(*case, prior, checkpoint=shared_path, **options)
    monkeypatch.setattr(
        kind, "advance", lambda run, sweeps: (starts.append(run.sweeps), advance(run, sweeps))
    )
    assert_same(em.sample(*case, prior, checkpoint=shared_path, **options), uninterrupted)
    assert 0 not in starts


@pytest.mark.parallel
def test_foreign_and_damaged_checkpoints_are_refused(comm, shared_path):
    lead, data, noise = one_source(locations=10)
    options = {"draws": 10, "warmup": 0, "chains": 1, "checkpoint": shared_path}
    em.sample(lead, data, noise, INVERSE_GAMMA, **options)
    for changed, seed in (((1.001 * data, noise, INVERSE_GAMMA), 0), ((data, noise, INVERSE_GAMMA), 1)):
        with pytest.raises(ValueError, match="belongs to a run with other"):
            em.sample(lead, *changed, seed=seed, **options)
    if comm.rank == 0:
        (shared_path / "chain-0.npz").write_bytes((shared_path / "chain-0.npz").read_bytes()[:200])
    with pytest.raises(ValueError, match="damaged"):
        em.sample(lead, data, noise, INVERSE_GAMMA, **options)


def test_chains_that_another_prior_has_saved_are_kept(tmp_path, caplog):
    case, options = one_source(locations=10), {"draws": 10, "warmup": 0, "chains": 1, "checkpoint": tmp_path}
    em.sample(*case, INVERSE_GAMMA, **options)
    saved = (tmp_path / "chain-0.npz").read_bytes()
    em.sample(*case, **options)
    assert "sampling starts afresh" in caplog.text and (tmp_path / "chain-0.npz").read_bytes() == saved


@pytest.mark.parallel
def test_recorded_histories_average_to_the_means():
    posterior = em.sample(
        *one_source(locations=10), INVERSE_GAMMA, draws=50, warmup=30, record=[1, 8], split=True
    )
    for location in (1, 8):
        assert posterior.traces[f"theta_{location}"].mean() == pytest.approx(
            em.to_numpy(posterior.theta_mean)[location]
        )
    np.testing.assert_array_equal(posterior.traces["amplitude_1"], posterior.traces["peak_amplitude"])


def test_traces_have_the_layout_that_arviz_reads():
    posterior = em.sample(*one_source(), draws=60, warmup=60, chains=2)
    group = posterior.to_arviz()["posterior"]
    assert dict(group["source_1"].sizes) == {"chain": 2, "draw": 60, "axis": 3}
    np.testing.assert_array_equal(group["log_likelihood"].sel(chain=1), posterior.traces["log_likelihood"][1])


def test_memory_does_not_grow_as_draws_times_sources():
    case, peaks = one_source(locations=4000), []
    for draws in (10, 10, 300):  # the first call also imports
        tracemalloc.start()
        em.sample(*case, INVERSE_GAMMA, draws=draws, warmup=0, chains=1, method="gibbs")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.1 * 300 * 4000 * 8
