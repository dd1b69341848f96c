"""The HTML of the report. Nothing here communicates.

Read `wording` (the verdict and the places) and `provenance` (the head and the methods), then `rendering`,
which fills `templates/`. `viewer`, `scene` and `film` make the data of the `scripts/` that have their names.
"""
