import re
from dataclasses import replace

import made_up_person as made_up
import mne
import numpy as np
import pytest
import user_files
from made_up_person import C_RAS, SURFACES, TO_HEAD
from user_files import HEAD_TO_MRI

import eegmeg_fenicsx as em
from eegmeg_fenicsx.anatomy.mri import fiducials_from_mni
from eegmeg_fenicsx.head.distribute import distribute
from eegmeg_fenicsx.io.heads.mri_file import read_geometry, with_mni
from eegmeg_fenicsx.io.heads.subject import subject_of
from eegmeg_fenicsx.io.sensors.sensor_files import from_info, read_sensors
from eegmeg_fenicsx.io.sensors.transforms import read_registration
from eegmeg_fenicsx.pipeline.forward.coregistration import coregister, place_sensors
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions
from eegmeg_fenicsx.sensors.alignment import heights, naming_fault
from eegmeg_fenicsx.sensors.fitting import head_frame

FIDUCIALS = user_files.on_egg(np.array([[-0.92, 0, -0.39], [0, 0.96, -0.28], [0.92, 0, -0.39]]))


def placed(head, sensors, trans=None):
    return coregister(head, sensors, trans and read_registration(trans), stretch=True)[1]


def table(tmp_path, change=lambda point: point, scale=1.0):
    positions = {name: change(point) for name, point in user_files.cap(scale=scale).items()}
    return read_sensors(user_files.write_table(tmp_path / "cap.csv", positions))


def test_a_transform_may_run_either_way(tmp_path, egg_head):
    inverse = np.linalg.inv(HEAD_TO_MRI)
    mne.write_trans(tmp_path / "a-trans.fif", mne.Transform("head", "mri", HEAD_TO_MRI))
    mne.write_trans(tmp_path / "b-trans.fif", mne.Transform("mri", "head", inverse))
    np.savetxt(tmp_path / "c.txt", HEAD_TO_MRI)
    np.savetxt(
        tmp_path / "d.csv",
        np.diag([1e3, 1e3, 1e3, 1]) @ inverse @ np.diag([1e-3, 1e-3, 1e-3, 1]),
        delimiter=";",
    )
    for path in tmp_path.iterdir():
        placement = placed(egg_head, from_info(user_files.recording_info(), "rec"), path)
        assert placement.fault is None
        np.testing.assert_allclose(placement.head_to_mesh, HEAD_TO_MRI, atol=1e-6)


def test_wrong_transforms_are_refused_with_their_cause(tmp_path, egg_head):
    sensors = from_info(user_files.recording_info(), "rec")
    assert "wrong way round" in placed(egg_head, sensors, mne.Transform("mri", "head", HEAD_TO_MRI)).fault
    assert (
        "rec, placed by trans, does not fit" in placed(egg_head, sensors, mne.Transform("head", "mri")).fault
    )
    lowered = HEAD_TO_MRI - 0.05 * np.outer(np.eye(4)[2], np.eye(4)[3])
    coils = from_info(user_files.recording_info(), "rec", "meg")
    assert "MEG sensors lie inside" in placed(egg_head, coils, mne.Transform("head", "mri", lowered)).fault
    with pytest.raises(ValueError, match="not between head and MRI"):
        read_registration(mne.Transform("meg", "head"))
    with pytest.raises(ValueError, match="scales or mirrors"):
        read_registration(np.diag([-1.0, 1, 1, 1]))
    mne.io.write_info(tmp_path / "rec-info.fif", user_files.recording_info())
    with pytest.raises(ValueError, match=r"rec-info\.fif.*head frame.*--trans"):
        place_sensors(egg_head, tmp_path / "rec-info.fif", ForwardOptions())


