"""What widens a source's region, cause by cause."""

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.model.amounts import AMOUNTS
from eegmeg_fenicsx.inverse.model.build import Model
from eegmeg_fenicsx.inverse.model.columns import STRAYS, smooth_errors
from eegmeg_fenicsx.inverse.results import CAUSES


def unseen_deviations(model: Model, centre: Floats) -> dict[str, float]:
    """Return how far each cause moves a source along an axis without a misfit, so that no draw shows it."""
    head, given = model.head, model.given
    distance = float(np.linalg.norm(centre - given.lead.positions.mean(axis=0)))
    hidden = given.electric.all() and not model.places.shows_depth
    return {
        "alignment": head.misplacement(distance),
        "conductivity": hidden * AMOUNTS.depth_per_skull * head.skull / np.sqrt(3),
        "anatomy": AMOUNTS.off_centre * head.anatomy,
    }


def mover_of(model: Model, place: int, weights: Floats, noise: Floats) -> Floats:
    """Return the matrix from an error of a source's pattern to that of its place, to first order."""
    places, own = model.places, len(weights)
    fields, positions = places.fields[place].astype(float), places.positions
    if own == 3:
        slopes = weights / places.strays[place] @ fields[3 : 3 + STRAYS].reshape(3, 3, -1)
    else:  # each neighbour's nearest field, since their orientations differ
        near = places.graph.indices[places.graph.indptr[place] : places.graph.indptr[place + 1]]
        blocks = places.fields[near, :own].astype(float)
        field = weights @ fields[:own]
        changes = field @ (np.linalg.pinv(blocks, rcond=1e-3) @ blocks) - field
        slopes = np.linalg.pinv(positions[near] - positions[place], rcond=0.1) @ changes
    rows = np.r_[slopes, fields[:own]]
    weighted = rows / (noise + places.errors[place])
    norms = np.linalg.norm(rows / np.sqrt(noise + places.errors[place]), axis=1)
    units = np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 1e-100)
    inverse = np.linalg.pinv(units[:, None] * weighted @ rows.T * units, rcond=1e-9, hermitian=True)
    return (units[:, None] * inverse * units @ weighted)[:3]


def pattern_noise(course: Floats, variances: Floats) -> Floats:
    """Return the variance with which a pattern of this course is known, in each direction."""
    return 1 / (course**2 @ (1 / variances) + 1e-30)


def widths(
    model: Model, place: int, weights: Floats, course: Floats, variances: Floats, unseen: dict[str, float]
) -> Floats:
    """Return the deviation that each of `CAUSES` gives the source's place."""
    places, noise = model.places, pattern_noise(course, variances)
    mover, gains = mover_of(model, place, weights, noise), places.fields[place, len(weights) + STRAYS :]
    smooth = smooth_errors(model.head, model.space.spectrum)

    def width(spectrum: Floats) -> float:
        return float(np.sqrt(np.sum(mover**2 * spectrum) / 3))

    seen = {
        "noise": width(noise),
        "grid": places.step / np.sqrt(12),
        "alignment": width(places.errors[place] - smooth),
        "conductivity": float(np.linalg.norm(mover @ gains.T) / np.sqrt(3)),
        "anatomy": np.hypot(width(smooth), AMOUNTS.stray_reach * model.head.anatomy / np.sqrt(3)),
    }
    return np.array([np.hypot(seen.get(cause, 0.0), unseen.get(cause, 0.0)) for cause in CAUSES])
