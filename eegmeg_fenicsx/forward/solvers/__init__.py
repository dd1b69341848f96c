"""Linear solvers for many right-hand sides.

Read `choice` first, then `ksp`. `multigrid` preconditions with `panels` and `flat_cells`, and
`sensor_split` shares small systems among ranks. `balancing` prepares the right-hand sides.
"""
