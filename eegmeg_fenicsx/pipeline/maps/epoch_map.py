"""The map that every run has: of the whole epoch, or of a rhythm."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from eegmeg_fenicsx.anatomy.frames import MNI
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.memory import require_memory
from eegmeg_fenicsx.inverse.maps.operator import Operator
from eegmeg_fenicsx.inverse.results import Artefact
from eegmeg_fenicsx.inverse.uncertainty import Uncertainty
from eegmeg_fenicsx.io.results.nifti import write_mni_mean
from eegmeg_fenicsx.io.results.source_estimates import on_source_space, write_stc
from eegmeg_fenicsx.pipeline.data.prepared import Prepared
from eegmeg_fenicsx.pipeline.maps.allowances import with_allowances
from eegmeg_fenicsx.pipeline.maps.operators import map_operator
from eegmeg_fenicsx.viz.analysis import ActivityMap

UNIT = "multiples of the noise"


@dataclass(frozen=True, eq=False)
class EpochMap:
    """A map in each form that a run gives it, whole on every rank.

    Attributes:
        shown: For the report.
        stc: MNE's source estimate, which shares its values with `shown`.
        mni: The locations in MNI152, in metres, if that is known.
        in_window: Each location's root mean square over the window.
        summary: The entry of summary.json.
    """

    shown: ActivityMap
    stc: Any
    mni: Floats | None
    in_window: Floats
    summary: dict[str, Any]

    def write(self, stem: Path) -> None:
        """Not collective."""
        write_stc(stem, self.stc)
        if self.mni is not None:
            description = f"{self.shown.method} map, rms over the window, {UNIT}"
            write_mni_mean(Path(f"{stem}-mni.nii.gz"), self.in_window, self.mni, description)


def epoch_map(prepared: Prepared, method: str, head: Uncertainty, artefacts: Sequence[Artefact]) -> EpochMap:
    """Map the whole epoch, and find the peak within the window. Collective."""
    lead = prepared.lead

    def operator(power: Floats, noise: Floats) -> Operator:
        return map_operator(lead, with_allowances(prepared, noise, power, head, artefacts), power, method)

    magnitudes: Any
    if prepared.band is None:
        times, epoch = prepared.epoch_times, prepared.epoch
        size, work = 8 * len(lead.positions) * len(times), f"A map of {len(times):,} time samples"
        require_memory(lead.comm, size * lead.comm.size, work, "Use a shorter epoch or a coarser grid.")
        magnitudes = operator(epoch @ epoch.T / len(times), prepared.noise).magnitudes(epoch)
    else:
        times = np.array(prepared.window[:1])
        changes = prepared.data @ prepared.data.T / prepared.data.shape[1]
        power, noise = prepared.band_power or (changes, prepared.noise)
        magnitudes = np.sqrt(operator(power, noise).powers(power).clip(0))[:, None]
    inside = np.flatnonzero(np.isin(times, prepared.times))
    window = magnitudes[:, inside[0] : inside[-1] + 1]
    location, sample = np.unravel_index(window.argmax(), window.shape)
    mni = lead.frames.convert(lead.positions, MNI)
    summary = {
        "method": method,
        "peak_mni_mm": None if mni is None else np.round(1e3 * mni[location], 2).tolist(),
        "peak_mm": np.round(1e3 * lead.positions[location], 2).tolist(),
        "peak_ms": None if prepared.band else round(1e3 * float(times[inside[sample]]), 2),
        "peak_value": float(window[location, sample]),
    }
    stc = on_source_space(
        magnitudes, lead.metadata.get("source_space"), times[0], prepared.whole.info["sfreq"]
    )
    in_window = np.sqrt(np.einsum("lt,lt->l", window, window, dtype=np.float64) / window.shape[1])
    return EpochMap(ActivityMap(method, UNIT, times, magnitudes), stc, mni, in_window, summary)
