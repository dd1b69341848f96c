import csv
import itertools
import json
import shutil

import mne
import mne_bids
import nibabel
import numpy as np
import pytest
import voxel_head
from mne.transforms import apply_trans
from typer.testing import CliRunner

import eegmeg_fenicsx as em
from eegmeg_fenicsx.cli import app
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.core.parallel import from_root
from eegmeg_fenicsx.inverse.maps import permutations
from eegmeg_fenicsx.io.recordings.recording import open_recording
from eegmeg_fenicsx.pipeline.study import job
from eegmeg_fenicsx.pipeline.study.people import find_people, read_groups
from eegmeg_fenicsx.pipeline.study.sittings import sittings_of
from eegmeg_fenicsx.viz import report

LEFT = (-56, -22, 8)
RARE = {"condition": ["rare", "frequent"], "difference": True, "window": (0, 0.25)}


@pytest.fixture(autouse=True)
def _brief_personal_reports(monkeypatch):
    """They take most of the time, and have tests of their own."""
    monkeypatch.setattr(report, "write_analysis", lambda path, *rest: path.write_text("report"))


def run_of(person, seed, size=25e-9):
    """EEG with 6 rare and 12 frequent events. After 100 ms, the rare ones have a response on the left."""
    info, field, noise = person.field_and_noise(person.nearest(LEFT), (2000,), seed)
    onsets, names = 0.5 * np.arange(1, 19), np.tile(["rare", "frequent", "frequent"], 6)
    times = np.arange(2000) / info["sfreq"]
    course = size * np.exp(-0.5 * ((times - onsets[::3, None] - 0.1) / 0.02) ** 2).sum(axis=0)
    raw = mne.io.RawArray(np.outer(field, course) + noise, info).pick("eeg")
    return raw.set_annotations(mne.Annotations(onsets, 0, names))


def averages_of(raw):
    return mne.Epochs(raw, tmin=-0.2, tmax=0.25, preload=True).average(by_event_type=True)


def model(person, folder):
    mne.write_forward_solution(folder / "egg-fwd.fif", person.forward, overwrite=True)
    return {"lead_field": folder / "egg-fwd.fif", "mri": person.mri}


@pytest.fixture(scope="module")
def bids(person, tmp_path_factory):
    """Seven people. The first has two sessions of two runs, and the last one's file is cut off."""
    root = tmp_path_factory.mktemp("study") / "bids"
    runs = [("1", *each) for each in itertools.product("ab", (1, 2))] + [
        (str(k), "a", 1) for k in range(2, 8)
    ]
    with mne.use_log_level("error"):
        for seed, (label, session, run) in enumerate(runs):
            path = mne_bids.BIDSPath(label, session, "odd", run=run, root=root, datatype="eeg")
            mne_bids.write_raw_bids(
                run_of(person, seed),
                path,
                format="BrainVision",
                allow_preload=True,
                overwrite=True,
                verbose="error",
            )
    next(root.glob("sub-7/*/eeg/*.vhdr")).write_text("Brain Vision")
    rows = "".join(f"sub-{k}\t{'ab'[k % 2]}\n" for k in range(1, 8))
    (root / "participants.tsv").write_text(f"participant_id\tgroup\n{rows}")
    return root


