"""The hierarchical map: each location has a variance θ of its own, which the data raise above a floor.

With whitened data of covariance P, and C = I + M·D_θ·Mᵀ, the evidence is greatest where
tr(M_jᵀC⁻¹PC⁻¹M_j) = tr(M_jᵀC⁻¹M_j) at each location j. MacKay's update multiplies θ_j by their ratio.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.threads import in_parts
from eegmeg_fenicsx.inverse.gain import WhitenedGain
from eegmeg_fenicsx.inverse.maps.operator import with_unit_noise
from eegmeg_fenicsx.inverse.priors.hyperprior import GeneralizedGamma
from eegmeg_fenicsx.inverse.problem import WhitenedProblem, times_transpose

_MAP_UPDATES = 16  # more sharpen the map, and do not move its peak
_CURRENT_UPDATES = 3  # currents are not divided by their noise, so they sharpen much sooner
_FLOOR = 0.05  # of a location's first variance, which each update adds
_LEAST_SIGNAL = 0.1  # of the noise's power, assumed where the data show less
_BALANCING_STEPS, _BALANCING_SNR = 3, 9.0  # the ratio of powers is the one that MNE assumes
_FAINTEST_DIRECTION = 1e-4  # in power, relative to the location's best
_LOST = 2e-3  # the share of the lead field's power that is given up for fewer dimensions


def hierarchical_filters(gain: WhitenedGain, power: Floats) -> Floats:
    """Return this rank's filters of unit noise, for whitened data of this covariance. Collective."""
    sensitivities = gain.sensitivities()[gain.owned]
    values, vectors = np.linalg.eigh(gain.gram(1 / np.where(sensitivities > 0, sensitivities, 1)))
    basis = vectors[:, np.cumsum(values) > _LOST * values.sum()]
    gain = _balanced(replace(gain, blocks=times_transpose(gain.blocks, basis.T)))
    theta = learned_variances(gain, basis.T @ power @ basis, np.ones(len(gain.blocks)), _MAP_UPDATES)
    return with_unit_noise(times_transpose(gain.blocks, basis @ _precision(gain, theta)))


def distributed_prior(problem: WhitenedProblem, depth_weighting: bool) -> GeneralizedGamma:
    """Return a gamma under which IAS can raise the learned variances, but never lower them. Collective."""
    gain, eta = problem.gain, problem.shared
    sensitivities = gain.sensitivities()
    # Weights of 1/sensitivity would put the largest currents where the sensors see least.
    shape = np.maximum(sensitivities, _FAINTEST_DIRECTION * sensitivities.max()) ** (-0.5 * depth_weighting)
    power = problem.data @ problem.data.T / problem.data.shape[1]
    theta = learned_variances(gain, power, shape[gain.owned], _CURRENT_UPDATES)
    return GeneralizedGamma(1.0, 1 + problem.shared / 2 + eta, gain.joined(theta) / eta)


def learned_variances(gain: WhitenedGain, power: Floats, shape: Floats, updates: int) -> Floats:
    """Return this rank's θ. It starts in proportion to `shape`, at the data's power above the noise."""
    signal = max(np.trace(power) - gain.sensors, _LEAST_SIGNAL * gain.sensors)
    theta = first = shape * signal / np.trace(gain.gram(shape))
    for _ in range(updates):
        seen, expected = _traces(gain, power, np.eye(gain.sensors) + gain.gram(theta))
        theta = theta * seen / np.where(expected > 0, expected, 1) + _FLOOR * first
    return theta


def _balanced(gain: WhitenedGain) -> WhitenedGain:
    """Rescale each location's directions as eLORETA does, so that none is favoured by its depth."""
    original, ones = gain.blocks, np.ones(len(gain.blocks))
    gain = replace(gain, blocks=_scaling(original @ original.mT) @ original)
    for _ in range(_BALANCING_STEPS):
        gram = gain.gram(ones)
        precision = np.linalg.inv(np.eye(len(gram)) + _BALANCING_SNR * len(gram) / np.trace(gram) * gram)
        gain = replace(gain, blocks=_scaling(times_transpose(original, precision) @ original.mT) @ original)
    return gain


def _precision(gain: WhitenedGain, theta: Floats) -> Floats:
    return np.linalg.inv(np.eye(gain.sensors) + gain.gram(theta))


def _traces(gain: WhitenedGain, power: Floats, covariance: Floats) -> Floats:
    """Return tr(M_jᵀC⁻¹PC⁻¹M_j) and tr(M_jᵀC⁻¹M_j) for this rank's locations.

    In axes that make both P and C diagonal, one product with M serves both.
    """
    ratios, axes = scipy.linalg.eigh(power, covariance)
    weights = np.c_[ratios, np.ones(len(ratios))]

    def of_part(part: slice) -> Floats:
        own = replace(gain, blocks=gain.blocks[part])
        traces = np.empty((len(own.blocks), 2))
        for chunk in own.chunks():
            turned = own.blocks[chunk].reshape(-1, gain.sensors) @ axes
            traces[chunk] = (
                (np.square(turned, out=turned) @ weights).reshape(-1, gain.components, 2).sum(axis=1)
            )
        return traces

    return np.concatenate(in_parts(of_part, len(gain.blocks))).T


def _scaling(blocks: Floats) -> Floats:
    """Return symmetric blocks to the power −1/4, but do not blow up what MEG hardly sees."""
    values, vectors = np.linalg.eigh(blocks)
    values = np.maximum(values, _FAINTEST_DIRECTION * values[:, -1:])
    return (vectors * np.where(values > 0, values, 1)[:, None] ** -0.25) @ vectors.mT
