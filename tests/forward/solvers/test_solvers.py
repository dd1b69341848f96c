import dolfinx
import numpy as np
import pytest
import ufl
from exact import difference, spread

import eegmeg_fenicsx as em
from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.forward.solvers import choice as solver_choice
from eegmeg_fenicsx.forward.solvers import quick
from eegmeg_fenicsx.head.distribute import distribute
from eegmeg_fenicsx.head.geometry import TetMesh

pytestmark = pytest.mark.parallel


@pytest.fixture
def multigrid(monkeypatch):
    """Treat small problems as large ones."""
    monkeypatch.setattr(solver_choice, "_DIRECT_UNKNOWNS", 0)


@pytest.mark.parametrize("degree", [1, 2])
def test_multigrid_agrees_with_the_factorization(multigrid, head, dipoles, meg, degree):
    eeg = em.Electrodes(0.092 * spread(5), [0, 0.005, 0.02, 0.02, 0.01], [1, 5e3, 0.01, 1e12, 100])
    iterated, factored = (
        em.compute_lead_field(head, [eeg, meg], dipoles, degree, petsc_options=options).to_numpy()
        for options in (None, {"pc_type": "cholesky"})
    )
    assert difference(iterated[:5], factored[:5]) < 1e-7
    assert difference(iterated[5:], factored[5:]) < 1e-7


def test_quadratic_elements_take_few_iterations_on_any_number_of_ranks(multigrid, head):
    """A cycle that is slightly wrong between ranks still converges, but slowly."""
    problem = em.ForwardProblem(head, em.Electrodes(0.092 * spread(2)), 2)
    list(problem.transfer_blocks())
    assert 3 < problem.ksp.getIterationNumber() < 25


@pytest.mark.parametrize(("degree", "direct_unknowns"), [(1, 10**9), (1, 0), (2, 0)])
def test_ranks_that_share_by_sensor_agree_with_one_factorization(
    ball, comm, monkeypatch, caplog, degree, direct_unknowns
):
    """With 193 sensors, the last block has one, and leaves the other ranks nothing to solve."""
    count = 193 if degree == 1 else 49
    sensors = [
        em.Electrodes(0.09 * spread(9)),
        em.Magnetometers(0.12 * spread(count - 9), spread(count - 9)[::-1]),
    ]
    sources = em.DipoleSources(ball, 0.05 * spread(4))
    factored = em.compute_lead_field(ball, sensors, sources, degree, petsc_options={"pc_type": "cholesky"})
    monkeypatch.setattr(solver_choice, "_DIRECT_UNKNOWNS", direct_unknowns)
    with caplog.at_level("INFO", log.name):
        shared = em.compute_lead_field(ball, sensors, sources, degree)
    for rows in (slice(9), slice(9, None), slice(-1, None)):
        assert difference(shared.to_numpy()[rows], factored.to_numpy()[rows]) < 1e-7
    assert any(comm.allgather("share of the sensors" in caplog.text)) == (comm.size > 1)


def test_a_failure_for_one_ranks_sensors_reaches_all(multigrid, ball):
    class OneLive:
        names, kinds = [f"S{i}" for i in range(48)], ["misc"] * 48

        def readings(self, head, potential):
            weights = (dolfinx.fem.Constant(head.mesh, float(name == "S47")) for name in self.names)
            return [weight * potential.dx(0) * ufl.dx for weight in weights]

    with pytest.raises(RuntimeError, match="did not converge"):
        em.compute_transfer(ball, OneLive(), petsc_options={"ksp_max_it": 1})


@pytest.mark.parametrize(
    "options", [{"pc_type": "gamg"}, {"pc_type": "lu"}, {"ksp_type": "cg", "pc_type": "jacobi"}]
)
def test_options_replace_the_solver(ball, eeg, options):
    problem = em.ForwardProblem(ball, eeg, petsc_options=options)
    assert problem.ksp.pc.getType() == options["pc_type"]
    sources = em.DipoleSources(ball, [[0, 0.01, 0.05]])
    chosen = em.compute_lead_field(ball, eeg, sources, petsc_options=options)
    assert difference(chosen.to_numpy(), em.compute_lead_field(ball, eeg, sources).to_numpy()) < 1e-6


@pytest.mark.parametrize(
    "options",
    [{"ksp_max_it": 2}, {"pc_type": "none", "ksp_max_it": 2}, {"ksp_type": "preonly", "pc_type": "jacobi"}],
)
def test_a_solve_that_did_not_converge_is_an_error(multigrid, head, eeg, dipoles, options):
    with pytest.raises(RuntimeError, match="did not converge"):
        em.compute_lead_field(head, eeg, dipoles, petsc_options=options)


