"""The methods that `localization.py` compares.

Each returns its "sources", strongest first. A source has a "position", and may have a "radius" and a
"region" that claim 90%, and "probabilities" of its likeliest locations. A map has no number of sources, so
it returns "peaks" instead, and is scored on as many as there truly are.
"""

import contextlib
import functools
import io
import sys
from dataclasses import replace
from unittest.mock import MagicMock

import mne
import numpy as np
from mne.inverse_sparse import gamma_map, mixed_norm
from mne.minimum_norm import apply_inverse, make_inverse_operator
from mne.transforms import apply_trans
from scipy.spatial import KDTree

import eegmeg_fenicsx as em
from eegmeg_fenicsx.anatomy.frames import HEAD, MESH, MNI, Frames
from eegmeg_fenicsx.inverse.peaks import amplitude_peaks
from eegmeg_fenicsx.inverse.posterior.regions import location_probabilities
from eegmeg_fenicsx.io.results.lead_frames import described
from support import epoch_peers, sample_subject
from support.real_life_heads import GRID

MOST_PEAKS = 3
DRAWS = 150  # in each of four chains: enough for a region, at a third of the default's cost


def _lead(case):
    kinds = case.evoked.get_channel_types()
    more = {"orientations": case.normals, "skull_slope": case.skull_slope}
    lead = em.LeadField.from_numpy(case.gain, case.grid, names=case.evoked.ch_names, kinds=kinds, **more)
    return replace(lead, metadata=case.metadata)


def _uncertainty(exact):
    return {"uncertainty": "none"} if exact else {}


def _placed_lead(case):
    """Tell `localize` where the sensors are, and the way to MNI, as a lead field of its own would."""
    if case.to_mni is None:
        return _lead(case)
    to_mesh = np.eye(4) if case.to_mesh is None else case.to_mesh
    frames = Frames(MESH, {MNI: case.to_mni, HEAD: np.linalg.inv(to_mesh)})
    return replace(_lead(case), metadata=case.metadata | described("mesh", to_mesh, frames))


def posterior(case, exact=False):
    """Through `localize`. Positions are in the frame of the truth."""
    window = case.window or (case.evoked.times[0], case.evoked.times[-1])
    options = _uncertainty(exact or case.exact) | {"window": window, "sample": True, "draws": DRAWS}
    options.setdefault("uncertainty", case.uncertainty)
    found = em.localize(case.evoked, lead_field=_placed_lead(case), cov=case.covariance, **options)
    result, sources = found.result, []
    to_truth = result.frames.matrix(MNI if case.to_mni is None else MESH)
    for source, finding in zip(result.sources, found.sources, strict=True):
        shares = location_probabilities(result, source)
        likely = np.flatnonzero(shares > 1e-5)
        sources.append(
            {
                "position": apply_trans(to_truth, source.position),
                "radius": source.radius,
                "region": source.region,
                "probability": source.probability,
                "probabilities": [likely, shares[likely]],
                "time": finding.time,
                "area": finding.area,
                "membership": [np.flatnonzero(source.membership), source.membership[source.membership > 0]],
            }
        )
    kept = {key: found.summary.get(key) for key in ("leading", "artefacts", "skull_s_per_m")}
    return {"sources": sources, "warnings": result.warnings} | kept


def map_estimate(case, **options):
    estimate = em.ias(_lead(case), case.evoked.data, case.noise, **options, **_uncertainty(case.exact))
    if options:
        return {"peaks": em.find_peaks(estimate, MOST_PEAKS)}
    return {"sources": [{"position": peak} for peak in em.find_peaks(estimate)]}


def _forward(case):
    from eegmeg_fenicsx.io.results.mne_forward import to_forward
    from eegmeg_fenicsx.io.results.source_spaces import spaces_for

    return to_forward(_lead(case), case.evoked.info, spaces_for(case.grid, None))


def _power(case):
    """The whitened data's mean square, which is 1 for noise alone."""
    whitener = mne.cov.compute_whitener(case.covariance, case.evoked.info, pca=True)[0]
    return np.mean((whitener @ case.evoked.data) ** 2)


