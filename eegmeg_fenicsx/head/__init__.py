"""The head: a tagged tetrahedral mesh with conductivities, and the ways to make one.

Read `model` first, then `geometry` for the plain arrays that `meshing/` makes, `partition` cuts and
`distribute` spreads.
"""

from eegmeg_fenicsx.core import backend  # noqa: F401  # loads MPI and PETSc ahead of DOLFINx
