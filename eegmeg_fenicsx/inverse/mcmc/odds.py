"""The posterior odds of one more source at each candidate location, with α integrated out.

A source at candidate j adds the variance v = offset_j + θ0_j·exp(u) to the data's covariance C. With
S = M_jᵀC⁻¹M_j and Q = M_jᵀC⁻¹b, that multiplies the likelihood of n data columns by

    det(I + vS)^(−n/2) · exp(v/2 · tr Qᵀ(I + vS)⁻¹Q).

The odds are this factor times the prior rate of sources of size u.
"""

from typing import NamedTuple

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.kernels import compiled
from eegmeg_fenicsx.inverse.problem import times_transpose

IMPOSSIBLE = -1e300  # log odds; a finite stand-in for −∞, which differences would turn into NaN
_REMEMBERED = 61  # candidates whose overlaps are kept; a prime, so that neighbours on a grid seldom clash

type Index = int | np.int64  # Numba would compile a kernel again for each literal int

kernel = compiled(error_model="numpy", fastmath={"reassoc", "contract"})
# For large kernels with one caller. Each level of calls compiles all the code beneath it again.
inlined = compiled(inline="always")


class SourceLaw(NamedTuple):
    """The log of the prior number of sources at a location, per unit of u, at u = first + i·step.

    `lowest` is the smallest guess of u worth making.
    """

    log_rates: Floats
    first: float
    step: float
    lowest: float


class Offer(NamedTuple):
    """The candidates, and their priors.

    Attributes:
        blocks: Whitened columns, (locations, components, sensors).
        places: Each candidate's location among them.
        grams, projections: S and Q without any source, from `unconditioned`.
    """

    blocks: Floats
    places: Ints
    grams: Floats
    projections: Floats
    theta0: Floats
    offsets: Floats
    log_weights: Floats


class Conditioned(NamedTuple):
    """S and Q of all candidates, given some sources. The candidate is the last axis throughout."""

    grams: Floats
    projections: Floats
    taken: Ints  # 1 for a candidate that holds one of these sources
    factors: Floats  # the rows of the Cholesky factor of C that the sources have added
    overlaps: Floats  # M_jᵀM_i for a few recent j, and all i
    remembered: Ints  # those j


def unconditioned(blocks: Floats, data: Floats) -> tuple[Floats, Floats]:
    """Return S and Q of these locations for C = I, with the location last."""
    grams, projections = np.vecdot(blocks[:, :, None], blocks[:, None]), times_transpose(blocks, data.T)
    return np.array(grams.T, order="C"), np.array(projections.T, order="C")


@kernel
def _add_scaled(target: Floats, factor: float, values: Floats) -> None:
    for i in range(len(target)):
        target[i] += factor * values[i]


@kernel
def _set_overlaps(offer: Offer, j: Index, out: Floats) -> None:
    """Set out[a, b, i] to the product of column a of candidate j with column b of candidate i.

    Free dipoles have their nine sums in registers. BLAS would first copy all the columns.
    """
    own, (_, d, sensors) = offer.blocks[offer.places[j]], offer.blocks.shape
    for i in range(len(offer.places)):
        other = offer.blocks[offer.places[i]]
        if d == 3:
            ax = ay = az = bx = by = bz = cx = cy = cz = 0.0
            for s in range(sensors):
                a, b, c, x, y, z = own[0, s], own[1, s], own[2, s], other[0, s], other[1, s], other[2, s]
                ax, ay, az = ax + a * x, ay + a * y, az + a * z
                bx, by, bz = bx + b * x, by + b * y, bz + b * z
                cx, cy, cz = cx + c * x, cy + c * y, cz + c * z
            out[0, 0, i], out[0, 1, i], out[0, 2, i] = ax, ay, az
            out[1, 0, i], out[1, 1, i], out[1, 2, i] = bx, by, bz
            out[2, 0, i], out[2, 1, i], out[2, 2, i] = cx, cy, cz
        else:
            for row in range(d):
                for column in range(d):
                    total = 0.0
                    for s in range(sensors):
                        total += own[row, s] * other[column, s]
                    out[row, column, i] = total


@kernel
def workspace(offer: Offer, most_sources: Index) -> Conditioned:
    """Return room for `condition` to fill."""
    d, _, count = offer.grams.shape
    grams, projections = np.empty(offer.grams.shape), np.empty(offer.projections.shape)
    factors, overlaps = np.empty((most_sources * d, d, count)), np.empty((_REMEMBERED, d, d, count))
    taken, remembered = np.zeros(count, np.int64), np.full(_REMEMBERED, -1)
    return Conditioned(grams, projections, taken, factors, overlaps, remembered)


@kernel
def _copy(values: Floats, target: Floats) -> None:
    for a in range(values.shape[0]):
        for b in range(values.shape[1]):
            for i in range(values.shape[2]):
                target[a, b, i] = values[a, b, i]


@kernel
def condition(given: Conditioned, offer: Offer, where: Ints, sizes: Floats) -> None:
    """Make S and Q those with just these sources."""
    _copy(offer.grams, given.grams)
    _copy(offer.projections, given.projections)
    given.taken[:] = 0
    for i in range(len(where)):
        add_source(given, offer, where[i], sizes[i])