def minimum_norm(case, method):
    """With λ² from the data's true signal-to-noise ratio. The peaks are the local maxima of the map."""
    operator = make_inverse_operator(case.evoked.info, _forward(case), case.covariance)
    estimate = apply_inverse(case.evoked, operator, 1 / max(_power(case) - 1, 0.1), method)
    values = np.linalg.norm(estimate.data, axis=1)
    neighbours = KDTree(case.grid).query_ball_point(case.grid, 0.015)
    maxima = [k for k in np.argsort(-values) if values[k] >= values[neighbours[k]].max()]
    return {"peaks": case.grid[maxima[:MOST_PEAKS]]}


def _sparse_peaks(case, forward, estimate):
    """Pool neighbouring dipoles, as is done for our own estimates."""
    amplitudes = np.zeros(len(case.grid))
    used = np.searchsorted(forward["src"][0]["vertno"], estimate.vertices[0])
    amplitudes[used] = np.linalg.norm(estimate.data, axis=1)
    return {"peaks": amplitude_peaks(case.grid, amplitudes, MOST_PEAKS)}


def mxne(case):
    """With MNE's default of α by SURE, and the depth of 0.9 that its example uses."""
    forward = _forward(case)
    return _sparse_peaks(
        case, forward, mixed_norm(case.evoked, forward, case.covariance, depth=0.9, random_state=0)
    )


def champagne(case):
    """MNE's gamma-MAP with Champagne's convex update. α = 1 is the true noise variance; 4 did worse."""
    forward = _forward(case)
    estimate = gamma_map(case.evoked, forward, case.covariance, 1.0, update_mode=2, tol=1e-3, maxit=200)
    return _sparse_peaks(case, forward, estimate)


def sesame(case):
    """On whitened data, with the true noise level."""
    sys.modules.setdefault("sesameeg.viz", MagicMock())  # its plots need Qt
    vars(np).setdefault("in1d", np.isin)  # version 0.0.3 calls it by the name that NumPy has dropped
    from sesameeg.mne import prepare_sesame

    np.random.seed(0)  # noqa: NPY002  # it draws from the global generator
    with contextlib.redirect_stdout(io.StringIO()):
        solver = prepare_sesame(
            _forward(case), case.evoked, noise_cov=case.covariance, noise_std=1.0, radius=1.5 * GRID
        )
        solver.apply_sesame()
    found = np.asarray(solver.est_locs[-1], dtype=int)
    if not len(found):
        return {"sources": []}
    strengths = (solver.est_dip_moms.reshape(-1, len(found), 3) ** 2).sum(axis=(0, 2))
    return {"sources": [{"position": case.grid[k]} for k in found[np.argsort(-strengths)]]}


@functools.cache
def _boundary_elements():
    return mne.make_bem_solution(
        mne.read_bem_surfaces(sample_subject.folder() / "sample-1280-1280-1280-bem.fif")
    )


def dipole_fit(case):
    """One dipole, for the window's leading component, in the sample subject's boundary elements.

    Its ball reaches as far as the longest axis of its confidence volume, taken from 95% to 90%.
    """
    whitener = mne.cov.compute_whitener(case.covariance, case.evoked.info, pca=True)[0]
    course = np.linalg.svd(whitener @ case.evoked.data)[2][:1]
    evoked = mne.EvokedArray(case.evoked.data @ course.T, case.evoked.info)
    trans = mne.Transform("head", "mri", case.to_mesh)
    dipole = mne.fit_dipole(evoked, case.covariance, _boundary_elements(), trans, min_dist=3.0)[0]
    radius = 2.5 / 1.96 * max(dipole.conf[axis][0] for axis in ("depth", "long", "trans"))
    return {"sources": [{"position": mne.transforms.apply_trans(trans, dipole.pos[0]), "radius": radius}]}


METHODS = {
    "sample": posterior,
    "sample-none": functools.partial(posterior, exact=True),
    "ias": map_estimate,
    "ias-distributed": functools.partial(map_estimate, distributed=True),
    "dSPM": functools.partial(minimum_norm, method="dSPM"),
    "sLORETA": functools.partial(minimum_norm, method="sLORETA"),
    "eLORETA": functools.partial(minimum_norm, method="eLORETA"),
    "MxNE": mxne,
    "Champagne": champagne,
    "SESAME": sesame,
    "dipole-fit": dipole_fit,
    "eLORETA-epochs": epoch_peers.eloreta,
    "Champagne-epochs": epoch_peers.champagne,
    "TF-MxNE": epoch_peers.tf_mxne,
}
