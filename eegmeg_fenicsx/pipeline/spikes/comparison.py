"""How near sources are to a lesion or a resection. Nothing here communicates."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from eegmeg_fenicsx.anatomy.frames import MNI
from eegmeg_fenicsx.anatomy.masks import Mask
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.inverse.peaks import spacing
from eegmeg_fenicsx.inverse.posterior.regions import location_probabilities
from eegmeg_fenicsx.inverse.results import Result, Source
from eegmeg_fenicsx.lead_field import LeadField
from eegmeg_fenicsx.pipeline.localize.localization import Localization
from eegmeg_fenicsx.viz.analysis import RESEARCH_ONLY, Comparison, Nearness

# A location stands for the cube around it, of which the mask may hold a part.
_IN_A_CUBE = (np.indices((4, 4, 4)).reshape(3, -1).T - 1.5) / 4
_NEGLIGIBLE = 1e-6
_ASTRAY = 0.02  # metres from every location
_MOST_ASTRAY = 0.5  # of the mask's surface


def placed_mask(mask: Mask, lead: LeadField) -> Mask:
    """Return the mask in the frame of the lead field's sources, or refuse it."""
    to_mni = "If the mask is in MNI space, put 'MNI' in its name."
    if mask.frame != MNI and (lead.metadata.get("origin") or {}).get("kind") == "template":
        raise ValueError(
            f"The mask {mask.name} lies on a person's MRI, but the head is a template. Give that person's "
            f"head. {to_mni}"
        )
    if (placed := mask.seen_from(lead.frames)) is None:
        raise ValueError(
            f"The mask {mask.name} lies in {mask.frame}, and no transform from this head to there is known. "
            + (
                "Give --mri with its talairach.xfm beside it."
                if mask.frame == MNI
                else f"Give --mri. {to_mni}"
            )
        )
    if not placed.voxels.any():
        raise ValueError(f"The mask {mask.name} is smaller than a cubic millimetre. Draw a larger one.")
    astray = KDTree(lead.positions).query(placed.rim)[0] > _ASTRAY
    if astray.mean() > _MOST_ASTRAY:
        warn(
            f"Most of the mask {mask.name} lies over {1e3 * _ASTRAY:.0f} mm from every dipole. "
            f"Check that it belongs to this head. {to_mni}"
        )
    return placed


def nearness(mask: Mask, position: Floats, result: Result, source: Source | None) -> Nearness:
    """A peak has no `source`, and so no probability."""
    if source is None:
        return Nearness(mask.distance(position), None)
    probabilities = location_probabilities(result, source)
    likely = probabilities > _NEGLIGIBLE
    points = result.positions[likely, None] + spacing(KDTree(result.positions)) * _IN_A_CUBE
    shares = mask.holds(points.reshape(-1, 3)).reshape(points.shape[:2]).mean(axis=1)
    return Nearness(mask.distance(position), float(probabilities[likely] @ shares))


def compared(found: Localization, mask: Mask | None) -> Localization:
    """Return the same, with each source's nearness in its summary and its report."""
    if mask is None:
        return found
    sources = found.posterior.sources if found.posterior else [None] * len(found.sources)
    near = [
        nearness(mask, finding.position, found.result, source)
        for finding, source in zip(found.sources, sources, strict=True)
    ]
    leading = found.result.leading
    supposed = None if leading is None else nearness(mask, leading.position, found.result, leading)
    summary = {
        **found.summary,
        "peaks": [peak | each.summary for peak, each in zip(found.summary["peaks"], near, strict=True)],
        "leading": supposed and {**found.summary["leading"], **supposed.summary},
        "mask": {"name": mask.name, "volume_cm3": 1e6 * mask.volume},
        "notice": RESEARCH_ONLY,
    }
    return replace(
        found, summary=summary, analysis=replace(found.analysis, comparison=Comparison(mask, near, supposed))
    )
