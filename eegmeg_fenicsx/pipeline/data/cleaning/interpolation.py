"""Find channels that were interpolated from the others. Recordings do not mark them."""

import contextlib

import mne
import numpy as np
from numpy.polynomial.legendre import legval

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.io.sensors.info_points import MEG_KINDS
from eegmeg_fenicsx.pipeline.data.cleaning.subspace import Subspace
from eegmeg_fenicsx.pipeline.data.matching.selection import kinds_of
from eegmeg_fenicsx.pipeline.data.noise.scatter import Scatter, null_space, rows_of

_SAME_WEIGHTS = 0.9  # squared cosine between an interpolation's weights and the emptied directions
_SPLINE_ORDER, _SPLINE_TERMS, _SPLINE_SMOOTHING = 4, 50, 1e-5  # Perrin and others (1989), as in MNE
_FEWEST_ELECTRODES = 8
_EXACT = 1e-6  # of the power by which a typical electrode differs from the spline through the rest


def spline_interpolated(scatter: Scatter, info: mne.Info) -> list[str]:
    """Name the electrodes that equal MNE's spline through the rest. A few samples are enough for that."""
    names = [
        name for name, kind in zip(scatter.names, kinds_of(info, scatter.names), strict=True) if kind == "eeg"
    ]
    places = places_of(info, names)
    if len(names) < _FEWEST_ELECTRODES or places is None or not scatter.pick(names).has_several_patterns:
        return []
    centres = [centre_of(places), np.zeros(3), np.array([0, 0, 0.04])]
    with contextlib.suppress(RuntimeError, ValueError):  # too few digitized points
        centres.append(mne.bem.fit_sphere_to_headshape(info, units="m", verbose="error")[1])
    found, matrix = [], scatter.pick(names).matrix
    for centre in centres:
        weights = _spline_weights(places, centre)
        misfits = np.sum(weights @ matrix * weights, axis=1) / np.sum(weights**2, axis=1)
        found.append(np.flatnonzero(np.abs(misfits) < _EXACT * np.median(misfits)))
    return [names[row] for row in max(found, key=len)]


def interpolated_channels(scatter: Scatter, space: Subspace, info: mne.Info, brain: Floats) -> list[str]:
    """Name the channels that are no more than an interpolation of the others."""
    found: list[str] = []
    for group in space.groups():
        block, names = np.ix_(group, group), np.array(scatter.names)[group].tolist()
        missing = null_space(space.scaled(scatter.matrix)[block], scatter.count)
        if not 0 < missing.shape[1] < len(names) / 2:
            continue
        candidates = _smoothest_weights(space.scaled(brain)[block], space.kinds[group][0] not in MEG_KINDS)
        if space.kinds[group][0] == "eeg" and (places := places_of(info, names)) is not None:
            candidates.append(_spline_weights(places, centre_of(places)))
        rows = max((_rows_within(weights, missing) for weights in candidates), key=len)
        found += [names[row] for row in rows]
    return found


def _smoothest_weights(brain: Floats, has_reference: bool) -> list[Floats]:
    """Return, at a few smoothings, each channel less what the lead field predicts from the rest."""
    kernel = brain / (np.trace(brain) / len(brain) or 1.0) + has_reference  # a constant is smooth too
    return [np.linalg.inv(kernel + smoothing * np.eye(len(brain))) for smoothing in (1e-1, 1e-2, 1e-3)]


def places_of(info: mne.Info, names: list[str]) -> Floats | None:
    places = np.reshape([info["chs"][row]["loc"][:3] for row in rows_of(names, info["ch_names"])], (-1, 3))
    return places if np.isfinite(places).all() and places.any(axis=1).all() else None


def centre_of(places: Floats) -> Floats:
    return np.linalg.lstsq(np.c_[2 * places, np.ones(len(places))], np.sum(places**2, axis=1))[0][:3]


def _spline_weights(places: Floats, centre: Floats) -> Floats:
    """Return each channel less its spherical spline through the rest, as rows of weights."""
    outward = (places - centre) / np.linalg.norm(places - centre, axis=1, keepdims=True).clip(1e-9)
    degrees = np.arange(1.0, _SPLINE_TERMS + 1)
    terms = (2 * degrees + 1) / (4 * np.pi * (degrees * (degrees + 1)) ** _SPLINE_ORDER)
    kernel = legval(outward @ outward.T, np.r_[0, terms]) + _SPLINE_SMOOTHING * np.eye(len(places))
    ones = np.ones((len(places), 1))
    return np.linalg.inv(np.block([[kernel, ones], [ones.T, 0]]))[:-1, :-1]


def _rows_within(weights: Floats, missing: Floats) -> list[int]:
    """Choose the channels whose rows lie in the missing directions, the best first."""
    chosen: list[int] = []
    left = np.arange(len(weights))
    while missing.shape[1]:
        shares = np.sum((weights @ missing) ** 2, axis=1) / np.sum(weights**2, axis=1)
        if shares[best := int(shares.argmax())] < _SAME_WEIGHTS:
            break
        chosen.append(int(left[best]))
        # Go on as if that channel had never been there.
        others = np.arange(len(left)) != best
        weights = (weights - np.outer(weights[:, best], weights[best]) / weights[best, best])[others][
            :, others
        ]
        missing = (missing @ np.linalg.svd(missing[[best]])[2][1:].T)[others]
        left = left[others]
    return chosen
