import json
import runpy
import sys
from pathlib import Path

import mne
import nibabel
import numpy as np
import pytest
import user_files

import eegmeg_fenicsx as em

LOCALIZE = "localize egg-ave.fif --cov egg-cov.fif --window 10 40 --baseline -50 0 -o out --lead-field"
AUDITORY_MM = np.array([-59, 2, 55])


def summary(folder="out"):
    return json.loads(Path(folder, "summary.json").read_text())


def test_help_and_version_load_no_solver(launch):
    run = launch("forward --help", python=("-X", "importtime", "-m", "eegmeg_fenicsx.cli"))
    assert run.returncode == 0
    assert "Examples:" in run.stdout
    assert not {"dolfinx", "petsc4py", "mne"} & set(run.stderr.split())
    assert launch("--version", ranks=2).stdout == f"eegmeg-fenicsx {em.__version__}\n"


def test_mesh_then_check(eegmeg, truth_mm, capsys):
    eegmeg("mesh HEAD -o head.msh")
    eegmeg("check head.msh --sensors egg-ave.fif --trans egg-trans.fif")
    told = capsys.readouterr().out
    brain = f"{1e6 * user_files.egg(0.82).volume():,.1f}"
    assert all(
        text in told for text in ("head.msh: unit taken as mm", "skull", brain, "quality", "32 electrodes")
    )
    assert Path("sensors.png").read_bytes().startswith(b"\x89PNG")


def test_localize_writes_every_format_and_replaces_an_earlier_run(eegmeg, truth_mm):
    eegmeg(f"{LOCALIZE} egg-fwd.fif --sample --draws 200 --bad E3")
    found, in_mri = summary(), mne.transforms.apply_trans(user_files.HEAD_TO_MRI, truth_mm / 1e3) * 1e3
    assert np.linalg.norm(found["peaks_mm"][0] - truth_mm) < 3
    region = np.array(found["posterior"]["sources"][0]["credible_region_mm"])
    assert np.linalg.norm(region - truth_mm, axis=1).min() < 0.1
    assert found["posterior"]["max_rhat"] < 1.1
    assert (found["bad_channels"], found["channel_count"]) == (["E3"], 71)
    image, stc = nibabel.load("out/posterior.nii.gz"), mne.read_source_estimate("out/estimate-vl.stc")
    voxel = np.unravel_index(image.get_fdata().argmax(), image.shape)
    np.testing.assert_allclose(image.affine[:3] @ [*voxel, 1], in_mri, atol=0.01)
    assert stc.get_peak() == pytest.approx(
        (mne.read_forward_solution("egg-fwd.fif")["src"][0]["vertno"][300], 0.025)
    )
    assert ",'=tone <b>" in Path("out/peaks.csv").read_text()
    assert "=tone &lt;b&gt;" in Path("out/report.html").read_text()
    Path("out/posterior-notes.txt").write_text("mine")
    eegmeg(f"{LOCALIZE} egg-fwd.fif")
    assert [path.name for path in Path("out").glob("posterior*")] == ["posterior-notes.txt"]


def test_two_ranks_and_hdf5_give_the_same_peak(launch, truth_mm):
    run = launch("forward HEAD --sensors egg-ave.fif --trans egg-trans.fif --grid 15 -o egg.h5", ranks=2)
    assert (run.returncode, run.stderr, run.stdout.count("Wrote")) == (0, "", 1)
    run = launch(f"{LOCALIZE} egg.h5", ranks=2)
    assert (run.returncode, run.stderr) == (0, "")
    assert np.linalg.norm(summary()["peaks_mm"][0] - truth_mm) < 3
    assert "report.html" in summary()["files"]


