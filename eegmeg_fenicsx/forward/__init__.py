"""From a head, sensors and a source space to a lead field."""

from eegmeg_fenicsx import backend  # noqa: F401  # loads MPI and PETSc ahead of DOLFINx
