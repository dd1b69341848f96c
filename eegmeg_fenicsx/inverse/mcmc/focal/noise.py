"""Moves of the noise's levels, given everything else."""

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.mcmc.focal.algebra import accepts, below, kernel, light, log_product
from eegmeg_fenicsx.inverse.mcmc.focal.state import NOISES, State
from eegmeg_fenicsx.inverse.model.build import Tables


@light
def _student(tables: Tables, offset: float) -> float:
    scale, tails = tables.excess[1], tables.excess[2]
    return -0.5 * (tails + 1) * np.log1p((offset / scale) ** 2 / tails)


@light
def _fit(tables: Tables, state: State, c: int, logs: Floats, courses: float, work: Floats) -> float:
    """Return the log density of a component's residual and courses, under this further noise."""
    even, brain, misfit = 1 + np.exp(logs[0]), np.exp(logs[1]), 0.0
    sensors = np.exp(logs[2])
    for r in range(len(work)):
        work[r] = even * tables.quiet[c, r] + brain * tables.brain[c, r] + sensors * tables.sensors[c, r]
        misfit += state.residual[c, r] ** 2 / work[r]
    return -0.5 * (misfit + log_product(work) + courses / even + state.members[0] * np.log(even))


@light
def set_precisions(tables: Tables, state: State) -> None:
    for c in range(len(tables.data)):
        even, brain = 1 + np.exp(state.excess[0, c]), np.exp(state.excess[1, c])
        state.levels[c], sensors = even, np.exp(state.excess[2, c])
        for r in range(tables.data.shape[1]):
            further = brain * tables.brain[c, r] + sensors * tables.sensors[c, r]
            state.precisions[c, r] = 1 / (even * tables.quiet[c, r] + further)


@kernel
def update_noise(tables: Tables, state: State, rng: np.random.Generator) -> None:
    components, work, logs = len(tables.data), np.empty(tables.data.shape[1]), np.empty(NOISES)
    courses, fits, moved = np.zeros(components), np.empty(components), np.empty(components)
    for c in range(components):
        for member in range(state.members[0]):
            courses[c] += state.courses[member, c] ** 2 / tables.variances[c, state.regimes[member]]
        logs[0], logs[1], logs[2] = state.excess[0, c], state.excess[1, c], state.excess[2, c]
        fits[c] = _fit(tables, state, c, logs, courses[c], work)
        for part in range(NOISES):
            old, centre = logs[part], state.common[part]
            logs[part] += (0.4, 2.5)[below(2, rng)] * rng.standard_normal()
            fit = _fit(tables, state, c, logs, courses[c], work)
            if accepts(
                fit - fits[c] + _student(tables, logs[part] - centre) - _student(tables, old - centre), rng
            ):
                state.excess[part, c], fits[c] = logs[part], fit
            logs[part] = state.excess[part, c]

    # A centre moves alone, and with its components: where there is no further noise, they only follow it.
    part = below(NOISES, rng)
    for together in (False, True):
        old = state.common[part]
        shift = rng.standard_normal() * ((0.2, 2.0)[below(2, rng)] if together else 3 / np.sqrt(components))
        odds = _student(tables, old + shift - tables.excess[0]) - _student(tables, old - tables.excess[0])
        for c in range(components):
            logs[0], logs[1], logs[2] = state.excess[0, c], state.excess[1, c], state.excess[2, c]
            if together:
                logs[part] += shift
                moved[c] = _fit(tables, state, c, logs, courses[c], work)
                odds += moved[c] - fits[c]
            else:
                odds += _student(tables, logs[part] - old - shift) - _student(tables, logs[part] - old)
        if accepts(odds, rng):
            state.common[part] += shift
            for c in range(components * together):
                state.excess[part, c] += shift
    set_precisions(tables, state)