@kernel
def add_source(given: Conditioned, offer: Offer, j: Index, size: float) -> None:
    """Update S and Q for one more source, by a step of Cholesky's method for each of its components."""
    columns, d, count = given.projections.shape
    slot, first = j % _REMEMBERED, d * given.taken.sum()
    overlaps = given.overlaps[slot]
    if given.remembered[slot] != j:
        given.remembered[slot] = j
        _set_overlaps(offer, j, overlaps)
    variance = offer.offsets[j] + offer.theta0[j] * np.exp(size)
    given.taken[j] = 1
    for a in range(d):
        row = given.factors[first + a]
        scale = 1 / np.sqrt(max(given.grams[a, a, j], 0.0) + 1 / variance)
        for b in range(d):
            for i in range(count):
                row[b, i] = scale * overlaps[a, b, i]
            for earlier in range(first + a):
                _add_scaled(row[b], -scale * given.factors[earlier, a, j], given.factors[earlier, b])
        for t in range(columns):
            explained = scale * given.projections[t, a, j]
            for b in range(d):
                _add_scaled(given.projections[t, b], -explained, row[b])
        for b in range(d):
            for c in range(d):
                for i in range(count):
                    given.grams[b, c, i] -= row[b, i] * row[c, i]


@kernel
def guessed_sizes(given: Conditioned, offer: Offer, law: SourceLaw) -> Floats:
    """Estimate each candidate's u by moments: for a large v, the covariance of Q is about vS²."""
    columns, d, count = given.projections.shape
    signal, gain = np.zeros(count), np.full(count, 1e-300)
    for a in range(d):
        for t in range(columns):
            for j in range(count):
                signal[j] += given.projections[t, a, j] ** 2
        for b in range(d):
            for j in range(count):
                gain[j] += given.grams[a, b, j] ** 2
    unseen = 1e-8 * gain.mean()  # keeps the guess finite where the sensors see nothing
    for j in range(count):
        signal[j] = max(law.lowest, np.log(signal[j] / (columns * (gain[j] + unseen)) / offer.theta0[j]))
    return signal


@inlined
def _factored(given: Conditioned, first: Index, variances: Floats) -> tuple[Floats, Floats]:
    """Return L and D⁻¹ of I + vS = L·D·Lᵀ. With candidates innermost, the loops run in bulk."""
    d, count = len(given.grams), len(variances)
    lower, inverses = np.empty((d, d, count)), np.empty((d, count))
    for a in range(d):
        for b in range(a + 1):
            entries, grams = lower[a, b], given.grams[a, b, first:]
            for i in range(count):
                entries[i] = variances[i] * grams[i]
            for c in range(b):
                for i in range(count):
                    entries[i] -= lower[a, c, i] * lower[b, c, i] * inverses[c, i]
        for i in range(count):
            inverses[a, i] = 1 / (1 + max(lower[a, a, i], 0.0))
    for a in range(d):  # so far it held L·D
        for b in range(a):
            for i in range(count):
                lower[a, b, i] *= inverses[b, i]
    return lower, inverses


@inlined
def _log_likelihoods(given: Conditioned, first: Index, variances: Floats) -> Floats:
    """Return the log of the factor on the likelihood, for the candidates from `first` on."""
    (columns, d, _), count = given.projections.shape, len(variances)
    lower, inverses = _factored(given, first, variances)
    fits, solved = np.zeros(count), np.empty((d, count))
    for t in range(columns):
        for a in range(d):
            entries, projections = solved[a], given.projections[t, a, first:]
            for i in range(count):
                entries[i] = projections[i]
            for b in range(a):
                for i in range(count):
                    entries[i] -= lower[a, b, i] * solved[b, i]
            for i in range(count):
                fits[i] += entries[i] ** 2 * inverses[a, i]
    for i in range(count):
        inverse_determinant = 1.0
        for a in range(d):
            inverse_determinant *= inverses[a, i]
        fits[i] = 0.5 * (variances[i] * fits[i] + columns * np.log(inverse_determinant))
    return fits


@kernel
def log_odds(
    given: Conditioned, offer: Offer, law: SourceLaw, first: Index, sizes: Floats, shift: float
) -> Floats:
    """Return the log odds of a source of size u = sizes + shift, at the candidates from `first` on."""
    variances, rates = np.empty(len(sizes)), law.log_rates
    for i in range(len(sizes)):
        variances[i] = offer.offsets[first + i] + offer.theta0[first + i] * np.exp(sizes[i] + shift)
    odds = _log_likelihoods(given, first, variances)
    for i in range(len(sizes)):
        place = (sizes[i] + shift - law.first) / law.step
        if given.taken[first + i] or not 0 <= place < len(rates) - 1:
            odds[i] = IMPOSSIBLE
        else:
            below = int(place)
            rate = rates[below] + (place - below) * (rates[below + 1] - rates[below])
            odds[i] += rate + offer.log_weights[first + i]
    return odds
