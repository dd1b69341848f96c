"""The prior of the courses, as a table: each row is one kind of course at one strength."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.inverse.model.amounts import AMOUNTS
from eegmeg_fenicsx.inverse.model.courses import Wavelets, shapes
from eegmeg_fenicsx.inverse.model.rivals import BRAIN, CHANNEL, EYES, KIND_NAMES, MUSCLE

_STRENGTHS = 4.0 ** np.arange(30)  # each has twice the amplitude of the one before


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
    monitors: Mapping[int, Floats],
    background: float,
    loudest: float,
) -> Regimes:
    """Tabulate the prior.

    Args:
        basis: All components of the window.
        kept: Those that the model holds.
        levels: The noise that a typical source meets in each component.
        monitors: As in `Circumstances`.
        background: The typical energy of a dipole of the noise, in one component.
        loudest: An energy far beyond the data's. Rows above it could not be drawn, and are left out.
    """
    counts = np.array([AMOUNTS.sources, AMOUNTS.channels, AMOUNTS.eyes, AMOUNTS.heart, AMOUNTS.muscles])
    profiles, chances = shapes(basis)
    rates = np.outer(counts, chances)
    rates[MUSCLE] = 0
    rough = 1e-3 + (basis.cycles / len(levels)) ** 2
    profiles, rates = np.r_[profiles, [rough]], np.c_[rates, counts * (np.arange(len(counts)) == MUSCLE)]
    for kind, channels in monitors.items():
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

    # The noise's dipoles have its spectrum, or they drift. A filter leaves nothing of them.
    octaves = np.arange(-1, 2)
    odds = np.exp(-0.5 * (octaves * np.log(4) / AMOUNTS.background_spread) ** 2)
    counts = AMOUNTS.background * counts * np.isin(np.arange(len(counts)), (BRAIN, CHANNEL, EYES))
    passed = levels**3 / (levels**2 + (10 * AMOUNTS.least_level) ** 2)
    spectra = (
        [passed, AMOUNTS.drift * levels / (1 + (2 * basis.cycles) ** 4)] if len(levels) > 1 else [levels]
    )
    for spectrum in spectra:
        energies = background * 4.0**octaves
        rows.append((np.outer(energies, spectrum), np.outer(counts, odds / odds.sum() / len(spectra))))
    variances = np.concatenate([row[0] for row in rows])[:, kept]
    return Regimes(
        np.maximum(variances, 1e-9 * levels[kept]),
        np.concatenate([row[1] for row in rows], axis=1),
        np.repeat(np.arange(len(rows)), [len(row[0]) for row in rows]),
        np.arange(len(variances)) >= signals,
    )
