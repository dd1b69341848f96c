"""A place's columns F and their weights w: the field F·w, and the Gaussian integral over w."""

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.mcmc.focal.algebra import (
    dot,
    eliminate,
    kernel,
    light,
    log_product,
    lower_products,
)
from eegmeg_fenicsx.inverse.model.build import Tables


@light
def fill_columns(tables: Tables, skull: float, place: int, rows: Floats) -> None:
    """Fill `rows` with the first columns of F, moved by `skull` times their slopes."""
    for i in range(len(rows)):
        for r in range(rows.shape[1]):
            rows[i, r] = tables.fields[place, i, r]
    for i in range(min(len(rows), tables.by_skull.shape[1]) * (place < len(tables.by_skull))):
        for r in range(rows.shape[1]):
            rows[i, r] += skull * tables.by_skull[place, i, r]


@light
def field_of(tables: Tables, skull: float, place: int, weights: Floats, field: Floats) -> None:
    field.fill(0.0)
    for i in range(tables.sizes[place, 1]):
        for r in range(len(field)):
            field[r] += weights[i] * tables.fields[place, i, r]
    for i in range(tables.by_skull.shape[1] * (place < len(tables.by_skull))):
        for r in range(len(field)):
            field[r] += weights[i] * skull * tables.by_skull[place, i, r]


@light
def weights_system(
    rows: Floats, own: int, seen: Floats, work: Floats, system: Floats, right: Floats
) -> float:
    """Integrate out the weights of two places' columns, of which the first has `own`. Return the log.

    The rows of `seen` are, in each direction, the precisions 11, 12 and 22 with which F·w of the two is
    observed, and the two weighted observations. `system` and `right` are left as by `eliminate`.
    """
    size = len(rows)
    for i in range(size):
        side, total = int(i >= own), 0.0
        for r in range(seen.shape[1]):
            work[i, r] = rows[i, r] * seen[side, r]
            total += rows[i, r] * seen[3 + side, r]
        right[i] = total
    lower_products(work[:size], rows, np.int64(0), own, system)
    for i in range(own, size):
        for r in range(seen.shape[1]):
            work[i, r] = rows[i, r] * seen[2, r]
    lower_products(work[:size], rows, own, size, system)
    for i in range(size):
        system[i, i] += 1
    return eliminate(system, right, size)


@kernel
def pattern_prior(
    tables: Tables,
    skull: float,
    first: int,
    second: int,
    share: float,
    pattern: Floats,
    system: Floats,
    right: Floats,
) -> tuple[float, int]:
    """Return the log density of a₁ + share·a₂ at `pattern`, or of a₁ alone if `second` is −1.

    Also return the number of weights, whose system is left as by `eliminate`.
    """
    variances, seen = np.empty(len(pattern)), np.empty((5, len(pattern)))
    for r in range(len(pattern)):
        variances[r] = tables.errors[first, r] + share**2 * tables.errors[second, r]
        precision = 1 / variances[r]
        seen[0, r], seen[1, r], seen[2, r] = precision, share * precision, share**2 * precision
        seen[3, r], seen[4, r] = pattern[r] * precision, share * pattern[r] * precision
    own = tables.sizes[first, 1]
    size = own + (tables.sizes[second, 1] if second >= 0 else 0)
    rows = np.empty((size, len(pattern)))
    fill_columns(tables, skull, first, rows[:own])
    fill_columns(tables, skull, second, rows[own:])
    evidence = weights_system(rows, own, seen, np.empty(rows.shape), system, right)
    return evidence - 0.5 * (dot(pattern, seen[3]) + log_product(variances)), size