def test_a_thick_cap_is_accepted_and_its_distances_are_reported(tmp_path, egg_head, caplog):
    assert placed(egg_head, table(tmp_path, scale=1.14)).fault is None
    assert "a median of 12." in caplog.text


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda point: point[[1, 0, 2]], "axes seem swapped"),
        (lambda point: point[[0, 2, 1]], "axes seem swapped"),
        (lambda point: point + np.array([0.026, 0, 0]), "if moved by (-26, 0, 0) mm"),
        (lambda point: user_files.CENTRE + 1.25 * (point - user_files.CENTRE), "a median of 22"),
        (lambda point: point * (1 + (point[2] > 0.1)), "check the position of E1"),
    ],
)
def test_misaligned_caps_are_refused(tmp_path, egg_head, change, cause):
    assert cause in placed(egg_head, table(tmp_path, change)).fault.replace(", -1,", ", 0,")


def test_names_show_a_turned_or_mirrored_cap_on_a_round_head():
    cap = mne.channels.make_standard_montage("biosemi32").get_positions()["ch_pos"]
    names, points = list(cap), np.array(list(cap.values()))
    turned = points[:, [1, 0, 2]] * [1, -1, 1]
    assert naming_fault(points, names, upright=True) is None
    assert "mirrored" in naming_fault(points * [-1, 1, 1], names, upright=False)
    assert "turned by 9" in naming_fault(turned, names, upright=True)
    assert naming_fault(turned, names, upright=False) is None
    assert naming_fault(np.random.default_rng(0).permutation(points), names, upright=True) is None


def test_fiducials_stand_in_for_a_transform(tmp_path, egg_head):
    user_files.write_table(
        tmp_path / "fiducials.csv", dict(zip(("LPA", "Nz", "RPA"), FIDUCIALS, strict=True))
    )
    sensors = replace(from_info(user_files.recording_info(), "rec"), fiducials=user_files.to_head(FIDUCIALS))
    placement = placed(egg_head, sensors, tmp_path / "fiducials.csv")
    np.testing.assert_allclose(placement.electrodes(sensors), list(user_files.cap().values()), atol=0.0015)
    montage = read_sensors("biosemi64")
    electrodes = placed(egg_head, montage, tmp_path / "fiducials.csv").electrodes(montage)
    assert np.abs(heights(egg_head.scalp, electrodes)).max() < 0.008


def on_head(person, names, sensors, **options):
    mri = options.pop("mri", None)
    conductivity = {2: 0.3, 4: 0.006, 5: 0.3} if names == ["simnibs.msh"] else None
    size = user_files.SIZE if names in (SURFACES, ["subject"]) else None
    head = em.read_head(
        [person / name for name in names], size=size, mri=mri and person / mri, conductivity=conductivity
    )
    return place_sensors(head, sensors, ForwardOptions(**options))[1:]


@pytest.mark.parametrize(
    "path", ["ctf/somMDYO-18av.ds", "kit/MQKIT_125_2sec.con", "eeglab/test_raw_chanloc.set"]
)
def test_no_recording_is_taken_to_be_in_the_mris_frame(data_dir, egg_head, path):
    with pytest.raises(ValueError, match=r"head frame.*--trans"):
        place_sensors(egg_head, data_dir / "recordings" / path, ForwardOptions())


def test_python_keeps_none_as_the_identity_but_says_so(egg_head, caplog):
    info = made_up.recording(np.eye(4), user_files.cap(), FIDUCIALS)
    placement = placed(egg_head, from_info(info, "rec", "meg"))
    np.testing.assert_array_equal(placement.head_to_mesh, np.eye(4))
    assert "from the frame of rec (head) to the head's frame (surface RAS)" in caplog.text
    assert placement.doubt.shift >= 0.01


def test_a_brainstorm_head_is_reached_through_the_fiducials(person):
    info = made_up.recording(TO_HEAD, user_files.cap(), made_up.FIDUCIALS)
    placement = on_head(person, ["brainstorm.mat"], info)[1]
    np.testing.assert_allclose(
        placement.head_to_mesh, made_up.TO_NOSE_FIRST @ np.linalg.inv(TO_HEAD), atol=1e-6
    )
    assert on_head(person, ["brainstorm.mat"], info, trans=person / "a-trans.fif", only="meg")[1].fault
    montage, placement = on_head(person, ["brainstorm.mat"], "biosemi32")
    cap = dict(zip(montage.names("eeg"), placement.electrodes(montage), strict=True))
    assert placement.fault is None
    assert min(cap["Fz"][0] - cap["Pz"][0], cap["C3"][1] - cap["C4"][1]) > 0.08


