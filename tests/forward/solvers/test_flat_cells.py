import numpy as np
import pytest

import eegmeg_fenicsx as em
from eegmeg_fenicsx.core.parallel import concatenated
from eegmeg_fenicsx.forward.assembly import global_dofs, multiply
from eegmeg_fenicsx.forward.solvers.flat_cells import flat_cell_solves


@pytest.mark.parallel
def test_exact_solves_solve_exactly_for_cells_on_both_sides_of_a_cut(head, meg, comm):
    problem = em.ForwardProblem(head, meg)
    matrix, stiff = problem.matrix, global_dofs(problem.space)[problem.space.dofmap.list[::60]]
    rng, solved = np.random.default_rng(comm.rank), np.zeros(matrix.local_size[0], bool)
    exact_solves = flat_cell_solves(matrix, stiff)
    assert comm.allgather(len(exact_solves)) == [min(comm.size, 2)] * comm.size
    for exact in exact_solves:
        b, x = rng.standard_normal((2, len(solved), 16))
        exact.after(x, exact.before(b.copy()))
        solved[exact._own] = True
        np.testing.assert_allclose(multiply(matrix, x)[exact._own], b[exact._own], atol=1e-9)

        left = b.copy()
        x[:] = 0
        exact.after(x, exact.before(left))
        np.testing.assert_allclose(left, b - multiply(matrix, x), atol=1e-9)
    assert concatenated(comm, solved)[stiff].all()
