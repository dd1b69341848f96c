"""MNE's Champagne, TF-MxNE and eLORETA on whole epochs, made to list sources with their times.

They get the true noise covariance. Of the settings that were tried, theirs had the fewest misses plus false
sources in ten epochs of persons 1 to 4. None gives a region, so a source counts as found within 30 mm.
"""

import mne
import numpy as np
from mne.inverse_sparse import gamma_map, tf_mixed_norm
from mne.minimum_norm import apply_inverse, make_inverse_operator
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d
from scipy.spatial import KDTree

import eegmeg_fenicsx as em
from eegmeg_fenicsx.io.results.mne_forward import to_forward
from eegmeg_fenicsx.io.results.source_spaces import spaces_for

DIMENSIONS = 80  # of MEG's 302: those in which the lead field has most power
STEP = 6  # samples, which leaves 100 Hz; the noise ends at 40 Hz
SUMMIT = 0.015  # metres within which a map's peak is the highest
MOMENT = 0.02  # seconds on each side, likewise


def _whitened(case):
    """Return the window, a forward model and unit noise, for as many virtual sensors as matter."""
    white = mne.cov.compute_whitener(case.covariance, case.evoked.info, pca=True)[0]
    gain = white @ case.gain
    white = np.linalg.eigh(gain @ gain.T)[1][:, -DIMENSIONS:].T @ white
    info = mne.create_info(len(white), case.evoked.info["sfreq"] / STEP, "mag")
    info["dev_head_t"] = mne.Transform("meg", "head")
    lead = em.LeadField.from_numpy(white @ case.gain, case.grid, names=info.ch_names)
    window = case.evoked.copy().crop(*case.window or (None, None))
    evoked = mne.EvokedArray(white @ window.data[:, ::STEP], info, window.times[0])
    noise = mne.Covariance(np.eye(len(white)), info.ch_names, [], [], 1)
    return evoked, to_forward(lead, info, spaces_for(case.grid, None)), noise


def _peak_time(times, course):
    fine = np.linspace(times[0], times[-1], 10 * len(times))
    return fine[np.linalg.norm(CubicSpline(times, course.T)(fine), axis=1).argmax()]


def _dipoles(forward, estimate):
    """Return each active dipole's place, the course of its field, and that field's largest norm."""
    used = np.searchsorted(forward["src"][0]["vertno"], estimate.vertices[0])
    gain = forward["sol"]["data"].reshape(forward["nchan"], -1, 3)
    fields = np.einsum("slc,lct->lst", gain[:, used], estimate.data)
    return forward["source_rr"][used], fields, np.linalg.norm(fields, axis=1).max(axis=1)


def _listed(times, places, courses, strengths, apart, weakest):
    """Pool what lies within `apart` of a stronger one, and list those above a share of the strongest."""
    pools, free = [], strengths > 0.01 * strengths.max()
    for k in np.argsort(-strengths):
        if free[k]:
            near = free & (np.linalg.norm(places - places[k], axis=1) < apart)
            free &= ~near
            course = courses[near].sum(axis=0)
            position = np.average(places[near], axis=0, weights=strengths[near])
            pools.append((np.linalg.norm(course, axis=0).max(), position, course))
    pools.sort(key=lambda pool: -pool[0])
    kept = [pool for pool in pools if pool[0] >= weakest * pools[0][0]]
    return {"sources": [{"position": place, "time": _peak_time(times, course)} for _, place, course in kept]}


def champagne(case):
    """α = 1 is the true noise variance. Adding 3% or 30% of the data's power did worse."""
    evoked, forward, noise = _whitened(case)
    options = {"update_mode": 2, "tol": 1e-3, "maxit": 100, "pick_ori": "vector", "rank": "full"}
    estimate = gamma_map(evoked, forward, noise, 1.0, **options)
    return _listed(evoked.times, *_dipoles(forward, estimate), apart=0.022, weakest=0.3)


def tf_mxne(case):
    """Its windows last 80 ms, which holds one source's course."""
    evoked, forward, noise = _whitened(case)
    options = {"wsize": 8, "tstep": 2, "window": None, "tol": 1e-3, "maxit": 200, "debias": False}
    options |= {"alpha": 25.0, "l1_ratio": 0.05, "depth": 0.9, "n_tfmxne_iter": 1}
    estimate = tf_mixed_norm(evoked, forward, noise, pick_ori="vector", rank="full", **options)
    return _listed(evoked.times, *_dipoles(forward, estimate), apart=0.03, weakest=0.3)


def eloreta(case):
    """The map's local maxima in place and time. λ² = 1 did better than 1/9 and 1/100."""
    evoked, forward, noise = _whitened(case)
    operator = make_inverse_operator(evoked.info, forward, noise, loose=1, depth=None, rank="full")
    values = apply_inverse(evoked, operator, 1.0, "eLORETA", method_params={"eps": 1e-3}).data
    recent = maximum_filter1d(values, 1 + 2 * round(MOMENT * evoked.info["sfreq"]))
    neighbours = KDTree(case.grid).query_ball_point(case.grid, SUMMIT)
    places, moments = np.nonzero(values >= [recent[near].max(axis=0) for near in neighbours])
    courses = values[places] * (np.abs(evoked.times - evoked.times[moments, None]) <= 2 * MOMENT)
    peaks = case.grid[places], courses[:, None], values[places, moments]
    return _listed(evoked.times, *peaks, apart=SUMMIT, weakest=0.6)
