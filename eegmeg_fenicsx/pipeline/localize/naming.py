"""A result's sources as findings: placed in MNI space, named, and followed over the whole epoch."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from eegmeg_fenicsx.anatomy.atlases import Atlas, Place, place_of
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.parallel import summed
from eegmeg_fenicsx.inverse.courses import Course, inverse_kernel, source_courses
from eegmeg_fenicsx.inverse.peaks import find_peaks, peak_moments, spacing
from eegmeg_fenicsx.inverse.posterior.regions import location_probabilities
from eegmeg_fenicsx.inverse.results import Posterior, Result, Source
from eegmeg_fenicsx.pipeline.data.prepare import Prepared

# A location stands for the cube around it, which may reach into several areas.
_EIGHTHS = np.array(list(itertools.product((-0.25, 0.25), repeat=3)))
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Finding(Place):
    """A source of the posterior or, without one, a peak of the estimate, with its `Place`.

    Attributes:
        position: (3,) in metres, in the recording's head frame.
        radius: Of its 90% ball, in metres. A peak has none.
        probability: That there is such a source. A peak has none.
        areas: The probability of each area, largest first, down to 1%. A peak has none.
        moment: Its largest moment within the window, in A·m; for a rhythm, the root mean square.
        time: The time of that moment, in seconds. A rhythm has none.
        course: Its moment over the whole epoch, with the 90% band.
    """

    position: Floats
    radius: float | None
    probability: float | None
    areas: Mapping[str, float]
    moment: float
    time: float | None
    course: Course

    def __repr__(self) -> str:
        return f"<Finding: {self}>"

    def __str__(self) -> str:
        frame, point = ("head frame", self.position) if self.mni is None else ("MNI", self.mni)
        parts = [] if self.label is None else [self.label]
        parts.append("{} ({:z.0f}, {:z.0f}, {:z.0f}) mm".format(frame, *(1e3 * point)))
        return ", ".join(parts if self.radius is None else [*parts, f"within {1e3 * self.radius:.0f} mm"])


def findings_of(result: Result, prepared: Prepared, atlas: Atlas | None) -> list[Finding]:
    """Return a posterior's sources, or else the peaks. `atlas` is seen from their frame. Collective."""
    # A posterior's mean also has peaks where a source is improbable, and may have several for one source.
    sources = result.sources if isinstance(result, Posterior) else None
    positions = find_peaks(result) if sources is None else np.array([each.position for each in sources])
    if not len(positions):
        return []
    courses = source_courses(result, prepared.lead, prepared.epoch, prepared.noise)
    moments = peak_moments(result, positions) if sources is None else [each.moment for each in sources]
    findings = []
    for number, (position, course) in enumerate(zip(positions, courses, strict=True)):
        source = sources[number] if sources else None
        moment, time = _strongest(moments[number], prepared)
        finding = Finding(
            **vars(place_of(position, result.frames, atlas)),
            position=position,
            radius=source.radius if source else None,
            probability=source.probability if source else None,
            areas=_areas(result, source, atlas) if source and atlas else {},
            moment=moment,
            time=time,
            course=course,
        )
        findings.append(finding)
    return findings


def _strongest(moment: Floats, prepared: Prepared) -> tuple[float, float | None]:
    """Return a moment's largest size in the window with its time, or a rhythm's root mean square."""
    sizes = np.linalg.norm(moment, axis=0)
    if prepared.band is not None:
        return float(np.sqrt(np.mean(sizes**2))), None
    return float(sizes.max()), float(prepared.times[sizes.argmax()])


def _areas(posterior: Any, source: Source, atlas: Atlas) -> dict[str, float]:
    probabilities = location_probabilities(posterior, source)
    likely = probabilities > _NEGLIGIBLE
    points = posterior.positions[likely, None] + spacing(KDTree(posterior.positions)) * _EIGHTHS
    weights = np.repeat(probabilities[likely] / len(_EIGHTHS), len(_EIGHTHS))
    return atlas.probabilities(points.reshape(-1, 3), weights)


def area_courses(
    result: Result, findings: Sequence[Finding], prepared: Prepared, atlas: Atlas | None, distributed: bool
) -> dict[str, Floats]:
    """Return the size of each area's moment over the epoch in A·m, strongest first. Collective."""
    if atlas is None:
        return {}
    moments = _summed_currents(result, prepared, atlas) if distributed else _expected_moments(findings)
    sizes = {name: np.linalg.norm(moment, axis=0) for name, moment in moments.items()}
    strongest_first = dict(sorted(sizes.items(), key=lambda item: -item[1].max()))
    silence = np.zeros(len(prepared.epoch_times))
    return strongest_first | {area.name: silence for area in atlas.areas.values() if area.name not in sizes}


def _expected_moments(findings: Sequence[Finding]) -> dict[str, Floats]:
    """Each source adds its moment, times the probability that it exists and lies in the area."""
    moments: dict[str, Any] = {}
    for finding in findings:
        shares = finding.areas or ({} if finding.label is None else {finding.label: 1.0})
        for name, share in shares.items():
            moments[name] = moments.get(name, 0) + (finding.probability or 1) * share * finding.course.moment
    return moments


def _summed_currents(result: Result, prepared: Prepared, atlas: Atlas) -> dict[str, Floats]:
    """Each location adds its current to its area, as a vector."""
    lead = prepared.lead
    kernel = inverse_kernel(result, lead, prepared.noise).reshape(-1, lead.components, lead.shape[0])
    if lead.components == 1 and lead.orientations is not None:
        kernel = lead.orientations[lead.owned, :, None] * kernel
    numbers = atlas.nearest(lead.positions[lead.owned])[0]
    sums = summed(lead.comm, np.array([kernel[numbers == number].sum(axis=0) for number in atlas.areas]))
    moments: dict[str, Any] = {}
    for area, rows in zip(atlas.areas.values(), sums, strict=True):
        moments[area.name] = moments.get(area.name, 0) + rows @ prepared.epoch
    return moments
