"""From one prepared response to its `Localization`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from eegmeg_fenicsx.anatomy.atlases import Atlas
from eegmeg_fenicsx.anatomy.frames import MNI
from eegmeg_fenicsx.core.cautions import muted, warn
from eegmeg_fenicsx.core.memory import require_memory
from eegmeg_fenicsx.core.parallel import from_root
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.inverse.ias.estimate import ias
from eegmeg_fenicsx.inverse.mcmc.sampling import sample
from eegmeg_fenicsx.inverse.peaks import find_peaks
from eegmeg_fenicsx.inverse.posterior.diagnostics import SamplingWarning
from eegmeg_fenicsx.inverse.uncertainty import UncertaintyLike
from eegmeg_fenicsx.io.results.hdf5 import package_versions
from eegmeg_fenicsx.io.results.lead_frames import head_to_mesh
from eegmeg_fenicsx.lead_field import LeadField
from eegmeg_fenicsx.pipeline.data.prepare import Prepared
from eegmeg_fenicsx.pipeline.localize import naming, summary
from eegmeg_fenicsx.pipeline.localize.atlas_choice import seen_from
from eegmeg_fenicsx.pipeline.localize.contrasts import Contrast
from eegmeg_fenicsx.pipeline.localize.lead_fields import scalp_around
from eegmeg_fenicsx.pipeline.localize.localization import Localization
from eegmeg_fenicsx.pipeline.maps.epoch_map import epoch_map
from eegmeg_fenicsx.pipeline.mne_inverse import source_estimate
from eegmeg_fenicsx.viz.analysis import Analysis, Epoch, SourceNotes
from eegmeg_fenicsx.viz.run import Run, SensorLayout

_RUN_LABELS = {"posterior": "Posterior mean", "estimate": "MAP estimate"}


@dataclass(frozen=True)
class Method:
    """The arguments of `localize` that choose and steer the estimators."""

    sample: bool
    draws: int
    seed: int
    uncertainty: UncertaintyLike
    distributed: bool
    map: str


@dataclass(frozen=True, eq=False)
class Context:
    """What all contrasts of a run share. Only rank 0 has the recording's `info`."""

    inputs: Mapping[str, Any]
    scalp: Surface | None
    mri: str | None
    atlas: Atlas | None
    info: mne.Info | None


def localize_contrast(
    contrast: Contrast, prepared: Prepared, method: Method, context: Context, said: Sequence[list[str]]
) -> Localization:
    """`said` are the lists that record the run's warnings, of which the last still grows. Collective."""
    lead, comm = prepared.lead, prepared.lead.comm
    origin = lead.metadata.get("origin") or {}
    atlas = context.atlas and seen_from(context.atlas, lead.frames)
    results = _estimate(prepared, method)
    result = next(iter(results.values()))
    for message in result.warnings:
        if message not in said[-1]:
            warn(message)
    findings = naming.findings_of(result, prepared, atlas)
    headline = np.reshape([finding.position for finding in findings], (-1, 3))
    # The posterior's verdict holds for the estimate too.
    peaks = {
        name: find_peaks(it) if findings and it is not result else headline for name, it in results.items()
    }
    mapped = epoch_map(prepared, method.map)
    mri = from_root(comm, lambda: _background(context.mri, origin, lead))
    all_said = comm.bcast(list(dict.fromkeys(message for part in said for message in part)))

    settings = {"condition": contrast.name, **summary.describe_data(prepared)}
    described = {
        "verdict": result.verdict,
        "statement": result.statement,
        "warnings": all_said,
        "peaks_mm": 1e3 * headline,
        "frame": lead.metadata.get("frame", "mesh"),
        "peaks": summary.describe_peaks(findings, head_to_mesh(lead), contrast.name),
        "map": mapped.summary,
        "atlas": atlas and atlas.name,
        "estimate": summary.describe_estimate(results["estimate"], peaks["estimate"]),
    }
    if method.sample:
        described["posterior"] = summary.describe_posterior(results["posterior"], headline, findings)
    described |= settings | {"channels": lead.names, "inputs": context.inputs}

    layout = from_root(
        comm, lambda: SensorLayout.from_info(context.info, lead.names or (), prepared.sensor_positions)
    )
    analysis = Analysis(
        [
            Run(
                each,
                _RUN_LABELS[name],
                data=prepared.data,
                sensors=layout,
                times=prepared.times,
                peaks=peaks[name],
            )
            for name, each in results.items()
        ],
        title=contrast.label,
        condition=contrast.name,
        recording=Path(context.inputs["recording"]).name,
        notes=list(map(_notes, findings)),
        epoch=Epoch(
            prepared.epoch_times, prepared.epoch, prepared.baseline, prepared.trials, window=prepared.window
        ),
        map=mapped.shown,
        band=prepared.band,
        warnings=all_said,
        model=lead.metadata,
        scalp=scalp_around(lead, context.scalp),
        mri=mri,
        noise=prepared.noise_origin,
        atlas=_credited(atlas),
        bads=prepared.bads,
        command=context.inputs["command"],
    )
    space = lead.metadata.get("source_space")
    return Localization(
        condition=contrast.name,
        label=contrast.label,
        sources=findings,
        warnings=all_said,
        estimate=results["estimate"],
        posterior=results.get("posterior"),
        stcs={name: source_estimate(each, space, prepared.evoked) for name, each in results.items()},
        times=prepared.epoch_times,
        area_courses=naming.area_courses(result, findings, prepared, atlas, method.distributed),
        summary=described | {"package_versions": package_versions()},
        analysis=analysis,
        mapped=mapped,
    )


def _estimate(prepared: Prepared, method: Method) -> dict[str, Any]:
    """Return the results by the names of their files, with the answer first."""
    lead, samples = prepared.lead, prepared.data.shape[1]
    require_memory(
        lead.comm,
        24 * lead.shape[1] * (lead.shape[0] + 2 * samples),
        f"Localizing {samples:,} time samples on {lead.shape[1]:,} columns",
        "Use a shorter --window or a coarser grid.",
    )
    given = (lead, prepared.data, prepared.noise)
    shared: dict[str, Any] = {"uncertainty": method.uncertainty, "baseline": prepared.baseline_samples}
    if not method.sample:
        return {"estimate": ias(*given, distributed=method.distributed, **shared)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)  # they are logged with all the others
        posterior = sample(*given, draws=method.draws, seed=method.seed, **shared)
    with muted():  # its doubts are the posterior's over again
        return {"posterior": posterior, "estimate": ias(*given, **shared)}


def _background(given: str | None, origin: Mapping[str, Any], lead: LeadField) -> str | None:
    """Return the MRI for the report: the person's own, or else the template's where MNI is known."""
    own = given or origin.get("mri")
    if own is not None and own != "mni152":
        if Path(own).is_file():
            return own
        warn(f"The head's MRI, {own}, is gone. Give its new place with --mri.")
    return None if lead.frames.matrix(MNI) is None else "mni152"


def _notes(finding: naming.Finding) -> SourceNotes:
    course = finding.course
    band = np.array([course.lower, course.upper])
    return SourceNotes(
        finding.label,
        list(finding.areas.items()),
        course.amplitude,
        band,
        label_distance=finding.label_distance,
    )


def _credited(atlas: Atlas | None) -> str:
    if atlas is None:
        return ""
    return f"{atlas.name} ({atlas.credit})" if atlas.credit else atlas.name
