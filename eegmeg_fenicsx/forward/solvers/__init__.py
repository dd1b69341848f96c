"""Linear solvers for many right-hand sides.

Read `choice` first, then `ksp`. `multigrid` cycles over a `hierarchy` with `panels` and `flat_cells`, and
`sensor_split` shares small systems among ranks. `balancing` prepares the right-hand sides, and `options`
reach PETSc's solvers.
"""