def test_an_unknown_c_ras_is_a_warning(person, tmp_path, caplog):
    contacts = dict(zip("ABC", made_up.DIPOLE * np.eye(3) + C_RAS, strict=True))
    on_head(person, SURFACES, made_up.write_bids(tmp_path, "iEEG", "ScanRAS", contacts))
    assert "(scanner RAS) to the head's frame (surface RAS)" in caplog.text
    info = made_up.recording(TO_HEAD, user_files.cap(), made_up.FIDUCIALS)
    placement = on_head(person, ["simnibs.msh"], info, trans=person / "a-trans.fif")[1]
    assert "a-trans.fif (surface RAS) to the head's (scanner RAS)" in caplog.text
    assert "--mri" in placement.fault


@pytest.mark.parametrize("frame", ["mri", "ras"])
def test_a_transform_that_was_made_for_a_simnibs_mesh_is_kept(person, tmp_path, frame):
    to_scanner = mne.transforms.translation(*C_RAS) @ np.linalg.inv(TO_HEAD)
    mne.write_trans(tmp_path / "a-trans.fif", mne.Transform("head", frame, to_scanner))
    info = made_up.recording(TO_HEAD, user_files.cap(), made_up.FIDUCIALS)
    placement = on_head(person, ["simnibs.msh"], info, trans=tmp_path / "a-trans.fif", mri="T1.mgz")[1]
    np.testing.assert_allclose(placement.head_to_mesh, to_scanner, atol=1e-6)


@pytest.mark.parametrize("by", ["fiducials", "transform"])
def test_an_adults_montage_in_a_recording_is_scaled_to_an_infant(tmp_path, template, by):
    mesh, marks = template.gather(), 0.62 * template.fiducials
    infant = distribute(replace(mesh, points=0.62 * mesh.points), template.conductivity, [1])
    montage = mne.channels.make_standard_montage("GSN-HydroCel-128" if by == "fiducials" else "colin27_1020")
    info = mne.create_info(montage.ch_names, 100.0, "eeg").set_montage(montage)
    trans = user_files.write_table(
        tmp_path / "marks.csv", dict(zip(("LPA", "Nz", "RPA"), marks, strict=True))
    )
    if by == "transform":
        trans = mne.Transform("mri", "head", head_frame(marks))
    sensors = from_info(info, "rec")
    placement = placed(infant, sensors, trans)
    assert (placement.fault, placement.idealized, placement.head_scales.tolist()) == (None, True, [1, 1, 1])
    assert np.median(np.abs(heights(infant.scalp, placement.electrodes(sensors)))) < 0.003
    np.testing.assert_allclose(placement.cap_scales, 0.64, atol=0.05)


def test_a_bad_cell_of_a_text_transform_is_named(tmp_path):
    for cell in ("#DIV/0!", "", "about 1"):
        (tmp_path / "a.csv").write_text(f"1,0,0,3\n0,1,0,10\n{cell},0,1,-35\n0,0,0,1\n")
        with pytest.raises(ValueError, match="line 3: entry 1 is"):
            read_registration(tmp_path / "a.csv")
    (tmp_path / "a.csv").write_text("1,0,,0,3\n0,1,,0,10\n0,0,,1,-35\n")
    np.testing.assert_allclose(read_registration(tmp_path / "a.csv").matrix[:3, 3], [0.003, 0.01, -0.035])


def test_a_plain_table_in_scanner_ras_is_found_out_where_the_mri_is_known(person, tmp_path):
    path = user_files.write_table(
        tmp_path / "cap.csv", {name: at + C_RAS for name, at in user_files.cap().items()}
    )
    sensors, placement = on_head(person, SURFACES, path, mri="T1.mgz")
    np.testing.assert_allclose(placement.electrodes(sensors), list(user_files.cap().values()), atol=1e-6)
    assert on_head(person, SURFACES, path)[1].fault


