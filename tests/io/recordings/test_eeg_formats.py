"""Each EEG format gives back what was written, and puts the electrodes where they are on the head."""

import logging
import re
import shutil
import struct

import mne
import mne_bids
import numpy as np
import pytest
from scipy.io import savemat

from eegmeg_fenicsx.anatomy import frames
from eegmeg_fenicsx.io.recordings.recording import open_recording
from eegmeg_fenicsx.io.sensors.sensor_files import from_info, from_recording, read_sensors

RATE = 250
CAP = mne.channels.transform_to_head(mne.channels.make_standard_montage("fsaverage_1020"))
NAMES, POSITIONS = CAP.ch_names, np.array(list(CAP.get_positions()["ch_pos"].values()))
FIDUCIALS = np.array([CAP.get_positions()[name] for name in ("lpa", "nasion", "rpa")])
MICROVOLTS = np.round(40 * np.sin(np.outer(np.arange(3, 24), np.arange(1000)) / 200))
ONSETS = [100, 400, 700]


def written():
    raw = mne.io.RawArray(1e-6 * MICROVOLTS, mne.create_info(NAMES, RATE, "eeg"))
    return raw.set_annotations(mne.Annotations(np.divide(ONSETS, RATE), 0, ["7", "3", "7"]))


def assert_microvolts(data, expected=MICROVOLTS):
    np.testing.assert_allclose(1e6 * data, expected, atol=0.01)


def assert_average_of_sevens(recording):
    average = recording.take("7", [(0, 0.1)]).average.crop(0, 0.1)
    assert_microvolts(average.data, (MICROVOLTS[:, 100:126] + MICROVOLTS[:, 700:726]) / 2)


@pytest.mark.parametrize("name", ["a.edf", "a.bdf", "a.set"])
def test_exported_recordings(tmp_path, name):
    written().export(tmp_path / name, verbose="error")
    assert_average_of_sevens(open_recording(tmp_path / name))


def write_brainvision(folder, events):
    import pybv

    options = {"ch_names": NAMES, "fname_base": "a", "folder_out": folder, "events": events}
    pybv.write_brainvision(data=1e-6 * MICROVOLTS, sfreq=RATE, **options)
    return folder / "a.vhdr"


def test_brainvision_by_any_of_its_files(tmp_path):
    write_brainvision(tmp_path, np.array([ONSETS, [7, 3, 7]]).T)
    for file in tmp_path.iterdir():
        assert_average_of_sevens(open_recording(file))


def test_brainvision_segments_and_averages_keep_their_times(tmp_path):
    header = write_brainvision(tmp_path, np.array([[50, 300, 550, 800], [7, 3, 7, 3]]).T)
    with (tmp_path / "a.vmrk").open("a") as file:
        file.writelines(f"Mk{10 + trial}=Time 0,,{51 + 250 * trial},1,0\n" for trial in range(4))
    text = header.read_text()
    header.write_text(text.replace("[Common Infos]", "[Common Infos]\nSegmentDataPoints=250"))
    average = open_recording(header).take("3").average
    assert_microvolts(average.data, (MICROVOLTS[:, 250:500] + MICROVOLTS[:, 750:]) / 2)
    assert average.times[0] == pytest.approx(-0.2)
    header.write_text(text.replace("[Common Infos]", "[Common Infos]\nAveraged=YES\nAveragedSegments=31"))
    average = open_recording(header).take(None).average
    assert (average.nave, average.times[0]) == (31, pytest.approx(-0.2))


def write_eeglab(path, unit, start=0.0):
    """EEGLAB's x points to the nose and its y to the left."""

    def records(points, **texts):
        axes = {"X": points[:, 1] / unit, "Y": -points[:, 0] / unit, "Z": points[:, 2] / unit}
        fields = {key: np.array(list(values), object) for key, values in (texts | axes).items()}
        return np.rec.fromarrays(list(fields.values()), names=list(fields))

    words = ["Left periauricular point", "Nasion", "Right periauricular point"]
    origin = np.array([0, 0.01, 0.04])
    fields = {"data": MICROVOLTS, "nbchan": 21, "pnts": 1000, "trials": 1, "srate": RATE, "xmin": start}
    fields["chanlocs"] = records(POSITIONS - origin, labels=NAMES)
    fields["chaninfo"] = {"nodatchans": records(FIDUCIALS - origin, description=words, type=["FID"] * 3)}
    savemat(path, fields | {"event": [], "xmax": start + 999 / RATE}, appendmat=False)
    return path


