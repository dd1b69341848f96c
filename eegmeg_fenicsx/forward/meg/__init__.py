"""The magnetic field.

Read `biot_savart` for dipoles, then `volume_currents` for the currents that they drive. `modes` combines
coils for the solver.
"""
