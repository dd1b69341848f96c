import mne
import numpy as np
import pytest

import eegmeg_fenicsx as em
from eegmeg_fenicsx.sensors.naming import joined_names

TWO = [[0, 0, 0.09], [0.09, 0, 0]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: em.Electrodes([[0, np.nan, 0]]), r"positions\[0, 1\] is NaN"),
        (lambda: em.Electrodes([[0, 1]]), r"shape \(n, 3\)"),
        (lambda: em.Electrodes(TWO, radius=[1e-3] * 3), "one number or 2 numbers"),
        (lambda: em.Electrodes(TWO, radius=5), "radii are in metres"),
        (lambda: em.Electrodes(TWO, radius=[0, -1]), "EEG 002 has a negative radius"),
        (lambda: em.Electrodes(TWO, inner_radius=0.005), "not below its radius"),
        (lambda: em.Electrodes(TWO, impedance=0), "not positive"),
        (lambda: em.Electrodes(TWO, names=["Cz", "Cz"]), "'Cz' occurs more than once"),
        (lambda: em.Contacts(TWO, reference=2), "only 2 sensors"),
        (lambda: em.Magnetometers(TWO, [[0, 0, 1]]), r"shape \(2, 3\)"),
        (lambda: em.Magnetometers(TWO, [[0, 0, 1], [0, 0, 0]]), "length zero"),
        (lambda: em.Coils(TWO, TWO, 1, [3]), "sum to the 2 points"),
        (lambda: em.Coils.from_info(mne.create_info(2, 1000, "eeg")), "no MEG channels"),
    ],
)
def test_bad_sensors_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_unnamed_groups_are_numbered_on():
    groups = [em.Electrodes(TWO), em.Magnetometers(TWO[:1], TWO[:1]), em.Electrodes(TWO[:1])]
    assert joined_names([group.names for group in groups]) == ("EEG 001", "EEG 002", "MEG 001", "EEG 003")


def test_a_coil_type_of_ones_own_needs_its_definition(tmp_path):
    info = mne.create_info(["X1"], 1000, "mag")
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", mne.transforms.translation(0, 0, 0.04))
    info["chs"][0].update(coil_type=9999, loc=np.append([0, 0, 0.1], np.eye(3)))
    with pytest.raises(ValueError, match="X1 has coil type 9999"):
        em.Coils.from_info(info)
    path = tmp_path / "coils.dat"
    path.write_text('# mine\n1 9999 2 2 0 0 "pair"\n0.5 0.002 0 0 0 0 1\n0.5 -0.002 0 0 0 0 1\n')
    coils = em.Coils.from_info(info, definitions=path)
    np.testing.assert_allclose(coils.points, [[0.002, 0, 0.14], [-0.002, 0, 0.14]])
    path.write_text('1 9999 2 2 0 0 "pair"\n0.5 0.002 0 0 0 0 1\n')
    with pytest.raises(ValueError, match=r"coils\.dat is not in the format"):
        em.Coils.from_info(info, definitions=path)
