"""A run gathered into plain arrays, so that one rank can draw it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import polar
from scipy.spatial import KDTree

from eegmeg_fenicsx.anatomy.warp import Warp
from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.core.parallel import concatenated, to_numpy
from eegmeg_fenicsx.inverse.peaks import find_peaks, peak_moments, spacing
from eegmeg_fenicsx.inverse.results import Estimate, Posterior, Source
from eegmeg_fenicsx.viz.analysis import Epoch, SourceNotes
from eegmeg_fenicsx.viz.run import Run, SensorLayout
from eegmeg_fenicsx.viz.subject.spaces import Space

MOST_PEAKS = 5
NANO = 1e9


@dataclass(frozen=True, eq=False)
class Focus:
    """A source of a posterior, or a peak, which has no `source`. `moment` is (components, times) in A·m."""

    position: Floats
    moment: Floats
    source: Source | None = None
    notes: SourceNotes = field(default_factory=SourceNotes)
    rhythmic: bool = False
    warp: Warp | None = None

    @property
    def coordinates(self) -> Floats:
        """The position as the tables give it."""
        return self.position if self.warp is None else self.warp.applied(self.position)

    @property
    def radius(self) -> float:
        return self.source.radius if self.source else 0.0

    def main_direction(self) -> Floats:
        """The unit vector that holds most of the moment, signed so that the extreme along it is positive."""
        direction = np.linalg.svd(self.moment, full_matrices=False)[0][:, 0]
        course = direction @ self.moment
        return -direction if course[np.abs(course).argmax()] < 0 else direction

    def time_course(self) -> Floats:
        return self.main_direction() @ self.moment

    def sizes(self) -> Floats:
        return np.linalg.norm(self.moment, axis=0)

    def peak_time(self, epoch: Epoch | None) -> float | None:
        """When its course is largest, in seconds: while it is active, or else in the window."""
        span = self.notes.active or (epoch and epoch.window)
        if epoch is None or self.notes.course is None or self.rhythmic or not span:
            return None
        first, last = (int(np.abs(epoch.times - end).argmin()) for end in span)
        return float(epoch.times[first + np.abs(self.notes.course[first : last + 1]).argmax()])

    def orientation(self) -> Floats | None:
        """The main direction in space, or None if the lead field does not tell its columns' directions."""
        return self.main_direction() if len(self.moment) == 3 and self.moment.any() else None


@dataclass(frozen=True, eq=False)
class Findings:
    """A run's geometry in one frame, and its values.

    Attributes:
        maps: One value a location, by a label that gives its unit. The current comes first.
        peaks: The places that are scored against a truth: the sources', or else those of the map's peaks.
        foci: What is offered as found. It is empty if the verdict places no source.
        rhythmic: Whether the data's columns stand for a rhythm, so that their order and signs mean nothing.
    """

    run: Run
    positions: Floats
    sensors: SensorLayout
    peaks: Floats
    foci: list[Focus]
    rhythmic: bool
    maps: dict[str, Floats] = field(default_factory=dict)

    @property
    def current(self) -> tuple[str, Floats]:
        return next(iter(self.maps.items()))

    @property
    def posterior(self) -> Posterior | None:
        return self.run.result if isinstance(self.run.result, Posterior) else None

    @property
    def has_regions(self) -> bool:
        return any(focus.source for focus in self.foci)

    @property
    def window(self) -> tuple[float, float] | None:
        """The first and the last time in seconds, if the data have times."""
        label, times = self.time_axis()
        return None if label == "sample" else (times[0] / 1e3, times[-1] / 1e3)

    @property
    def centre(self) -> Floats:
        return (self.positions.min(axis=0) + self.positions.max(axis=0)) / 2

    @cached_property
    def spacing(self) -> float:
        """The usual distance between neighbouring locations, in metres."""
        return float(np.clip(spacing(KDTree(self.positions, balanced_tree=False), 4), 0.002, 0.012))

    def time_axis(self) -> tuple[str, Floats]:
        if self.run.times is None or self.rhythmic:
            return "sample", np.arange(self.run.result.times, dtype=np.float64)
        return "time (ms)", 1e3 * np.ravel(np.asarray(self.run.times, dtype=np.float64))

    def seen_in(self, space: Space) -> Self:
        """Move the geometry. Moments only turn, so that they keep their size."""
        matrix = space.matrix
        turn = polar(matrix[:3, :3])[0]
        foci = [
            replace(
                focus,
                position=transformed(matrix, focus.position),
                warp=space.warp,
                moment=turn @ focus.moment if len(focus.moment) == 3 else focus.moment,
            )
            for focus in self.foci
        ]
        return replace(
            self,
            positions=transformed(matrix, self.positions),
            sensors=self.sensors.moved(matrix),
            peaks=transformed(matrix, self.peaks),
            foci=foci,
        )


def listed_findings(run: Run, notes: Sequence[SourceNotes] = (), rhythmic: bool = False) -> Findings:
    """Return what needs no Vec: no maps, no peaks but the run's own, and no moments of peaks. Local."""
    result = run.result
    placed = result.verdict in ("sources", "unjudged")
    peaks = np.reshape(run.peaks if placed and run.peaks is not None else [], (-1, 3)).astype(np.float64)
    if placed and isinstance(result, Posterior) and result.sources:
        foci = [Focus(source.position, real_columns(source.moment), source) for source in result.sources]
        peaks = np.array([focus.position for focus in foci])
    else:
        foci = [Focus(peak, np.zeros((1, result.times))) for peak in peaks[:MOST_PEAKS]]
    rhythmic = rhythmic or np.iscomplexobj(result.predicted)
    for number, given in enumerate(notes[: len(foci)]):
        foci[number] = replace(foci[number], notes=given, rhythmic=rhythmic)
    return Findings(run, result.positions, SensorLayout.joined(run.sensors), peaks, foci, rhythmic)


def gather_findings(run: Run, notes: Sequence[SourceNotes] = (), rhythmic: bool = False) -> Findings:
    """Collective."""
    result = run.result
    maps = {"Current (nA·m)": NANO * result.amplitudes()}
    if isinstance(result, Estimate):
        maps["Prior variance θ (nA²·m²)"] = NANO**2 * to_numpy(result.theta)
    if isinstance(result, Posterior):
        maps["Prior variance θ (nA²·m²)"] = NANO**2 * to_numpy(result.theta_mean)
        local = result.variance.array_r.reshape(-1, result.components * result.times).sum(axis=1)
        maps["Posterior variance (nA²·m²)"] = NANO**2 * concatenated(run.comm, local) / result.times
    if run.peaks is None:
        run = replace(run, peaks=find_peaks(result))
    findings = listed_findings(run, notes, rhythmic)
    foci = findings.foci
    if foci and not findings.has_regions:
        moments = peak_moments(result, [focus.position for focus in foci])
        foci = [replace(focus, moment=real_columns(each)) for focus, each in zip(foci, moments, strict=True)]
    return replace(findings, foci=foci, maps=maps)


def real_columns(values: Any) -> Floats:
    """Return (rows, columns), in which a complex column has become its real and its imaginary part."""
    table = np.reshape(values, (len(values), -1))
    kind = np.complex128 if np.iscomplexobj(table) else np.float64
    return np.ascontiguousarray(table, kind).view(np.float64)
