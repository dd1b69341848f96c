"""MNE's eLORETA, dSPM and LCMV, as filters for whitened data. Nothing here communicates.

MNE is shown the whitened lead field as if each row were a magnetometer with unit noise. So the reference,
the cleaning and the rank are those that `prepare` found, for any kind of sensor. Gains and filters are
(locations, components, sensors).
"""

import warnings

import mne
import numpy as np
from mne.beamformer import make_lcmv
from mne.minimum_norm import apply_inverse, make_inverse_operator

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.inverse.maps.operator import with_unit_noise
from eegmeg_fenicsx.io.results.mne_forward import to_forward
from eegmeg_fenicsx.io.results.source_spaces import spaces_for
from eegmeg_fenicsx.lead_field import LeadField

LAMBDA2, DEPTH, REG = 1 / 9, 0.8, 0.05  # MNE's own defaults
_ELORETA = {"eps": 1e-3}  # the change of its weights at which it stops; MNE's 1e-6 takes twice as long
_SILENT = 1e-6  # of the best direction's field; a sphere's MEG has none from the radial one


def minimum_norm_filters(gain: Floats, method: str, lambda2: float = LAMBDA2) -> Floats:
    """Return eLORETA's filters in A·m, or dSPM's."""
    info, forward = _virtual_sensors(gain)
    noise = mne.Covariance(np.eye(info["nchan"]), info["ch_names"], [], [], 1)
    free, exact = gain.shape[1] == 3, method == "eLORETA"
    depth = None if exact else {"exp": DEPTH, "allow_fixed_depth": True, "limit_depth_chs": "whiten"}
    with mne.use_log_level("error"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "eLORETA weight fitting")
        operator = make_inverse_operator(info, forward, noise, loose=float(free), depth=depth, rank="full")
        each_sensor = mne.EvokedArray(np.eye(info["nchan"]), info)
        options = {"pick_ori": "vector" if free else None, "method_params": _ELORETA if exact else None}
        return apply_inverse(each_sensor, operator, lambda2, method, **options).data.reshape(gain.shape)


def beamformer_filters(gain: Floats, power: Floats, reg: float = REG) -> Floats:
    """Return LCMV's filters of unit noise gain, along the direction of most power, for this covariance."""
    info, forward = _virtual_sensors(gain)
    data = mne.Covariance(power, info["ch_names"], [], [], 1)
    with mne.use_log_level("error"):
        if gain.shape[1] == 1:
            return make_lcmv(info, forward, data, reg, rank="full")["weights"][:, None]
        sizes = np.linalg.eigvalsh(gain @ gain.mT)
        flat = bool((sizes[:, 0] < _SILENT**2 * sizes[:, -1]).any())
        found = make_lcmv(info, forward, data, reg, pick_ori="max-power", rank="full", reduce_rank=flat)
    # Where two directions have the same power, MNE's come out complex.
    return with_unit_noise((found["max_power_ori"][:, :, None] * found["weights"][:, None]).real)


def _virtual_sensors(gain: Floats) -> tuple[mne.Info, mne.Forward]:
    """The filters depend on no position, so all sources are put at the origin."""
    info = mne.create_info(gain.shape[2], 1.0, "mag")
    info["dev_head_t"] = mne.Transform("meg", "head")
    columns, positions = gain.reshape(-1, gain.shape[2]).T, np.zeros((len(gain), 3))
    lead = LeadField(columns, positions, gain.shape[1], MPI.COMM_SELF, tuple(info["ch_names"]))
    spaces = spaces_for(positions, np.tile([0.0, 0, 1], (len(gain), 1)))
    return info, to_forward(lead, info, spaces)
