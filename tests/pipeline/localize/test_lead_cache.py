import os
import shutil

import mne
import nibabel
import numpy as np
import pytest
import user_files

from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.parallel import on_root
from eegmeg_fenicsx.io.sensors.sensor_files import from_info
from eegmeg_fenicsx.pipeline.forward import forward_model
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions
from eegmeg_fenicsx.pipeline.localize import lead_cache
from eegmeg_fenicsx.pipeline.localize.job import localize

TRANS = mne.Transform("head", "mri", user_files.HEAD_TO_MRI)


@pytest.mark.parallel
def test_a_second_run_solves_nothing_and_repeats_the_warnings(person, shared_path, comm, monkeypatch, caplog):
    surfaces = comm.bcast(on_root(comm, lambda: user_files.write_surfaces(shared_path)))
    monkeypatch.setenv("EEGMEG_CACHE", str(shared_path / "cache"))
    solved, compute = [], forward_model.compute_model

    def doubtful(*arguments, **options):
        solved.append(warn("The helmet is askew."))
        return compute(*arguments, **options)

    def run(seed):
        evoked, cov = person.response(300, seed=seed)
        evoked.info["bads"] = [f"E{1 + seed}"]
        options = {"trans": TRANS, "size": user_files.SIZE, "grid": 0.015, "only": "eeg"}
        found = localize(evoked, cov=cov, head=surfaces, **options)
        assert np.linalg.norm(found.sources[0].position - person.forward["source_rr"][300]) < 0.005
        assert found.warnings == ["The helmet is askew."]
        return len(solved)

    monkeypatch.setattr(forward_model, "compute_model", doubtful)
    assert (run(0), run(1)) == (1, 1)
    (stored,) = (shared_path / "cache").glob("lead-*.h5")
    comm.barrier()
    size = stored.stat().st_size
    on_root(comm, lambda: (os.truncate(stored, size // 2), os.truncate(stored, size)))
    assert (run(0), run(0)) == (2, 2)
    if comm.rank == 0:
        reasons = [message.split(", since ")[1] for message in caplog.messages if "computing it" in message]
        assert reasons == [f"{stored.parent} holds none yet.", f"{stored} is damaged or may not be read."]


def test_a_missing_lead_field_is_explained_by_the_most_similar_one(tmp_path, monkeypatch):
    monkeypatch.setenv("EEGMEG_CACHE", str(tmp_path))
    info = user_files.recording_info()

    def path(head, **options):
        return lead_cache.cache_path([head], from_info(info, "info"), ForwardOptions(**options))

    for file in (path("template", grid=0.01), tmp_path / "lead-0123.h5"):
        file.touch()
    assert lead_cache.why_missing(path("mni152")).endswith("in the head and in the options or their files")
    path("mni152", grid=0.01).touch()
    for zero in (1e-18, -0.0):
        info["chs"][3]["loc"][0] = zero
        assert path("template").exists() == (zero == 0)
        path("template").touch()
    assert lead_cache.why_missing(path("mni152", grid=0.01)).endswith("differs in the sensors")


def test_every_changed_input_has_another_key(person, tmp_path):
    shutil.copytree(person.folder, tmp_path, dirs_exist_ok=True)
    surfaces, info = user_files.write_surfaces(tmp_path), user_files.recording_info()
    mne.write_trans(trans := tmp_path / "a-trans.fif", TRANS)
    keys = []

    def note(**changes):
        options = ForwardOptions(**{"trans": str(trans), "mri": str(tmp_path / "T1.mgz"), **changes})
        keys.append(lead_cache.cache_path(list(map(str, surfaces)), from_info(info, "info"), options))

    def rewrite(path, write):
        """Keep the file's time, as a copy does."""
        times = path.stat()
        write()
        os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
        note()

    note()
    info["bads"] = ["E1"]
    note()
    assert keys.pop() == keys[0]
    for changes in ({"grid": 0.01}, {"conductivity": {"skull": 0.01}}, {"conductivity": {"skull": 0.02}}):
        note(**changes)
    info["chs"][3]["loc"][0] += 1e-5
    note()
    info["dev_head_t"]["trans"][0, 3] += 1e-5
    note()
    moved = mne.Transform("head", "mri", user_files.HEAD_TO_MRI + np.eye(4, k=3) * 1e-4)
    rewrite(trans, lambda: mne.write_trans(trans, moved, overwrite=True))
    note(trans=TRANS)
    note(trans=moved)
    skull = user_files.egg(0.83)
    rewrite(
        surfaces[0],
        lambda: nibabel.freesurfer.write_geometry(surfaces[0], 1e3 * skull.points, skull.triangles),
    )
    talairach = tmp_path / "talairach.xfm"
    rewrite(talairach, lambda: talairach.write_text(talairach.read_text().replace("0;", "1;") + "\n"))
    talairach.unlink()
    note()
    assert len(set(keys)) == len(keys)


def test_the_lead_fields_used_longest_ago_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(lead_cache, "_ROOM", 25)
    for age, name in enumerate(["lead-a.h5", "lead-b.h5", "lead-c.h5", "mesh-d.npz"], 1):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    lead_cache.mark_as_used(tmp_path / "lead-c.h5")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["lead-a.h5", "lead-c.h5", "mesh-d.npz"]
