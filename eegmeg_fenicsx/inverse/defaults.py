"""The hyperpriors that are used when the user gives none."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from eegmeg_fenicsx.arrays import Floats
from eegmeg_fenicsx.inverse.calibration import Calibration
from eegmeg_fenicsx.inverse.hyperprior import GeneralizedGamma

_ETA = 0.01  # rβ − 1 − n/2 of the gamma: nearly minimum current, yet strictly convex


@dataclass(frozen=True, eq=False)
class FewSources:
    """θ is zero except at a few locations, one on average, where log(θ/θ0) is normal."""

    theta0: Floats

    def log_density(self, ratio: Floats, /) -> Floats:
        """Return the log density of θ/θ0 at a source: within a factor e in amplitude, as a rule."""
        return -0.5 * (np.log(ratio) / 2) ** 2 - np.log(ratio)


def _sensitivities(calibration: Calibration, depth_weighting: bool) -> Floats:
    values = calibration.sensitivities
    return values if depth_weighting else np.full_like(values, values.mean())


def _noise_peak(calibration: Calibration) -> float:
    """Return the ‖M_jᵀe‖² / sensitivity that noise e reaches at about one location."""
    problem = calibration.problem
    # Neighbours see the same noise, so the sensors limit the number of independent tries.
    tries = min(problem.gain.count, 10 * problem.gain.sensors) + 1
    return float(chdtri(problem.shared, 1 / tries))


def hybrid_priors(calibration: Calibration, depth_weighting: bool) -> list[GeneralizedGamma]:
    """Return a gamma that keeps pure noise silent, then an inverse gamma that undoes its shrinkage.

    The gamma lets a location rise where ‖M_jᵀ·residual‖² > 2/θ0. The inverse gamma gives silent
    locations the same θ as the gamma does.
    """
    shared = calibration.problem.shared
    theta0 = 2 / (_noise_peak(calibration) * _sensitivities(calibration, depth_weighting))
    beta = 1.0
    return [
        GeneralizedGamma(1.0, 1 + shared / 2 + _ETA, theta0),
        GeneralizedGamma(-1.0, beta, _ETA * theta0 * (beta + 1 + shared / 2)),
    ]


def few_sources(calibration: Calibration, depth_weighting: bool) -> FewSources:
    """Centre the sources' variance on that of the sources found, but no lower than can be detected."""
    power = max(calibration.source_power, _noise_peak(calibration) / calibration.problem.shared)
    return FewSources(power / _sensitivities(calibration, depth_weighting))
