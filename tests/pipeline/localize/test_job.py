import csv
import json
import pickle

import mne
import nibabel
import numpy as np
import pytest
from mne.transforms import apply_trans

import eegmeg_fenicsx as em
from eegmeg_fenicsx.pipeline.localize.job import localize

LEFT, RIGHT = (-56, -22, 8), (40, -26, 54)
WINDOW = (0.01, 0.04)


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def brightest(path):
    image = nibabel.load(path)
    return apply_trans(image.affine, np.unravel_index(image.get_fdata().argmax(), image.shape))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("target", "mri", "label"),
    [(LEFT, "T1.mgz", "left superior temporal gyrus"), (RIGHT, "T1.nii.gz", "right postcentral gyrus")],
)
def test_a_planted_dipole_gets_its_place_and_its_side_in_every_file(person, shared_path, target, mri, label):
    location = person.nearest(target)
    (evoked, cov), mni = person.response(location), person.mni_mm[location]
    options = {"window": WINDOW, "sample": True, "draws": 200, "output": shared_path}
    found = localize(evoked, cov=cov, lead_field=person.forward, mri=person.folder / mri, **options)

    (source,), written = found.sources, summary(shared_path)
    assert np.linalg.norm(1e3 * source.mni - mni) < 3
    assert source.label == label
    assert source.areas[label] > 0.1
    assert 0.7 < sum(source.areas.values()) < 1.001
    assert label in str(found)
    assert label in found._repr_html_().lower()
    for entry in (written["peaks"][0], written["posterior"]["sources"][0]):
        assert entry["label"] == label
        assert np.linalg.norm(entry["mni_mm"] - mni) < 3
    (row,) = table(shared_path / "peaks.csv")
    assert float(row["credible_radius_mm"]) == pytest.approx(1e3 * source.radius, abs=0.01)
    assert f"{source.areas[label]:.0%} {label}" in row["areas"]
    assert (row["label"], float(row["mni_x_mm"])) == (label, pytest.approx(mni[0], abs=3))
    for name in ("posterior", "estimate", "posterior-activity"):
        assert np.linalg.norm(brightest(shared_path / f"{name}.nii.gz") - person.scanner_mm[location]) < 0.1
        assert np.linalg.norm(brightest(shared_path / f"{name}-mni.nii.gz") - mni) < 3

    # The planted course runs from 0 to 50 ms, beyond both ends of the window.
    truth = np.linalg.norm([30, 20, 5]) * np.sin(np.pi * evoked.times.clip(0) / 0.05)
    courses, areas = table(shared_path / "time-courses.csv"), table(shared_path / "areas.csv")
    times, course, lower, upper = np.array([[*map(float, row.values())] for row in courses]).T
    np.testing.assert_allclose(times, 1e3 * evoked.times)
    np.testing.assert_allclose(course, truth, atol=3)
    assert np.mean((lower < truth) & (truth < upper)) > 0.6
    strongest = list(areas[0])[1]
    assert strongest == next(iter(source.areas))
    assert float(areas[15][strongest]) == pytest.approx(source.areas[strongest] * truth[15], rel=0.15)


def test_without_an_mni_transform_nothing_is_named(person, tmp_path):
    evoked, cov = person.response(300)
    before = evoked.data.copy()
    found = localize(evoked, cov=cov, lead_field=person.forward, window=WINDOW, output=tmp_path)
    written = summary(tmp_path)
    assert (written["peaks"][0]["mni_mm"], written["peaks"][0]["label"]) == (None, None)
    assert written["warnings"] == []
    found.save_figure(tmp_path / "figure.png")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert table(tmp_path / "peaks.csv")[0]["mni_x_mm"] == ""
    assert not list(tmp_path.glob("*mni*"))
    assert np.array_equal(evoked.data, before)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    with pytest.raises(ValueError, match=r"AAL lies in MNI152.*--mri"):
        localize(evoked, cov=cov, lead_field=person.forward, atlas="aal")


def test_an_atlas_on_the_persons_mri_names_the_source(person, tmp_path):
    image = nibabel.load(person.mri)
    halves = np.where(np.indices(image.shape)[0] > 32, 1030, 2024).astype(np.int32)  # x falls with the index
    nibabel.MGHImage(halves, image.affine).to_filename(atlas := tmp_path / "halves.mgz")
    evoked, cov = person.response(person.nearest(RIGHT))
    found = localize(evoked, cov=cov, lead_field=person.forward, mri=person.mri, atlas=atlas)
    assert found.sources[0].label == "right precentral gyrus"
    # It fills the whole volume, so most of it lies outside the brain.
    assert any("from every dipole" in warning for warning in found.warnings)