def test_forward_keeps_the_tables_order_and_takes_its_options(eegmeg, truth_mm, capsys):
    cap = dict(reversed(user_files.cap().items()))
    user_files.write_table(Path("cap.csv"), {"REF": cap["E1"]} | cap)
    eegmeg("forward HEAD --sensors cap.csv --conductivity Brain=0.33,2=0.01 --radius 3 -o cap.h5")
    assert "brain (1) 0.33, skull (2) 0.01, scalp (3) 0.3" in capsys.readouterr().out
    lead = em.read_lead_field("cap.h5")
    head = em.read_head(list(Path().glob("*.surf")), size=0.016, conductivity={1: 0.33, 2: 0.01})
    expected = em.compute_lead_field(
        head, em.Electrodes(list(cap.values()), 0.003), em.RaviartThomasSources(head)
    ).to_numpy()
    expected = np.vstack([expected[-1:], expected])
    assert lead.names == ("REF", *cap)
    np.testing.assert_allclose(
        lead.to_numpy(), expected - expected.mean(axis=0), atol=1e-5 * np.abs(expected).max()
    )


def test_intracranial_contacts_from_bids(eegmeg, truth_mm):
    rows = [f"A{n}\t{10 + 4 * n}\t5\t20" for n in range(6)]
    Path("sub-1_electrodes.tsv").write_text("\n".join(["name\tx\ty\tz", *rows]))
    Path("sub-1_coordsystem.json").write_text('{"iEEGCoordinateSystem": "ACPC", "iEEGCoordinateUnits": "mm"}')
    eegmeg("forward HEAD --sensors sub-1_electrodes.tsv --grid 30 -o depth.h5")
    lead, head = em.read_lead_field("depth.h5"), em.read_head(list(Path().glob("*.surf")), size=0.016)
    contacts = em.Contacts([[0.01 + 0.004 * n, 0.005, 0.02] for n in range(6)])
    expected = em.compute_lead_field(head, contacts, em.DipoleSources(head, lead.positions))
    np.testing.assert_allclose(lead.to_numpy(), expected.to_numpy(), rtol=1e-6)
    eegmeg("check HEAD --sensors sub-1_electrodes.tsv")
    assert Path("sensors.png").is_file()


def test_eeg_alone_with_a_montage_and_the_template(eegmeg, tmp_path, monkeypatch):
    """The data come from MNE's sphere model, and from a subset of the montage under old names."""
    monkeypatch.chdir(tmp_path)
    eegmeg("forward template --size 12 --sensors standard_1020 --grid 12 -o cap-fwd.fif")
    names = [
        {"T7": "T3"}.get(name, name) for name in mne.channels.make_standard_montage("biosemi64").ch_names
    ]
    info = mne.create_info(names, 200.0, "eeg").set_montage("colin27_1020")
    place = np.array([[0.035, 0.01, 0.08]])
    src = mne.setup_volume_source_space(pos={"rr": place, "nn": place})
    forward = mne.make_forward_solution(info, None, src, mne.make_sphere_model("auto", "auto", info))
    evoked, cov = user_files.simulate(forward, info, 0)
    evoked.save("egg-ave.fif")
    cov.save("egg-cov.fif")
    eegmeg(f"{LOCALIZE} cap-fwd.fif")
    assert np.linalg.norm(summary()["peaks_mm"][0] - 1e3 * place[0]) < 20


