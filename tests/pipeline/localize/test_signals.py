import tracemalloc

import mne
import numpy as np
import pytest
import user_files
import voxel_head
from scipy.signal import csd, welch
from typer.testing import CliRunner

import eegmeg_fenicsx as em
from eegmeg_fenicsx.cli import app

LEFT, RIGHT = (-56, -22, 8), (40, -26, 54)
AREAS = ["left superior temporal gyrus", "right postcentral gyrus"]


def rhythms(person, seconds=20):
    """10 Hz on both sides. The right lags by 60°, and falls to half for a second after each "move"."""
    rate = user_files.recording_info()["sfreq"]
    times = np.arange(round(seconds * rate)) / rate
    info, left, noise = person.field_and_noise(person.nearest(LEFT), (len(times),))
    right = person.field_and_noise(person.nearest(RIGHT), (1,))[1]
    courses = 40e-9 * np.sin(2 * np.pi * 10 * times - np.radians([[0], [60]]))
    courses[1, (times % 4 >= 1) & (times % 4 < 2)] /= 2
    raw = mne.io.RawArray(np.c_[left, right] @ courses + 0.3 * noise, info, first_samp=77)
    onsets = np.arange(1, seconds, 2)
    return raw.set_annotations(mne.Annotations(onsets, 0, np.where(onsets % 4 == 1, "move", "rest")))


def signals_of(recording, person, **options):
    return em.area_signals(recording, lead_field=person.forward, mri=person.mri, **options)


@pytest.mark.parallel
def test_a_planted_phase_lag_is_in_the_file(person, shared_path, comm):
    raw = rhythms(person)
    returned = signals_of(raw, person, window=(2, None), output=shared_path / "areas_raw.fif")
    assert (returned is None) == (comm.rank > 0)
    read = mne.io.read_raw_fif(shared_path / "areas_raw.fif")
    assert read.first_samp == raw.first_samp + 2 * raw.info["sfreq"]
    assert mne.events_from_annotations(read)[0].tolist() == mne.events_from_annotations(raw)[0][1:].tolist()
    frequencies, cross = csd(*read.get_data(AREAS), raw.info["sfreq"], nperseg=round(raw.info["sfreq"]))
    assert -np.degrees(np.angle(cross[frequencies == 10])) % 180 == pytest.approx(60, abs=12)


def test_a_planted_fall_of_power_is_in_the_trials(person):
    raw = rhythms(person)
    epochs = signals_of(raw, person, condition=["move", "rest"], window=(0, 0.99))
    assert epochs.events[:, 0].tolist() == mne.events_from_annotations(raw)[0][:, 0].tolist()
    powers = [
        welch(epochs[name].get_data(AREAS), nperseg=len(epochs.times))[1][..., 10].mean(axis=0)
        for name in ("move", "rest")
    ]
    assert powers[0] / powers[1] == pytest.approx([1, 0.25], abs=0.12)


def test_averages_and_trials_share_their_filter_and_keep_their_sign(person, tmp_path):
    epochs = mne.Epochs(rhythms(person), tmin=-0.2, tmax=0.3, baseline=None, preload=True)
    averages = [epochs["rest"].average(), mne.combine_evoked([epochs["rest"].average()], [-1])]
    signals_of(averages, person, baseline=(None, 0), output=tmp_path / "areas-ave.fif")
    plus, minus = mne.read_evokeds(tmp_path / "areas-ave.fif")
    assert np.abs(plus.data + minus.data).max() < 1e-6 * plus.data.max()
    assert np.abs(plus.get_data("all", tmax=1e-3).mean(axis=1)).max() < 0.05 * plus.data.max()
    trials = signals_of(epochs, person)
    assert (trials.event_id, len(trials)) == (epochs.event_id, len(epochs))
    assert np.corrcoef(trials["rest"].get_data(AREAS[0]).mean(axis=0), plus.get_data(AREAS[0]))[0, 1] > 0.99


def test_continuous_signals_are_streamed(person, tmp_path):
    signals = signals_of(rhythms(person, 150), person)
    tracemalloc.start()
    signals.save(tmp_path / "areas_raw.fif")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * 8 * signals.n_times * signals.info["nchan"]


def test_the_command_refuses_a_wrong_name_and_a_head_without_areas(person, tmp_path):
    rhythms(person, 4).save(tmp_path / "rec_raw.fif")
    mne.write_forward_solution(tmp_path / "egg-fwd.fif", person.forward)
    command = f"signals {tmp_path}/rec_raw.fif --lead-field {tmp_path}/egg-fwd.fif -o {tmp_path}/"
    for ending, fault in [("a-epo.fif", "end its name in _raw.fif"), ("a_raw.fif", "This head has no areas")]:
        assert fault in str(CliRunner().invoke(app, command + ending).exception)
    assert CliRunner().invoke(app, f"{command}a_raw.fif --mri {person.mri}").exit_code == 0
    assert set(AREAS) < set(mne.io.read_raw_fif(tmp_path / "a_raw.fif").ch_names)


def test_results_on_a_subjects_cortex_are_surface_estimates_that_morph(person, tmp_path):
    subject = voxel_head.write_subject(tmp_path / "egg")
    for side, name in ((-1, "lh"), (1, "rh")):
        white, pial = (voxel_head.hemisphere(side, scale) for scale in (0.25, 0.38))
        voxel_head.save_surface(subject / f"surf/{name}.white", white)
        voxel_head.save_surface(subject / f"surf/{name}.pial", pial)
        ball = (white.points - white.points.mean(axis=0)) / np.ptp(white.points, axis=0)
        ball *= 100 / np.linalg.norm(ball, axis=1, keepdims=True)
        mne.write_surface(subject / f"surf/{name}.sphere.reg", ball, white.triangles)
    mne.write_trans(tmp_path / "egg-trans.fif", mne.Transform("head", "mri", user_files.HEAD_TO_MRI))
    evoked, cov = person.response(person.nearest((-35, -18, 12)))
    options = {"trans": tmp_path / "egg-trans.fif", "size": voxel_head.SIZE, "only": "eeg", "cov": cov}
    found = em.localize(evoked, head=subject, cortex=0.008, output=tmp_path / "out", **options)

    spaces = mne.read_source_spaces(tmp_path / "out/cortex-src.fif")
    stc = mne.read_source_estimate(tmp_path / "out/map-lh.stc", "egg")
    assert isinstance(found.map, mne.SourceEstimate) and isinstance(found.stc, mne.SourceEstimate)
    assert [each["vertno"].tolist() for each in spaces] == [each.tolist() for each in stc.vertices]
    points = np.concatenate([each["rr"][each["vertno"]] for each in spaces])
    ours = mne.transforms.apply_trans(user_files.HEAD_TO_MRI, found.estimate.positions)
    assert np.median(np.linalg.norm(points - ours, axis=1)) < 0.001
    assert stc.lh_data.max() > 1.5 * stc.rh_data.max()
    morph = mne.compute_source_morph(spaces, "egg", "egg", tmp_path, spacing=None, smooth="nearest")
    assert morph.apply(stc).data.max() == pytest.approx(stc.data.max())