@pytest.mark.parametrize("unit", [1, 0.01, 0.001])
def test_eeglab_fiducials_get_the_electrodes_unit_and_axes(tmp_path, unit, caplog):
    path = write_eeglab(tmp_path / "a.set", unit)
    found = [read_sensors(path)]
    if unit != 1:
        found.append(from_info(mne.io.read_raw_eeglab(path, verbose="error").info, "info"))
    for sensors in found:
        np.testing.assert_allclose(sensors.positions("eeg"), POSITIONS, atol=1e-6)
        np.testing.assert_allclose(sensors.fiducials, FIDUCIALS, atol=1e-6)
    assert "brought to the electrodes' unit" in caplog.text


def test_eeglab_trials_and_averages(tmp_path):
    average = open_recording(write_eeglab(tmp_path / "a.set", 0.001, -0.4)).take(None).average
    assert average.times[0] == pytest.approx(-0.4)
    epochs = mne.Epochs(written(), tmin=-0.1, tmax=0.2, baseline=None, preload=True)
    epochs.export(tmp_path / "b.set", verbose="error")
    recording = open_recording(tmp_path / "b.set")
    assert_average_of_sevens(recording)
    with pytest.raises(ValueError, match="no single condition '1'"):  # a number that MNE made up
        recording.take("1")


def write_neuroscan(path, width, stated_samples):
    header = bytearray(b"Version 3.0".ljust(900 + 75 * 21, b"\0"))
    samples = MICROVOLTS.T.astype(f"<i{width}").tobytes()
    for offset, form, value in ((370, "H", 21), (376, "H", RATE), (864, "i", stated_samples)):
        struct.pack_into(f"<{form}", header, offset, value)
    struct.pack_into("<i", header, 886, len(header) + len(samples))
    for index, name in enumerate(NAMES):
        on_screen = 100 + 500 * POSITIONS[index, :2]
        struct.pack_into("<10s9x2f32xf8xf", header, 900 + 75 * index, name.encode(), *on_screen, 204.8, 1)
    places = [len(header) + (onset + 1) * 21 * width for onset in ONSETS]
    events = b"".join(struct.pack("<H2xl", *event) for event in zip([7, 3, 7], places, strict=True))
    path.write_bytes(header + samples + struct.pack("<Bll", 1, len(events), 0) + events)


@pytest.mark.parametrize(("width", "stated_samples"), [(2, 1000), (4, 1000), (2, 0), (4, 0)])
def test_neuroscan_never_reaches_the_library_of_ant(tmp_path, monkeypatch, width, stated_samples):
    monkeypatch.delattr("antio.read_cnt")
    write_neuroscan(tmp_path / "a.cnt", width, stated_samples)
    recording = open_recording(tmp_path / "a.cnt")
    assert_average_of_sevens(recording)
    np.testing.assert_allclose(from_recording(recording).positions("eeg"), POSITIONS, atol=1e-6)
    (tmp_path / "cut.cnt").write_bytes((tmp_path / "a.cnt").read_bytes()[:600])
    with pytest.raises(ValueError, match=r"Cannot read .*cut\.cnt"):
        open_recording(tmp_path / "cut.cnt")


@pytest.mark.parametrize("wide", [0, 1])
def test_ant(tmp_path, wide):
    from antio.libeep import pyeep

    channels = pyeep.create_channel_info()
    for name in NAMES:
        pyeep.add_channel(channels, name, "ref", "uV")
    file = pyeep.write_cnt(str(tmp_path / "a.cnt"), RATE, channels, wide)
    pyeep.add_samples(file, MICROVOLTS.T.ravel().tolist(), len(NAMES))
    pyeep.close(file)
    assert_microvolts(open_recording(tmp_path / "a.cnt").take(None).average.data)
    (tmp_path / "cut.cnt").write_bytes((tmp_path / "a.cnt").read_bytes()[:5000])
    with pytest.raises(ValueError, match="cut short"):
        open_recording(tmp_path / "cut.cnt")


