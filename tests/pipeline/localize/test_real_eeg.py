"""EEG as researchers bring it: short baselines, artefacts, and responses that are hard to place."""

import mne
import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt

import eegmeg_fenicsx as em
from eegmeg_fenicsx.pipeline.localize.naming import _strongest

RATE, WINDOW, GRID = 500, (0.075, 0.125), 0.012
TIMES = np.arange(-100, 101) / RATE
COARSE = {"grid": GRID, "size": 0.004}


@pytest.fixture(scope="module")
def cap(data_dir):
    """The 64 electrodes of the N400 recordings on the template."""
    names = mne.io.read_info(data_dir / "recordings/n400/sub-01-ave.fif")["ch_names"]
    info = mne.create_info(names, RATE, "eeg").set_montage("colin27_1005")
    head, trans = em.fit_template(info)
    return info, em.make_forward(info, trans, GRID, head)


def background(forward, seed, samples=201):
    """About 0.5 µV from all over the brain, and a third as much from each electrode."""
    rng, gain = np.random.default_rng(seed), forward["sol"]["data"]
    brain = gain @ rng.standard_normal((gain.shape[1], 3 * samples))
    noise = brain / brain.std() + rng.standard_normal(brain.shape) / 3
    noise = sosfiltfilt(butter(4, 40, fs=RATE, output="sos"), noise)[:, samples:-samples]
    return 0.5e-6 * noise / noise.std()


def response(forward):
    location = np.linalg.norm(forward["source_rr"] - [-0.045, 0.01, 0.07], axis=1).argmin()
    field = forward["sol"]["data"][:, 3 * location : 3 * location + 3] @ [0, 0.6, 0.8]
    field = field - field.mean()
    course = np.exp(-0.5 * ((TIMES - 0.1) / 0.012) ** 2)
    return forward["source_rr"][location], 8e-6 * np.outer(field / np.abs(field).max(), course)


def localized(cap, data, start=TIMES[0], **options):
    evoked = mne.EvokedArray(data, cap[0], TIMES[0], nave=60).crop(start)
    return em.localize(evoked, lead_field=cap[1], window=WINDOW, **options)


def test_noise_after_a_short_baseline_seldom_lists_a_source(cap):
    runs = [localized(cap, background(cap[1], n), (-0.05, -0.1, -0.2)[n % 3]) for n in range(9)]
    assert sum(bool(found.sources) for found in runs) <= 1
    assert sum(found.result.verdict == "nothing" for found in runs) >= 6
    found = next(found for found in runs if not found.sources)
    assert "If there is a source" in str(found)
    assert "independent samples" in " ".join(found.summary["advice"])
    assert sum(found.summary["leading"]["sides"].values()) == pytest.approx(1)


@pytest.mark.parametrize("fault", ["pop", "reversed"])
def test_a_bad_electrode_is_named_and_the_source_stays(cap, fault):
    place, signal = response(cap[1])
    data = signal + background(cap[1], 0)
    row = cap[0].ch_names.index("P4") if fault == "pop" else np.abs(signal).max(axis=1).argmax()
    data[row] += 5e-6 * (TIMES > 0.06) * np.exp(-(TIMES - 0.06) / 0.1) if fault == "pop" else -2 * data[row]
    found = localized(cap, data, sample=True, draws=200)
    (source,) = found.sources
    assert np.linalg.norm(source.position - place) < 0.02
    assert cap[0].ch_names[row] in str([found.summary["artefacts"], found.warnings])


def test_a_source_has_one_moment_and_its_span(cap):
    found = localized(cap, response(cap[1])[1] + background(cap[1], 1), sample=True, draws=200)
    (source,), (sampled,) = found.sources, found.posterior.sources
    inside = (found.times >= WINDOW[0]) & (found.times <= WINDOW[1])
    assert source.moment == pytest.approx(np.abs(source.course.amplitude[inside]).max())
    assert source.moment == pytest.approx(np.linalg.norm(sampled.moment, axis=0).max(), rel=0.01)
    np.testing.assert_allclose(found.summary["peaks"][0]["active_ms"], [83, 117], atol=6)
    assert found.summary["leading"]["sides"]["left"] > 0.95
    assert source.label == next(iter(source.areas))


def test_a_span_keeps_both_phases_of_a_wave_and_leaves_out_a_later_one():
    def bump(centre):
        return np.exp(-0.5 * ((TIMES - centre) / 0.01) ** 2)

    _, time, span = _strongest(0.7 * bump(-0.03) - bump(0) + 0.5 * bump(0.15), TIMES)
    np.testing.assert_allclose([time, *span], [0, -0.042, 0.014], atol=0.002)


