"""The best that can be said of the strongest source's side, lobe and place, whatever the verdict."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from eegmeg_fenicsx.anatomy.atlases import Atlas, place_of
from eegmeg_fenicsx.anatomy.frames import MNI
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.posterior.regions import location_probabilities
from eegmeg_fenicsx.inverse.problem import CheckedInput
from eegmeg_fenicsx.inverse.results import Result
from eegmeg_fenicsx.pipeline.localize.naming import area_probabilities, weighted_points
from eegmeg_fenicsx.viz.analysis import Leading


def leading_of(result: Result, given: CheckedInput, atlas: Atlas | None) -> Leading | None:
    """`atlas` is seen from the result's frame. Collective."""
    if (source := result.leading) is None:
        return None
    probabilities = location_probabilities(result, source)
    points, weights = weighted_points(result.positions, probabilities)
    in_mni = result.frames.convert(points, MNI)
    # Without MNI, the head frame's x runs from the left ear to the right.
    left = (points if in_mni is None else in_mni)[:, 0] < 0
    sides = {"left": weights[left].sum() / weights.sum(), "right": weights[~left].sum() / weights.sum()}
    areas = area_probabilities(result, source, atlas) if atlas else {}
    place = place_of(source.position, result.frames, atlas)
    return Leading(
        probability=source.probability,
        position=source.position,
        radius=source.radius,
        mni=place.mni,
        label=next(iter(areas), place.label),
        goodness_of_fit=_goodness_of_fit(given, result.positions, source.position),
        sides={side: float(share) for side, share in sides.items()},
        lobes=_lobes(atlas, points, weights) if atlas else {},
    )


def _lobes(atlas: Atlas, points: Floats, weights: Floats) -> dict[str, float]:
    numbers, shares = atlas.nearest(points)[0], dict[str, float]()
    for number in np.unique(numbers[numbers > 0]):
        if lobe := atlas.areas[number].lobe:
            shares[lobe] = shares.get(lobe, 0.0) + float(weights[numbers == number].sum())
    return {lobe: share for lobe, share in sorted(shares.items(), key=lambda item: -item[1]) if share >= 0.01}


def _goodness_of_fit(given: CheckedInput, positions: Floats, position: Floats) -> float:
    """Return the share of the whitened window that a dipole there explains by itself. Collective."""
    fields, data = given.blocks(KDTree(positions).query(position[None])[1])[0], given.whitener @ given.data
    fitted = np.linalg.pinv(fields, rcond=1e-2) @ fields @ data
    return float(np.sum(fitted**2) / (np.sum(data**2) or 1.0))


def describe_leading(leading: Leading | None) -> Mapping[str, Any] | None:
    if leading is None:
        return None
    return {
        "probability": leading.probability,
        "position_mm": np.round(1e3 * leading.position, 2).tolist(),
        "mni_mm": None if leading.mni is None else np.round(1e3 * leading.mni, 2).tolist(),
        "radius_mm": 1e3 * leading.radius,
        "label": leading.label,
        "goodness_of_fit": leading.goodness_of_fit,
        "sides": dict(leading.sides),
        "lobes": dict(leading.lobes),
    }


def supposition(leading: Leading) -> str:
    """Word the leading place so that it cannot be taken for a finding."""
    side = max(leading.sides, key=leading.sides.__getitem__)
    parts = [f"on the {side} ({leading.sides[side]:.0%})"]
    parts += [f"{lobe} ({share:.0%})" for lobe, share in list(leading.lobes.items())[:1]]
    frame, point = ("head frame", leading.position) if leading.mni is None else ("MNI", leading.mni)
    centre = "{} ({:z.0f}, {:z.0f}, {:z.0f}) mm".format(frame, *(1e3 * point))
    return (
        f"If there is a source (probability {leading.probability:.2f}), the strongest would be "
        f"{', '.join(parts)}, within {1e3 * leading.radius:.0f} mm of {centre}."
    )
