"""Pass the lead field and the noise through the data's cleaning.

`subspace` and `maxwell` apply what a recording declares, `interpolation`, `components` and `undeclared`
find the rest, and `combined` puts them in order.
"""
