"""Recordings and noise covariances.

Read `recording` first, then `conditions` and `events`. `formats` chooses the reader, which returns
`contents`; a system has a module of its own where MNE's reader needs help. `covariance` reads the noise.
`trials` streams single trials.
"""
