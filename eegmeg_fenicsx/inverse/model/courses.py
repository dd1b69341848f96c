"""Time in the model: the components of a window, and the kinds of course that a source may have."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.fft import dct

from eegmeg_fenicsx.core.arrays import Floats

_SHORTEST = 6  # samples; a briefer span is not told from its neighbours


@dataclass(frozen=True, eq=False)
class Wavelets:
    """An orthonormal basis whose members are each brief in time and narrow in frequency.

    Stationary noise is nearly independent between them, and a source that is on for a while needs few.

    Attributes:
        vectors: (components, samples).
        cycles: Each component's frequency, in half-cycles over the window.
        bands: The number of its band. Components of one band differ only in their time.
    """

    vectors: Floats
    cycles: Floats
    bands: np.ndarray


def wavelets(samples: int) -> Wavelets:
    """Split the cosines into bands of half an octave or so, and sort each band by time."""
    cosines, edges = dct(np.eye(samples), norm="ortho", axis=0), [0]
    while edges[-1] < samples:
        edges.append(min(samples, max(edges[-1] + 1, round(1.6 * edges[-1]))))
    vectors, cycles, bands = [], [], []
    for number, (low, high) in enumerate(pairwise(edges)):
        band = cosines[low:high]
        turn = np.linalg.eigh(band * np.arange(samples) @ band.T)[1]
        vectors.append((turn * np.sign(turn[0])).T @ band)
        cycles += [(low + high - 1) / 2] * len(band)
        bands += [number] * len(band)
    return Wavelets(np.concatenate(vectors), np.array(cycles), np.array(bands))


def rhythm(basis: Wavelets, cycles: float) -> Floats:
    """Return each component's variance under a rhythm that is an octave wide."""
    return 1 / (1 + (2 * np.log2((basis.cycles + 0.5) / cycles)) ** 4)


def shapes(basis: Wavelets) -> tuple[Floats, Floats]:
    """Return the variance that each kind of course gives each component, and the kinds' probabilities.

    A course is on throughout, or for a half, a quarter, an eighth or a sixteenth of the window. These five
    are equally likely. The first is smooth to any degree, or a rhythm, and the brief ones have one or a
    few waves.
    """
    samples = basis.vectors.shape[1]
    if samples == 1:
        return np.ones((1, 1)), np.ones(1)

    def smooth(cycles: float) -> Floats:
        return 1 / (1 + (basis.cycles / cycles) ** 4)

    octaves = 2.0 ** np.arange(np.log2(samples))
    rhythms = [rhythm(basis, octave) for octave in octaves[3:]]
    families = [[np.ones(samples), *map(smooth, octaves), *rhythms]]
    for parts in (2, 4, 8, 16):
        span = samples / parts
        if span >= _SHORTEST:
            centres = np.linspace(0, samples - 1, parts + parts // 2 + 1)
            on = 1 / (1 + ((np.arange(samples) - centres[:, None]) / (span / 2)) ** 6)
            families.append([each * smooth(n * parts) for each in on @ basis.vectors.T**2 for n in (1, 2.5)])
    weights = np.concatenate([np.full(len(family), 1 / len(family)) for family in families])
    return np.concatenate(families), weights / len(families)
