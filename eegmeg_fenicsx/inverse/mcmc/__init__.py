"""Markov chain Monte Carlo.

Read `sampling`, `target` and `chains` in that order, then `odds` and `moves` for the acceptance ratios.
`recorder` keeps a chain's draws, and `schedule` spreads
chains over ranks and threads.
"""
