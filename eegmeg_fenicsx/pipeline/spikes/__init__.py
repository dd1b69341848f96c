"""Spikes as a clinic brings them: marked events, and a lesion or a resection. For research only.

`each` localizes the events and the averages of their groups, which `grouping` forms and `phases` times.
`comparison` measures sources against a mask.
"""
