"""Cleaning that a recording does not declare, found from the directions that it has emptied.

ICA subtracts a pattern until a weighted sum of channels is zero. The weights show
in the covariance, but it is the pattern that the lead field has to lose.
"""

from dataclasses import replace

import mne
import numpy as np
from scipy.optimize import nnls

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.pipeline.data.cleaning.interpolation import centre_of, places_of
from eegmeg_fenicsx.pipeline.data.cleaning.subspace import Subspace
from eegmeg_fenicsx.pipeline.data.matching.selection import kinds_of
from eegmeg_fenicsx.pipeline.data.noise.regularization import fit_model
from eegmeg_fenicsx.pipeline.data.noise.scatter import Scatter, null_space

_ROUNDING = 2e-3  # of weights, as files of 16 bits leave it
_LIKE_REST = 0.7  # cosine. The weights of different head models agree by 0.8 or more.
_DECLARED = 0.01  # what is left, at most, of a direction that a declared projector has removed


def without_emptied(
    space: Subspace, scatter: Scatter, brain: Floats, before: Floats | None, has_ica: bool
) -> Subspace:
    """Remove the likeliest pattern for each direction that `scatter` lacks.

    `before` is a covariance that may still have those directions. Without it a model stands in.
    """
    groups = space.groups()
    # Few samples may show the rank of one group, but not of all together.
    for group in [*groups, np.ones(len(space.units), bool)] if len(groups) > 1 else groups:
        measured = space.reduced(scatter.matrix)
        own = space.axes_of(group)
        missing = own @ null_space(own.T @ measured @ own, scatter.count)
        if not has_ica and set(space.kinds[group]) == {"eeg"}:
            missing = max(missing, hidden_by_the_mean(space, scatter), key=np.size)
        if not missing.shape[1]:
            continue
        projected = space.emptied(missing, missing)
        prior = (
            fit_model(projected.reduced(scatter.matrix), projected, brain)[1] if before is None else before
        )
        # ICA leaves the rest uncorrelated with what it takes, so its patterns are covariance × weights
        # (Haufe and others 2014). A projection's patterns are its weights.
        options = (space.emptied(missing, space.reduced(prior) @ missing), projected)
        space = min(options, key=lambda left: _mismatch(left.reduced(scatter.matrix), left.reduced(prior)))
    return space


def with_known_reference(scatter: Scatter, info: mne.Info) -> Scatter:
    """Note a reference that is made of all electrodes: their average, or REST. It looks like an ICA."""
    eeg = scatter.pick(np.array(scatter.names)[np.equal(kinds_of(info, scatter.names), "eeg")].tolist())
    is_average = abs(eeg.matrix.sum()) < _ROUNDING**2 * np.trace(eeg.matrix)
    return replace(scatter, known_reference=bool(is_average or _is_rest(eeg, info)))


def _is_rest(scatter: Scatter, info: mne.Info) -> bool:
    """Whether the one direction that the electrodes lack is that which REST empties, on a sphere."""
    if not np.isfinite(scatter.matrix).all():
        return False
    missing = null_space(scatter.matrix, scatter.count)
    if missing.shape[1] != 1 or _holds_a_reference(missing):
        return False
    if (places := places_of(info, scatter.names)) is None:
        return False
    cap = mne.channels.make_dig_montage(dict(zip(scatter.names, places, strict=True)), coord_frame="head")
    radius = np.linalg.norm(places - (centre := centre_of(places)), axis=1).mean()
    with mne.use_log_level("error"):
        own = mne.create_info(scatter.names, 1000.0, "eeg").set_montage(cap)
        sphere = mne.make_sphere_model(centre, radius)
        sources = mne.setup_volume_source_space(sphere=sphere, pos=200 * radius, mindist=0, exclude=radius)
        fields = mne.make_forward_solution(own, None, sources, sphere)["sol"]["data"].astype(float)
    mean = fields.mean(axis=0)
    weights = 1 / len(fields) - mean @ np.linalg.pinv(fields - mean, 1e-6)
    return bool(abs(weights @ missing[:, 0]) > _LIKE_REST * np.linalg.norm(weights))


def hidden_by_the_mean(space: Subspace, scatter: Scatter) -> Floats:
    """Return the missing directions of EEG that was cleaned against a reference outside its channels.

    Removing the mean fills one of them again, though not with what the lead field predicts.
    """
    eeg = space.kinds == "eeg"
    missing = null_space(space.scaled(scatter.matrix)[np.ix_(eeg, eeg)], scatter.count)
    if not missing.size or scatter.known_reference or _holds_a_reference(missing):
        return np.empty((space.rank, 0))
    basis, shares, _ = np.linalg.svd(space.expand[eeg].T @ missing, full_matrices=False)
    return basis[:, shares > _DECLARED]


def _holds_a_reference(missing: Floats) -> bool:
    """Whether the plain mean of some channels is among the missing directions."""
    kept = np.eye(len(missing)) - missing @ missing.T
    of_pairs = np.diag(kept)[:, None] + np.diag(kept) + 2 * kept
    if min(of_pairs.min(), kept.sum() / len(kept)) < _ROUNDING**2:
        return True
    weights, misfit = nnls(np.vstack([kept, np.ones(len(kept))]), np.r_[np.zeros(len(kept)), 1])
    return bool(
        misfit < _ROUNDING and np.minimum(weights, weights.max() - weights).max() < _ROUNDING * weights.max()
    )


def _mismatch(measured: Floats, model: Floats) -> float:
    """Return the negative log likelihood of a covariance under the model at its best scale."""
    return len(model) * np.log(np.trace(np.linalg.solve(model, measured))) + np.linalg.slogdet(model)[1]
