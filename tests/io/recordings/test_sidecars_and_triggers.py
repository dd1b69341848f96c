"""Triggers whose lines change apart, and positions that come from beside a recording."""

import json

import mne
import numpy as np
import pytest

from eegmeg_fenicsx.io.recordings.events import find_events
from eegmeg_fenicsx.io.recordings.recording import open_recording


@pytest.mark.parametrize(
    ("course", "codes"),
    [
        ([1, 5, 5, 5], [5]),
        ([1, 3, 7, 7, 6, 2], [7]),
        ([1], [1]),
        ([1, 0, 5], [1, 5]),
        ([1, 1, 1, 5, 5], [1, 5]),
        ([3, 3, 3, 7, 4, 4, 4], [3, 4]),
    ],
)
def test_a_step_of_one_sample_is_no_event(course, codes):
    trigger = np.r_[np.zeros(10), course, np.zeros(10)]
    found = find_events(mne.io.RawArray([trigger], mne.create_info(["STI 014"], 600.0, "stim")), {})
    assert [(each.code, len(each.samples)) for each in found] == [(code, 1) for code in codes]
    assert found[0].samples[0] == 10


@pytest.mark.parametrize("place", ["sub-01/eeg/sub-01_", "sub-01/sub-01_", ""])
@pytest.mark.parametrize(
    ("system", "description"), [("EEGLAB", ""), ("Other", "EEGLAB"), ("Other", "ALS axes")]
)
def test_bids_electrodes_are_inherited_and_turned(tmp_path, place, system, description):
    cap = mne.channels.make_standard_montage("biosemi32").get_positions()["ch_pos"]
    path = tmp_path / "sub-01/eeg/sub-01_task-a_eeg.set"
    path.parent.mkdir(parents=True)
    (tmp_path / "dataset_description.json").write_text('{"Name": "study", "BIDSVersion": "1.4.0"}')
    mne.io.RawArray(np.zeros((32, 400)), mne.create_info(list(cap), 100.0, "eeg")).export(path)
    rows = [f"{name}\t{1e3 * y:.2f}\t{-1e3 * x:.2f}\t{1e3 * z:.2f}\n" for name, (x, y, z) in cap.items()]
    (tmp_path / f"{place}electrodes.tsv").write_text("name\tx\ty\tz\n" + "".join(rows))
    fields = {"System": system, "Units": "mm", "SystemDescription": description}
    described = {f"EEGCoordinate{key}": value for key, value in fields.items()}
    (tmp_path / f"{place}coordsystem.json").write_text(json.dumps(described))
    found = [channel["loc"][:3] for channel in open_recording(path).info["chs"]]
    np.testing.assert_allclose(found, list(cap.values()), atol=1e-5)


def test_numbered_channels_are_paired_by_order(data_dir, caplog):
    folder = data_dir / "recordings/eeglab"
    info = open_recording(folder / "test_raw.set", positions=folder / "test_chans.locs").info
    names = [
        line.split()[-1] for line in (folder / "test_chans.locs").read_text().splitlines() if line.strip()
    ]
    assert info.get_channel_types() == ["eog" if "EOG" in name else "eeg" for name in names]
    assert info["chs"][names.index("T7")]["loc"][0] < -0.07
    assert info["chs"][names.index("Oz")]["loc"][1] < -0.07
    assert "paired by order" in caplog.text
