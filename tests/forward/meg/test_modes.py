import numpy as np
import pytest
from exact import difference, spread

import eegmeg_fenicsx as em
from eegmeg_fenicsx.forward import sensor_problem
from eegmeg_fenicsx.forward.solvers import choice, multigrid

pytestmark = pytest.mark.parallel


@pytest.fixture
def sensors():
    """Coils between two other groups. Their last two are alike, so one of their modes is empty."""
    places = 0.18 * spread(231)[[*range(231), 230]]
    coils = em.Magnetometers(places, np.cross(places, [0.3, 0.1, 1]))
    return [em.Electrodes(0.09 * spread(5)), coils, em.Contacts(0.07 * spread(3))]


@pytest.fixture
def sources(ball):
    return em.DipoleSources(ball, 0.05 * spread(4))


def test_modes_give_each_coil_what_its_own_solve_does(ball, sensors, sources, monkeypatch):
    monkeypatch.setattr(choice, "_DIRECT_UNKNOWNS", 0)
    leads = (
        em.compute_lead_field(ball, sensors, sources),
        em.compute_transfer(ball, sensors).lead_field(sources),
    )
    monkeypatch.setattr(sensor_problem, "_MOST_STORED", 0)
    one_by_one = em.compute_lead_field(ball, sensors, sources, petsc_options={"pc_type": "cholesky"})
    for lead in leads:
        assert max(map(difference, lead.to_numpy(), one_by_one.to_numpy())) < 1e-6


def test_modes_save_iterations_within_the_tolerance(ball, sensors, sources, monkeypatch, comm):
    exact = em.compute_lead_field(ball, sensors, sources).to_numpy()
    iterations, iterate = [], multigrid.VCycle.apply_within

    def counting(cycle, work):
        iterate(cycle, work)
        iterations[-1] += 1

    monkeypatch.setattr(multigrid.VCycle, "apply_within", counting)
    monkeypatch.setattr(choice, "_DIRECT_UNKNOWNS", 0)
    monkeypatch.setattr(choice, "_CHEAP_UNKNOWNS", 0)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    for room in (2**29, 0):
        monkeypatch.setattr(sensor_problem, "_MOST_STORED", room)
        iterations.append(0)
        found = em.compute_lead_field(ball, sensors, sources).to_numpy()
        assert max(map(difference, found, exact)) < 1e-3
    with_modes, without = comm.allreduce(np.array(iterations))
    assert with_modes < 0.9 * without


def test_single_precision_costs_the_coils_far_less_than_the_tolerance(ball, sensors, sources, monkeypatch):
    monkeypatch.setattr(choice, "_DIRECT_UNKNOWNS", 0)
    monkeypatch.setattr(choice, "_CHEAP_UNKNOWNS", 0)
    single = em.compute_lead_field(ball, sensors, sources).to_numpy()
    monkeypatch.setattr(sensor_problem, "precision_of_loads", lambda *_: np.float64)
    assert 0 < difference(single[5:-3], em.compute_lead_field(ball, sensors, sources).to_numpy()[5:-3]) < 1e-4
