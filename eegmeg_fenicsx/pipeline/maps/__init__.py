"""Distributed maps of prepared data, and the signals of areas.

`operators` makes the filters of each method, with `mne_filters` for MNE's. `epoch_map` applies them to a
response, whose noise `allowances` widens, and `signals` to continuous data or trials, through the sums of
`areas`.
"""
