"""Moves with the patterns fixed, under which the components are independent: courses and their regimes."""

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.mcmc.focal.algebra import (
    add_times,
    backward,
    choose,
    copy,
    dot,
    draw,
    eliminate,
    forward,
    kernel,
    log_product,
    total_of,
    weighted_dot,
)
from eegmeg_fenicsx.inverse.mcmc.focal.patterns import add_field
from eegmeg_fenicsx.inverse.mcmc.focal.state import State
from eegmeg_fenicsx.inverse.model.build import Tables


@kernel
def integrate_courses(
    tables: Tables, state: State, overlaps: Floats, count: int
) -> tuple[float, Floats, Floats]:
    """Integrate out the first members' courses. Return the log evidence, and each component's system."""
    components, total, variances = len(tables.data), 0.0, np.empty(count)
    systems, rights = np.empty((components, count, count)), np.empty((components, count))
    for c in range(components):
        for i in range(count):
            for j in range(i + 1):
                systems[c, i, j] = overlaps[c, i, j]
            variances[i] = tables.variances[c, state.regimes[i]] * state.levels[c]
            systems[c, i, i] += 1 / variances[i]
            rights[c, i] = overlaps[c, i, -1]
        total += eliminate(systems[c], rights[c], count) - 0.5 * log_product(variances)
    return total, systems, rights


@kernel
def mean_courses(systems: Floats, rights: Floats) -> Floats:
    """Return the posterior means, (components, members), from `integrate_courses`."""
    means = rights.copy()
    for c in range(len(means)):
        backward(systems[c], means[c], means.shape[1])
    return means


@kernel
def sighting(overlaps: Floats, systems: Floats, rights: Floats) -> Floats:
    """Return how the next member's course is seen beside those integrated: precisions, weighted values."""
    components, count = rights.shape
    seen, shared = np.empty((2, components)), np.empty(count)
    for c in range(components):
        copy(shared, overlaps[c, count], count)
        forward(systems[c], shared, count)
        seen[0, c] = max(overlaps[c, count, count] - dot(shared, shared), 0.0)
        seen[1, c] = overlaps[c, count, -1] - dot(shared, rights[c])
    return seen


@kernel
def regime_odds(tables: Tables, state: State, kind: int, seen: Floats) -> tuple[float, Floats]:
    """Return the log evidence for a course that is seen so, summed over the regimes, and their shares."""
    regimes = tables.variances.shape[1]
    # Divisions are slow, so the gains are summed over a common denominator, the product of the widenings.
    logs, gains, products = np.zeros(regimes), np.zeros(regimes), np.ones(regimes)
    for c in range(seen.shape[1]):
        precision, square = seen[0, c] * state.levels[c], seen[1, c] ** 2 * state.levels[c]
        variances = tables.variances[c]
        for q in range(regimes):
            widening = 1 + variances[q] * precision
            gains[q] = gains[q] * widening + variances[q] * square * products[q]
            products[q] *= widening
        if c % 8 == 7:
            for q in range(regimes):
                if products[q] > 1e100:
                    logs[q] += gains[q] / products[q] - np.log(products[q])
                    gains[q], products[q] = 0.0, 1.0
    most = -np.inf
    for q in range(regimes):
        whole = logs[q] + gains[q] / products[q]
        logs[q] = 0.5 * (whole - np.log(products[q])) if tables.rates[kind, q] else -np.inf
        most = max(most, logs[q])
    for q in range(regimes):
        logs[q] = tables.rates[kind, q] * np.exp(logs[q] - most) if logs[q] > most - 40 else 0.0
    return most + np.log(total_of(logs)), logs


@kernel
def update_regime(tables: Tables, state: State, member: int, rng: np.random.Generator) -> None:
    """Draw a member's regime with its course integrated out, and then the course."""
    pattern, seen = state.patterns[member], np.empty((2, len(tables.data)))
    add_field(state, member, 1.0)
    for c in range(len(tables.data)):
        seen[0, c] = weighted_dot(pattern, pattern, state.precisions[c])
        seen[1, c] = weighted_dot(pattern, state.residual[c], state.precisions[c])
    regime = choose(regime_odds(tables, state, tables.kinds[state.places[member]], seen)[1], rng)
    state.regimes[member] = regime
    for c in range(len(tables.data)):
        precision = seen[0, c] + 1 / (tables.variances[c, regime] * state.levels[c])
        state.courses[member, c] = seen[1, c] / precision + rng.standard_normal() / np.sqrt(precision)
    add_field(state, member, -1.0)


@kernel
def draw_courses(tables: Tables, state: State, overlaps: Floats, rng: np.random.Generator) -> None:
    """Draw all courses together, and work out the residual afresh."""
    count = state.members[0]
    _, systems, rights = integrate_courses(tables, state, overlaps, count)
    for c in range(len(tables.data)):
        draw(systems[c], rights[c], count, rng)
        for r in range(tables.data.shape[1]):
            state.residual[c, r] = tables.data[c, r]
        for member in range(count):
            state.courses[member, c] = rights[c, member]
            add_times(state.residual[c], -rights[c, member], state.patterns[member])
