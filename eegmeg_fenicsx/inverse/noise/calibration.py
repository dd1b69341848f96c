"""Fit the noise and the head's errors to the data, and whiten by them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.inverse.gain import WhitenedGain
from eegmeg_fenicsx.inverse.noise.evidence import EvidenceSearch, Fit, FittedSource, background_spectra
from eegmeg_fenicsx.inverse.noise.neighbours import parted_sources
from eegmeg_fenicsx.inverse.noise.survey import Survey, inverse_root
from eegmeg_fenicsx.inverse.noise.temporal import baseline_noise, leading_courses, spectrum_weights
from eegmeg_fenicsx.inverse.problem import CheckedInput, WhitenedProblem
from eegmeg_fenicsx.inverse.uncertainty import Uncertainty

UNKNOWN_NOISE = 5.0  # times the variance given; real averages with their own covariance have up to about 3
_FREE_MOVE = 0.02  # metres; more than a source that can be placed is in doubt
_FAINT_SOURCE = 0.2  # of the strongest source's energy


@dataclass(frozen=True, eq=False)
class FoundDipole:
    """A source of the fit, in physical terms.

    Attributes:
        location: Its number.
        theta: Its variance in the calibrated problem.
        radius: Of the ball that holds 90% of its probability, in metres.
        offset: (3,), from the location to where a free dipole would lie, in metres.
        widths: The deviation of that place along an axis that each cause gives, in metres.
        extent: The stray currents around it that the data show, as a share of its moment.
        parted: Whether it was told from a neighbour only because sources do not turn.
    """

    location: int
    theta: float
    radius: float
    offset: Floats
    widths: dict[str, float]
    extent: float
    parted: bool


@dataclass(frozen=True, eq=False)
class Calibration:
    """A problem whose noise is white in fact, and what the fit found.

    Attributes:
        problem: The problem, whitened again, with a window reduced to its leading components.
        sensitivities: The mean squared norm of each location's columns, with a floor.
        visibilities: That norm under the noise as it was given, relative to its median.
        dipoles: The sources that stand out, the one with the strongest field first.
        settings: The findings, for the result.
    """

    problem: WhitenedProblem
    sensitivities: Floats
    visibilities: Floats
    dipoles: tuple[FoundDipole, ...]
    settings: dict[str, Any]


def calibrate(
    given: CheckedInput, amounts: Uncertainty, known: Floats | None = None, keep_noise: bool = False
) -> Calibration:
    """Estimate the noise from the data, less the field of this rank's `known` currents. Collective.

    With `keep_noise`, the problem has the given noise and every sample, and gains only the head's errors.
    """
    survey, measured = Survey(given), given.data_without(known)
    rotated = survey.basis @ (given.whitener @ measured)
    series = rotated[: len(survey.spectrum)]
    courses = leading_courses(rotated, survey.spectrum, given.baseline is not None)
    baseline = None
    if given.baseline is not None:
        baseline = baseline_noise(survey.whitener @ given.baseline, courses, background_spectra(survey))
    components = series @ courses.T
    # Its small products alternate between the BLAS of NumPy and of SciPy, whose threads would fight.
    with threadpool_limits(1):
        search = EvidenceSearch(survey, components, amounts, baseline, series.shape[1])
        fit = search.best_fit()
        if parted := parted_sources(survey, components, fit, amounts):
            fit = search.holding(fit, parted)
    gain = given.gain(survey.whitener)
    visibilities = gain.sensitivities()
    visibilities /= np.median(visibilities[visibilities > 0])
    inflation, left = _sample_noise(fit, series)
    level = max(1.0, float(np.average(left, weights=survey.spectrum)))
    even, background = spectrum_weights(left, survey.spectrum[None]).tolist()
    if level > UNKNOWN_NOISE:
        fit = _faint_sources_as_noise(fit, components)
    data, columns = components / np.sqrt(fit.inflation), len(courses)

    # The head errs alike at every time, so its error in any one component may be that of the window.
    head_error = columns * sum((source.head_error for source in fit.sources), np.zeros_like(fit.noise))
    noise = sum((source.power * source.errors.grid for source in fit.sources), fit.noise + head_error)
    if keep_noise:
        root = inverse_root(np.eye(len(noise)) + fit.inflation[0] * head_error)
        series = root @ series
        gain.transform(root)
        problem = WhitenedProblem(gain, series, series)
    else:
        root = inverse_root(noise)
        gain.transform(root / np.sqrt(inflation))
        problem = _reduced_problem(
            gain, root @ data, root @ series / np.sqrt(inflation), fit.inflation / inflation
        )

    sensitivities = problem.gain.sensitivities()
    # Without a floor, locations that the sensors hardly see would be given enormous currents.
    sensitivities = np.maximum(sensitivities, 0.05 * np.median(sensitivities[sensitivities > 0]))
    settings = {
        "noise_inflation": max(1.0, even),
        "background_to_noise": background / max(1.0, even),
        "temporal_components": columns,
        "noise_level": level,
        "log_odds": fit.margin,
        "louder_than_baseline": bool(fit.distrusted),
    }
    log.info("Where sources show, the noise's variance is %.3g times that given.", level)
    loudest_first = np.argsort(_energies(fit, components), kind="stable")[::-1]
    dipoles = tuple(_found(fit.sources[k], fit, data, inflation) for k in loudest_first)
    return Calibration(problem, sensitivities, visibilities, dipoles, settings)


def problem_as_given(
    given: CheckedInput, amounts: Uncertainty, known: Floats | None = None
) -> WhitenedProblem:
    """Return the problem for a user's own prior: their noise, and the head's errors if there are any."""
    if not (amounts.skull or amounts.anatomy or amounts.electrode):
        return given.problem(known)
    return calibrate(given, amounts, known, keep_noise=True).problem


def _energies(fit: Fit, components: Floats) -> list[float]:
    """Return the squared norm of each source's field, whitened by the noise as it was given."""
    solved = np.linalg.solve(fit.covariance, components)
    return [float(np.sum((source.field @ solved) ** 2)) for source in fit.sources]


