"""What a file says about its data is used: its baseline, its ICA and its channels' types."""

import mne
import numpy as np
import pytest
from scipy.io import loadmat, savemat
from sphere_lab import WAVE

from eegmeg_fenicsx.io.recordings.recording import open_recording
from eegmeg_fenicsx.io.sensors.sensor_files import from_info
from eegmeg_fenicsx.pipeline.data.inputs import as_ica


@pytest.mark.parametrize(
    ("declared", "window", "used"),
    [
        ((None, -0.6), (-0.1, -0.05), (-0.8, -0.6)),
        ((None, -0.6), None, (-0.8, -0.6)),
        ((-0.1, 0), None, (-0.1, -0.005)),
        ((0.1, None), (-0.1, -0.05), (0.1, 0.2)),
        ((None, None), (0.05, 0.1), (-0.8, -0.005)),  # only a mean was removed
        ((-0.01, 0), None, (-0.8, -0.005)),  # too short for the noise
    ],
)
def test_the_baseline_of_a_file(eeg, tmp_path, declared, window, used):
    mne.EvokedArray(eeg.noise(201), eeg.info, -0.8, baseline=declared).save(tmp_path / "a-ave.fif")
    average = open_recording(tmp_path / "a-ave.fif").take(None).average
    assert eeg.prepare(average, window=window).baseline == pytest.approx(used, abs=1e-6)
    assert eeg.prepare(average, baseline=(-0.5, -0.4)).baseline == pytest.approx((-0.5, -0.4), abs=1e-6)


def test_the_baseline_of_trials_gives_their_noise(eeg):
    epochs = eeg.epochs(np.zeros((10, 32, 200)), 160).apply_baseline((None, -0.6))
    taken = open_recording(epochs).take(None)
    assert "from -800 to -600 ms" in eeg.prepare(taken.average, trials=taken.trials).noise_origin


def eeglab_file(path, lab, state):
    """Write trials with six artefacts, and an ICA in which those are "removed", "marked" or "kept"."""
    mixing = lab.rng.normal(size=(32, 32))
    mixing[:, :6] = np.exp(-np.abs(np.arange(32)[:, None] - 5 * np.arange(6)))
    unmixing, rows = np.linalg.inv(mixing), slice(6 * (state == "removed"), None)
    cleaning = mixing[:, rows] @ unmixing[rows]
    trials = lab.epochs(np.zeros((20, 32, 50)), 40).get_data()
    trials[:, :, 40:] = np.outer(lab.field, WAVE)
    mne.EpochsArray(cleaning @ trials, lab.info, tmin=-0.2).export(path)
    marks = {"gcompreject": 1.0 * (np.arange(32) < 6 * (state == "marked"))[rows]}
    ica = {"icawinv": mixing[:, rows], "icaweights": unmixing[rows], "icasphere": np.eye(32), "reject": marks}
    ica["icachansind"] = 1.0 + np.arange(32)
    savemat(path, {key: value for key, value in loadmat(path).items() if key[0] != "_"} | ica)
    return mixing[:, :6]


@pytest.mark.parametrize("state", ["removed", "marked"])
def test_the_ica_of_an_eeglab_file_acts_on_the_lead_field(eeg, warned, tmp_path, state):
    artefacts = eeglab_file(tmp_path / "a.set", eeg, state)
    recording = open_recording(tmp_path / "a.set")
    taken = recording.take(None)
    for ica in (recording.contents.ica, as_ica(tmp_path / "a.set")):
        prepared = eeg.prepare(taken.average, trials=taken.trials, ica=ica, remove_offset=False)
        assert eeg.misfit(prepared) < 1e-3
        assert np.abs(prepared.projector @ artefacts).max() < 1e-4
    assert not warned()


def test_an_ica_that_removed_nothing_is_not_applied(eeg, tmp_path):
    eeglab_file(tmp_path / "a.set", eeg, "kept")
    assert open_recording(tmp_path / "a.set").contents.ica is None
    with pytest.raises(ValueError, match="does not say which components"):
        as_ica(tmp_path / "a.set")


@pytest.mark.parametrize(("kind", "words"), [("csd", "32 csd.*no potential"), ("misc", "32 misc")])
def test_a_type_that_is_no_potential_is_named(eeg, kind, words):
    evoked = mne.EvokedArray(eeg.noise(20), mne.create_info(eeg.info.ch_names, 200.0, kind), -0.05)
    with pytest.raises(ValueError, match=words):
        eeg.prepare(evoked)
    with pytest.raises(ValueError, match=words):
        from_info(evoked.info, "a.fif")
