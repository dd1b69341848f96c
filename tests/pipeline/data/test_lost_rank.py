"""Data that lack directions for a harmless reason: a low-pass filter, REST, or a few chosen components."""

import logging

import mne
import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt
from sphere_lab import CENTRE, WAVE

import eegmeg_fenicsx as em
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.inverse.noise.whitening import whitener
from eegmeg_fenicsx.io.recordings.recording import open_recording
from eegmeg_fenicsx.io.results.mne_forward import from_forward
from eegmeg_fenicsx.pipeline.data.prepare import prepare


def whitened(prepared, values):
    return whitener(prepared.noise, len(prepared.noise), prepared.lead.kinds) @ values


def scanned(prepared):
    """Return the place whose dipole explains most of the whitened data."""
    fields = whitened(prepared, prepared.lead.local).reshape(-1, len(prepared.lead.positions), 3)
    spans = np.linalg.qr(fields.transpose(1, 0, 2))[0]
    explained = np.linalg.norm(spans.mT @ whitened(prepared, prepared.data), axis=(1, 2))
    return prepared.lead.positions[explained.argmax()]


def sphere_lead(info):
    info = mne.pick_info(info, mne.pick_types(info, eeg=True))
    sphere = mne.make_sphere_model("auto", "auto", info)
    space = mne.setup_volume_source_space(sphere=sphere, pos=12.0, exclude=5.0)
    return from_forward(mne.make_forward_solution(info, None, space, sphere), MPI.COMM_SELF)


@pytest.mark.parametrize(("declared", "bound"), [(True, 15), (False, 100)])
@pytest.mark.parametrize("cutoff", [4, 8, 15])
def test_the_noise_of_a_low_passed_baseline_fits_later_noise(eeg, cutoff, declared, bound):
    """A short baseline misses the slowest noise, but not by orders of magnitude."""
    values = sosfiltfilt(butter(4, cutoff, fs=200, output="sos"), eeg.noise(3000))
    powers = []
    for start in range(200, 1200, 200):
        evoked = mne.EvokedArray(values[:, start : start + 200], eeg.info, -0.2)
        with evoked.info._unlock():
            evoked.info["lowpass"] = cutoff if declared else 100
        prepared = eeg.prepare(evoked)
        powers.append(np.mean(whitened(prepared, values) ** 2))
    assert 0.3 < np.median(powers) < bound


@pytest.mark.parametrize("cutoff", [8, 15])
def test_real_low_passed_averages_can_be_whitened(data_dir, cutoff):
    for path in sorted((data_dir / "recordings/erp_core").glob("*ave.fif")):
        evoked = mne.read_evokeds(path, 0).filter(None, cutoff, method="iir")
        prepared = prepare(sphere_lead(evoked.info), evoked, window=(0.3, 0.6))
        assert np.mean(whitened(prepared, prepared.data) ** 2) < 2000


def test_warnings_do_not_depend_on_the_log(eeg, caplog):
    with caplog.at_level(logging.ERROR, "eegmeg_fenicsx"):
        evoked = eeg.average(before=20)
        evoked.data[3] = 0
        result = em.apply_inverse(evoked, eeg.forward, window=(0, None), return_result=True)[1]
    assert any("are flat" in each for each in result.warnings)


@pytest.mark.parametrize("dropped", [0, 12])
def test_rest_is_a_reference(eeg, warned, dropped):
    epochs = eeg.epochs(np.outer(eeg.field, np.r_[np.zeros(40), WAVE]) * np.ones((40, 1, 1)), 40)
    epochs.drop_channels(epochs.ch_names[32 - dropped :])
    sphere = mne.make_sphere_model(np.add(CENTRE, [0, 0.005, -0.005]), 0.095)
    space = mne.setup_volume_source_space(sphere=sphere, pos=25.0, exclude=5.0)
    before = eeg.prepare(epochs.average(), trials=epochs)
    epochs.set_eeg_reference("REST", forward=mne.make_forward_solution(epochs.info, None, space, sphere))
    after = eeg.prepare(epochs.average(), trials=epochs)
    np.testing.assert_allclose(after.projector, before.projector, atol=1e-9)
    assert not warned()


def test_rest_on_digitized_electrodes(data_dir, warned):
    info = mne.io.read_info(data_dir / "sample_subject/sample-ave.fif.gz")
    info = mne.pick_info(info, mne.pick_types(info, eeg=True))
    values = 1e-6 * np.random.default_rng(0).standard_normal((info["nchan"], 400))
    evoked, sphere = mne.EvokedArray(values, info, -0.5), mne.make_sphere_model("auto", "auto", info)
    with evoked.info._unlock():
        evoked.info["projs"] = []
    space = mne.setup_volume_source_space(sphere=sphere, pos=15.0, exclude=5.0)
    evoked.set_eeg_reference("REST", forward=mne.make_forward_solution(info, None, space, sphere))
    prepare(sphere_lead(info), evoked)
    assert not warned()


def test_the_causes_of_a_lost_rank_are_those_of_its_sensors(both, warned):
    cleaning, kept = np.eye(122), np.linalg.qr(both.rng.normal(size=(90, 80)))[0]
    cleaning[np.ix_(*[mne.pick_types(both.info, meg=True)] * 2)] = kept @ kept.T
    evoked = both.average()
    evoked.data = cleaning @ evoked.data
    both.prepare(evoked, both.covariance(cleaning @ both.noise(3000)))
    assert all(cause in warned() for cause in ("Maxwell", "HFC", "ICA"))
    assert "electrodes" not in warned()


@pytest.mark.parametrize("band", [None, (8, 12)])
@pytest.mark.parametrize("components", [1, 3, 5])
def test_few_components_are_not_few_sensors(eeg, warned, components, band):
    patterns = np.column_stack([eeg.field, *map(eeg.field_at, [20, 150, 300, 450])])[:, :components]
    courses = eeg.rng.standard_normal((components, 2000))
    courses[0, 1000:] += 3 * np.sin(2 * np.pi * np.arange(1000) / 20)
    raw = eeg.raw((patterns @ courses).astype(np.float32))
    if band is None:
        prepared = eeg.prepare(mne.EvokedArray(raw.get_data()[:, :1040], eeg.info, -5))
    else:
        prepared = eeg.prepare(None, raw=raw, band=band, window=(5, 9.9), stimulus_locked=False)
    assert np.linalg.norm(scanned(prepared) - eeg.forward["source_rr"][eeg.location]) < 0.001
    assert len(whitened(prepared, prepared.data)) == 31
    assert f"only {components} component" in warned()


def test_a_real_seizure_in_five_components_is_low_on_the_right(data_dir):
    folder = data_dir / "recordings/epilepsy"
    raw = open_recording(folder / "seizure_raw.fif", positions=folder / "electrodes.xyz").raw
    lead = sphere_lead(raw.info)
    slow, fast = (prepare(lead, None, raw=raw, band=band) for band in ((1.5, 3.5), (7.5, 9.5)))
    x, _, z = scanned(slow) - lead.positions.mean(axis=0)
    assert x > 0.015
    assert z < -0.02
    assert fast.data.any()