@pytest.mark.parametrize("shift", [(0.012, 0, 0), (0, -0.012, 0), (0, 0, 0.012)])
def test_a_transform_that_is_a_centimetre_off_is_doubted(egg_head, shift):
    sensors, wrong = from_info(user_files.recording_info(), "rec", "eeg"), HEAD_TO_MRI.copy()
    wrong[:3, 3] += shift
    right, doubted = (
        placed(egg_head, sensors, mne.Transform("head", "mri", m)) for m in (HEAD_TO_MRI, wrong)
    )
    assert (right.caution, right.doubt.shift, doubted.fault, doubted.doubt.shift) == (None, 0.002, None, 0.01)
    proposed = re.search(r"probably misplaced.*moved by \((.*)\) mm", doubted.caution)[1].split(",")
    np.testing.assert_allclose(np.array(proposed, float), -1e3 * np.array(shift), atol=3)


def test_a_persons_transform_does_not_pass_on_a_template(template, data_dir):
    folder = data_dir / "sample_subject"
    info = mne.io.read_info(folder / "sample-ave.fif.gz")
    bare = info.copy()
    with bare._unlock():
        bare["dig"] = bare["dig"][:3]
    for sensors in (
        from_info(info, "rec", "eeg"),
        from_info(info, "rec", "meg"),
        from_info(bare, "rec", "meg"),
    ):
        placement = placed(template, sensors, folder / "sample-trans.fif")
        assert "leave out --trans" in (placement.fault or placement.caution)
        placement = placed(template, sensors, "fsaverage")
        assert (placement.fault, placement.caution) == (None, None)


def test_a_recordings_stray_electrode_is_left_out(egg_head, caplog):
    info = user_files.recording_info()
    info["chs"][4]["loc"][:3] *= 1.6
    forward = em.make_forward(info, mne.Transform("head", "mri", HEAD_TO_MRI), 0.03, egg_head, meg=False)
    assert forward.ch_names == [name for name in info["ch_names"][:32] if name != "E5"]
    assert "far from the scalp: E5" in caplog.text


def test_a_head_position_that_was_never_measured_is_named(egg_head):
    info = user_files.recording_info()
    info["dev_head_t"] = mne.Transform("meg", "head")
    placement = placed(egg_head, from_info(info, "rec", "meg"), mne.Transform("head", "mri", HEAD_TO_MRI))
    assert "head position is the identity" in placement.fault


def test_poor_marker_coils_widen_the_doubt(template, data_dir):
    placement = placed(template, read_sensors(data_dir / "recordings/kit/MQKIT_125_2sec.con"))
    assert placement.doubt.shift == pytest.approx(0.0158 / 3, rel=0.01)


def test_estimated_fiducials_do_not_speak_against_a_right_transform(data_dir):
    """The sample's ears were digitized 22 mm from where they are marked, and farther from fsaverage's."""
    folder = data_dir / "sample_subject"
    head = em.read_head([folder / "sample-1280-1280-1280-bem.fif"], size=0.012)
    frames = with_mni(
        head.frames.linked("scanner RAS", read_geometry(folder / "brain.mgz").surface_to_scanner()),
        subject_of(folder / "brain.mgz"),
    )
    head.fiducials = fiducials_from_mni(frames)
    sensors = from_info(mne.io.read_info(folder / "sample-ave.fif.gz"), "rec", "eeg")
    assert "its fiducials lie" in placed(head, sensors, folder / "sample-trans.fif").caution
    head.origin = replace(head.origin, estimated_fiducials=True)
    placement = placed(head, sensors, folder / "sample-trans.fif")
    assert placement.caution is None and placement.doubt.shift < 0.003
    head.origin = replace(head.origin, poor_fit=True)
    assert placed(head, sensors, folder / "sample-trans.fif").doubt.shift == 0.01
