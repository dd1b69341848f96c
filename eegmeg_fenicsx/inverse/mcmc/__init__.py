"""Markov chain Monte Carlo.

`focal` is the default model's chain. For a user's own prior, read `sampling`, `target` and `chains` in that
order, then `odds` and `moves` for the acceptance ratios. `recorder` keeps such a chain's draws. `schedule`
spreads chains of both kinds over threads.
"""
