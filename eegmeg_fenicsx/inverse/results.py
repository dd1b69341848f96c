"""What the estimators return: plain records of distributed Vecs and small arrays.

A Vec of currents reshapes to (columns, times). Every Vec is split across ranks like the lead field.
Arrays are whole on every rank.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from eegmeg_fenicsx.anatomy.frames import Frames
from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.core.pickling import Picklable

RHAT_LIMIT = 1.05
CREDIBLE = 0.9  # the probability that regions, radii and bands hold
PERCENTILES = ((1 - CREDIBLE) / 2, 0.5, (1 + CREDIBLE) / 2)
WIDEST_PLACE = 0.05  # metres; a ball of a larger radius holds a third of the brain, and more

type Verdict = Literal["sources", "unplaced", "nothing", "unjudged"]

# What can widen a credible region, in the order of `Source.widths`, and what would narrow it.
CAUSES = {
    "noise": "Noise widens the region most. More trials or more sensors would narrow it.",
    "grid": "The spacing of the locations widens the region most. A finer grid would narrow it.",
    "alignment": "The head's alignment widens the region most. Digitized sensors and head shape, fitted to "
    "the person's own MRI, would narrow it.",
    "conductivity": "The skull's conductivity widens the region most. A calibrated value would narrow it, "
    "as from EEG and MEG together on the person's own head.",
    "anatomy": "Anatomy that the head lacks, or the source's own extent, widens the region most. A head "
    "with the person's own CSF, grey and white matter may narrow it.",
}


def _empty() -> Floats:
    return np.zeros(0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """One focal source of a posterior.

    Attributes:
        position: (3,), its posterior mean in metres.
        probability: The share of the draws that hold this source.
        region: The indices of the locations in its 90% credible region.
        radius: Of the 90% ball about `position`, in metres, allowing for the locations' spacing.
        moment: (3, times), its mean dipole moment in A·m. It has the lead field's own components
            instead of x, y, z where their directions are unknown.
        draws: (chains, draws, 3), its position in each draw, or NaN where it is absent.
        rhat: The largest R-hat of its three coordinates.
        ess: Their smallest effective sample size.
        blur: The deviation along each axis, in metres, that `region` adds to the draws for
            errors that no data can show, such as a misplaced head.
        widths: The deviation along each axis that noise, grid, alignment, conductivity and anatomy would
            each give alone, in metres. Empty if unknown.
        area: The 5th, 50th and 95th percentile of its area of cortex in m². Empty outside a cortex.
        membership: (locations,), the probability that each is a part of it. Empty likewise.
    """

    position: Floats
    probability: float
    region: Ints
    radius: float
    moment: Floats
    draws: Floats
    rhat: float
    ess: float
    blur: float = 0.0
    widths: Floats = field(default_factory=_empty)
    area: Floats = field(default_factory=_empty)
    membership: Floats = field(default_factory=_empty)

    @property
    def limited_by(self) -> str | None:
        """What widens the region most: "noise", "grid", "alignment", "conductivity" or "anatomy"."""
        return list(CAUSES)[int(self.widths.argmax())] if len(self.widths) else None

    @property
    def advice(self) -> str:
        """What to measure better for a smaller region, in plain words. Empty if unknown."""
        return CAUSES.get(self.limited_by or "", "")

    def __repr__(self) -> str:
        x, y, z = 1e3 * self.position
        return (
            f"<Source at ({x:.1f}, {y:.1f}, {z:.1f}) mm, 90% within {1e3 * self.radius:.1f} mm, "
            f"probability {self.probability:.2f}, R-hat {self.rhat:.3f}>"
        )


@dataclass(frozen=True)
class Artefact:
    """Something outside the brain that explains a part of the data.

    Attributes:
        kind: "eyes", "heart", "muscle" or "channel".
        channel: The channel that it is, or that a muscle lies under.
        probability: The share of the draws that hold it.
    """

    kind: str
    channel: str | None
    probability: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Picklable, ABC):
    """What both kinds of result carry.

    Attributes:
        positions: (locations, 3) in metres.
        components: Columns for each location.
        orientations: As in the lead field.
        predicted: The data that the estimated currents give, in the shape and units of the data.
        explained: The share of the whitened data's energy that `predicted` accounts for.
        settings: The options and the hyperparameters used, as values that JSON can hold.
        frames: The frame of `positions`, and the transforms that are known from it.
        verdict: "sources" if any stands out from the noise and can be placed, "unplaced" if those that
            stand out cannot, and "nothing" if none does. Under a prior of your own it is "unjudged".
        unplaced: The number of sources that stand out, but could lie in much of the brain.
        warnings: Reasons to distrust the result, in plain words.
        leading: Under the default model, the strongest source, or where one would be if there is one.
            It is a supposition unless it is also listed.
        artefacts: The likely artefacts, the loudest first.
    """

    positions: Floats
    components: int
    orientations: Floats | None
    predicted: Floats
    explained: float
    settings: Mapping[str, Any]
    frames: Frames = field(default_factory=Frames)
    verdict: Verdict = "unjudged"
    unplaced: int = 0
    warnings: tuple[str, ...] = ()
    leading: Source | None = None
    artefacts: tuple[Artefact, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", tuple(self.warnings))  # files give a list

    @property
    def statement(self) -> str:
        """The verdict in plain words."""
        if self.verdict == "unjudged":
            return "Whether a source stands out from the noise was not tested."
        if self.verdict == "nothing":
            return "No source stands out from the noise."
        further = "further " if self.verdict == "sources" else ""
        some = f"a {further}source" if self.unplaced == 1 else f"{self.unplaced} {further}sources"
        doubt = f"There is evidence of {some} that the data cannot place."
        if self.verdict == "unplaced":
            return doubt
        return "Focal activity stands out from the noise." + (f" {doubt}" if self.unplaced else "")

    @property
    @abstractmethod
    def currents(self) -> PETSc.Vec:
        """The estimated currents in A·m: `alpha` of an estimate, `mean` of a posterior."""

    @property
    def times(self) -> int:
        """The number of time samples. A complex one counts twice: its real, then its imaginary part."""
        return self.predicted.size // len(self.predicted) * (1 + np.iscomplexobj(self.predicted))

    def amplitudes(self) -> Floats:
        """Gather each location's ‖α‖ in A·m, as the root mean square over time. Collective."""
        local = self.currents.array_r.reshape(-1, self.components * self.times)
        energies = self.currents.comm.tompi4py().allgather(np.einsum("ij,ij->i", local, local))
        return np.sqrt(np.concatenate(energies) / self.times)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(Result):
    """A maximum a posteriori estimate.

    Attributes:
        alpha: The currents in A·m.
        theta: Each location's variance in (A·m)².
        energy: The negative log posterior after each iteration, up to a constant for each hyperprior.
        converged: Whether the iteration met its tolerance.
    """

    alpha: PETSc.Vec
    theta: PETSc.Vec
    energy: Floats
    converged: bool

    @property
    def currents(self) -> PETSc.Vec:
        return self.alpha

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Estimate: {len(self.positions)} locations, {state} after {len(self.energy)} iterations>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Result):
    """A summary of the draws from the posterior.

    Attributes:
        mean: The mean of the currents in A·m.
        variance: The variance of each entry of `mean`.
        theta_mean: The mean of each location's variance θ; zero outside the region.
        activity: The probability that each location is active.
        roi: (locations,), the mask of the region that was sampled.
        peak_index: (chains, draws), the strongest location of each draw.
        sources: The focal sources, strongest first: by their fields under the default prior, and else by
            their moments. Empty if none stands out.
        traces: Sample histories by name, each (chains, draws), in SI units: "source_count",
            "log_likelihood", "peak_amplitude", "peak_theta", and those asked for with `record`.
        rhat: R-hat of each trace.
        ess: The effective sample size of each trace.
        skull: The 5th, 50th and 95th percentile of the skull's conductivity in S/m. Empty unless the data
            tell it, which takes EEG, MEG and the lead field's `skull_slope`.
    """

    mean: PETSc.Vec
    variance: PETSc.Vec
    theta_mean: PETSc.Vec
    activity: PETSc.Vec
    roi: Bools
    peak_index: Ints
    sources: tuple[Source, ...]
    traces: Mapping[str, Floats]
    rhat: Mapping[str, float]
    ess: Mapping[str, float]
    skull: Floats = field(default_factory=_empty)

    @property
    def currents(self) -> PETSc.Vec:
        return self.mean

    @property
    def count_probabilities(self) -> Floats:
        """Entry k is the probability that there are k sources."""
        counts = self.traces["source_count"].astype(np.int64).ravel()
        return np.bincount(counts) / len(counts)

    @property
    def max_rhat(self) -> float:
        """The largest R-hat of all traces and source positions, but for the default model's likelihood.

        There a pattern of the noise may be a member or a part of the variance, which fit differently
        and mean the same.
        """
        skipped = "log_likelihood" if self.settings.get("priors") == [] else None
        of_traces = [value for name, value in self.rhat.items() if name != skipped]
        return max([*of_traces, *(source.rhat for source in self.sources)])

    @property
    def converged(self) -> bool:
        """Whether the chains agree: no R-hat is above 1.05."""
        return self.max_rhat <= RHAT_LIMIT

    def to_arviz(self) -> Any:
        """Return the traces and positions as the xarray DataTree that ArviZ reads. Not collective."""
        import xarray

        positions = {"peak_position": self.positions[self.peak_index]}
        positions |= {f"source_{number}": source.draws for number, source in enumerate(self.sources, 1)}
        variables: dict[str, Any] = {name: (("chain", "draw"), trace) for name, trace in self.traces.items()}
        variables |= {name: (("chain", "draw", "axis"), trace) for name, trace in positions.items()}
        chains, draws = self.peak_index.shape
        coordinates = {"chain": np.arange(chains), "draw": np.arange(draws), "axis": ["x", "y", "z"]}
        return xarray.DataTree.from_dict({"posterior": xarray.Dataset(variables, coordinates)})

    def __repr__(self) -> str:
        chains, draws = self.peak_index.shape
        return (
            f"<Posterior: {chains} chains × {draws} draws, {len(self.sources)} sources, "
            f"R-hat {self.max_rhat:.3f}>"
        )
