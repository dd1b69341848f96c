"""Read what a user gives beside the recording: its noise, and the ICA that cleaned it. Not collective."""

import os
from pathlib import Path
from typing import Any

import mne

from eegmeg_fenicsx.core.cautions import muted
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.fif import require_fif
from eegmeg_fenicsx.io.reading import FileError, reading, suffix
from eegmeg_fenicsx.io.recordings.covariance import is_covariance, read_covariance
from eegmeg_fenicsx.io.recordings.recording import open_recording
from eegmeg_fenicsx.pipeline.data.noise.sources import NoiseSource


def read_noise(path: PathLike) -> NoiseSource:
    """Read a covariance, or a recording to estimate one from. Of several averages the first is taken."""
    if is_covariance(path):
        return read_covariance(path)
    contents = open_recording(path, as_noise=True).contents
    if contents.averages:
        return contents.averages[0]
    return contents.raw if contents.epochs is None else contents.epochs.drop_bad(verbose="error")


def read_ica(path: PathLike) -> Any:
    if suffix(Path(path)) == ".set":
        with muted():
            removed = open_recording(path, as_noise=True).contents.ica
        if removed is None:
            raise FileError(
                f"{path} does not say which components were removed. Give the .set file as it was right "
                "after their removal, or with them marked for rejection. Or leave out --ica."
            )
        return removed
    with reading(
        path, "an ICA", "Give the -ica.fif file that MNE's ICA.save makes, or EEGLAB's .set."
    ) as path:
        if suffix(path) == ".fif":
            require_fif(path)
        return mne.preprocessing.read_ica(path, verbose="error")


def as_noise(given: Any) -> NoiseSource | None:
    """Take the `noise_cov` of a Python call, which may be a file."""
    if isinstance(given, str | os.PathLike):
        return read_noise(given)
    if not isinstance(given, mne.Covariance | mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked | None):
        raise ValueError(
            f"noise_cov must be an mne.Covariance, a recording of noise or None, not {type(given).__name__}."
        )
    if isinstance(given, mne.BaseEpochs) and not given.preload:
        return given.copy().drop_bad(verbose="error")  # only then can its trials be counted
    return given


def as_ica(given: Any) -> Any:
    """Take the `ica` of a Python call, which may be a file."""
    if isinstance(given, str | os.PathLike):
        return read_ica(given)
    if given is not None and (
        not isinstance(given, mne.preprocessing.ICA) or given.current_fit == "unfitted"
    ):
        raise ValueError(f"ica must be a fitted mne.preprocessing.ICA or its file, not {given!r}.")
    return given
