"""Noise in the model: the directions in which it is independent, and its level by the baseline."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.optimize import nnls

from eegmeg_fenicsx.core.arrays import Bools, Floats
from eegmeg_fenicsx.inverse.gain import squared_norms
from eegmeg_fenicsx.inverse.model.amounts import AMOUNTS
from eegmeg_fenicsx.inverse.model.courses import Wavelets
from eegmeg_fenicsx.inverse.problem import CheckedInput

_UNREACHED = 1e-3  # the share of the sources' power in the directions that are left out, for speed
_ALL_KEPT = 128  # directions; under an EEG's loud background, deep sources show only in the last ones


@dataclass(frozen=True, eq=False)
class Directions:
    """Whitened patterns in which the brain's noise and the sensors' own are each nearly independent.

    Attributes:
        whitener: Takes the sensors to them, (directions, sensors).
        spectrum: The share in each of the power of sources all over the brain.
        sensors: The variance in each of noise that is each sensor's own, with a mean of 1.
    """

    whitener: Floats
    spectrum: Floats
    sensors: Floats

    @property
    def brain(self) -> Floats:
        """The variances of the brain's own noise, where a typical source meets one unit of it."""
        return self.spectrum / np.sum(self.spectrum**2)

    @property
    def drift(self) -> Floats:
        """The variances of what a baseline misses: midway between even noise and the sensors'."""
        return np.sqrt(self.sensors) / np.sqrt(self.sensors).mean()


def directions(given: CheckedInput) -> Directions:
    """Return them with the brain's first, and the sensors' last. Collective."""
    gain = given.gain(given.whitener)
    powers = gain.joined(squared_norms(gain.blocks))
    if not powers.any():
        raise ValueError("The lead field lies in the noise covariance's null space, so no source shows.")
    # Beside an implanted contact, one location would otherwise outweigh all others.
    most = np.median(powers[powers > 0])
    values, vectors = np.linalg.eigh(gain.gram(1 / np.maximum(powers, most)[gain.owned]))
    shares = np.maximum(values[::-1] / values.sum(), 1e-9)
    kept = int(np.searchsorted(np.cumsum(shares), 1 - _UNREACHED)) + 1
    kept = len(shares) if len(shares) <= _ALL_KEPT else max(kept, _ALL_KEPT // 2)
    shares, reached = shares[:kept], vectors[:, ::-1][:, :kept].T

    # If the covariance is a sum of the two kinds of noise, these directions make both exactly independent.
    # Equal eigenvalues and signs are arbitrary, and would make a seed give other draws on other ranks.
    uneven = np.random.default_rng(0).standard_normal((2, len(given.deviations)))
    own = reached @ given.whitener * given.deviations * (1 + 0.02 * uneven[0])
    variances, axes = np.linalg.eigh(own @ own.T)
    turn = np.linalg.eigh(
        axes * np.log(variances + 1e-12 * variances[-1]) @ axes.T - np.diag(np.log(shares)) / 2
    )[1].T
    turn *= np.sign(turn @ own @ uneven[1])[:, None]
    sensors = np.sum((turn @ own) ** 2, axis=1)
    return Directions(turn @ reached @ given.whitener, turn**2 @ shares, sensors / sensors.mean())


def baseline_variances(baseline: Floats | None, basis: Wavelets, space: Directions) -> Floats:
    """Return the noise's variance in each (component, direction), before the window is seen.

    Each band's wavelet slides along the baseline, which is (stretches, sensors, samples). The variances
    that it meets are fitted by noise like the covariance's, the brain's and the sensors'.
    Without a baseline, or with a flat one, the noise is white in time.
    """
    variances = np.ones((len(basis.vectors), len(space.spectrum)))
    if baseline is None or not baseline.any():
        return variances
    whitened = space.whitener @ baseline
    for band in np.unique(basis.bands):
        members = np.flatnonzero(basis.bands == band)
        wavelet = basis.vectors[members[len(members) // 2]]
        variances[members] = _fitted(_met(whitened, wavelet), space)
    # A covariance fits the baseline that it came from too well, and a user's may know better.
    variances /= min(1.0, variances.mean())
    return np.maximum(variances, AMOUNTS.least_level)


def leaking(basis: Wavelets, levels: Floats) -> Bools:
    """Say which components hold only what the window's cut ends leak into a band that a filter has emptied.

    That is the same two patterns in all of them, which would count as a source many times over. Those at the
    floor of the levels hold nothing at all, and would make the noise of the others seem low.
    """
    at_end = (np.diff(basis.bands, prepend=-1) != 0) | (np.diff(basis.bands, append=-1) != 0)
    emptied = levels < AMOUNTS.least_level * np.where(at_end, 5, 1.001)
    return emptied & (basis.bands > 2)


def _met(baseline: Floats, wavelet: Floats) -> Floats:
    """Windows that hang over the ends let a baseline be shorter than the window. Else they are left out."""
    samples, length = baseline.shape[2], len(wavelet)
    whole = samples >= 2 * length
    size = next_fast_len(samples + length - 1, real=True)  # scipy.signal would take a second to import
    products = irfft(rfft(baseline, size) * rfft(wavelet, size), size)
    products = products[..., length - 1 : samples] if whole else products
    return np.sum(products**2, axis=2).mean(axis=0) / (samples - length + 1 if whole else samples)


def _fitted(variances: Floats, space: Directions) -> Floats:
    design = np.c_[np.ones(len(variances)), space.brain, space.sensors]
    # Variances err in proportion to their size, which a first fit gives.
    sizes = design @ nnls(design, variances)[0] + variances.mean() + 1e-300
    weights = nnls(design / sizes[:, None], variances / sizes)[0]
    # Directions that sources do not reach are seldom much quieter than the covariance says.
    return np.maximum(design @ weights, 0.3 * np.median(variances))
