"""From a head, sensors and a source space to a lead field.

Read `forms`, `problem`, `sensor_problem` and `transfer` in that order.
`probes` and `channels` turn sensors into right-hand sides and rows, with the parts in `eeg/` and `meg/`.
"""

from eegmeg_fenicsx.core import backend  # noqa: F401  # loads MPI and PETSc ahead of DOLFINx
