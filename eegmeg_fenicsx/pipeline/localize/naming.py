"""A result's sources as findings: placed in MNI space, named, and followed over the whole epoch."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from eegmeg_fenicsx.anatomy.atlases import Atlas, Place, place_of
from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.parallel import summed
from eegmeg_fenicsx.inverse.courses import Course, inverse_kernel, source_courses
from eegmeg_fenicsx.inverse.peaks import find_peaks, peak_moments, spacing
from eegmeg_fenicsx.inverse.posterior.regions import location_probabilities
from eegmeg_fenicsx.inverse.results import Posterior, Result, Source
from eegmeg_fenicsx.io.recordings.times import Span
from eegmeg_fenicsx.pipeline.data.prepare import Prepared
from eegmeg_fenicsx.viz.analysis import Percentiles

# A location stands for the cube around it, which may reach into several areas.
_EIGHTHS = np.array(list(itertools.product((-0.25, 0.25), repeat=3)))
_NEGLIGIBLE = 1e-6
_MANY = 1000  # locations, among which the cubes' shares even out
_ACTIVE = 1 / 3  # of a course's peak, above which it is on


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
        active: When it starts and ends within the window, in seconds. A rhythm has none.
        area: The 5th, 50th and 95th percentile of its area of cortex in m², where the sources lie in one.
        power_ratio: For a difference of two conditions' rhythms, above 1 for a rise and below 1 for a fall.
    """

    position: Floats
    radius: float | None
    probability: float | None
    areas: Mapping[str, float]
    moment: float
    time: float | None
    course: Course
    active: Span | None = None
    area: Percentiles | None = None
    power_ratio: float | None = None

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
        areas = area_probabilities(result, source, atlas) if source and atlas else {}
        moment, time, active = float(np.sqrt(np.sum(np.abs(moments[number]) ** 2, axis=0).mean())), None, None
        if prepared.band is None:
            course = _with_window(course, moments[number], prepared)
            moment, time, active = _strongest(course.orientation @ moments[number], prepared.times)
        finding = Finding(
            **vars(_named(place_of(position, result.frames, atlas), areas, atlas)),
            position=position,
            radius=source.radius if source else None,
            probability=source.probability if source else None,
            areas=areas,
            moment=moment,
            time=time,
            course=course,
            active=active,
            area=percentiles(source.area) if source else None,
            power_ratio=prepared.power_ratio_at(position),
        )
        findings.append(finding)
    return findings


def percentiles(values: Floats) -> Percentiles | None:
    return (float(values[0]), float(values[1]), float(values[2])) if len(values) else None


def _with_window(course: Course, moment: Floats, prepared: Prepared) -> Course:
    """Within the window the result knows the moment better than a fit to each sample does."""
    start = int(np.abs(prepared.epoch_times - prepared.times[0]).argmin())
    whole = course.moment.copy()
    whole[:, start : start + moment.shape[1]] = moment
    change = course.orientation @ whole - course.amplitude
    return Course(
        whole, course.orientation, *(each + change for each in (course.amplitude, course.lower, course.upper))
    )


def _strongest(amplitude: Floats, times: Floats) -> tuple[float, float, Span]:
    """Return a course's largest size, its time, and the span about it in which the source is on."""
    sizes = np.abs(amplitude)
    peak = int(sizes.argmax())
    on = np.flatnonzero(sizes >= _ACTIVE * sizes[peak])

    def run(longest_gap: int) -> Ints:
        parts = np.split(on, 1 + np.flatnonzero(np.diff(on) > 1 + longest_gap))
        return next(part for part in parts if peak in part)

    # A wave that changes its sign is not over. Noise long before or after it is no part of it.
    first, last = run(len(run(0)) // 2 + 1)[[0, -1]]
    return float(sizes[peak]), float(times[peak]), (float(times[first]), float(times[last]))


def _named(place: Place, areas: Mapping[str, float], atlas: Atlas | None) -> Place:
    """A region's centre may lie in an area that holds little of it, so the likeliest area names it."""
    if atlas is None or not areas or (label := next(iter(areas))) == place.label:
        return place
    lobe = next(area.lobe for area in atlas.areas.values() if area.name == label)
    return Place(place.mni, label, lobe, 0.0)


def weighted_points(positions: Floats, probabilities: Floats) -> tuple[Floats, Floats]:
    """Spread each likely location's probability over its cube."""
    likely = probabilities > _NEGLIGIBLE
    if likely.sum() > _MANY:
        return positions[likely], probabilities[likely]
    points = positions[likely, None] + spacing(KDTree(positions)) * _EIGHTHS
    return points.reshape(-1, 3), np.repeat(probabilities[likely] / len(_EIGHTHS), len(_EIGHTHS))


def area_probabilities(result: Result, source: Source, atlas: Atlas) -> dict[str, float]:
    return atlas.probabilities(*weighted_points(result.positions, location_probabilities(result, source)))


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