@pytest.mark.parametrize("name", ["areas.csv", "report.html", "peaks.csv", "summary.json", "estimate.vtu"])
def test_a_users_file_in_the_folder_is_not_replaced(person, tmp_path, name):
    evoked, cov = person.response(300)
    (tmp_path / name).write_text("mine")
    with pytest.raises(OSError, match=rf"{name}: it is not from an earlier run.*folder\.$"):
        localize(evoked, cov=cov, lead_field=person.forward, mri=person.mri, output=tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parallel
def test_an_mri_that_cannot_be_shown_leaves_a_report_without_it(person, shared_path, comm):
    image = nibabel.load(person.mri)
    if comm.rank == 0:
        series = nibabel.MGHImage(np.stack([image.get_fdata(dtype=np.float32)] * 2, axis=-1), image.affine)
        series.to_filename(shared_path / "series.mgz")
    comm.barrier()
    evoked, cov = person.response(300)
    options = {"lead_field": person.forward, "mri": shared_path / "series.mgz", "output": shared_path / "out"}
    localize(evoked, cov=cov, **options)
    for name in ("report.html", "summary.json"):
        assert "The report does not show the MRI" in (shared_path / "out" / name).read_text()


@pytest.mark.parallel
def test_conditions_and_their_difference_each_get_a_folder(person, shared_path, comm):
    left, right = person.nearest(LEFT), person.nearest(RIGHT)
    (both, cov), (other, _) = person.response(left, "A/both"), person.response(right, "other", seed=1)
    both.data += person.response(right, seed=2)[0].data
    options = {"cov": cov, "lead_field": person.forward, "mri": person.mri, "output": shared_path}
    found = localize([both, other], condition=["A/both", "other"], difference=True, **options)

    sides = {name: sorted(source.label.split()[0] for source in each.sources) for name, each in found.items()}
    assert sides == {"A/both": ["left", "right"], "other": ["right"], "A/both minus other": ["left"]}
    folders = [each["folder"] for each in summary(shared_path)["conditions"]]
    assert folders == ["a-both", "other", "a-both-minus-other"]
    assert summary(shared_path / folders[2])["trials"] == 5
    assert [row["condition"] for row in table(shared_path / "peaks.csv")][-1] == "A/both minus other"
    assert f'"{folders[2]}/report.html"' in (shared_path / "report.html").read_text()
    assert 'href="../report.html"' in (shared_path / folders[2] / "report.html").read_text()

    comm.barrier()
    (shared_path / "other" / "notes.txt").write_text("mine")
    localize(other, **options)
    assert [path.name for path in shared_path.glob("*/*")] == ["notes.txt"]
    assert not (shared_path / "a-both").exists()


def test_noise_alone_offers_no_finding_anywhere(person, tmp_path):
    info, _, noise = person.field_and_noise(300, (40, 60))
    epochs = mne.EpochsArray(noise, info, tmin=-0.2)
    options = {"sample": True, "draws": 200, "output": tmp_path}
    found = localize(epochs, lead_field=person.forward, mri=person.mri, **options)
    written = summary(tmp_path)
    assert (written["verdict"], found.sources) == ("nothing", [])
    assert written["peaks"] == written["peaks_mm"] == table(tmp_path / "peaks.csv") == []
    assert written["estimate"]["peaks_mm"] == written["posterior"]["sources"] == []
    assert "No source stands out" in str(found)
    assert all(line.startswith("If there is") for line in str(found).splitlines() if "MNI" in line)


def test_epochs_alone_give_the_noise_the_offset_and_the_window(person):
    location = person.nearest(LEFT)
    info, field, noise = person.field_and_noise(location, (40, 100))
    times = np.arange(-40, 60) / info["sfreq"]
    course = 60e-9 * np.exp(-(((times - 0.17) / 0.02) ** 2))
    offsets = 50 * noise[0, :, :1]
    epochs = mne.EpochsArray(noise + np.outer(field, course) + offsets, info, tmin=times[0])
    found = localize(epochs, lead_field=person.forward, peak=True)
    (source,), (start, end) = found.sources, found.summary["window_ms"]
    assert np.linalg.norm(source.position - person.forward["source_rr"][location]) < 0.005
    assert 110 < start < 170 < end < 230
    assert found.summary["baseline_ms"][0] == -200
    assert (source.moment, source.time) == (pytest.approx(60e-9, rel=0.15), pytest.approx(0.17, abs=0.006))


@pytest.mark.parallel
def test_the_peak_is_neither_a_drift_nor_a_glitch(person):
    info, field, noise = person.field_and_noise(person.nearest(LEFT), (140,))
    times = np.arange(-40, 100) / info["sfreq"]
    data = noise + np.outer(field, 100e-9 * np.exp(-(((times - 0.1) / 0.02) ** 2)))
    data += np.outer(person.field_and_noise(person.nearest(RIGHT), (1,))[1], 300e-9 * times)
    data[:, 100:104] += 6 * noise[:, :1]  # more power than the response has, but no dipole's
    cov = mne.Covariance(np.diag(noise.var(axis=1)), info["ch_names"], [], [], 1000)
    found = localize(mne.EvokedArray(data, info, times[0]), cov=cov, lead_field=person.forward, peak=True)
    start, end = found.summary["window_ms"]
    assert 70 < start < 100 < end < 130


def test_none_is_an_end_of_the_data_and_the_window_is_no_baseline(person):
    evoked, _ = person.response(300)
    found = localize(evoked, lead_field=person.forward, window=(0.01, None), baseline=(None, 0))
    assert (found.summary["window_ms"], found.summary["baseline_ms"]) == ([10, 50], [-50, 0])
    assert not any("overlaps" in warning for warning in found.warnings)
    found = localize(evoked, lead_field=person.forward, window=(0.01, None), baseline=(None, None))
    assert any("baseline overlaps the window" in warning for warning in found.warnings)


def test_a_planted_rhythm_is_found_in_its_band_only(person):
    left, right = person.nearest(LEFT), person.nearest(RIGHT)
    info, field, noise = person.field_and_noise(left, (8000,))
    times = np.arange(8000) / info["sfreq"]
    for each, hertz in ((field, 10), (person.field_and_noise(right, (1,))[1], 24)):
        noise += np.outer(each, 20e-9 * np.sin(2 * np.pi * hertz * times) * (times > 20))
    options = {"lead_field": person.forward, "mri": person.mri, "window": (21, 39), "baseline": (0, 19)}
    for band, location in (((8, 12), left), ((20, 28), right)):
        (source,) = localize(mne.io.RawArray(noise, info), band=band, **options).sources
        assert np.linalg.norm(1e3 * source.mni - person.mni_mm[location]) < 5
        assert (source.moment, source.time) == (pytest.approx(20e-9 / np.sqrt(2), rel=0.2), None)


def test_a_distributed_estimate_gives_every_area_its_course(person):
    evoked, cov = person.response(person.nearest(LEFT))
    found = localize(evoked, cov=cov, lead_field=person.forward, mri=person.mri, distributed=True)
    assert "left superior temporal gyrus" in list(found.area_courses)[:3]
    course = found.area_courses["left superior temporal gyrus"]
    assert course.max() > 5 * found.area_courses["right superior temporal gyrus"].max()
    assert found.times[course.argmax()] == pytest.approx(0.025, abs=0.006)
    assert sum(each.any() for each in found.area_courses.values()) > 50


def test_two_sets_of_points_all_reach_the_stc_file(person, egg_head, tmp_path):
    info, trans = person.response(0)[0].info, person.forward["mri_head_t"]
    points = apply_trans(mne.transforms.invert_transform(trans), person.forward["source_rr"])
    first, second = (
        mne.setup_volume_source_space(pos={"rr": part, "nn": part}) for part in np.split(points, [200])
    )
    forward = em.make_forward(info, trans, first + second, egg_head)
    evoked, cov = person.response(300)
    localize(evoked, cov=cov, lead_field=forward, output=tmp_path)
    stc = mne.read_source_estimate(tmp_path / "estimate-vl.stc")
    assert (len(stc.data), stc.get_peak()[0]) == (len(points), 300)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"head": "template"}, "--head is for making a lead field"),
        ({"grid": 0.01}, "--grid is for making a lead field"),
        ({"gird": 0.01}, "no option 'gird'"),
        ({"difference": True}, "two conditions"),
        ({"condition": ["tone", "TONE"]}, "given twice"),
        ({"band": (8, 12), "peak": True}, "--peak is for averages"),
        ({"uncertainty": "lots"}, "not understood"),
        ({"atlas": "none.nii"}, "none.nii does not exist"),
    ],
)
def test_choices_that_cannot_be_followed_are_named(person, options, message):
    evoked, cov = person.response(300)
    with pytest.raises((ValueError, TypeError, OSError), match=message):
        localize(evoked, cov=cov, lead_field=person.forward, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bads": ["Fz"]}, "no channel 'Fz'"),
        ({"band": (80, 120)}, "half of the sampling rate"),
        ({"window": (0.5, 0.6)}, "outside"),
        ({"cov": None}, "no baseline"),
        ({"atlas": "aal"}, "AAL lies in MNI152"),
        ({"head": None, "mri": "T1.mgz"}, "--mri belongs to a head"),
    ],
)
def test_faults_do_not_wait_for_a_lead_field(person, surface_files, monkeypatch, options, message):
    evoked, cov = person.response(300)
    monkeypatch.delattr("eegmeg_fenicsx.pipeline.forward.from_files.build_forward")
    with pytest.raises(ValueError, match=message):
        localize(evoked.crop(0, None), **{"cov": cov, "head": surface_files} | options)