def test_an_unknown_solver_is_named(ball, eeg):
    with pytest.raises(ValueError, match="choleski"):
        em.compute_transfer(ball, eeg, petsc_options={"pc_type": "choleski"})


def test_a_disconnected_island_is_an_error(ball, eeg):
    whole = ball.gather()
    two = whole and TetMesh(
        np.vstack([whole.points, whole.points / 3 + [1, 0, 0]]),
        np.vstack([whole.cells, whole.cells + len(whole.points)]),
        np.tile(whole.tags, 2),
    )
    with pytest.raises(RuntimeError, match="disconnected"):
        em.compute_transfer(distribute(two, {1: 0.3}, [1]), eeg)


def test_a_bad_degree_is_refused(ball, eeg):
    with pytest.raises(ValueError, match="degree must be 1 or 2"):
        em.compute_transfer(ball, eeg, 3)


def test_jit_options_reach_every_form_and_no_later_one(ball, eeg, monkeypatch):
    compile_anew, timeouts = dolfinx.jit.ffcx_jit, []

    def recording(comm, form, form_compiler_options, jit_options):
        timeouts.append(jit_options["timeout"])
        return compile_anew(comm, form, form_compiler_options, jit_options)

    monkeypatch.setattr(dolfinx.jit, "ffcx_jit", recording)
    sources, options = em.DipoleSources(ball, [[0, 0.01, 0.05]]), {"timeout": 77}
    em.compute_lead_field(ball, eeg, sources, jit_options=options)
    em.ForwardProblem(ball, eeg, jit_options=options).fields(sources, [0, 0, 1])
    assert set(timeouts) == {77}
    em.compute_lead_field(ball, eeg, sources)
    assert timeouts[-1] != 77


@pytest.mark.parametrize("degree", [1, 2])
def test_the_problems_ksp_solves_its_matrix_on_the_multigrid_path(multigrid, ball, eeg, degree):
    problem = em.ForwardProblem(ball, eeg, degree)
    expected, rhs = problem.matrix.createVecs()
    expected.array[:] = 1e-40 * np.cos(np.arange(*expected.owner_range))
    problem.matrix.mult(expected, rhs)
    found = rhs.duplicate()
    problem.ksp.setTolerances(rtol=1e-10)
    problem.ksp.solve(rhs, found)
    assert problem.ksp.getIterationNumber() > 1
    assert difference(em.to_numpy(found), em.to_numpy(expected)) < 1e-5


@pytest.mark.parametrize(("degree", "error_of_the_elements"), [(1, 1e-2), (2, 2e-3)])
def test_the_tolerance_of_large_systems_costs_a_tenth_of_the_elements_error(
    multigrid, monkeypatch, head, eeg, meg, dipoles, degree, error_of_the_elements
):
    monkeypatch.setattr(solver_choice, "_CHEAP_UNKNOWNS", 0)
    usual, tight = (
        em.compute_lead_field(head, [eeg, meg], dipoles, degree, petsc_options=options).to_numpy()
        for options in (None, {"ksp_rtol": 1e-9})
    )
    for rows in (slice(16), slice(16, None)):
        assert 1e-8 < difference(usual[rows], tight[rows]) < error_of_the_elements / 10


@pytest.mark.parametrize("iterations", [2, 60])
def test_double_precision_takes_over_only_where_single_does_not_converge(
    multigrid, monkeypatch, head, eeg, dipoles, iterations
):
    factored = em.compute_lead_field(head, eeg, dipoles, petsc_options={"pc_type": "cholesky"})
    made, make = [], solver_choice.BlockSolver
    monkeypatch.setattr(solver_choice, "_CHEAP_UNKNOWNS", 0)
    monkeypatch.setattr(solver_choice, "BlockSolver", lambda *given: made.append(1) or make(*given))
    monkeypatch.setattr(quick, "_MOST_ITERATIONS", iterations)
    assert difference(em.compute_lead_field(head, eeg, dipoles).to_numpy(), factored.to_numpy()) < 1e-3
    assert len(made) == (iterations == 2)


@pytest.mark.parametrize("own", [None, "scalable"])
def test_multigrid_leaves_petscs_options_as_they_were(multigrid, ball, eeg, own):
    options = PETSc.Options()
    if own:
        options["matptap_via"] = own
    try:
        assert em.ForwardProblem(ball, eeg).ksp.pc.getType() == "python"
        assert options.getAll().get("matptap_via") == own
    finally:
        del options["matptap_via"]
