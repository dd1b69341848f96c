"""Simulation-based calibration (Talts and others, 2018) of the default model, through `sample`.

If the truth is drawn from the prior, its rank among the posterior's draws is uniform.
"""

import warnings

import numpy as np
from scipy import stats

import eegmeg_fenicsx as em
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.inverse.model.build import build_model
from eegmeg_fenicsx.inverse.model.rivals import BRAIN
from eegmeg_fenicsx.inverse.problem import CheckedInput
from eegmeg_fenicsx.inverse.uncertainty import resolve_uncertainty

RUNS, SENSORS, SAMPLES = 160, 24, 3


def small_lead():
    rng = np.random.default_rng(0)
    sensors = rng.standard_normal((SENSORS, 3))
    sensors *= 0.09 / np.linalg.norm(sensors, axis=1, keepdims=True)
    positions = 0.02 * np.mgrid[-2:3, -2:3, -1:2].reshape(3, -1).T
    offsets = sensors[:, None] - positions
    gain = offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3
    return em.LeadField.from_numpy(gain.reshape(SENSORS, -1), positions, comm=MPI.COMM_SELF)


def from_prior(model, rng):
    """Draw from the model as docs/inverse-method.md states it. Return the data and what is to be ranked."""
    tables = model.tables
    centre, scale, tails = tables.excess
    logs = centre + scale * (rng.standard_t(tails, (3, 1, 1)) + rng.standard_t(tails, (3, SAMPLES, 1)))
    even, brain = 1 + np.exp(logs[0]), np.exp(logs[1])
    variances = even * tables.quiet + brain * tables.brain + np.exp(logs[2]) * tables.sensors
    data = noise = np.sqrt(variances) * rng.standard_normal(variances.shape)
    sources = []
    for (kind, regime), count in np.ndenumerate(rng.poisson(tables.rates)):
        for _ in range(count * (kind in tables.kinds)):
            place = rng.choice(len(tables.kinds), p=tables.chances * (tables.kinds == kind))
            weights = rng.standard_normal(tables.fields.shape[1])
            pattern = weights @ tables.fields[place] + np.sqrt(tables.errors[place]) * rng.standard_normal(
                SENSORS
            )
            course = np.sqrt(tables.variances[:, regime] * even[:, 0]) * rng.standard_normal(SAMPLES)
            data = data + np.outer(course, pattern)
            if kind == BRAIN and not tables.is_background[regime]:
                moment = np.linalg.norm(model.places.moments[place] @ weights[:3]) * np.linalg.norm(course)
                sources.append((moment / np.sqrt(SAMPLES), place))
    amplitude, place = max(sources, default=(0.0, -1))
    truth = {
        "some": bool(sources),
        "peak_amplitude": amplitude,
        "log_likelihood": -0.5 * np.sum(noise**2 / variances + np.log(variances)),
        "place": place,
    }
    return np.linalg.solve(model.space.whitener, data.T @ model.components), truth


def ranks_and_claims(runs, seed=0, draws=400, noise=1e-6):
    lead, rng = small_lead(), np.random.default_rng(seed)
    # The table of strengths ends far above the data, so loud data give all of it.
    loud = CheckedInput(lead, np.full((SENSORS, SAMPLES), 1.0), 1e-6)
    model = build_model(loud, resolve_uncertainty(None, {}, own_prior=False))
    ranks, claims = {}, []
    for run in range(runs):
        data, truth = from_prior(model, rng)
        with warnings.catch_warnings(action="ignore"):  # of short chains
            posterior = em.sample(lead, data, noise, chains=1, draws=draws, warmup=draws // 2, seed=run)
        some = posterior.traces["source_count"] > 0
        traces = {**posterior.traces, "some": some, "place": np.where(some, posterior.peak_index, -1)}
        for name, value in truth.items():
            trace = traces[name]
            ranks.setdefault(name, []).append(np.mean(trace < value) + rng.random() * np.mean(trace == value))
        claims.append((some.mean(), truth["some"]))
    return ranks, np.array(claims)


def test_the_truth_ranks_uniformly_among_the_draws():
    ranks, claims = ranks_and_claims(RUNS)
    for name, values in ranks.items():
        assert stats.kstest(values, "uniform").pvalue > 1e-4, name
    claimed, actual = claims.T
    assert abs(np.sum(claimed - actual)) < 4 * np.sqrt(np.sum(claimed * (1 - claimed)))


def test_the_ranks_betray_a_model_that_is_not_the_truths():
    ranks, _ = ranks_and_claims(30, draws=100, noise=3e-6)
    assert stats.kstest(ranks["log_likelihood"], "uniform").pvalue < 1e-4
