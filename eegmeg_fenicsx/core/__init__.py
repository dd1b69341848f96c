"""What every other part stands on: arrays, MPI, memory, threads and compiled kernels.

Read `parallel` first. `runtime` and `backend` start the process up, and `compat` and `jit` hold the
workarounds for libraries. All that is kept for later runs goes through `cache`.
"""
