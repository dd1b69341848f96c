"""Each route from a kind of head and a kind of sensors finds a dipole that MNE's model planted."""

from dataclasses import replace
from pathlib import Path

import made_up_person as made_up
import mne
import mne_bids
import nibabel
import numpy as np
import pytest
import user_files
from made_up_person import C_RAS, DIPOLE, FIDUCIALS, SURFACES, TO_HEAD, TO_NOSE_FIRST
from mne.transforms import apply_trans

import eegmeg_fenicsx as em
from eegmeg_fenicsx.head.meshing import from_template as template_file
from eegmeg_fenicsx.pipeline.forward.from_files import write_forward_file
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions
from eegmeg_fenicsx.pipeline.localize.job import localize

GRID = 0.008
IN_SCANNER = DIPOLE + C_RAS
# A skull that conducts well, since neither coarse model could follow a real one's steep potential.
SIGMAS = [0.3, 0.06, 0.3]
NAMED = {"conductivity": dict(zip(("brain", "skull", "scalp"), SIGMAS, strict=True))}
SHELLS = NAMED | {"size": user_files.SIZE}
VOLUME = NAMED | {"size": 0.008, "labels": "2=brain,4=skull,5=scalp"}
MESH = {"conductivity": dict(zip("245", SIGMAS, strict=True))}
TEMPLATE = {"size": 0.012, "conductivity": NAMED["conductivity"] | {"csf": SIGMAS[0]}}
TRANS, MARKS = {"trans": "a-trans.fif"}, {"trans": "a-fiducials.fif"}


@pytest.fixture(autouse=True)
def _no_report(monkeypatch):
    monkeypatch.setattr("eegmeg_fenicsx.viz.report.write_analysis", lambda *_: None)


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    info = made_up.recording(TO_HEAD, user_files.cap(), FIDUCIALS)
    surfaces = [user_files.egg(scale, 250) for scale in user_files.LAYERS.values()]
    with mne.use_log_level("error"):
        bem = made_up.boundary_elements(tmp_path_factory.mktemp("bem") / "a-bem.fif", surfaces, SIGMAS)
        return made_up.response(info, made_up.field_of(DIPOLE, info, TO_HEAD, bem))


def brightest(image):
    values = image.get_fdata()
    return apply_trans(image.affine, np.unravel_index(values.argmax(), values.shape)[:3]) / 1e3


def assert_found(folder, head, sensors, options, response, in_head, in_world, name="a-fwd.fif"):
    evoked, cov = response
    options = ForwardOptions(grid=GRID, **options)
    write_forward_file(folder / name, head, str(sensors), options, "eegmeg forward")
    found = localize(evoked, lead_field=folder / name, cov=cov, output=folder / "out")
    assert np.linalg.norm(np.array(found.summary["peaks_mm"][0]) / 1e3 - in_head) < GRID
    assert np.linalg.norm(brightest(nibabel.load(folder / "out/estimate.nii.gz")) - in_world) < GRID
    if name.endswith(".fif"):
        src = mne.read_forward_solution(folder / name)["src"]
        for fine in (False, True):
            image = found.stcs["estimate"].as_volume(src, mri_resolution=fine)
            assert np.linalg.norm(brightest(image) - in_world) < GRID
    return found