def _faint_sources_as_noise(fit: Fit, components: Floats) -> Fit:
    """Count as noise the sources that are faint beside the strongest, and beside what is unexplained.

    Noise that the covariance does not describe has patterns of its own, which can look like dipoles.
    """
    solved, energies = np.linalg.solve(fit.covariance, components), _energies(fit, components)
    least = min(_FAINT_SOURCE * max(energies, default=0.0), np.sum((fit.noise @ solved) ** 2))
    clear = tuple(source for source, energy in zip(fit.sources, energies, strict=True) if energy >= least)
    noise = sum((source.field + source.error for source in fit.sources if source not in clear), fit.noise)
    return replace(fit, sources=clear, noise=noise)


def _reduced_problem(gain: WhitenedGain, data: Floats, series: Floats, scales: Floats) -> WhitenedProblem:
    """`scales` are the variances by which the components were divided, relative to the series."""
    if series.shape[1] == 1:
        return WhitenedProblem(gain, data, data)
    signal = np.sum(data**2 * scales) / series.shape[1]
    return WhitenedProblem(gain, data, series, signal * data.shape[1] / np.sum(data**2) if signal else 1.0)


def _sample_noise(fit: Fit, series: Floats) -> tuple[float, Floats]:
    """Return λ for a single time sample, and the variance that the sources leave in each direction."""
    solved = np.linalg.solve(fit.covariance, series)
    inflation = float(fit.inflation[0]) if series.shape[1] == 1 else max(1.0, float(np.mean(series * solved)))
    return inflation, np.mean((fit.noise @ solved) ** 2, axis=1)


def _found(source: FittedSource, fit: Fit, data: Floats, inflation: float) -> FoundDipole:
    """Linearize the source's field in its place, to see how far each cause of error would move it."""
    errors, seen, energy = source.errors, source.sighting, source.power * data.shape[1]
    slopes, covariance = np.sqrt(energy) * errors.slopes, fit.covariance
    for other in fit.sources:  # a neighbour that moves can make up for much
        if other is not source:
            moves = _FREE_MOVE * other.errors.slopes
            covariance = covariance + other.power * moves.T @ moves
    weighted = np.linalg.solve(covariance, slopes.T).T
    mover = np.linalg.pinv(weighted @ slopes.T, rcond=1e-6, hermitian=True) @ weighted  # from field to place

    def width(term: Floats) -> float:
        return float(np.sqrt(max(np.vdot(mover @ term, mover), 0.0) / 3))

    widths = {
        "noise": width(fit.noise),
        "alignment": width(energy * errors.electrodes),
        "conductivity": width(energy * errors.conductivity),
        "anatomy": width(energy * (errors.anatomy + source.extent * errors.extent)),
    }
    directions, _, courses = np.linalg.svd(seen.moment, full_matrices=False)
    # The slopes belong to the moment's main direction, whose sign is arbitrary.
    offset = mover @ data @ courses[0] * np.sign(directions[:, 0] @ errors.direction)
    return FoundDipole(
        seen.location,
        source.theta * inflation,
        seen.radius,
        offset,
        widths,
        source.extent**0.5,
        source.parted,
    )
