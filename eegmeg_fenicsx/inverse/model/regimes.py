"""The prior of the courses, as a table: each row is one kind of course at one strength."""

from dataclasses import dataclass

import numpy as np

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.inverse.model.amounts import AMOUNTS
from eegmeg_fenicsx.inverse.model.courses import Wavelets, rhythm, shapes
from eegmeg_fenicsx.inverse.model.rivals import (
    BRAIN,
    CHANNEL,
    EYES,
    KIND_NAMES,
    MUSCLE,
    UNKNOWN,
    Circumstances,
)

_STRENGTHS = 4.0 ** np.arange(30)  # each has twice the amplitude of the one before
_FEW = 5  # components, as a short window has under a low-pass filter


@dataclass(frozen=True, eq=False)
class Regimes:
    """Rows of one shape are adjacent, the faintest first.

    Attributes:
        variances: θ·P, (regimes, components).
        rates: (kinds, regimes), how many members of each kind have it, on average.
        shapes: The number of each row's shape.
        is_background: Whether the row is part of the noise.
    """

    variances: Floats
    rates: Floats
    shapes: Ints
    is_background: Bools


def regimes(
    basis: Wavelets,
    kept: Ints,
    levels: Floats,
    circumstances: Circumstances,
    missed: float,
    slowest: float,
    loudest: float,
) -> Regimes:
    """Tabulate the prior.

    Args:
        basis: All components of the window.
        kept: Those that the model holds.
        levels: The noise that a typical source meets in each component.
        circumstances: Of the recording.
        missed: The share of the noise's patterns that the covariance has missed.
        slowest: The slowest wave that the baseline shows, in half-cycles over the window.
        loudest: An energy far beyond the data's. Rows above it could not be drawn, and are left out.
    """
    counts = np.array([AMOUNTS.sources, AMOUNTS.channels, AMOUNTS.eyes, AMOUNTS.heart, AMOUNTS.muscles, 0])
    profiles, chances = shapes(basis)
    rates = np.outer(counts, chances)
    passed = levels**2 / (levels**2 + (10 * AMOUNTS.least_level) ** 2)  # the rest, a filter has taken
    if circumstances.rate is not None:
        hertz, shown = basis.cycles / (2 * len(levels)) * circumstances.rate, profiles * passed / levels
        rates[MUSCLE] *= (shown @ (hertz > AMOUNTS.muscle_hertz) / shown.sum(axis=1)) ** 4
        # A tense muscle is broad noise with no slow waves, which none of those courses is.
        tense = hertz**4 / (hertz**4 + AMOUNTS.muscle_hertz**4) * passed
        if tense.max() > 0.5:
            share = (np.arange(len(KIND_NAMES)) == MUSCLE) * AMOUNTS.tense
            profiles, rates = np.r_[profiles, [tense]], np.c_[rates, share]
    for kind, channels in circumstances.monitors.items():
        own = [(basis.vectors @ channel) ** 2 for channel in channels if channel.any()]
        if own:
            share = (np.arange(len(KIND_NAMES)) == kind) * AMOUNTS.monitored / len(own)
            profiles = np.r_[profiles, [each + 0.01 * each.mean() for each in own]]
            rates = np.c_[rates, np.outer(share, np.ones(len(own)))]

    # The same energy is harder to detect, the more components share it.
    shares = profiles / levels
    profiles = AMOUNTS.faintest * profiles / np.linalg.norm(shares, axis=1, keepdims=True)
    strengths = _STRENGTHS[: 1 + np.searchsorted(AMOUNTS.faintest * _STRENGTHS, loudest)]
    odds = (1 - AMOUNTS.louder) * AMOUNTS.louder ** np.arange(len(strengths))
    rows = [(np.outer(strengths, p), np.outer(r, odds)) for p, r in zip(profiles, rates.T, strict=True)]
    signals = len(rows) * len(strengths)
    for (_, row), chance in zip(rows, chances, strict=False):
        row[UNKNOWN, :3] = AMOUNTS.unknown * missed * chance * odds[:3]  # louder ones are a misfit

    octaves = np.arange(-1, 2)
    odds = np.exp(-0.5 * (octaves * np.log(4) / AMOUNTS.background_spread) ** 2)
    counts = AMOUNTS.background * counts * np.isin(np.arange(len(counts)), (BRAIN, CHANNEL, EYES))
    for spectrum, chance in _background_spectra(basis, levels, passed, circumstances, slowest):
        rows.append((np.outer(4.0**octaves, spectrum), np.outer(counts, chance * odds / odds.sum())))
    variances = np.concatenate([row[0] for row in rows])[:, kept]
    return Regimes(
        np.maximum(variances, 1e-9 * levels[kept]),
        np.concatenate([row[1] for row in rows], axis=1),
        np.repeat(np.arange(len(rows)), [len(row[0]) for row in rows]),
        np.arange(len(variances)) >= signals,
    )


def _background_spectra(
    basis: Wavelets, levels: Floats, passed: Floats, circumstances: Circumstances, slowest: float
) -> list[tuple[Floats, float]]:
    """Return the spectra of the noise's own dipoles, each with its share of their number."""
    unseen, cycles = AMOUNTS.background_missed / circumstances.noise_dof, basis.cycles
    # A long window meets more of the patterns that the covariance missed.
    steady = (AMOUNTS.background_energy + unseen * max(_FEW, passed.sum())) * passed
    if len(levels) == 1:
        return [(steady * levels, 1.0)]

    # Drift is a random walk. It has one amplitude, so that its energy grows with the window's length.
    walk = 1 / np.maximum(cycles, 1) ** 2 / (1 + (cycles / slowest) ** 4)
    brief = AMOUNTS.background_energy + unseen * _FEW
    energy = brief * AMOUNTS.drift * 2 * slowest
    spectra = [(steady * levels, 0.5), (energy * levels[cycles <= slowest].max() * walk / walk.sum(), 0.5)]

    # A baseline holds a rhythm's cycle or two, and says little of how it waxes afterwards.
    seconds = len(levels) / (circumstances.rate or np.inf)
    for hertz in AMOUNTS.rhythms if seconds else ():
        centre = 2 * hertz * seconds
        band = passed * rhythm(basis, centre)
        if centre >= _FEW and band.max() > 0.5:
            spectra.append((brief * AMOUNTS.rhythm * band * levels, 0.5 / len(AMOUNTS.rhythms)))
    return spectra