def test_the_sample_subject_in_two_commands(eegmeg, data_dir, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(data_dir / "sample_subject")
    forward = "forward inner_skull.surf outer_skull.surf outer_skin.surf"
    forward += " --sensors sample-ave.fif.gz --trans sample-trans.fif"
    eegmeg(f"{forward} --grid 7 -o {tmp_path}/grid-fwd.fif")
    eegmeg(
        f"localize sample-ave.fif.gz --lead-field {tmp_path}/grid-fwd.fif --cov sample-cov.fif.gz "
        "--condition 'Right Auditory' --window 70 120 --baseline -200 0 --bad 'MEG 2443' --bad 'EEG 053' "
        f"-o {tmp_path}"
    )
    assert np.linalg.norm(summary(tmp_path)["peaks_mm"][0] - AUDITORY_MM) < 20

    eegmeg(f"{forward} --sources small-src.fif.gz -o {tmp_path}/cortex-fwd.fif")
    assert "converted to metres twice" in capsys.readouterr().out
    evoked, cov = (
        mne.read_evokeds("sample-ave.fif.gz", "Right Auditory", baseline=(None, 0)),
        mne.read_cov("sample-cov.fif.gz"),
    )
    evoked.crop(0.07, 0.12).info["bads"] = ["MEG 2443", "EEG 053"]
    response = cov.copy()
    response["data"] += evoked.get_data(cov.ch_names) @ evoked.get_data(cov.ch_names).T / len(evoked.times)
    for name, count in (("cortex", 516), ("grid", None)):
        solution = mne.read_forward_solution(tmp_path / f"{name}-fwd.fif")
        inverse = mne.minimum_norm.make_inverse_operator(evoked.info, solution, cov)
        filters = mne.beamformer.make_lcmv(
            evoked.info, solution, response, noise_cov=cov, pick_ori="max-power"
        )
        for stc in (
            mne.minimum_norm.apply_inverse(evoked, inverse),
            mne.beamformer.apply_lcmv(evoked, filters),
        ):
            assert np.isfinite(stc.data).all()
            peak = 1e3 * solution["source_rr"][(stc.data**2).sum(axis=1).argmax()]
            assert len(stc.data) == count if count else np.linalg.norm(peak - AUDITORY_MM) < 25


def test_the_sample_recording_alone_gives_named_places(eegmeg, data_dir, tmp_path):
    """The default head, but coarser."""
    eegmeg(
        f"localize {data_dir}/sample_subject/sample-ave.fif.gz --condition 'Right Auditory' "
        "--condition 'Left visual' --window 70 120 --bad 'MEG 2443' --bad 'EEG 053' "
        f"--size 6 --grid 8 --sample --draws 400 -o {tmp_path}"
    )
    heard, seen = (summary(tmp_path / name) for name in ("right-auditory", "left-visual"))
    source = heard["posterior"]["sources"][0]
    assert np.linalg.norm(np.subtract(source["mni_mm"], [-48, -22, 10])) < 15
    assert "left superior temporal gyrus" in [area["label"] for area in source["areas"]]
    assert seen["peaks"][0]["lobe"] == "right occipital lobe"
    assert all("take more draws" in text for text in heard["warnings"] + seen["warnings"])  # of short chains

    recording, bads = data_dir / "sample_subject/sample-ave.fif.gz", ["MEG 2443", "EEG 053"]
    found = em.localize(recording, condition="Right Auditory", peak=True, bads=bads, size=0.006, grid=0.008)
    start, end = found.summary["window_ms"]
    assert 50 < start < 88 < end < 130


def test_the_real_recording_demo(data_dir, tmp_path, monkeypatch):
    script = Path(__file__).parents[2] / "demos" / "real_recording.py"
    monkeypatch.setattr(sys, "argv", [str(script), str(data_dir / "sample_subject"), f"--output={tmp_path}"])
    with mne.use_log_level("warning"):
        runpy.run_path(str(script))
    em.show_progress(False)
    assert summary(tmp_path)["channels"] == 366
    assert np.linalg.norm(summary(tmp_path)["peaks_mm"][0] - AUDITORY_MM) < 20


def test_demo_passes_its_options_to_the_script(eegmeg, monkeypatch, tmp_path):
    calls = []
    monkeypatch.setattr(sys, "argv", ["eegmeg"])
    monkeypatch.setattr(
        runpy, "run_path", lambda script, run_name: calls.append((Path(script), sys.argv[1:]))
    )
    eegmeg(f"demo --paper --output {tmp_path}")
    ((script, arguments),) = calls
    assert (script.name, script.is_file(), arguments) == (
        "realistic_head.py",
        True,
        [f"--output={tmp_path}", "--paper"],
    )
