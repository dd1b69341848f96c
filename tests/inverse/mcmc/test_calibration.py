"""Simulation-based calibration (Talts and others, 2018) of the default model, through `sample`.

If the truth is drawn from the prior, its rank among the posterior's draws is uniform.
"""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import eegmeg_fenicsx as em
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.inverse.model.build import build_model
from eegmeg_fenicsx.inverse.model.rivals import BRAIN
from eegmeg_fenicsx.inverse.problem import CheckedInput
from eegmeg_fenicsx.inverse.uncertainty import resolve_uncertainty

RUNS, SENSORS, SAMPLES = 100, 24, 3


def small_lead(cortex):
    """With `cortex`, the sources are a small folded sheet, and the skull's slope is known."""
    rng = np.random.default_rng(0)
    sensors = rng.standard_normal((SENSORS, 3))
    sensors *= 0.09 / np.linalg.norm(sensors, axis=1, keepdims=True)
    positions = 0.02 * np.mgrid[-2:3, -2:3, -1:2].reshape(3, -1).T
    if cortex:
        x, y = 0.006 * np.mgrid[-4:5, -4:5].reshape(2, -1)
        positions = np.c_[x, y, 0.04 + 0.004 * np.sin(200 * x)]
    offsets = sensors[:, None] - positions
    gain = offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3
    lead = em.LeadField.from_numpy(gain.reshape(SENSORS, -1), positions, comm=MPI.COMM_SELF)
    if not cortex:
        return lead
    normals, electric = np.c_[-0.8 * np.cos(200 * x), 0 * x, np.ones(len(x))], np.arange(SENSORS) % 2
    return replace(
        lead,
        kinds=tuple(np.where(electric, "eeg", "mag")),
        orientations=normals / np.linalg.norm(normals, axis=1, keepdims=True),
        skull_slope=0.5 * electric[:, None] * lead.local,
        metadata={"skull_s_per_m": 0.01, "origin": {"kind": "tissues"}},
    )


def from_prior(model, rng):
    """Draw from the model as docs/inverse-method.md states it. Return the data and what is to be ranked."""
    tables = model.tables
    centre, scale, tails = tables.excess
    logs = centre + scale * (rng.standard_t(tails, (3, 1, 1)) + rng.standard_t(tails, (3, SAMPLES, 1)))
    even, brain = 1 + np.exp(logs[0]), np.exp(logs[1])
    variances = even * tables.quiet + brain * tables.brain + np.exp(logs[2]) * tables.sensors
    data = noise = np.sqrt(variances) * rng.standard_normal(variances.shape)
    sources, skull = [], tables.skull[2] + tables.skull[0] * rng.standard_normal()
    for (kind, regime), count in np.ndenumerate(rng.poisson(tables.rates)):
        for _ in range(count * (kind in tables.kinds)):
            place = rng.choice(len(tables.kinds), p=tables.chances * (tables.kinds == kind))
            weights = rng.standard_normal(tables.fields.shape[1])
            pattern = weights @ tables.fields[place] + np.sqrt(tables.errors[place]) * rng.standard_normal(
                SENSORS
            )
            if place < len(tables.by_skull):  # with a power of ½, potentials follow a logistic curve
                pattern += 2 * np.tanh(skull / 2) * weights[:3] @ tables.by_skull[place]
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
        "place": model.places.locations[place] if sources else -1,
    }
    if len(tables.by_skull):
        truth["skull"] = 0.01 * np.exp(skull)
    return np.linalg.solve(model.space.whitener, data.T @ model.components), truth


def ranks_and_claims(runs, cortex=False, seed=0, draws=400, noise=1e-6):
    lead, rng = small_lead(cortex), np.random.default_rng(seed)
    # The table of strengths ends far above the data, so loud data give all of it.
    loud = CheckedInput(lead, np.full((SENSORS, SAMPLES), 1.0), 1e-6)
    model = build_model(loud, resolve_uncertainty(None, lead.metadata, own_prior=False))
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


@pytest.mark.parametrize("cortex", [False, True])
def test_the_truth_ranks_uniformly_among_the_draws(cortex):
    ranks, claims = ranks_and_claims(RUNS // 2, cortex, draws=300) if cortex else ranks_and_claims(RUNS)
    for name, values in ranks.items():
        assert stats.kstest(values, "uniform").pvalue > 1e-4, name
    claimed, actual = claims.T
    assert abs(np.sum(claimed - actual)) < 4 * np.sqrt(np.sum(claimed * (1 - claimed)))


def test_the_ranks_betray_a_model_that_is_not_the_truths():
    ranks, _ = ranks_and_claims(30, draws=100, noise=3e-6)
    assert stats.kstest(ranks["log_likelihood"], "uniform").pvalue < 1e-4
