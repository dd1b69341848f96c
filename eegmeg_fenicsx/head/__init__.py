"""The head: a tagged tetrahedral mesh with conductivities, and the ways to make one."""

from eegmeg_fenicsx import backend  # noqa: F401  # loads MPI and PETSc ahead of DOLFINx
