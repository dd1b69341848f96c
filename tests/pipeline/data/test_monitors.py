"""The EOG and the ECG follow the data, and the data are described as what they are."""

import mne
import numpy as np
import pytest

from eegmeg_fenicsx.io.recordings.recording import open_recording
from eegmeg_fenicsx.pipeline.localize.contrasts import take_contrasts

RAMP = 1e-6 * np.r_[np.zeros(40), np.arange(1.0, 21)]


def with_monitors(lab, counts):
    """Trials whose EOG and ECG are `RAMP` times the condition's code, on an offset."""
    codes = np.repeat([1, 2], counts)
    epochs = lab.epochs(np.zeros((len(codes), 32, 60)), 40)
    epochs.events[:, 2], epochs.event_id = codes, {"a": 1, "b": 2}
    values = 1e-4 + codes[:, None, None] * np.outer([1, -1, 3, 0, 5], RAMP)
    info = mne.create_info(["V", "H", "bad", "flat", "ECG"], 200.0, ["eog"] * 4 + ["ecg"])
    epochs.add_channels([mne.EpochsArray(values, info, tmin=epochs.tmin)], force_update_info=True)
    epochs.info["bads"] = ["bad"]
    return epochs


@pytest.mark.parametrize("averaged", [False, True])
def test_monitors_are_averaged_differenced_and_corrected(eeg, averaged):
    epochs = with_monitors(eeg, (40, 24))
    recording = open_recording(epochs.average("all", by_event_type=True) if averaged else epochs)
    contrasts = take_contrasts(recording, ["a", "b"], (None, None), difference=True, rhythm=False)
    found = [eeg.prepare(each.average, trials=each.trials, window=(0.02, 0.05)) for each in contrasts]
    for prepared, size in zip(found, (1, 2, -1), strict=True):
        np.testing.assert_allclose(prepared.monitors["eyes"], size * np.outer([1, -1], RAMP[44:51]))
        np.testing.assert_allclose(prepared.within((0, 0.01)).monitors["heart"], [size * 5 * RAMP[40:43]])
    assert found[1].description == "the mean of 24 trials"
    assert found[2].description == "the difference between the means of 40 and 24 trials"


def test_a_stored_difference_is_not_called_a_mean_of_trials(eeg):
    averages = with_monitors(eeg, (20, 20)).average(by_event_type=True)
    prepared = eeg.prepare(mne.combine_evoked(averages, [1, -1]))
    assert prepared.description == "a combination of trials with the noise of a mean of 10"
    assert prepared.monitors == {}
