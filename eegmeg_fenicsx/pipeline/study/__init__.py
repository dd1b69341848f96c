"""From many people's recordings to a group's effects, and the folder that holds them.

Read `job` first. `design` says what is asked, `people` finds the recordings and `heads` the anatomy. `person`
does one person's work, on the `sittings` that their runs make, and leaves `records` on the common `grid`. The
`ledger` knows who is done. `effects` asks whether there is one, and `places` where. `results` writes it all,
with `area_table`, `derivatives` and `methods`.
"""
