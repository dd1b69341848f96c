"""What a result may claim: whether anything was found, and the reasons to doubt it."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from eegmeg_fenicsx.core.arrays import Bools, Floats
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.inverse.findings import Findings
from eegmeg_fenicsx.inverse.posterior.members import typical_member
from eegmeg_fenicsx.inverse.posterior.widths import mover_of, pattern_noise
from eegmeg_fenicsx.inverse.results import Result, Source, Verdict

_LOUD = 5.0  # times the noise's variance; real averages with their own covariance have up to about 3
_LOUDER = 3.0  # times the baseline's, which real backgrounds reach after a baseline of 200 ms
_PLAUSIBLE_MOMENTS = (1e-11, 5e-6)  # A·m; evoked responses have 5 to 200 nA·m, and spikes up to 1,000
_UNEXPLAINED = 0.3  # of the data; a head's errors leave less, however strong the signal
_OUTSIDE = 0.008  # metres; a source space stops a few millimetres short of the cortex


def with_verdict[R: Result](result: R, findings: Findings) -> R:
    """Record what the default model found, with the listed sources' locations, the strongest first."""
    noise = _noise_found(findings)
    # Where far more than the noise is there, though no dipole describes it, "nothing" would mislead.
    is_loud = noise["noise_level"] > _LOUD and noise["noise_excess"] > _LOUDER
    unplaced = findings.unplaced or int(is_loud and not findings.sources)
    verdict: Verdict = "sources" if findings.sources else "unplaced" if unplaced else "nothing"
    return replace(
        result,
        verdict=verdict,
        unplaced=unplaced,
        leading=findings.leading,
        artefacts=findings.artefacts,
        settings={**result.settings, **noise, "source_locations": _locations(findings)},
    )


def _locations(findings: Findings) -> list[int]:
    places = [typical_member(findings.members, chosen)[0] for chosen in findings.labels]
    return findings.model.places.locations[places].tolist()


def _noise_found(findings: Findings) -> dict[str, Any]:
    members, model = findings.members, findings.model
    spectrum, variances = model.space.spectrum, members.variances.mean(axis=0)
    level, even = np.average(variances, weights=spectrum), variances[spectrum <= np.median(spectrum)].mean()
    # Slow noise is loud in the few components that it fills, as the baseline has foretold.
    excess = float(level / np.average(model.tables.quiet.mean(axis=0), weights=spectrum))
    some = members.is_source.any(axis=1).sum()
    return {
        "noise_inflation": float(even),
        "background_to_noise": float(max(level / even - 1, 0.0)),
        "temporal_components": len(model.components),
        "noise_level": float(level),
        "noise_excess": excess,
        "log_odds": float(np.log((some + 0.5) / (len(members.places) - some + 0.5))),
        "louder_than_baseline": model.given.baseline is not None and excess > _LOUD,
    }


def with_doubts[R: Result](result: R, findings: Findings) -> R:
    """Add the warnings about a result of the default model, and log them."""
    doubts = _misfit(findings) + _too_few_sensors(findings)
    doubts += _outside(findings) + _implausible_moment(findings)
    for doubt in doubts:
        warn(doubt)
    return replace(result, warnings=(*doubts, *result.warnings))


def _left_over(findings: Findings, sources: Bools) -> Floats:
    """Return the data less the artefacts, the noise's dipoles and these members without their errors."""
    members, model = findings.members, findings.model
    tables, own = model.tables, model.given.lead.components
    left, chosen = tables.data - members.rest, sources.copy()
    step = 1 + len(chosen) // 500  # enough draws for a mean
    chosen[np.arange(len(chosen)) % step > 0] = False
    fields = tables.fields[members.places[chosen], :own]
    if len(tables.by_skull):
        fields = fields + members.skull[:, 1].mean() * tables.by_skull[members.places[chosen]]
    patterns = np.einsum("mi,mir->mr", members.weights[chosen][:, :own], fields)
    return left - members.courses[chosen].T.astype(float) @ patterns / len(chosen[::step])


def _misfit(findings: Findings) -> list[str]:
    left = _left_over(findings, findings.members.is_source)
    tables, energy = findings.model.tables, float(np.sum(left**2))
    unexplained, excess = energy / (float(np.sum(tables.data**2)) or 1.0), energy / float(tables.quiet.sum())
    if excess < _LOUD or unexplained < _UNEXPLAINED:
        return []
    return [
        f"The model does not fit: it leaves {unexplained:.0%} of the data, which is {excess:.0f} times the "
        "noise's variance. Check for bad channels, artefacts, an offset and misplaced sensors, and that the "
        "noise covariance holds the brain's own noise. Or the activity is not a few focal sources."
    ]


def _too_few_sensors(findings: Findings) -> list[str]:
    given = findings.model.given
    sensors, unknowns = len(given.whitener), 3 + given.lead.components
    if unknowns * (len(findings.sources) + findings.unplaced + 1) <= sensors:
        return []
    return [
        f"There are too few sensors to rule out further sources: {sensors} independent channels can place "
        f"about {sensors // unknowns} at once, and more would shift them. "
        "Use more sensors, or a shorter window."
    ]


def _outside(findings: Findings) -> list[str]:
    """Warn where a free dipole would leave the locations, by far more than its own error."""
    members, model = findings.members, findings.model
    tree = KDTree(model.given.lead.positions)

    def is_pulled_out(source: Source, chosen: Bools) -> bool:
        place, weights, course = typical_member(members, chosen)
        noise = pattern_noise(course, members.variances)
        # One dipole is fitted afresh, since a source's further members may stand in for the move.
        pattern = course @ (_left_over(findings, members.is_source & ~chosen) / members.variances) * noise
        fields = model.places.fields[place, : len(weights)].astype(float)
        deviations = np.sqrt(noise + model.places.errors[place])
        weights = np.linalg.lstsq((fields / deviations).T, pattern / deviations)[0]
        gap = tree.query(model.places.positions[place] + mover_of(model, place, weights, noise) @ pattern)[0]
        return bool(gap > max(_OUTSIDE, 1.2 * model.places.step, 2 * np.linalg.norm(source.widths)))

    if not any(map(is_pulled_out, findings.sources[:1], findings.labels)):
        return []
    return [
        "A source lies at the edge of the source space, and the data pull it further out. It may be "
        "an artefact, such as the eyes, or lie where the source space does not reach. Check the "
        "alignment, and that the source space covers the brain."
    ]


def _implausible_moment(findings: Findings) -> list[str]:
    if not findings.sources:
        return []
    largest = max(np.linalg.norm(source.moment, axis=0).max() for source in findings.sources)
    if _PLAUSIBLE_MOMENTS[0] <= largest <= _PLAUSIBLE_MOMENTS[1]:
        return []
    return [
        f"The strongest source has an implausible moment of {1e9 * largest:.3g} nA·m, where brains give "
        "about 1 to 1,000. Check that the data are in volts and teslas, and free of offsets and artefacts."
    ]
