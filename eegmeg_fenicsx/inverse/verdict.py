"""What a result may claim: whether anything was found, and the reasons to doubt it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.inverse.noise.calibration import UNKNOWN_NOISE, Calibration, FoundDipole
from eegmeg_fenicsx.inverse.peaks import find_peaks, peak_moments, source_radius, spacing
from eegmeg_fenicsx.inverse.problem import CheckedInput
from eegmeg_fenicsx.inverse.results import WIDEST_PLACE, Estimate, Posterior, Result, Source, Verdict

_WIDEST_IN_LOUD_NOISE = 0.025  # of a further source; noise of unknown pattern imitates wider ones
_PLAUSIBLE_MOMENTS = (1e-11, 5e-6)  # A·m; evoked responses have 5 to 200 nA·m, and spikes up to 1,000
_UNEXPLAINED = 0.3  # of the data; a head's errors leave less, however strong the signal
_POOR_FIT = 0.2  # of the data, left unexplained
_RIM = 0.2  # of a ball's radius; half a ball has its centroid at 3/8
_CLOSE = 0.03  # metres; this near a stronger one, a dipole may be a piece of it with no place of its own
_CLEAR_ODDS = 1.5  # nats, or about four to one; real noise reaches less now and then
_LIKELY = 0.8  # the chains take the fitted noise as known, so real noise often reaches a little less
_OUTSIDE = 0.01  # metres; a source space stops a few millimetres short of the cortex


def with_verdict[R: Result](result: R, placed: Sequence[int | np.integer], unplaced: int) -> R:
    """Record the locations of the sources that can be placed, strongest first, and the others' number."""
    if not placed and result.settings["log_odds"] < _CLEAR_ODDS:
        unplaced = 0  # neither a place nor clear odds
    if not placed and result.settings["noise_level"] > UNKNOWN_NOISE:
        unplaced = max(unplaced, 1)  # far more than the noise is there, though no dipole describes it
    verdict: Verdict = "sources" if placed else "unplaced" if unplaced else "nothing"
    settings = {**result.settings, "source_locations": [int(location) for location in placed]}
    return replace(result, verdict=verdict, unplaced=unplaced, settings=settings)


def placed_sources(sources: Sequence[Source], settings: Mapping[str, Any]) -> tuple[Source, ...]:
    return tuple(source for source in _narrow(sources, settings) if source.probability >= _LIKELY)


def placed_dipoles(calibration: Calibration) -> list[FoundDipole]:
    return _narrow(calibration.dipoles, calibration.settings)


def _narrow[S: (Source, FoundDipole)](strongest_first: Sequence[S], settings: Mapping[str, Any]) -> list[S]:
    """Keep those whose ball is small enough to be called a place."""
    further = _WIDEST_IN_LOUD_NOISE if settings["louder_than_baseline"] else WIDEST_PLACE
    return [each for k, each in enumerate(strongest_first) if each.radius <= (further if k else WIDEST_PLACE)]


def judged_estimate(estimate: Estimate, given: CheckedInput, calibration: Calibration) -> Estimate:
    """Give an estimate the verdict of the noise fit, and its warnings. Collective."""
    placed = [dipole.location for dipole in placed_dipoles(calibration)]
    judged = with_verdict(estimate, placed, len(calibration.dipoles) - len(placed))
    return with_doubts(judged, given, calibration.dipoles)


def with_doubts[R: Result](result: R, given: CheckedInput, dipoles: Sequence[FoundDipole]) -> R:
    """Add the warnings about a result of a default prior, and log them. Collective."""
    doubts = _misfit(result, given) + _too_few_sensors(result, given, dipoles)
    if result.verdict != "nothing":
        doubts += _outside(result, given, dipoles)
    if result.verdict == "sources":
        doubts += _implausible_moment(result) + _marginal(result)
    for doubt in doubts:
        warn(doubt)
    return replace(result, warnings=(*doubts, *result.warnings))


