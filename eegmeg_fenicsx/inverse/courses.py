"""The time courses of a result's sources, over data that may be longer than the window that placed them."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from scipy.spatial import KDTree
from scipy.special import ndtri

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.inverse.model.amounts import AMOUNTS
from eegmeg_fenicsx.inverse.peaks import find_peaks, peak_moments
from eegmeg_fenicsx.inverse.problem import CheckedInput
from eegmeg_fenicsx.inverse.results import CREDIBLE, Estimate, Posterior, Result
from eegmeg_fenicsx.lead_field import LeadField

_PLACEMENTS = 64  # draws of the sources' places that the band averages over
_FIXED_NEIGHBOURS = 12  # locations of fixed orientation that together stand for one free dipole


@dataclass(frozen=True, eq=False)
class Course:
    """One source's moment over time, in A·m.

    Attributes:
        moment: (3, times). It has the lead field's own components where their directions are unknown.
        orientation: The unit vector along which the moment is largest in the result's window.
        amplitude: (times,), the moment along it.
        lower: The lower end of the amplitude's 90% credible interval at each time.
        upper: Its upper end.
    """

    moment: Floats
    orientation: Floats
    amplitude: Floats
    lower: Floats
    upper: Floats


def source_courses(result: Result, lead: LeadField, data: ArrayLike, noise: ArrayLike) -> list[Course]:
    """Fit the moments of a posterior's sources, or else of the peaks, to each sample of `data`. Collective.

    The band allows for noise, for a posterior's doubt about the places, and for the conductivities'
    effect on the scale of electric data. `lead` and `noise` are those that gave the result.
    """
    given = CheckedInput(lead, data, noise)
    places, moments = _placements(result)
    if not len(moments):
        return []
    moments = [np.c_[moment.real, moment.imag] for moment in moments]
    orientations = np.array([_main_direction(moment) for moment in moments])
    # Wide enough not to shrink the course, yet it holds down directions that the sensors cannot see.
    deviations = np.repeat([np.linalg.norm(moment, axis=0).max() for moment in moments], len(moments[0]))
    along = block_diag(*orientations) * deviations
    level = np.sqrt(result.settings.get("noise_level", 1.0))
    series = given.whitener @ given.data / level

    means, variances = [], []
    for fields in _dipole_fields(given, places):
        scaled = deviations[:, None] * fields / level
        covariance = np.linalg.inv(np.eye(len(scaled)) + scaled @ scaled.T)
        means.append(covariance @ scaled @ series)
        variances.append(np.einsum("ij,jk,ik->i", along, covariance, along))
    mean, amplitudes = deviations[:, None] * np.mean(means, axis=0), along @ np.array(means)
    amplitude = amplitudes.mean(axis=0)
    variance = np.mean(variances, axis=0)[:, None] + amplitudes.var(axis=0)
    if given.electric.all():
        variance += (
            AMOUNTS.gain_per_skull * result.settings.get("uncertainty", {}).get("skull", 0) * amplitude
        ) ** 2
    half = ndtri((1 + CREDIBLE) / 2) * np.sqrt(variance)
    parts = (np.split(mean, len(moments)), orientations, amplitude, amplitude - half, amplitude + half)
    return [Course(*values) for values in zip(*parts, strict=True)]


def inverse_kernel(result: Result, lead: LeadField, noise: ArrayLike) -> Floats:
    """Return this rank's rows of the matrix from any data to their currents, given the result's θ.

    It is (local columns, sensors), and serves for single trials. Collective.
    """
    given = CheckedInput(lead, np.zeros(lead.shape[0]), noise, result.settings.get("loose", 1.0))
    theta = (result.theta if isinstance(result, Estimate) else cast(Posterior, result).theta_mean).array_r
    gain, level = given.problem().gain, result.settings.get("noise_level", 1.0)
    weights = np.linalg.solve(level * np.eye(gain.sensors) + gain.gram(theta), given.whitener)
    kernel = theta[:, None, None] * gain.adjoint(weights)
    return (kernel if given.frames is None else given.frames @ kernel).reshape(-1, lead.shape[0])


def _placements(result: Result) -> tuple[Floats, list[Floats]]:
    """Return draws of the sources' places, (placements, sources, 3), and their moments in the window."""
    if not isinstance(result, Posterior) or not result.sources:
        peaks = find_peaks(result)
        return peaks[None], list(peak_moments(result, peaks)) if len(peaks) else []
    draws = np.stack([source.draws.reshape(-1, 3) for source in result.sources], axis=1)
    draws = draws[:: 1 + len(draws) // _PLACEMENTS]
    centres = [source.position for source in result.sources]
    return np.where(np.isnan(draws), centres, draws), [source.moment for source in result.sources]


def _main_direction(moment: Floats) -> Floats:
    """Return the direction of most of the moment, with the sign that makes its extreme positive."""
    direction = np.linalg.eigh(moment @ moment.T)[1][:, -1]
    course = direction @ moment
    return direction if course.max() >= -course.min() else -direction


def _dipole_fields(given: CheckedInput, places: Floats) -> Floats:
    """Return the whitened fields of unit dipoles at the places, (placements, sources × axes, sensors)."""
    lead = given.lead
    count = 1
    if lead.components == 1 and lead.orientations is not None:
        count = min(_FIXED_NEIGHBOURS, len(lead.positions))
    near: Ints = KDTree(lead.positions).query(places.reshape(-1, 3), range(1, count + 1))[1]
    blocks = given.blocks(near.ravel()).reshape(len(near), count * lead.components, -1)
    if lead.components == 1 and lead.orientations is not None:
        blocks = np.linalg.pinv(lead.orientations[near], rcond=0.1) @ blocks
    return blocks.reshape(len(places), -1, blocks.shape[2])
