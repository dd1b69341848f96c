"""The methods that `localization.py` compares. Each returns its peaks, strongest first."""

import contextlib
import io
import sys
from functools import partial
from unittest.mock import MagicMock

import mne
import numpy as np
from inverse_simulation import GRID_MM
from mne.inverse_sparse import gamma_map, mixed_norm
from mne.minimum_norm import apply_inverse, make_inverse_operator
from scipy.spatial import KDTree

import eegmeg_fenicsx as em
from eegmeg_fenicsx.inverse.peaks import amplitude_peaks

MOST_PEAKS = 3


def _arrays(case):
    """Return the lead field, the data and the projected covariance, as `em.ias` takes them."""
    evoked, forward = case.evoked, case.forward
    lead = em.LeadField.from_numpy(
        forward["sol"]["data"], forward["source_rr"], kinds=evoked.get_channel_types()
    )
    colourer = mne.cov.compute_whitener(case.covariance, evoked.info, pca=True, return_colorer=True)[2]
    return lead, evoked.data, colourer @ colourer.T


def posterior_mean(case):
    posterior = em.sample(*_arrays(case))
    sources = [
        {"position": source.position.tolist(), "region": source.region.tolist()}
        for source in posterior.sources
    ]
    return {"peaks": em.find_peaks(posterior, MOST_PEAKS), "sources": sources, "rhat": posterior.max_rhat}


def map_estimate(case, depth_weighting):
    return {"peaks": em.find_peaks(em.ias(*_arrays(case), depth_weighting=depth_weighting), MOST_PEAKS)}


def minimum_norm(case, method):
    """With MNE's defaults, λ² = 1/9 and depth 0.8. The peaks are the local maxima of the map."""
    operator = make_inverse_operator(case.evoked.info, case.forward, case.covariance)
    values = np.linalg.norm(apply_inverse(case.evoked, operator, 1 / 9, method).data, axis=1)
    positions = case.forward["source_rr"]
    neighbours = KDTree(positions).query_ball_point(positions, 0.015)
    maxima = [k for k in np.argsort(-values) if values[k] >= values[neighbours[k]].max()]
    return {"peaks": positions[maxima[:MOST_PEAKS]]}


def _sparse_peaks(case, estimate):
    """Pool neighbouring dipoles, as is done for our own estimates."""
    amplitudes = np.zeros(case.forward["nsource"])
    used = np.searchsorted(case.forward["src"][0]["vertno"], estimate.vertices[0])
    amplitudes[used] = np.linalg.norm(estimate.data, axis=1)
    return {"peaks": amplitude_peaks(case.forward["source_rr"], amplitudes, MOST_PEAKS)}


def mxne(case):
    """With MNE's default of α by SURE, and the depth of 0.9 that its example uses."""
    estimate = mixed_norm(case.evoked, case.forward, case.covariance, depth=0.9, random_state=0)
    return _sparse_peaks(case, estimate)


def gamma(case):
    """α is the noise variance after whitening, which is exactly 1 here."""
    return _sparse_peaks(case, gamma_map(case.evoked, case.forward, case.covariance, alpha=1.0))


def sesame(case, noise_std):
    """With its defaults, on whitened data. `noise_std=None` is its own rule; 1 is the truth."""
    sys.modules.setdefault("sesameeg.viz", MagicMock())  # its plots need Qt
    vars(np).setdefault("in1d", np.isin)  # version 0.0.3 calls it by the name that NumPy has dropped
    from sesameeg.mne import prepare_sesame

    np.random.seed(0)  # noqa: NPY002  # it draws from the global generator
    radius = 1.5e-3 * GRID_MM  # it refuses its default of 10 mm on this grid
    with contextlib.redirect_stdout(io.StringIO()):
        solver = prepare_sesame(
            case.forward, case.evoked, noise_cov=case.covariance, noise_std=noise_std, radius=radius
        )
        solver.apply_sesame()
    found = np.asarray(solver.est_locs[-1], dtype=int)
    if not len(found):
        return {"peaks": np.empty((0, 3))}
    strengths = (solver.est_dip_moms.reshape(-1, len(found), 3) ** 2).sum(axis=(0, 2))
    return {"peaks": case.forward["source_rr"][found[np.argsort(-strengths)]]}


METHODS = {
    "sample": posterior_mean,
    "ias": partial(map_estimate, depth_weighting=True),
    "ias-unweighted": partial(map_estimate, depth_weighting=False),
    "dSPM": partial(minimum_norm, method="dSPM"),
    "sLORETA": partial(minimum_norm, method="sLORETA"),
    "MxNE": mxne,
    "gamma-MAP": gamma,
    "SESAME": partial(sesame, noise_std=None),
    "SESAME-true-noise": partial(sesame, noise_std=1.0),
}
