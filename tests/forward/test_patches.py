import numpy as np
import pytest

import eegmeg_fenicsx as em
from eegmeg_fenicsx.forward.assembly import global_dofs, multiply
from eegmeg_fenicsx.forward.patches import make_patches
from eegmeg_fenicsx.parallel import concatenated


@pytest.mark.parallel
def test_patches_solve_exactly_for_cells_on_both_sides_of_a_cut(ball, meg, comm):
    problem = em.ForwardProblem(ball, meg)
    matrix, stiff = problem.matrix, global_dofs(problem.space)[problem.space.dofmap.list[::60]]
    rng, solved = np.random.default_rng(comm.rank), np.zeros(matrix.local_size[0], bool)
    patches = make_patches(matrix, stiff)
    assert comm.allgather(len(patches)) == [min(comm.size, 2)] * comm.size
    for patch in patches:
        b, x = rng.standard_normal((2, len(solved), 16))
        patch.after(x, patch.before(b.copy()))
        solved[patch._own] = True
        np.testing.assert_allclose(multiply(matrix, x)[patch._own], b[patch._own], atol=1e-9)

        left = b.copy()
        x[:] = 0
        patch.after(x, patch.before(left))
        np.testing.assert_allclose(left, b - multiply(matrix, x), atol=1e-9)
    assert concatenated(comm, solved)[stiff].all()