def test_a_bids_folder_gives_its_effect_and_resumes(person, bids, tmp_path, monkeypatch):
    options, out = model(person, tmp_path), tmp_path / "out"
    flags = f"--lead-field {options['lead_field']} --mri {person.mri} --window 0 250 -o {out}"
    ran = CliRunner().invoke(app, f"study {bids} --condition rare --condition frequent --difference {flags}")
    assert ran.exit_code and "sub-7 is left out" in str(ran.exception)
    summary = json.loads((out / "summary.json").read_text())
    (effect,) = summary["effects"]
    assert (effect["contrast"], effect["p"]) == ("rare minus frequent", 1 / 32)
    assert effect["window_ms"][0] < 100 < effect["window_ms"][1] and effect["label"].startswith("left ")
    error = np.linalg.norm(effect["mni_mm"] - person.mni_mm[person.nearest(LEFT)])
    assert error < effect["radius_mm"] < 35
    assert [each["contrast"] for each in summary["tests"]][1:] == ["rare minus frequent: a minus b"]
    assert summary["people"][0]["trials"] == {"rare": 24, "frequent": 48}
    page = (out / "report.html").read_text()
    assert "sub-7_ses-a_task-odd" in page and 'href="sub-1/localize/report.html"' in page

    with (out / "areas.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["area"] == "left superior temporal gyrus"]
    means = np.reshape([float(row["mean_nAm"]) for row in rows], (6, 2))
    assert np.abs(np.sign(means[:, 0]).sum()) == 6 and abs(means[:, 0].mean()) > 3 * abs(means[:, 1].mean())
    image = nibabel.load(out / summary["tests"][0]["maps"][1])
    peak = np.unravel_index(image.get_fdata().argmax(), image.shape)
    assert np.linalg.norm(apply_trans(image.affine, peak[:3]) - LEFT) < 25
    assert (
        out / "sub-2/eeg/sub-2_task-odd_space-MNI152NLin2009aSym_desc-RareMinusFrequent_statmap.json"
    ).exists()

    redone = []
    monkeypatch.setattr(job, "carry_out", lambda task, *rest: redone.append(task.person.label) or "stopped")
    (out / "sub-2/study.json").unlink()  # as after a kill
    (out / "sub-3/currents.npz").write_bytes(b"")
    next(bids.glob("sub-4/*/eeg/*.eeg")).touch()
    with next(bids.glob("sub-5/*/eeg/*_events.tsv")).open("a") as file:
        file.write("\n")
    found = em.study(bids, out, **RARE, **options)
    assert redone == ["2", "3", "5", "7"] and not found.effects and "fewer than 6" in str(found)
    assert (
        "to do"
        in em.study(
            bids, out, **RARE | {"window": (0, 0.2)}, participant_label="6", dry_run=True, **options
        ).note
    )


@pytest.mark.parallel
def test_ranks_and_the_jobs_of_an_array_give_the_same(person, shared_path, comm, monkeypatch):
    def write():
        for seed in range(3):
            mne.write_evokeds(shared_path / f"sub-{seed}-ave.fif", averages_of(run_of(person, seed)))
        (shared_path / "sub-3-ave.fif").write_text("damaged")
        return model(person, shared_path)

    options = from_root(comm, write) | RARE
    together = em.study(shared_path, shared_path / "ranks", **options)
    assert list(together.failed) == ["sub-3"]

    def in_two_jobs():
        monkeypatch.setenv("SLURM_ARRAY_TASK_COUNT", "2")
        for number in "10":
            monkeypatch.setenv("SLURM_ARRAY_TASK_ID", number)
            found = em.study(shared_path, shared_path / "jobs", comm=MPI.COMM_SELF, **options)
            assert bool(found.summary) == (number == "0")
        return [
            nibabel.load(shared_path / it / found.summary["tests"][0]["maps"][0]).get_fdata()
            for it in ("ranks", "jobs")
        ]

    ranks, jobs = from_root(comm, in_two_jobs)
    assert ranks.max() > 2 and np.abs(ranks - jobs).max() < 1e-3 * ranks.max()


def test_a_fall_of_a_rhythm_is_found_in_the_group(person, tmp_path):
    for seed in range(6):
        info, field, noise = person.field_and_noise(person.nearest(LEFT), (30, 200), seed)
        sizes = np.repeat([5e-9, 25e-9], [10, 20])[:, None, None]
        data = noise + sizes * np.outer(field, np.sin(2 * np.pi * 10 * np.arange(200) / info["sfreq"]))
        events = np.c_[200 * np.arange(30), np.zeros(30, int), np.repeat([1, 2], [10, 20])]
        trials = mne.EpochsArray(data, info, events, event_id={"move": 1, "rest": 2})
        trials.pick("eeg").save(tmp_path / f"sub-{seed}-epo.fif")
    options = {"condition": ["move", "rest"], "difference": True, "band": (8, 12)}
    found = em.study(tmp_path, tmp_path / "out", **options, **model(person, tmp_path))
    assert not found.failed and np.linalg.norm(np.subtract(found.effects[0]["mni_mm"], LEFT)) < 30
    assert nibabel.load(tmp_path / "out" / found.summary["tests"][0]["maps"][1]).get_fdata().min() < -0.5


def test_runs_are_pooled_by_their_trials_unless_the_sensors_moved(person):
    first, second, moved = (run_of(person, seed) for seed in range(3))
    second.annotations.delete(np.flatnonzero(second.annotations.description == "frequent"))
    second.annotations.delete([0, 1])
    moved.info["chs"][0]["loc"][0] += 0.02
    runs = [open_recording(each) for each in (first, second, moved)]
    pooled, apart = sittings_of(runs, ["rare", "frequent"], [(0, 0.2), None])
    rare = pooled.recording.take("rare").average
    parts = [run.take("rare", [(0, 0.2)]).average.crop(*rare.times[[0, -1]]).data for run in runs[:2]]
    assert (len(pooled.files), len(apart.files), rare.nave) == (2, 1, 10)
    assert np.abs(rare.data - 0.6 * parts[0] - 0.4 * parts[1]).max() < 1e-9 * rare.data.max()


def test_each_person_gets_their_best_head_in_the_plan(bids, tmp_path):
    root = shutil.copytree(bids, tmp_path / "bids")
    voxel_head.write_subject(root / "derivatives/freesurfer/subjects/sub-1")
    for path in (
        "sub-1/ses-a/anat/sub-1_T1w.nii",
        "sub-2/ses-a/anat/sub-2_T1w.nii.gz",
        "derivatives/simnibs/m2m_sub-3/sub-3.msh",
    ):
        (root / path).parent.mkdir(parents=True)
        (root / path).touch()
    lines = [it for it in str(em.study(root, tmp_path / "out", dry_run=True)).splitlines() if "head:" in it]
    assert [line.split("head: ")[1].split(",")[0] for line in lines[:4]] == [
        "FreeSurfer",
        "T1",
        "SimNIBS",
        "template",
    ]
    assert not (tmp_path / "out").exists()
    with pytest.raises(FileExistsError, match="is not from an earlier one"):
        em.study(root, root)


def test_a_run_that_is_cut_off_is_called_so(bids, tmp_path):
    data = next(shutil.copytree(bids, tmp_path / "bids").glob("sub-2/*/eeg/*.eeg"))
    data.write_bytes(data.read_bytes()[:1280])
    with pytest.raises(ValueError, match=r"of its 18 events\. Its data may be cut off"):
        open_recording(data.with_suffix(".vhdr"))


def test_a_pipelines_cleanest_files_are_taken(tmp_path):
    root = tmp_path / "derivatives/mne-bids-pipeline"
    for label, ending in itertools.product(("01", "average"), ("epo", "proc-clean_epo", "ave", "cov")):
        (root / f"sub-{label}/meg").mkdir(parents=True, exist_ok=True)
        (root / f"sub-{label}/meg/sub-{label}_task-a_{ending}.fif").touch()
    (only,) = find_people([root], [], None, None)
    assert (only.root, [it.name for it in only.recordings]) == (
        tmp_path,
        ["sub-01_task-a_proc-clean_epo.fif"],
    )
    only.recordings[0].rename(root / "sub-01/meg/sub-01_task-a_proc-ica+eog_ave.fif")
    assert [it.name for it in find_people([root], [], None, None)[0].recordings] == ["sub-01_task-a_ave.fif"]
    for task in "ab":
        (root / f"sub-01/meg/sub-01_task-{task}_proc-clean_epo.fif").touch()
    with pytest.raises(ValueError, match="Give --task with one of: a, b"):
        find_people([root], [], None, None)


def test_a_table_of_groups_is_read_or_refused(tmp_path):
    table = tmp_path / "participants.csv"
    table.write_text("Participant_ID;Group\r\nsub-01; young\r\n02;n/a\r\n", "utf-16")
    assert read_groups(table, None) == {"01": "young"}
    with pytest.raises(ValueError, match="no single column 'sex'"):
        read_groups(table, "sex")
    table.write_text("Our study, 2024\n\n\tParticipant ID\tgroup\n\t1\told\n\t\t\n\t2\t#N/A\n")
    assert read_groups(table, None) == {"1": "old"}
    (tmp_path / "sub-01").mkdir()
    (tmp_path / "sub-01/oddball-epo.fif").touch()
    with pytest.raises(ValueError, match="none of these people, such as sub-01"):
        em.study(tmp_path, tmp_path / "out", participants=table, dry_run=True)
    table.write_text("participant_id,group\n1,old\n2,Old\n")
    with pytest.raises(ValueError, match="the groups 'old' and 'Old'"):
        read_groups(table, None)


@pytest.mark.parametrize("between", [False, True])
def test_the_tests_keep_their_level_under_unequal_noise(between):
    found = 0
    for seed in range(80):
        values = np.random.default_rng(seed).standard_normal((12, 6, 3, 8)).cumsum(axis=3)
        values[:5] *= 2
        if between:
            outcome = permutations.between_groups(values + 5, 5, 40, seed)
        else:
            outcome = permutations.within_people(values, 40, seed)
        found += outcome.p(outcome.heights.max()) <= 0.05
    assert found <= 12