@pytest.mark.parametrize(
    ("head", "options"),
    [
        (SURFACES, SHELLS | TRANS | {"mri": "T1.mgz"}),
        (SURFACES, SHELLS | MARKS | {"mri": "T1.nii.gz", "only": "meg"}),
        (["subject"], SHELLS),
        (["simnibs.msh"], MESH | TRANS | {"mri": "T1.mgz"}),
        (["m2m_a"], MESH | MARKS),
        (["labels.mgz"], VOLUME | TRANS),
        (["labels.nii.gz"], VOLUME | TRANS | {"mri": "T1.mgz"}),
        (["brainstorm.mat"], NAMED),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else value.get("trans", "no-trans"),
)
def test_a_recording_on_each_kind_of_head(person, planted, tmp_path, monkeypatch, caplog, head, options):
    monkeypatch.chdir(person)
    evoked = planted[0].copy().pick(options.get("only", "all"))
    mne.io.write_info(tmp_path / "a-info.fif", evoked.info)
    # Brainstorm's mesh is tied to no MRI, so its maps stay in its own frame.
    world = apply_trans(TO_NOSE_FIRST, DIPOLE) if head == ["brainstorm.mat"] else IN_SCANNER
    response = evoked, planted[1]
    assert_found(
        tmp_path, head, tmp_path / "a-info.fif", options, response, apply_trans(TO_HEAD, DIPOLE), world
    )
    assert "No transform is known" not in caplog.text


@pytest.mark.parametrize(
    ("head", "options", "system", "shift"),
    [
        (SURFACES, SHELLS | {"mri": "T1.mgz"}, "ScanRAS", C_RAS),
        (["subject"], SHELLS, None, 0),
        (["simnibs.msh"], MESH, None, C_RAS),
    ],
    ids=["ScanRAS on surfaces", "a table on a subject", "a table on SimNIBS"],
)
def test_a_table_of_electrodes(person, planted, tmp_path, monkeypatch, head, options, system, shift):
    monkeypatch.chdir(person)
    cap = {name: point + shift for name, point in user_files.cap().items()}
    table = (
        made_up.write_bids(tmp_path, "EEG", system, cap)
        if system
        else user_files.write_table(tmp_path / "cap.csv", cap)
    )
    response = planted[0].copy().pick("eeg"), planted[1]
    assert_found(tmp_path, head, table, options, response, apply_trans(TO_HEAD, DIPOLE), IN_SCANNER)


@pytest.mark.parametrize("system", ["ScanRAS", "MNI305"])
def test_contacts_in_the_frame_of_an_image(person, tmp_path, system):
    dipole = np.array([0.015, -0.022, 0.026])
    offsets = np.vstack([radius * user_files.directions(14) for radius in (0.02, 0.032)])
    points, in_scanner = dipole + offsets, dipole + C_RAS
    # In an unbounded conductor, which the contacts near the dipole hardly tell from the head.
    field = offsets @ [20e-9, 30e-9, 5e-9] / (4 * np.pi * 0.3 * np.linalg.norm(offsets, axis=1) ** 3)
    written = points + C_RAS
    if system == "MNI305":
        written = apply_trans(made_up.TO_MNI305, 1e3 * written) / 1e3
    names = [f"X{n}" for n in range(len(points))]
    table = made_up.write_bids(tmp_path, "iEEG", system, dict(zip(names, written, strict=True)))
    evoked, cov = made_up.response(mne.create_info(names, 200.0, "seeg"), field)
    # Results are in the table's frame, which from MNI is matched without its stretch.
    in_table = in_scanner if system == "ScanRAS" else apply_trans(made_up.TO_MNI305, 1e3 * in_scanner) / 1e3
    head = [str(person / "subject")]
    assert_found(tmp_path, head, table, SHELLS, (evoked, cov), in_table, in_scanner, "a.h5")


@pytest.mark.parallel
def test_a_bids_recording_brings_all_that_places_it(person, planted, shared_path, comm):
    """Continuous EEG in BrainVision's format, with a dead channel, and electrodes in scanner RAS."""
    evoked, cov = planted[0].copy().pick("eeg"), planted[1]
    if comm.rank == 0:
        data = np.zeros((32, 1000))
        data[:, 302:305] = data[:, 602:605] = evoked.data
        data[7] = 1e-4 * np.cos(np.arange(1000))
        raw = mne.io.RawArray(data, mne.create_info(evoked.ch_names, 200.0, "eeg"))
        raw.set_annotations(mne.Annotations([1.5, 3], 0, "tone")).info["bads"] = ["E8"]
        place = mne_bids.BIDSPath("a", task="b", root=shared_path)
        mne_bids.write_raw_bids(raw, place, format="BrainVision", allow_preload=True, verbose="error")
        cap = {name: point + C_RAS for name, point in user_files.cap().items()}
        made_up.write_bids(shared_path / "sub-a/eeg", "EEG", "ScanRAS", cap)
    found = localize(
        shared_path / "sub-a/eeg/sub-a_task-b_eeg.vhdr",
        condition="tone",
        window=(0.01, 0.02),
        cov=cov,
        head=comm.bcast(person) / "subject",
        grid=GRID,
        output=shared_path / "out",
        **SHELLS,
    )
    assert "E8" not in found.summary["channels"]
    assert np.linalg.norm(found.summary["peaks_mm"][0] / 1e3 - IN_SCANNER) < GRID
    assert np.linalg.norm(brightest(nibabel.load(shared_path / "out/estimate.nii.gz")) - IN_SCANNER) < GRID


@pytest.mark.parallel
def test_a_digitizers_file_places_a_recording_that_has_no_positions(person, planted, shared_path, comm):
    evoked, cov = planted[0].copy().pick("eeg").set_montage(None), planted[1]
    points = user_files.cap() | dict(zip(("LPA", "Nasion", "RPA"), FIDUCIALS, strict=True))
    if comm.rank == 0:
        user_files.write_table(
            shared_path / "a.csv", {name: user_files.to_head(at) for name, at in points.items()}
        )
    options = {"head": comm.bcast(person) / "subject", "grid": GRID, "cov": cov, **SHELLS}
    found = localize(evoked, positions=shared_path / "a.csv", **options)
    assert np.linalg.norm(found.summary["peaks_mm"][0] / 1e3 - apply_trans(TO_HEAD, DIPOLE)) < GRID
    with pytest.raises(ValueError, match=r"not those of one known cap.*--positions"):
        localize(evoked, **options)


def test_two_sets_of_points_both_reach_the_source_estimate(planted, egg_head, tmp_path):
    sets = [np.array([[-0.03, 0, 0.04], [0, 0.03, 0.04]]), np.array([[0, -0.04, 0.02], DIPOLE, [0, 0, 0.05]])]
    first, second = (mne.setup_volume_source_space(pos={"rr": each, "nn": each}) for each in sets)
    forward = em.make_forward(
        planted[0].info, mne.Transform("mri", "head", TO_HEAD), first + second, egg_head, eeg=False
    )
    localize(planted[0], lead_field=forward, cov=planted[1], output=tmp_path)
    stc = mne.read_source_estimate(tmp_path / "estimate-vl.stc")
    assert (len(stc.data), stc.data[:, 1].argmax()) == (5, 3)


@pytest.fixture(scope="module")
def small_fsaverage(tmp_path_factory):
    """A small fsaverage: the Info, the field, and the dipole in MNI and in the head frame."""
    scales = np.array([0.86, 0.9, 0.84])
    layers = [replace(layer, points=scales * layer.points) for layer in template_file._layers(0.018)[1:]]
    montage = mne.channels.make_standard_montage("fsaverage_1005").get_positions()
    left, nasion, right = marks = scales * np.array([montage[name] for name in ("lpa", "nasion", "rpa")])
    to_head = mne.transforms.get_ras_to_neuromag_trans(nasion, left, right)
    names = mne.channels.make_standard_montage("biosemi64").ch_names
    jitter = np.random.default_rng(0).normal(0, 0.002, (64, 3))
    cap = {name: scales * montage["ch_pos"][name] + off for name, off in zip(names, jitter, strict=True)}
    info = made_up.recording(to_head, cap, marks, coils=False)
    dipole = np.array([-0.041, -0.022, 0.043])
    with mne.use_log_level("error"):
        bem = made_up.boundary_elements(tmp_path_factory.mktemp("bem") / "a-bem.fif", layers, SIGMAS)
        field = made_up.field_of(scales * dipole, info, to_head, bem)
    return info, field, dipole, apply_trans(to_head, scales * dipole)


@pytest.mark.parametrize(
    ("head", "options"), [("template", TEMPLATE), ("mni152", TEMPLATE | {"size": 0.008})]
)
def test_mni_follows_a_scaled_template(small_fsaverage, tmp_path, head, options):
    info, field, in_mni, in_head = small_fsaverage
    mne.io.write_info(tmp_path / "a-info.fif", info)
    response = made_up.response(info, field)
    found = assert_found(tmp_path, [head], tmp_path / "a-info.fif", options, response, in_head, in_mni)
    assert np.linalg.norm(np.array(found.summary["peaks"][0]["mni_mm"]) / 1e3 - in_mni) < GRID


def test_a_cap_on_a_sphere_on_the_template(small_fsaverage, tmp_path):
    """The sphere's head frame is no person's, so the dipole is looked for where the electrodes put it."""
    measured, field, in_mni, _ = small_fsaverage
    info = mne.create_info(measured["ch_names"], 200.0, "eeg").set_montage("biosemi64")
    sphere = np.array([channel["loc"][:3] for channel in info["chs"]])
    standard = mne.channels.make_standard_montage("fsaverage_1005").get_positions()["ch_pos"]
    to_sphere = mne.transforms.fit_matched_points(
        np.array([standard[name] for name in info["ch_names"]]), sphere
    )
    response = made_up.response(info, field)
    assert_found(
        tmp_path, ["template"], "biosemi64", TEMPLATE, response, apply_trans(to_sphere, in_mni), in_mni
    )


def test_the_ctf_average_on_the_template_from_three_fiducials(data_dir):
    recording = Path(data_dir, "recordings/ctf/somMDYO-18av.ds")
    found = localize(recording, condition="0", window=(0.038, 0.048), head="template", size=0.012, grid=0.007)
    assert np.linalg.norm(found.summary["peaks_mm"][0] - np.array([-55, 6, 96])) < 22  # a template's doubt
