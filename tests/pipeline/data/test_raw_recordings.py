"""Filtering, rejection and drift, and trials that stay on the disk."""

import tracemalloc

import mne
import numpy as np
import pytest
from scipy.io import loadmat, savemat
from sphere_lab import WAVE

import eegmeg_fenicsx as em
from eegmeg_fenicsx.io.recordings import trials
from eegmeg_fenicsx.io.recordings.recording import open_recording
from eegmeg_fenicsx.pipeline.data.prepare import prepare
from eegmeg_fenicsx.pipeline.data.signals import filtered as filtering
from eegmeg_fenicsx.pipeline.data.signals.filtered import filtered
from eegmeg_fenicsx.pipeline.localize.contrasts import take_contrasts

ONSETS = 200 + 220 * np.arange(40)


def session(lab, drift=0.0, blinks=()):
    """Continuous data with a response 100 ms after each "tone"."""
    values = lab.noise(9200) + drift * lab.sensor_noise(9200).cumsum(axis=1)
    for trial, onset in enumerate(ONSETS):
        values[:, onset + 15 : onset + 25] += np.outer(lab.field, WAVE)
        values[:3, onset : onset + 40] += 2e-4 * np.hanning(40) * (trial in blinks)
    return lab.raw(values).set_annotations(mne.Annotations(ONSETS / 200, 0, "tone"))


def contrast(recording, conditions=("tone",), **options):
    options = {"difference": False, "rhythm": False} | options
    return take_contrasts(recording, conditions, (None, None), **options)[-1]


@pytest.mark.parametrize("band", [(1, 30), (0, 20), (2, None)])
def test_continuous_data_are_filtered_as_by_mne(eeg, tmp_path, monkeypatch, band):
    monkeypatch.setattr(filtering, "_BLOCK", 50_000)
    raw = mne.concatenate_raws([session(eeg, drift=1), session(eeg, drift=1)]).crop(1)
    raw.set_channel_types({"E2": "eog", "E3": "stim"}, on_unit_change="ignore").save(tmp_path / "a_raw.fif")
    ours = filtered(open_recording(tmp_path / "a_raw.fif"), band).raw
    theirs = mne.io.read_raw(tmp_path / "a_raw.fif", preload=True)
    theirs.filter(band[0] or None, band[1], ["eeg", "eog"])
    np.testing.assert_allclose(ours.get_data(), theirs.get_data(), atol=1e-14)
    np.testing.assert_allclose(ours.get_data([5, 1], 70, 90), theirs.get_data([5, 1], 70, 90), atol=1e-14)
    np.testing.assert_array_equal(
        mne.events_from_annotations(ours)[0], mne.events_from_annotations(theirs)[0]
    )
    assert all(ours.info[key] == theirs.info[key] for key in ("highpass", "lowpass"))


@pytest.mark.parametrize("averaged", [False, True])
def test_stored_epochs_are_filtered_as_by_mne(eeg, warned, averaged):
    epochs = eeg.epochs(np.zeros((8, 32, 200)), 40).apply_baseline()
    given = epochs.average() if averaged else epochs
    before = given.get_data().copy()
    ours = filtered(open_recording(given), (0, 20)).take(None).average
    np.testing.assert_allclose(ours.data, epochs.average().filter(None, 20).apply_baseline().data, atol=1e-14)
    np.testing.assert_array_equal(given.get_data(), before)
    assert (ours.info["lowpass"], given.info["lowpass"], warned()) == (20, 100, "")
    filtered(open_recording(given), (0.1, 20))
    assert "too short for a high-pass" in warned()


@pytest.mark.parametrize("band", [(30, 1), (0, 0), (1, 100), (-1, 30), (1, np.nan), 30, ("a", 2)])
def test_a_wrong_filter_is_refused(eeg, band):
    with pytest.raises(ValueError, match=r"filter .*must"):
        filtered(open_recording(eeg.raw(eeg.noise(400))), band)


