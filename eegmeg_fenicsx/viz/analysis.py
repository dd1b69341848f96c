"""What the report tells about one condition of a recording, beyond its results."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Literal

from eegmeg_fenicsx.anatomy.masks import Mask
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.viz.run import Run

ATLAS_VOXEL = 0.002  # metres; an atlas draws its borders no finer
RESEARCH_ONLY = (
    "This is a research tool. It is not validated or approved for diagnosis, or for planning surgery."
)

type Percentiles = tuple[float, float, float]  # the 5th, the 50th and the 95th


@dataclass(frozen=True, eq=False)
class Epoch:
    """The whole response, of which the runs localize a window. Times are in seconds.

    Attributes:
        times: (times,).
        data: (sensors, times) in SI units, with the rows of the runs' data.
        baseline: The span whose mean was removed.
        trials: How many trials the data are the mean of.
        window: The span that was localized, where the first run's `times` do not tell it, as for a rhythm.
        description: What the data are, such as "the mean of 40 trials". By default `trials` says it.
    """

    times: Floats
    data: Floats
    baseline: tuple[float, float] | None = None
    trials: int | None = None
    window: tuple[float, float] | None = None
    description: str | None = None


@dataclass(frozen=True, eq=False)
class ActivityMap:
    """A distributed map of the whole epoch. Its peaks are not sure sources.

    Attributes:
        method: Its name for readers, such as "eLORETA".
        unit: Of `magnitudes`, in words.
        times: (times,) in seconds. A rhythm has one map, at the start of its window.
        magnitudes: (locations, times) at the positions of the runs. Noise alone gives about 1.
    """

    method: str
    unit: str
    times: Floats
    magnitudes: Floats


@dataclass(frozen=True, eq=False)
class SourceNotes:
    """The name and the whole time course of a source or a peak.

    Attributes:
        label: The area that it is named after.
        areas: The areas of its credible region with their probabilities, likeliest first.
        course: Its moment along its main direction in A·m, at the epoch's times.
        band: (2, times), the lower and upper end of the 90% credible band of `course`.
        label_distance: How far it lies outside the area of `label`, in metres.
        active: When it starts and ends, in seconds. Its peak is the extreme of `course` in that span.
        area: Of the cortex that it covers, in m².
    """

    label: str | None = None
    areas: Sequence[tuple[str, float]] = ()
    course: Floats | None = None
    band: Floats | None = None
    label_distance: float | None = None
    active: tuple[float, float] | None = None
    area: Percentiles | None = None

    @property
    def name(self) -> str:
        """The label, which must not claim more than the atlas does. Empty without one."""
        is_outside = (self.label_distance or 0.0) > ATLAS_VOXEL
        return f"near the {self.label}" if is_outside else self.label or ""

    @property
    def label_probability(self) -> float | None:
        return dict(self.areas).get(self.label or "", 0.0) if self.label and self.areas else None


@dataclass(frozen=True, eq=False, kw_only=True)
class Leading:
    """The strongest brain activity, supposing that there is any. It is never a finding.

    Attributes:
        probability: That there is any.
        position: (3,) in metres, in the frame of the sources.
        mni: (3,) in metres, if a transform is known.
        radius: Of its 90% ball, in metres.
        label: The area that it is named after.
        goodness_of_fit: The share of the data that it explains, from 0 to 1.
        sides: The probabilities of "left" and "right".
        lobes: The probability of each lobe, such as "left temporal".
    """

    probability: float
    position: Floats
    radius: float
    mni: Floats | None = None
    label: str | None = None
    goodness_of_fit: float | None = None
    sides: Mapping[str, float] = field(default_factory=dict)
    lobes: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Artefact:
    """A part of the data that is not the brain's, and was set aside."""

    kind: Literal["eyes", "heart", "muscle", "channel"]
    channel: str | None = None
    probability: float


