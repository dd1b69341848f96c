"""The products of the members' patterns under each component's noise, kept while members come and go.

They are (components, members, members + 1), and the last column holds the products with the data.
"""

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.mcmc.focal.algebra import dot, kernel, lower_products
from eegmeg_fenicsx.inverse.mcmc.focal.state import State, swap
from eegmeg_fenicsx.inverse.model.build import Tables


@kernel
def set_overlaps(tables: Tables, state: State, overlaps: Floats) -> None:
    count = state.members[0]
    weighted = np.empty((count, tables.data.shape[1]))
    for c in range(len(overlaps)):
        for i in range(count):
            for r in range(weighted.shape[1]):
                weighted[i, r] = state.patterns[i, r] * state.precisions[c, r]
            overlaps[c, i, -1] = dot(weighted[i], tables.data[c])
        lower_products(weighted, state.patterns, np.int64(0), count, overlaps[c])
        for i in range(count):
            for j in range(i):
                overlaps[c, j, i] = overlaps[c, i, j]


@kernel
def renew_overlaps(tables: Tables, state: State, overlaps: Floats, member: int, count: int) -> None:
    """Follow a change of one pattern among the first `count`."""
    weighted = np.empty(tables.data.shape[1])
    for c in range(len(overlaps)):
        for r in range(len(weighted)):
            weighted[r] = state.patterns[member, r] * state.precisions[c, r]
        overlaps[c, member, -1] = dot(weighted, tables.data[c])
        for i in range(count):
            overlaps[c, member, i] = overlaps[c, i, member] = dot(weighted, state.patterns[i])


@kernel
def swap_with_overlaps(state: State, overlaps: Floats, first: int, second: int) -> None:
    swap(state, first, second)
    for c in range(len(overlaps)):
        for i in range(overlaps.shape[2]):
            overlaps[c, first, i], overlaps[c, second, i] = overlaps[c, second, i], overlaps[c, first, i]
        for i in range(overlaps.shape[1]):
            overlaps[c, i, first], overlaps[c, i, second] = overlaps[c, i, second], overlaps[c, i, first]