@pytest.mark.parametrize("limits", [True, {"eeg": 1e-4}])
def test_blinks_are_rejected_and_nothing_else(eeg, limits):
    raw = session(eeg, blinks=(3, 17, 18))
    taken = contrast(open_recording(raw), reject=limits)
    assert set(ONSETS) - set(taken.trials.events[:, 0]) == set(ONSETS[[3, 17, 18]])
    kept = [raw.get_data(start=onset, stop=onset + 100) for onset in taken.trials.events[:, 0]]
    np.testing.assert_allclose(taken.average.copy().crop(0).data[:, :100], np.mean(kept, axis=0), atol=1e-15)
    assert eeg.prepare(taken.average, steps=taken.steps).steps[0].startswith("3 of 40 trials of 'tone' were")
    assert contrast(open_recording(raw), reject=limits, bads=["E1", "E2", "E3"]).average.nave == 40


def test_seconds_are_rejected_from_a_rhythm(eeg):
    raw = session(eeg, blinks=(0, 10)).crop(0.5)
    marks = contrast(open_recording(raw), (), rhythm=True, reject=True).raw.annotations
    np.testing.assert_allclose(marks.onset[marks.description == "BAD_amplitude"], [0.5, 11.5])
    assert set(raw.annotations.description) == {"tone"}


def test_what_cannot_be_rejected_is_refused(eeg):
    with pytest.raises(ValueError, match="needs single trials"):
        contrast(open_recording(eeg.average(20)), (), reject=True)
    for limits, words in (({"eeg": 1e-9}, "all 40 trials"), ({"mag": 1}, "no good channel"), (5, "must be")):
        with pytest.raises(ValueError, match=words):
            contrast(open_recording(session(eeg)), reject=limits)


@pytest.mark.parametrize("kind", ["none", "walk", "slope", "slow response"])
def test_drift_is_noticed(eeg, warned, kind):
    raw = session(eeg, drift=kind == "walk")
    raw._data += (kind == "slope") * np.outer(5 * eeg.sensor_noise(1), raw.times)
    for onset in ONSETS if kind == "slow response" else ():
        raw._data[:, onset : onset + 170] += 5 * np.outer(eeg.field, np.linspace(0, 1, 170))
    taken = contrast(open_recording(raw))
    eeg.prepare(taken.average, trials=taken.trials)
    assert ("--filter" in warned()) == (kind in ("walk", "slope"))


@pytest.mark.parallel
def test_a_raw_recording_is_enough(eeg):
    raw = session(eeg, drift=0.5, blinks=range(0, 40, 5))
    options = {"condition": "tone", "window": (0.08, 0.115), "lead_field": eeg.forward}
    found = em.localize(raw, filter=(2, 60), reject=True, **options)
    (source,) = found.sources
    assert np.linalg.norm(source.position - eeg.forward["source_rr"][eeg.location]) < 0.015
    assert found.summary["trials"] == 32
    assert not any("drift" in each for each in found.warnings)


def test_a_window_of_a_day_is_refused_before_it_is_read(eeg):
    raw = eeg.raw(np.broadcast_to(0.0, (32, 10)))
    raw._last_samps[0], raw._data = 17_280_000, None
    with pytest.raises(MemoryError, match="shorter --window"):
        em.localize(raw, window=(0, 86_000), grid=0.002)


def stored(epochs, path):
    if path.suffix == ".fif":
        return epochs.save(path)
    epochs.export(path)
    fields = {key: value for key, value in loadmat(path).items() if key[0] != "_"}
    fields["data"].astype("<f4").ravel("F").tofile(path.with_suffix(".fdt"))
    return savemat(path, fields | {"data": path.with_suffix(".fdt").name})


@pytest.mark.parametrize("name", ["a-epo.fif", "a.set"])
def test_trials_are_not_loaded_at_once(eeg, tmp_path, monkeypatch, name):
    monkeypatch.setattr(trials, "_BATCH", 50_000)
    epochs, lead = eeg.epochs(np.zeros((100, 32, 1500)), 40), eeg.lead
    stored(epochs, tmp_path / name)
    open_recording(tmp_path / name)  # imports do not count
    tracemalloc.start()
    taken = contrast(open_recording(tmp_path / name), (), reject=True)
    prepared = prepare(lead, **taken.given)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < epochs.get_data().nbytes / 3
    np.testing.assert_allclose(
        prepared.epoch, prepared.projector @ epochs.average().apply_baseline((None, -0.005)).data, atol=1e-11
    )
