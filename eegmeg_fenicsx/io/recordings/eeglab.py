"""EEGLAB's .set files, and the ICA that they keep."""

from pathlib import Path
from typing import Any
from unittest.mock import patch

import mne
import numpy as np
from scipy.linalg import null_space

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.recordings.contents import Contents, Removed
from eegmeg_fenicsx.io.recordings.trials import StreamedTrials
from eegmeg_fenicsx.io.sensors import info_points

_MICRO = 1e-6  # the samples are in microvolts
_LONGEST_AVERAGE = 20.0  # seconds
_FIELDS = ("trials", "xmin", "icawinv", "icaweights", "icasphere", "icachansind", "reject")
_ROUNDING = 1e-3  # of the data's size, after sums in single precision
_ENOUGH_SAMPLES = 2000


def read(path: Path) -> Contents:
    from pymatreader import read_mat

    fields = read_mat(path, variable_names=["EEG", *_FIELDS])
    fields = {name: value for name, value in fields.get("EEG", fields).items() if name in _FIELDS}
    if fields.get("trials", 1) > 1:
        epochs = _read_trials(path)
        info_points.mend_fiducials(epochs.info, str(path), from_eeglab=True)
        some = np.hstack(epochs.get_data(item=slice(1 + _ENOUGH_SAMPLES // len(epochs.times))))
        # MNE numbers the events itself, so those are no codes.
        return Contents(epochs=epochs, ica=_removed(path, fields, epochs.ch_names, some))
    raw = mne.io.read_raw_eeglab(path)
    info_points.mend_fiducials(raw.info, str(path), from_eeglab=True)
    ica = _removed(path, fields, raw.ch_names, raw.get_data(stop=min(raw.n_times, _ENOUGH_SAMPLES)))
    if raw.times[-1] < _LONGEST_AVERAGE and (start := float(fields.get("xmin", 0))) < 0:
        log.info(f"{path} has one trial that starts before time zero, which is taken as an average.")
        return Contents([mne.EvokedArray(raw.get_data(), raw.info, start, path.stem)], ica=ica)
    return Contents(raw=raw, ica=ica)


def _read_trials(path: Path) -> StreamedTrials:
    """MNE would load all trials in double precision. So it is shown one sample of each, for the header."""
    from mne.io.eeglab import eeglab

    eeg = eeglab._check_load_mat(str(path), None, preload=True)
    stored, shape = eeg.data, (eeg.nbchan, eeg.pnts, eeg.trials)
    eeg.data, eeg.pnts, eeg.xmax = np.zeros((eeg.nbchan, 1, eeg.trials)), 1, eeg.xmin
    with patch.object(eeglab, "_check_load_mat", return_value=eeg):
        header = mne.read_epochs_eeglab(path)
    size, file = shape[0] * shape[1], None
    if isinstance(stored, str):
        file = Path(eeglab._check_eeglab_fname(str(path), stored)).absolute()
        if file.stat().st_size != 4 * size * shape[2]:
            raise ValueError(f"{file.name} does not have the size of its {shape[2]} trials")
    else:
        stored = np.reshape(stored, shape, order="F")

    def read_trial(trial: int) -> Floats:
        if file is None:
            return _MICRO * stored[:, :, trial].astype(float)
        values = np.fromfile(file, "<f4", size, offset=4 * size * trial)
        return _MICRO * values.reshape(shape[:2], order="F").astype(float)

    times = header.times[0] + np.arange(shape[1]) / header.info["sfreq"]
    return StreamedTrials(read_trial, header.info, times, header.events, header.event_id)


def _removed(path: Path, fields: dict[str, Any], names: list[str], samples: Floats) -> Removed | None:
    """Return the patterns of the components that were removed, and of those that are marked for that.

    EEGLAB deletes a removed component from its matrices. But the weights of the others are blind to it.
    """
    if not all(np.size(fields.get(name, ())) for name in ("icaweights", "icasphere")):
        return None
    weights, sphere = (np.atleast_2d(fields[name]).astype(float) for name in ("icaweights", "icasphere"))
    rows = np.ravel(fields.get("icachansind", ())).astype(int) - 1
    rows = rows if rows.size else np.arange(len(names))
    fits = weights.shape[1] == len(sphere) and sphere.shape[1] == len(rows) and rows.max() < len(names)
    if not fits or not np.isfinite(weights := weights @ sphere).all():
        log.info(f"{path}: its ICA does not fit its channels, and is not used.")
        return None
    kept = np.linalg.pinv(weights)
    if np.size(fields.get("icawinv", ())) == weights.size:
        kept = np.reshape(fields["icawinv"], kept.shape)
    marks = fields["reject"].get("gcompreject", ()) if isinstance(fields.get("reject"), dict) else ()
    marked = np.flatnonzero(marks) if np.size(marks) == len(weights) else np.empty(0, int)
    patterns, cleaning = kept.T[marked], kept @ weights
    samples = np.nan_to_num(samples[rows] - samples[rows].mean(axis=1, keepdims=True))
    was_applied = np.linalg.norm(cleaning @ samples - samples) < _ROUNDING * np.linalg.norm(samples)
    # After a new reference EEGLAB takes the patterns' pseudoinverse for weights, which tells nothing.
    if was_applied and not np.allclose(cleaning, cleaning.T, atol=_ROUNDING):
        patterns = np.vstack([patterns, null_space(weights).T])
    if not len(patterns):
        return None
    log.info(f"{path}: its ICA keeps {len(weights) - len(marked)} components of {len(rows)} channels.")
    return Removed([names[row] for row in rows], patterns)