@pytest.mark.parametrize(
    "wave",
    [
        lambda times: np.sin(2 * np.pi * 10 * times) * (1 + np.sin(2 * np.pi * 1.3 * times) / 2),
        lambda times: 4 * np.sin(np.pi * times.clip(0) / 1.4),
    ],
    ids=["alpha", "drift"],
)
def test_a_whole_epoch_lists_its_brief_response_and_not_the_noises_own_dipole(cap, wave):
    times, (place, signal) = np.arange(-100, 401) / RATE, response(cap[1])
    behind = np.linalg.norm(cap[1]["source_rr"] - [0.02, -0.05, 0.06], axis=1).argmin()
    field = cap[1]["sol"]["data"][:, 3 * behind + 2]
    data = background(cap[1], 2, samples=len(times))
    data += 1e-6 * np.outer(field / np.ptp(field), wave(times) * np.where(times > 0, 1, 0.3))
    data[:, : len(TIMES)] += signal
    (source,) = em.localize(mne.EvokedArray(data, cap[0], times[0], nave=60), lead_field=cap[1]).sources
    assert np.linalg.norm(source.position - place) < 0.02 and source.active[1] < 0.15


@pytest.fixture(scope="module")
def tutorial(data_dir):
    """EEGLAB's tutorial: its raw file, and the options that place its numbered channels."""
    folder = data_dir / "recordings/eeglab"
    return folder / "test_raw.set", {"positions": folder / "test_chans.locs", **COARSE}


def test_real_blinks_are_the_eyes(tutorial):
    raw = mne.io.read_raw(tutorial[0], preload=True).filter(0.5, 30)
    events = mne.preprocessing.find_eog_events(raw, ch_name="EEG 000", thresh=1e-4)
    evoked = mne.Epochs(raw, events, tmin=-0.8, tmax=0.3, baseline=(-0.8, -0.3)).average()
    found = em.localize(evoked, baseline=(-0.8, -0.3), window=(-0.03, 0.03), **tutorial[1])
    assert found.summary["artefacts"][0]["kind"] == "eyes" and "the eyes" in str(found)
    assert not any(source.mni[1] > 0 for source in found.sources)
    assert found.summary["map"]["peak_value"] < 12


def test_a_raw_file_gives_a_map_of_its_visual_response(tutorial):
    found = em.localize(tutorial[0], condition="square", filter=(0.5, 30), reject=True, **tutorial[1])
    peak = found.summary["map"]
    assert peak["peak_mni_mm"][1] < 0 and 100 < peak["peak_ms"] < 500


def test_a_raw_file_gives_its_alpha_at_the_back_of_the_head(tutorial):
    assert em.localize(tutorial[0], band=(8, 12), **tutorial[1]).summary["map"]["peak_mni_mm"][1] < -50


def test_a_real_p3_has_a_source_or_a_leading_place(data_dir, tmp_path):
    path = sorted((data_dir / "recordings/erp_core").glob("*.fif"))[0]
    found = em.localize(mne.read_evokeds(path, 0), window=(0.3, 0.5), **COARSE, output=tmp_path)
    leading = found.summary["leading"]
    assert 0.5 < sum(leading["lobes"].values()) < 1.001 and len(leading["mni_mm"]) == 3
    assert bool(found.sources) != bool(found.summary["advice"])
    stored = em.read_result(tmp_path / "estimate.h5")
    assert stored.artefacts == found.estimate.artefacts
    np.testing.assert_array_equal(stored.leading.draws, found.estimate.leading.draws)


def test_a_real_seizure_of_five_components_leads_to_its_resection(data_dir):
    folder = data_dir / "recordings/epilepsy"
    options = {"positions": folder / "electrodes.xyz", "band": (1.5, 3.5), "sample": True, **COARSE}
    leading = em.localize(folder / "seizure_raw.fif", **options).summary["leading"]
    resection = np.loadtxt(folder / "seizure_resection_mni.csv", delimiter=",", skiprows=1)
    assert np.linalg.norm(resection - leading["mni_mm"], axis=1).min() < 20


def test_the_mean_of_real_left_spikes_is_neither_nothing_nor_on_the_right(data_dir):
    folder = data_dir / "recordings/epilepsy"
    options = {"positions": folder / "electrodes.xyz", "window": (-0.02, 0.02), "baseline": (-1.5, -0.5)}
    found = em.localize(folder / "spikes_raw.fif", condition="spike", **COARSE, **options)
    assert found.result.verdict != "nothing" and not any(source.mni[0] > 0 for source in found.sources)


def test_real_spikes_are_one_left_temporal_group(data_dir):
    folder = data_dir / "recordings/epilepsy"
    options = {"positions": folder / "electrodes.xyz", **COARSE, "draws": 200}
    found = em.localize(folder / "spikes_raw.fif", condition="spike", each=True, **options)
    assert [event.group for event in found.events] == [1] * 5
    lobes = found["group 1 at its peak"].summary["leading"]["lobes"]
    assert max(lobes, key=lobes.get) == "left temporal lobe"
    assert not any(source.mni[0] > 0 for each in found.values() for source in each.sources)


def test_a_muscle_beside_a_real_spike_is_no_source(data_dir):
    folder = data_dir / "recordings/epilepsy"
    # A source is about as likely as none here, and a chain keeps to either for hundreds of sweeps.
    options = {"positions": folder / "electrodes.xyz", **COARSE, "sample": True, "draws": 3000}
    found = em.localize(
        folder / "spikes_raw.fif", window=(13.966, 14.016), baseline=(12.506, 13.506), **options
    )
    assert "muscle" in [artefact["kind"] for artefact in found.summary["artefacts"]]
    assert not any(source.mni[0] > 0 for source in found.sources)
