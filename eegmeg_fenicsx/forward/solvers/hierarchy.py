"""The levels of multigrid, as PETSc's GAMG builds them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from eegmeg_fenicsx.core.arrays import Ints
from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.forward.solvers.options import Options, options_for

_GAMG = {
    # Without a threshold, aggregates straddle the skull, and CG needs four times the iterations.
    "pc_gamg_threshold": 0.04,
    "pc_gamg_threshold_scale": 0.3,
    # Of the diagonally scaled matrix, among ordinary cells. GAMG's own estimate follows the few poor ones,
    # so it smooths the prolongation too little, which costs a fifth more iterations.
    "pc_gamg_eigenvalues": "0.1,1.7",
    "pc_gamg_coarse_eq_limit": 200,
}
# Only the hierarchy is used, so PETSc need not prepare its own smoothers.
_IDLE = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "none", "mg_coarse_pc_type": "none"}


class Hints(NamedTuple):
    """What multigrid needs to know beyond the matrix."""

    from_linear: PETSc.Mat | None  # the prolongation from P1, if the unknowns are of P2
    stiff: Ints  # the global unknowns of each of this rank's nearly flat cells


class Hierarchy(NamedTuple):
    """The system and its coarser versions.

    Attributes:
        matrices: The finest first.
        prolongations: Each leads up to the matrix of its number.
        stiff: As in `Hints`.
        quadratic: Whether the first level is P2, and the second P1.
    """

    matrices: list[PETSc.Mat]
    prolongations: list[PETSc.Mat]
    stiff: Ints
    quadratic: bool


def coarsen(matrix: PETSc.Mat, hints: Hints, options: Options) -> Hierarchy:
    gamg, from_linear = PETSc.PC().create(matrix.comm), hints.from_linear
    gamg.setOperators(matrix if from_linear is None else matrix.ptap(from_linear))
    gamg.setType("gamg")
    given = {name: value for name, value in options.items() if not name.startswith("ksp_")}
    with options_for(gamg, {**_GAMG, **_IDLE, **given}), _in_two_products(matrix):
        gamg.setFromOptions()
        gamg.setUp()
    levels = range(gamg.getMGLevels() - 1, -1, -1)
    matrices = [gamg.getMGSmoother(level).getOperators()[0] for level in levels]
    prolongations = [gamg.getMGInterpolation(level) for level in levels[:-1]]
    gamg.destroy()
    if from_linear is not None:
        matrices, prolongations = [matrix, *matrices], [from_linear, *prolongations]
    return Hierarchy(matrices, prolongations, hints.stiff, from_linear is not None)


@contextmanager
def _in_two_products(matrix: PETSc.Mat) -> Iterator[None]:
    """Have one rank form PᵀAP as several do, which takes half the time. This option knows no prefix."""
    database, name = PETSc.Options(), "matptap_via"
    if matrix.comm.size > 1 or name in database:
        yield
        return
    database[name] = "rap"
    try:
        yield
    finally:
        del database[name]
