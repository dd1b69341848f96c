"""What `localize` returns."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import mne

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.results import Estimate, Posterior, Result
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.pipeline.explanations.advice import artefact_in_words, skull_in_words
from eegmeg_fenicsx.pipeline.explanations.leading import supposition
from eegmeg_fenicsx.pipeline.localize.naming import Finding
from eegmeg_fenicsx.pipeline.maps.epoch_map import EpochMap
from eegmeg_fenicsx.viz.analysis import ATLAS_VOXEL, Analysis, Event
from eegmeg_fenicsx.viz.page.wording import extent

_MOST_SHOWN = 8
_LEAST_SHARE_SHOWN = 0.05


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Localization:
    """The sources of one condition. It prints as text, and shows itself in a notebook.

    Attributes:
        condition: The condition's full name.
        label: Its short name.
        sources: What stands out from the noise and can be placed, strongest first. It may be empty.
        warnings: All that the run warned of.
        estimate: The MAP estimate, with positions in the recording's head frame.
        posterior: The posterior, if it was sampled.
        stcs: MNE's source estimate over the window, for "estimate" and for "posterior".
        times: Of the whole epoch, in seconds, for the sources' courses and for `area_courses`.
        area_courses: The size of each area's moment in A·m, strongest first. Empty without an atlas.
        summary: The content of summary.json.
        analysis: What the report shows.
        mapped: `map` in the forms that the files need.
    """

    condition: str
    label: str
    sources: Sequence[Finding]
    warnings: Sequence[str]
    estimate: Estimate
    posterior: Posterior | None
    stcs: Mapping[str, Any]
    times: Floats
    area_courses: Mapping[str, Floats]
    summary: Mapping[str, Any]
    analysis: Analysis
    mapped: EpochMap

    @property
    def result(self) -> Result:
        """The posterior if there is one, else the estimate."""
        return self.posterior or self.estimate

    @property
    def stc(self) -> mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate:
        """The currents of `result` over the window, in A·m."""
        return self.stcs["posterior" if self.posterior else "estimate"]

    @property
    def map(self) -> mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate:
        """The map of the whole epoch, in multiples of the noise. Its peaks are not sure sources."""
        return self.mapped.stc

    def save_figure(self, path: PathLike) -> None:
        """Draw the sources on their slices, and the epoch, to a .png, .pdf or .svg file. Collective."""
        from eegmeg_fenicsx.viz.report import write_picture

        write_picture(path, self.analysis)

    def __repr__(self) -> str:
        return f"<Localization: {'; '.join(map(str, self.sources)) or self.result.statement}>"

    def __str__(self) -> str:
        start, end = self.summary["window_ms"]
        lines = [f"{self.label}, {start:.0f} to {end:.0f} ms: {self.result.statement}"]
        for number, source in enumerate(self.sources[:_MOST_SHOWN], 1):
            lines += [f"{number:>3}  {source}", *(f"     {line}" for line in self._details(source))]
            if comparison := self.analysis.comparison:
                lines.append(f"     {comparison.sources[number - 1]}")
        if self.result.artefacts:
            lines.append(
                f"Set aside as artefacts: {', '.join(map(artefact_in_words, self.result.artefacts))}."
            )
        if not self.sources and self.analysis.leading:
            lines.append(supposition(self.analysis.leading))
        lines += self.analysis.advice
        if self.analysis.skull:
            lines += skull_in_words(self.analysis.skull)
        if self.sources:
            lines.append(f"The currents explain {self.result.explained:.0%} of the whitened data.")
        if self.posterior is not None:
            agreement = "agree" if self.posterior.converged else "disagree"
            lines.append(f"The chains {agreement}: R-hat is at most {self.posterior.max_rhat:.3f}.")
        elif self.sources:
            lines.append("These are the peaks of one estimate. --sample says how sure they are.")
        if self.warnings:
            lines.append("Warnings:")
            lines += [f"  - {warning}" for warning in self.warnings]
        return "\n".join([*lines, *filter(None, [self.analysis.notice])])

    @staticmethod
    def _details(source: Finding) -> list[str]:
        facts = [] if source.probability is None else [f"probability {source.probability:.2f}"]
        moment = f"{1e9 * source.moment:.1f} nA·m"
        facts.append(f"{moment} rms" if source.time is None else f"{moment} at {1e3 * source.time:.0f} ms")
        if source.power_ratio is not None:
            facts.append(f"its power {'rises' if source.power_ratio > 1 else 'falls'}")
        if source.active is not None:
            facts.append("active from {:.0f} to {:.0f} ms".format(*(1e3 * time for time in source.active)))
        if source.area is not None:
            facts.append(f"area {extent(source.area)}")
        if source.label_distance is not None and source.label_distance > ATLAS_VOXEL:
            facts.append(f"{1e3 * source.label_distance:.0f} mm outside that area")
        areas = [f"{share:.0%} {name}" for name, share in source.areas.items() if share >= _LEAST_SHARE_SHOWN]
        return ["; ".join(parts) for parts in (facts, areas) if parts]

    def _repr_html_(self) -> str:
        from eegmeg_fenicsx.viz.report import summary_html

        return summary_html(self.analysis)


class Localizations(dict[str, Localization]):
    """Several conditions and their differences, by their short names.

    With `each`, they are each group at its onset and at its peak, and `events` are the single events.
    """

    events: Sequence[Event] = ()

    def __str__(self) -> str:
        sizes = Counter(event.group for event in self.events)
        counts = [f"{sizes[group]} in group {group}" for group in sorted(filter(None, sizes))]
        counts += [f"{sizes[None]} in no group"] if sizes[None] else []
        return "\n\n".join([*([f"Events: {', '.join(counts)}."] if counts else []), *map(str, self.values())])

    def _repr_html_(self) -> str:
        return "\n".join(each._repr_html_() for each in self.values())
