"""A run's findings, in the millimetres and milliseconds of summary.json and peaks.csv."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.inverse.results import Estimate, Posterior
from eegmeg_fenicsx.pipeline.data.prepare import Prepared
from eegmeg_fenicsx.pipeline.localize.naming import Finding

_HEAD_AXES = ("x_mm", "y_mm", "z_mm")
_MESH_AXES = ("mri_x_mm", "mri_y_mm", "mri_z_mm")
_MNI_AXES = ("mni_x_mm", "mni_y_mm", "mni_z_mm")
PEAK_COLUMNS = (
    *("peak", *_HEAD_AXES, *_MESH_AXES, "moment_nAm", "time_ms", "condition"),
    *(*_MNI_AXES, "label", "credible_radius_mm", "probability", "areas"),
)


def describe_peaks(findings: Sequence[Finding], head_to_mesh: Floats, condition: str) -> list[dict[str, Any]]:
    described = []
    for number, finding in enumerate(findings, 1):
        both = _millimetres(np.r_[finding.position, transformed(head_to_mesh, finding.position)])
        positions = dict(zip(_HEAD_AXES + _MESH_AXES, both, strict=True))
        described.append({"peak": number, **positions, "condition": condition, **_describe_finding(finding)})
    return described


def peak_row(peak: Mapping[str, Any]) -> dict[str, Any]:
    """Give a described peak a column for each MNI coordinate, and one for all its areas."""
    areas = "; ".join(f"{area['probability']:.0%} {area['label']}" for area in peak["areas"])
    return {**peak, **dict(zip(_MNI_AXES, peak["mni_mm"] or (), strict=False)), "areas": areas}


def describe_estimate(estimate: Estimate, peaks: Floats) -> dict[str, Any]:
    return {
        "peaks_mm": 1e3 * peaks,
        "verdict": estimate.verdict,
        "explained": estimate.explained,
        "converged": estimate.converged,
        "iterations": len(estimate.energy),
        "settings": estimate.settings,
    }


def describe_posterior(posterior: Posterior, peaks: Floats, findings: Sequence[Finding]) -> dict[str, Any]:
    sources = [
        {
            **_describe_finding(finding),
            "position_mm": 1e3 * source.position,
            "limited_by": source.limited_by,
            "orientation": finding.course.orientation,
            "rhat": source.rhat,
            "ess": source.ess,
            "credible_region_mm": _millimetres(posterior.positions[source.region]),
        }
        for source, finding in zip(posterior.sources, findings, strict=True)
    ]
    return {
        "peaks_mm": 1e3 * peaks,
        "verdict": posterior.verdict,
        "explained": posterior.explained,
        "converged": posterior.converged,
        "max_rhat": posterior.max_rhat,
        "rhat": posterior.rhat,
        "ess": posterior.ess,
        "source_count_probabilities": posterior.count_probabilities,
        "sources": sources,
        "warnings": posterior.warnings,
        "settings": posterior.settings,
    }


def describe_data(prepared: Prepared) -> dict[str, Any]:
    return {
        "window_ms": _milliseconds(prepared.window),
        "baseline_ms": _milliseconds(prepared.baseline),
        "band_hz": prepared.band,
        "trials": int(prepared.trials),
        "steps": list(prepared.steps),
        "noise": prepared.noise_origin,
        "bad_channels": prepared.bads,
        "channel_count": len(prepared.data),
    }


def _describe_finding(finding: Finding) -> dict[str, Any]:
    return {
        "label": finding.label,
        "lobe": finding.lobe,
        "label_distance_mm": _millimetres(finding.label_distance),
        "mni_mm": _millimetres(finding.mni),
        "credible_radius_mm": None if finding.radius is None else 1e3 * finding.radius,
        "probability": finding.probability,
        "areas": [{"label": name, "probability": share} for name, share in finding.areas.items()],
        "moment_nAm": 1e9 * finding.moment,
        "time_ms": None if finding.time is None else 1e3 * finding.time,
        "power_ratio": finding.power_ratio,
        "active_ms": _milliseconds(finding.active),
        "area_cm2": finding.area and [round(1e4 * area, 2) for area in finding.area],
    }


def _millimetres(metres: Floats | float | None) -> Any:
    return None if metres is None else np.round(1e3 * metres, 2).tolist()


def _milliseconds(span: tuple[float, float] | None) -> list[float] | None:
    return None if span is None else [round(1e3 * float(time), 2) for time in span]
