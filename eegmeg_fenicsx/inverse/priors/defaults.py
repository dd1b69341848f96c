"""The hyperpriors with which the paper's estimators follow the default model."""

import numpy as np
from scipy.special import chdtri

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.noise.calibration import Calibration
from eegmeg_fenicsx.inverse.priors.hyperprior import GeneralizedGamma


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
    raises θ0 at the sources that the default model found, until θ can take their fitted value.
    """
    shared, count = calibration.problem.shared, calibration.problem.gain.count
    theta0 = 2 / (_noise_peak(calibration) * _sensitivities(calibration, depth_weighting))
    eta = 1 / (count + 100)  # silent locations have θ = η·θ0, which together stays below the noise
    start = theta0
    if depth_weighting:
        start, theta0 = 0.01 * theta0 + calibration.theta, theta0 + 2 * calibration.theta / shared
    return GeneralizedGamma(1.0, 1 + shared / 2 + eta, theta0), start


def gibbs_prior(calibration: Calibration, depth_weighting: bool) -> GeneralizedGamma:
    """Return an inverse gamma whose tail gives about one source, as Gibbs sweeps cannot leave θ = 0."""
    powers = calibration.theta * calibration.sensitivities
    typical = np.exp(np.log(powers[powers > 0]).mean()) if powers.any() else 0.0
    power = max(typical, _noise_peak(calibration) / calibration.problem.shared)
    return GeneralizedGamma(-1.0, 1.0, power / _sensitivities(calibration, depth_weighting) / len(powers))