@dataclass(frozen=True)
class Nearness:
    """A source's distance to a mask in metres, and the probability that it lies inside if it exists."""

    KEYS: ClassVar = ("mask_distance_mm", "probability_in_mask")

    distance: float
    probability: float | None

    def __str__(self) -> str:
        where = f"{1e3 * self.distance:.0f} mm from the mask" if self.distance else "placed inside the mask"
        return where + (
            "" if self.probability is None else f"; probability that it lies inside {self.probability:.2f}"
        )

    @property
    def summary(self) -> dict[str, float | None]:
        return dict(zip(self.KEYS, (round(1e3 * self.distance, 1), self.probability), strict=True))


@dataclass(frozen=True, eq=False)
class Comparison:
    """A lesion or a resection in the sources' frame, and how near each source and the leading one are."""

    mask: Mask
    sources: Sequence[Nearness]
    leading: Nearness | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Event:
    """One marked event, localized by itself. From `position` on, these are of its strongest listed source.

    Attributes:
        number: Counted from 1.
        time: Of its mark, in seconds from the start of a continuous recording.
        group: The number of its group, if it is in one.
        lag: How much later than its group it came, in seconds. The group's mean makes up for that.
        position: (3,) in metres, in the recording's head frame. None if no source is listed.
    """

    number: int
    time: float | None
    verdict: str
    warnings: Sequence[str] = ()
    group: int | None = None
    lag: float = 0.0
    position: Floats | None = None
    mni: Floats | None = None
    label: str | None = None
    radius: float | None = None
    probability: float | None = None
    nearness: Nearness | None = None


@dataclass(frozen=True, eq=False)
class Analysis:
    """One condition, from the recording to its sources. MNI positions follow from the results' `frames`.

    Attributes:
        runs: The first is the answer, and the others are compared with it.
        title: The condition's name. A long one is cut in the middle.
        condition: Its whole name, where `title` is a short form.
        recording: The recording's name.
        notes: One for each source of the first run if it is a posterior, and else for each of its peaks.
        epoch: The whole response.
        map: The distributed map of that response.
        leading: What can be said where no source is listed.
        artefacts: What was set aside. The page words each as a reason for caution, with its remedy.
        advice: Sentences that say why the verdict is what it is, and what to try next.
        skull: The skull's conductivity in S/m, where the data tell it.
        comparison: With a lesion or a resection.
        is_spike: Whether the data are the mean of a group of events.
        band: The frequencies in Hz, if the runs' data stand for a rhythm and not for times.
        warnings: All that the job warned of. The first run's own warnings are added, once each.
        model: The lead field's metadata, for its "origin", "alignment" and conductivities.
        scalp: The scalp, as a Surface in the frame of the sources.
        mri: The MRI's path, or "mni152" for the template's. The results' `frames` place it.
        noise: A sentence that says where the noise covariance came from.
        atlas: The name of the atlas that the areas come from, with its credit.
        bads: The channels that were left out.
        settings: Further entries for the table of settings. Mappings may be nested.
        command: The line that reproduces the run.
    """

    runs: Sequence[Run]
    _: KW_ONLY
    title: str = "Source localization"
    condition: str = ""
    recording: str = ""
    notes: Sequence[SourceNotes] = ()
    epoch: Epoch | None = None
    map: ActivityMap | None = None
    leading: Leading | None = None
    artefacts: Sequence[Artefact] = ()
    advice: tuple[str, ...] = ()
    skull: Percentiles | None = None
    comparison: Comparison | None = None
    is_spike: bool = False
    band: tuple[float, float] | None = None
    warnings: Sequence[str] = ()
    model: Mapping[str, Any] = field(default_factory=dict)
    scalp: Any = None
    mri: str | None = None
    noise: str = ""
    atlas: str = ""
    bads: Sequence[str] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    command: str = ""

    @property
    def mask(self) -> Mask | None:
        return self.comparison.mask if self.comparison else None

    @property
    def notice(self) -> str:
        """What must be said of results that a clinic might act on."""
        return RESEARCH_ONLY if self.comparison or self.is_spike else ""
