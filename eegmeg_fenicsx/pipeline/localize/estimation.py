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
from eegmeg_fenicsx.core.parallel import collectively, from_root
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.inverse.findings import find
from eegmeg_fenicsx.inverse.ias.estimate import estimate_of
from eegmeg_fenicsx.inverse.mcmc.sampling import checked_lengths
from eegmeg_fenicsx.inverse.model.build import build_model
from eegmeg_fenicsx.inverse.peaks import find_peaks
from eegmeg_fenicsx.inverse.posterior.diagnostics import SamplingWarning
from eegmeg_fenicsx.inverse.posterior.focal import focal_posterior
from eegmeg_fenicsx.inverse.problem import CheckedInput
from eegmeg_fenicsx.inverse.uncertainty import UncertaintyLike, resolve_uncertainty
from eegmeg_fenicsx.io.results.hdf5 import package_versions
from eegmeg_fenicsx.io.results.lead_frames import head_to_mesh
from eegmeg_fenicsx.lead_field import LeadField
from eegmeg_fenicsx.pipeline.data.prepare import Prepared
from eegmeg_fenicsx.pipeline.explanations.advice import advice_for
from eegmeg_fenicsx.pipeline.explanations.artefact_fields import circumstances_of
from eegmeg_fenicsx.pipeline.explanations.leading import describe_leading, leading_of
from eegmeg_fenicsx.pipeline.localize import naming, summary
from eegmeg_fenicsx.pipeline.localize.atlas_choice import seen_from
from eegmeg_fenicsx.pipeline.localize.contrasts import Contrast
from eegmeg_fenicsx.pipeline.localize.lead_fields import scalp_around
from eegmeg_fenicsx.pipeline.localize.localization import Localization
from eegmeg_fenicsx.pipeline.maps.epoch_map import epoch_map
from eegmeg_fenicsx.pipeline.mne_inverse import source_estimate
from eegmeg_fenicsx.viz.analysis import Analysis, Artefact, Epoch, SourceNotes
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
    given = checked_input(prepared)
    results = _estimate(given, method)
    result = next(iter(results.values()))
    leading, advice = leading_of(result, given, atlas), advice_for(result, prepared)
    for message in result.warnings:
        if message not in said[-1]:
            warn(message)
    findings = naming.findings_of(result, prepared, atlas)
    headline = np.reshape([finding.position for finding in findings], (-1, 3))
    # The posterior's verdict holds for the estimate too.
    peaks = {
        name: find_peaks(it) if findings and it is not result else headline for name, it in results.items()
    }
    head = resolve_uncertainty(method.uncertainty, lead.metadata, own_prior=False)
    mapped = epoch_map(prepared, method.map, head, result.artefacts)
    mri = from_root(comm, lambda: _background(context.mri, origin, lead))
    all_said = comm.bcast(list(dict.fromkeys(message for part in said for message in part)))

    skull = naming.percentiles(result.skull) if method.sample else None
    settings = {"condition": contrast.name, **summary.describe_data(prepared)}
    described = {
        "verdict": result.verdict,
        "statement": result.statement,
        "advice": advice,
        "leading": describe_leading(leading),
        "artefacts": [vars(artefact) for artefact in result.artefacts],
        "skull_s_per_m": skull and list(skull),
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
            prepared.epoch_times,
            prepared.epoch,
            prepared.baseline,
            prepared.trials,
            prepared.window,
            prepared.description,
        ),
        map=mapped.shown,
        leading=leading,
        artefacts=[Artefact(**vars(artefact)) for artefact in result.artefacts],
        advice=tuple(advice),
        skull=skull,
        band=prepared.band,
        warnings=all_said,
        model=lead.metadata,
        scalp=scalp_around(lead, context.scalp),
        mri=mri,
        noise=" ".join([*prepared.steps, prepared.noise_origin]),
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


def checked_input(prepared: Prepared) -> CheckedInput:
    lead, samples = prepared.lead, prepared.data.shape[1]
    require_memory(
        lead.comm,
        24 * lead.shape[1] * (lead.shape[0] + 2 * samples),
        f"Localizing {samples:,} time samples on {lead.shape[1]:,} columns",
        "Use a shorter --window or a coarser grid.",
    )
    baseline, circumstances = prepared.baseline_samples, circumstances_of(prepared)
    return CheckedInput(lead, prepared.data, prepared.noise, baseline=baseline, circumstances=circumstances)


def _estimate(given: CheckedInput, method: Method) -> dict[str, Any]:
    """Return the results by the names of their files, with the answer first."""
    if not method.sample:
        return {
            "estimate": estimate_of(given, uncertainty=method.uncertainty, distributed=method.distributed)
        }
    with collectively(given.lead.comm):
        lengths = checked_lengths(method.draws, 4, method.seed, None)
        head = resolve_uncertainty(method.uncertainty, given.lead.metadata, own_prior=False)
    findings = find(build_model(given, head), **lengths, checkpoint=None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)  # they are logged with all the others
        posterior = focal_posterior(findings)
    with muted():  # its doubts are the posterior's over again
        estimate = estimate_of(given, uncertainty=method.uncertainty, findings=findings)
    return {"posterior": posterior, "estimate": estimate}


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
        active=finding.active,
        area=finding.area,
    )


def _credited(atlas: Atlas | None) -> str:
    if atlas is None:
        return ""
    return f"{atlas.name} ({atlas.credit})" if atlas.credit else atlas.name
