"""The hyperpriors that are used when the user gives none."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import chdtri

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.inverse.noise.calibration import Calibration
from eegmeg_fenicsx.inverse.noise.evidence import SOURCE_RATE
from eegmeg_fenicsx.inverse.priors.hyperprior import GeneralizedGamma
from eegmeg_fenicsx.inverse.verdict import placed_dipoles

# The chains take the fitted noise as known, which flatters a source that the fit did not find.
_RATE_AFTER_SILENCE = SOURCE_RATE / 10
_LEAST_SEEN = 0.3  # of the median sensitivity; below it all locations are equally likely
_SMALLEST_TERRITORY = 0.012  # metres
_TERRITORY_PER_RADIUS = 1.3  # takes a 90% ball to one of 99%


@dataclass(frozen=True, eq=False)
class FewSources:
    """θ is zero except at a few locations, `rate` on average, where log(θ/θ0) is normal.

    A location is chosen in proportion to its weight. Those that share a bit in `territories` hold at
    least one source between them.
    """

    theta0: Floats
    rate: float = 1.0
    weights: Floats | float = 1.0
    territories: Ints | int = 0

    def log_density(self, ratio: Floats, /) -> Floats:
        """Return the log density of θ/θ0 at a source: within a factor e in amplitude, as a rule."""
        return -0.5 * (np.log(ratio) / 2) ** 2 - np.log(ratio)


def _sensitivities(calibration: Calibration, depth_weighting: bool) -> Floats:
    values = calibration.sensitivities
    return values if depth_weighting else np.full_like(values, values.mean())


def _noise_peak(calibration: Calibration) -> float:
    """Return the ‖M_jᵀe‖² / sensitivity that noise e reaches anywhere in one case of twenty."""
    problem = calibration.problem
    # Neighbours see the same noise, so the sensors limit the number of independent tries.
    tries = min(problem.gain.count, 10 * problem.gain.sensors)
    return float(chdtri(problem.shared, 0.05 / tries))


def map_prior(calibration: Calibration, depth_weighting: bool) -> tuple[GeneralizedGamma, Floats]:
    """Return a gamma near the minimum current limit, and the θ to start from.

    A location rises where ‖M_jᵀ·residual‖² > 2/θ0, so θ0 is set to keep noise silent. That penalty
    would also shrink the sources, and split deep ones into shallow pieces. So depth weighting
    raises θ0 at the sources that the evidence found, until θ can take their fitted value.
    """
    shared, count = calibration.problem.shared, calibration.problem.gain.count
    theta0 = 2 / (_noise_peak(calibration) * _sensitivities(calibration, depth_weighting))
    eta = 1 / (count + 100)  # silent locations have θ = η·θ0, which together stays below the noise
    start = theta0
    if depth_weighting:
        fitted = np.zeros(count)
        for dipole in placed_dipoles(calibration):
            fitted[dipole.location] = dipole.theta
        start, theta0 = 0.01 * theta0 + fitted, theta0 + 2 * fitted / shared
    return GeneralizedGamma(1.0, 1 + shared / 2 + eta, theta0), start


def few_sources(calibration: Calibration, depth_weighting: bool) -> FewSources:
    """Centre the sources' variance on that of the sources found, but no lower than can be detected."""
    powers = [dipole.theta * calibration.sensitivities[dipole.location] for dipole in calibration.dipoles]
    typical = np.exp(np.log(np.maximum(powers, 1e-300)).mean()) if powers else 0.0
    power = max(typical, _noise_peak(calibration) / calibration.problem.shared)
    # The fit has judged its own dipoles, and the chains should not charge for each of them again.
    rate = SOURCE_RATE * (2 * len(powers) - 1) if powers else _RATE_AFTER_SILENCE
    return FewSources(power / _sensitivities(calibration, depth_weighting), rate)


def placed_prior(
    calibration: Calibration, depth_weighting: bool, positions: Floats, roi: Bools
) -> FewSources:
    """Return `few_sources`, with where they lie in the region.

    Where the sensors see little, only a rare, large source would show at all. And the chains let each dipole
    turn, so they would join again the neighbours that the fit has parted.
    """
    prior = few_sources(calibration, depth_weighting)
    if depth_weighting:
        seen = np.maximum(calibration.visibilities[roi], _LEAST_SEEN) ** 2
        prior = replace(prior, weights=seen / (1 + seen))
    parted = [dipole for dipole in placed_dipoles(calibration) if dipole.parted and roi[dipole.location]]
    if not parted:
        return prior
    distances = cdist(positions[roi], positions[[dipole.location for dipole in parted]])
    reaches = np.array([max(_SMALLEST_TERRITORY, _TERRITORY_PER_RADIUS * dipole.radius) for dipole in parted])
    nearest = distances.argmin(axis=1)
    return replace(prior, territories=np.where(distances.min(axis=1) <= reaches[nearest], 1 << nearest, 0))


def gibbs_prior(calibration: Calibration, depth_weighting: bool) -> GeneralizedGamma:
    """Return an inverse gamma whose tail gives about one source, as Gibbs sweeps cannot leave θ = 0."""
    source_theta = few_sources(calibration, depth_weighting).theta0
    return GeneralizedGamma(-1.0, 1.0, source_theta / len(source_theta))
