"""Bring a recording, its noise and a lead field onto the same channels and through the same cleaning.

Read `prepare` first. It takes what is `given` or `inputs` has read, and returns a `Prepared`. It calls:

- `matching/`: which channels can be used, and whether they sit as in the lead field.
- `signals/`: the window and the baseline, of a response or of a band. `filtered` and `rejection` come before.
- `noise/`: the covariance, as measured and as regularized.
- `cleaning/`: what references, projectors, ICA and Maxwell filtering have left of the channels' space.
"""