def _left_over(result: Result, given: CheckedInput) -> tuple[float, float]:
    """Return what the result does not explain, as a share of the data and in variances of the noise."""
    unexplained = 1 - result.explained
    return unexplained, unexplained * float(np.mean((given.whitener @ given.data) ** 2))


def _misfit(result: Result, given: CheckedInput) -> list[str]:
    unexplained, excess = _left_over(result, given)
    if excess < UNKNOWN_NOISE or unexplained < _UNEXPLAINED:
        return []
    return [
        f"The model does not fit: it leaves {unexplained:.0%} of the data, which is {excess:.0f} times the "
        "noise's variance. Check for bad channels, artefacts, an offset and misplaced sensors, and that the "
        "noise covariance holds the brain's own noise. Or the activity is not a few focal sources."
    ]


def _marginal(result: Result) -> list[str]:
    if result.settings["log_odds"] >= _CLEAR_ODDS:
        return []
    return [
        "The activity only just stands out, and noise alone gives as much now and then. The probabilities "
        "take the fitted noise as known, and so overstate it. "
        "Confirm it with more trials or a longer baseline."
    ]


def _too_few_sensors(result: Result, given: CheckedInput, dipoles: Sequence[FoundDipole]) -> list[str]:
    sensors, unknowns = len(given.whitener), 3 + result.components
    if unknowns * (len(dipoles) + 1) <= sensors:
        return []
    return [
        f"There are too few sensors to rule out further sources: {sensors} independent channels can place "
        f"about {sensors // unknowns} at once, and more would shift them. "
        "Use more sensors, or a shorter window."
    ]


def _outside(result: Result, given: CheckedInput, dipoles: Sequence[FoundDipole]) -> list[str]:
    """Warn where a free dipole would leave the source space, or one at its rim fits poorly."""
    tree = KDTree(result.positions)
    unexplained, excess = _left_over(result, given)
    strained = unexplained > _POOR_FIT and excess > UNKNOWN_NOISE
    locations = result.settings["source_locations"] or [dipole.location for dipole in dipoles]
    at_rim = strained and bool(locations) and _at_rim(tree, locations[0])
    if at_rim or any(_pulled_out(tree, dipole, dipoles[:k]) for k, dipole in enumerate(dipoles)):
        return [
            "A source lies at the edge of the source space, and the data pull it further out. It may be "
            "an artefact, such as the eyes, or lie where the source space does not reach. Check the "
            "alignment, and that the source space covers the brain."
        ]
    return []


def _pulled_out(tree: KDTree, dipole: FoundDipole, stronger: Sequence[FoundDipole]) -> bool:
    """Whether the linearized fit leaves the locations, by far more than its own error."""
    distances = np.linalg.norm(tree.data[[d.location for d in stronger]] - tree.data[dipole.location], axis=1)
    if dipole.radius > WIDEST_PLACE or (distances < _CLOSE).any():
        return False
    gap = tree.query(tree.data[dipole.location] + dipole.offset)[0]
    return bool(gap > max(_OUTSIDE, 1.5 * spacing(tree), 4 * np.linalg.norm(list(dipole.widths.values()))))


def _at_rim(tree: KDTree, location: int) -> bool:
    """Whether the locations around this one lie to one side of it."""
    place, reach = tree.data[location], 2 * source_radius(tree)
    around = tree.data[tree.query_ball_point(place, reach)]
    return bool(np.linalg.norm(around.mean(axis=0) - place) > _RIM * reach)


def _implausible_moment(result: Result) -> list[str]:
    if isinstance(result, Posterior) and result.sources:
        moments = np.array([source.moment for source in result.sources])
    elif len(peaks := find_peaks(result)):
        moments = peak_moments(result, peaks)
    else:
        return []
    largest = np.linalg.norm(moments, axis=1).max()
    if _PLAUSIBLE_MOMENTS[0] <= largest <= _PLAUSIBLE_MOMENTS[1]:
        return []
    return [
        f"The strongest source has an implausible moment of {1e9 * largest:.3g} nA·m, where brains give "
        "about 1 to 1,000. Check that the data are in volts and teslas, and free of offsets and artefacts."
    ]