def write_curry(path, landmarks=True, trials=()):
    """Curry's x points left and its y back. A trial is its count of averages, its code and 1 if accepted."""

    def listing(name, rows):
        lines = "".join(" ".join(map(str, np.atleast_1d(row))) + "\n" for row in rows)
        return f"\n{name} START\n{name} END\n{name} START_LIST\n{lines}{name} END_LIST\n"

    count = max(len(trials), 1)
    settings = {"FileVersion": 804, "NumSamples": 1000 // count, "NumChannels": 21, "NumTrials": count}
    settings |= {"SampleFreqHz": RATE, "SampleTimeUsec": 4000, "TriggerOffsetUsec": -100000 * bool(trials)}
    settings |= {f"Start{part}": 1 for part in ("Year", "Month", "Day", "Hour", "Min", "Sec", "Millisec")}
    settings |= {"DataByteOrder": "INTEL", "AmplifierInfo": "none"}
    text = "".join(f"{key} = {value}\n" for key, value in settings.items())
    text += "DEVICE_PARAMETERS START\nDataUnit = uV\nNumChanThisGroup = 21\nDEVICE_PARAMETERS END\n"
    text += listing("IMPEDANCE_VALUES", [[5] * 21]) + listing("LABELS", NAMES)
    text += listing("SENSORS", POSITIONS * [-1e3, -1e3, 1e3])
    if landmarks:
        text += listing("LANDMARKS", FIDUCIALS * [-1e3, -1e3, 1e3]) + listing(
            "LM_REMARKS", ["LPA", "Nas", "RPA"]
        )
    text += listing("EPOCH_LABELS", ["epoch"] * len(trials))
    text += listing("EPOCH_INFORMATION", [(n, n, code, accepted, 0, 0, 0) for n, code, accepted in trials])
    path.with_suffix(".cdt.dpa").write_text(text)
    MICROVOLTS.T.astype("<f4").tofile(path)
    return path


@pytest.mark.parametrize("landmarks", [True, False])
def test_curry_is_turned_to_the_head_frame(tmp_path, landmarks, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    recording = open_recording(write_curry(tmp_path / "a.cdt", landmarks))
    assert not logging.root.handlers
    assert_microvolts(recording.take(None).average.data)
    sensors = from_recording(recording)
    np.testing.assert_allclose(sensors.positions("eeg"), POSITIONS, atol=1e-6)
    assert sensors.made_up_fiducials != landmarks


def test_curry_trials_and_averages(tmp_path):
    path = write_curry(tmp_path / "a.cdt", trials=[(1, 7, 1), (1, 3, 1), (1, 7, 0), (1, 7, 1)])
    average = open_recording(path).take("7").average
    assert_microvolts(average.data, (MICROVOLTS[:, :250] + MICROVOLTS[:, 750:]) / 2)
    average = open_recording(write_curry(path, trials=[(40, 7, 1), (25, 3, 1)])).take("3").average
    assert_microvolts(average.data, MICROVOLTS[:, 500:])
    assert (average.nave, average.times[0]) == (25, pytest.approx(-0.1))


def cells(items):
    array = np.empty(len(items), object)
    array[:] = list(items)
    return array


def test_fieldtrip_trials_and_averages_in_microvolts_and_ctf_axes(tmp_path):
    elec = {"label": cells(NAMES), "chanpos": POSITIONS[:, [1, 0, 2]] * [100, -100, 100], "unit": "cm"}
    common, times = {"label": cells(NAMES), "elec": elec | {"coordsys": "ctf"}}, np.arange(-25, 50) / RATE
    trials = [MICROVOLTS[:, onset - 25 : onset + 50] for onset in ONSETS]
    data = {"trial": cells(trials), "time": cells([times] * 3), "trialinfo": [[7], [3], [7]]}
    savemat(tmp_path / "trials.mat", {"cleaned": common | data})
    assert_average_of_sevens(open_recording(tmp_path / "trials.mat"))
    np.testing.assert_allclose(read_sensors(tmp_path / "trials.mat").positions("eeg"), POSITIONS, atol=1e-9)
    averages = {"left": {"avg": trials[0], "dof": 12}, "right": {"avg": trials[1], "dof": 30}}
    savemat(tmp_path / "erp.mat", {name: common | each | {"time": times} for name, each in averages.items()})
    average = open_recording(tmp_path / "erp.mat").take("right").average
    assert_microvolts(average.data, trials[1])
    assert (average.nave, average.times[0]) == (30, pytest.approx(-0.1))
    savemat(
        tmp_path / "raw.mat",
        {"data": common | {"trial": cells([MICROVOLTS]), "time": cells([np.arange(1000) / RATE])}},
    )
    assert_microvolts(open_recording(tmp_path / "raw.mat").raw.get_data())


def write_bids(root, raw, datatype, **options):
    location = mne_bids.BIDSPath("01", task="tones", root=root, datatype=datatype, **options)
    raw.set_annotations(mne.Annotations(np.divide(ONSETS, RATE), 0, ["high", "low", "high"]))
    raw.info["bads"] = ["Cz"]
    options = {"event_id": {"high": 7, "low": 3}, "format": "BrainVision", "allow_preload": True}
    return mne_bids.write_raw_bids(raw, location, verbose="error", **options).fpath


def test_bids_brings_types_bad_channels_events_and_electrodes(tmp_path):
    raw = written().set_montage(CAP).set_channel_types({"Fpz": "eog"})
    path, before = write_bids(tmp_path, raw, "eeg"), sorted(tmp_path.rglob("*"))
    recording = open_recording(path)
    assert sorted(tmp_path.rglob("*")) == before
    assert (recording.names, recording.info["bads"]) == (["high", "low"], ["Cz"])
    taken = recording.take("7", [(0, 0.1)])
    assert (taken.name, taken.trials.events[:, 0].tolist()) == ("high", [100, 700])
    sensors = from_recording(recording)
    np.testing.assert_allclose(sensors.positions("eeg"), POSITIONS[np.array(NAMES) != "Fpz"], atol=1e-6)
    assert sensors.frames.own == frames.HEAD


def test_bids_contacts_keep_their_frame_and_the_persons_own_space_is_preferred(tmp_path):
    path = write_bids(tmp_path, written().set_channel_types(dict.fromkeys(NAMES, "ecog")), "ieeg")
    for sidecar in (*path.parent.glob("*electrodes.*"), *path.parent.glob("*coordsystem.json")):
        sidecar.unlink()
    for space, shift in (("MNI152Lin", 0), ("ScanRAS", 30)):
        rows = [
            "\t".join(map(str, [name, *(1e3 * at + shift)]))
            for name, at in zip(NAMES, POSITIONS, strict=True)
        ]
        (path.parent / f"sub-01_space-{space}_electrodes.tsv").write_text("\n".join(["name\tx\ty\tz", *rows]))
        system = f'{{"iEEGCoordinateSystem": "{space}", "iEEGCoordinateUnits": "mm"}}'
        (path.parent / f"sub-01_space-{space}_coordsystem.json").write_text(system)
    sensors = read_sensors(path)
    np.testing.assert_allclose(sensors.positions("ecog"), POSITIONS + 0.03)
    assert (sensors.frames.own, sensors.fiducials) == (frames.SCANNER_RAS, None)
    assert read_sensors(path.parent / "sub-01_space-MNI152Lin_electrodes.tsv").frames.own == frames.MNI


def test_besas_averages_with_the_angles_beside_them(tmp_path):
    names, data = ["Cz", "T8", "Fpz"], MICROVOLTS[:3, :50]
    headers = {
        "a.avr": "Npts= 50 TSB= -40.0 DI= 4.0 SB= 1.0 SC= 200.0 Nchan= 3",
        "a.mul": "TimePoints= 50 Channels= 3 BeginSweep[ms]= -40.0 SamplingInterval[ms]= 4.0 Bins/uV= 1.0",
    }
    (tmp_path / "a.elp").write_text("EEG Cz 0 0 85\nEEG T8 90 0 85\nEEG Fpz 90 90 85\n")
    for (name, header), rows in zip(headers.items(), (data, data.T), strict=True):
        np.savetxt(tmp_path / name, rows, header=f"{header}\n{' '.join(names)}", comments="")
        recording = open_recording(tmp_path / name)
        average, sensors = recording.take(None).average, from_recording(recording)
        assert_microvolts(average.data, data)
        assert (average.tmin, average.comment, sensors.idealized) == (-0.04, "a", True)
        np.testing.assert_allclose(sensors.positions("eeg"), 0.095 * np.eye(3)[[2, 0, 1]], atol=1e-6)


def test_nicolet(tmp_path):
    (tmp_path / "a.head").write_text(
        f"start_ts=2015-06-01 12:00:00.000\nnum_samples=1000\nsample_freq={RATE}\nconversion_factor=0.5\n"
        f"num_channels={len(NAMES)}\nelec_names=[{','.join(NAMES)}]\n"
    )
    (2 * MICROVOLTS.T).astype("<i2").tofile(tmp_path / "a.data")
    assert_microvolts(open_recording(tmp_path / "a.head").raw.get_data())


def test_messages_keep_the_hint_of_mne(tmp_path):
    for name, hint in (
        ("a.vmrk", r"Try reading a \.vhdr file"),
        ("a.dat", "read_raw_curry"),
        ("a.doc", "export"),
    ):
        (tmp_path / name).write_text("something else")
        with pytest.raises(ValueError, match=hint):
            open_recording(tmp_path / name)


def test_real_egi_averages_and_segments(data_dir, tmp_path):
    path = data_dir / "recordings/egi/test_egi_evoked.mff"
    average = open_recording(path).take("Category 1").average
    np.testing.assert_array_equal(average.data, mne.read_evokeds_mff(path, 0).data)
    assert (average.nave, average.times[0], average.info["bads"][0]) == (3, pytest.approx(-0.012), "E8")
    copy = shutil.copytree(path, tmp_path / "a.mff", copy_function=shutil.copyfile)
    text = re.sub(
        r"<keys>.*?</keys>|<name>Average</name>", "", (path / "categories.xml").read_text(), flags=re.S
    )
    (copy / "categories.xml").write_text('status="bad"'.join(text.rsplit('status="unedited"', 1)))
    trials = open_recording(copy).take(None).trials
    np.testing.assert_allclose(trials.get_data()[0, :257], average.data[:257], rtol=1e-6)
    np.testing.assert_allclose(trials.times, average.times)
    (copy / "categories.xml").unlink()
    assert open_recording(copy).kind == "continuous"


def test_real_egi_raw_with_its_coordinates(data_dir):
    folder = data_dir / "recordings/egi"
    recording = open_recording(folder / "egi_dig_test.raw", positions=folder / "coordinates.xml")
    assert recording.names == ["DIN1", "DIN2", "DIN3", "DIN6", "DIN7"]
    expected = mne.read_evokeds_mff(folder / "test_egi_evoked.mff", 0).get_montage().get_positions()["ch_pos"]
    np.testing.assert_allclose(from_recording(recording).positions("eeg"), list(expected.values()), atol=1e-6)


def test_real_brainvision_with_captrak(data_dir, caplog):
    header, captrak = (
        data_dir / "recordings/brainvision" / n for n in ("bv_dig_test.vhdr", "captrak_coords.bvct")
    )
    sensors = read_sensors(header, positions=captrak)
    expected = mne.channels.transform_to_head(mne.channels.read_dig_captrak(captrak)).get_positions()[
        "ch_pos"
    ]
    np.testing.assert_allclose(
        sensors.positions("eeg"), [expected[n] for n in sensors.names("eeg")], atol=1e-6
    )
    assert (len(sensors.names("eeg")), sensors.idealized) == (64, False)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_real_eeglab_and_edf(data_dir):
    folder = data_dir / "recordings"
    net = read_sensors(folder / "eeglab/test_raw_chanloc_fids.set")
    np.testing.assert_allclose(net.fiducials, [[-0.0671, 0, 0], [0, 0.1036, 0], [0.0671, 0, 0]], atol=1e-4)
    assert net.positions("eeg")[16, 1] > 0.09  # E17 lies above the nasion
    sphere = read_sensors(folder / "eeglab/test_raw_chanloc.set")
    assert (sphere.idealized, sphere.made_up_fiducials, sphere.fiducials) == (True, True, None)
    assert open_recording(folder / "edf/test_bdf_stim_channel.bdf").names == ["1", "2", "4"]
    assert {"type A", "4100"} < set(open_recording(folder / "edf/test_reduced.edf").names)
    with pytest.raises(ValueError, match=r"not those of one known cap.*--positions"):
        read_sensors(folder / "edf/test_reduced.edf")
