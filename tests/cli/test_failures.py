import re
import resource
from pathlib import Path

import pytest
import typer
import voxel_head

import eegmeg_fenicsx as em

FORWARD = "forward HEAD -o egg-fwd.fif --sensors"
LOCALIZE = "localize egg-ave.fif -o out"
FILES = "--lead-field egg-fwd.fif --cov egg-cov.fif"


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("mesh none.surf -o head.msh", "none.surf does not exist"),
        ("mesh HEAD inner_skull.surf -o head.msh", "cross or touch"),
        ("mesh egg-cov.fif -o head.msh", "egg-cov.fif as a head"),
        ("mesh HEAD --size 0.02 -o head.msh", "GB.*larger size"),
        ("mesh HEAD -o head.txt", r"\.msh or \.vtu"),
        (f"{FORWARD} egg-ave.fif", "egg-ave.fif.*--trans"),
        (f"{FORWARD} egg-cov.fif", "egg-cov.fif as a recording"),
        (f"{FORWARD} egg-ave.fif --trans egg-cov.fif", "egg-cov.fif as a transform"),
        (f"{FORWARD} cap.csv --trans egg-trans.fif", "cap.csv.*egg-trans.fif.*does not fit"),
        (f"{FORWARD} cap.csv --radius 40", "cap.csv.*overlap"),
        (f"{FORWARD} cap.csv --grid 0.05", "GB.*coarser grid"),
        (f"{FORWARD} cap.csv --grid 500", "only one point"),
        (f"{FORWARD} cap.csv --grid nan", "above zero"),
        (f"{FORWARD} cap.csv --grid 7 --sources egg-fwd.fif", "exclude each other"),
        (f"{FORWARD} cap.csv --sources egg-ave.fif", "egg-ave.fif as a source space"),
        (f"{FORWARD} cap.csv --conductivity skull=0,006", "'skull=0' is not"),
        (f"{FORWARD} cap.csv --conductivity skul=0.006", r"no tissue 'skul'.*skull \(2\)"),
        (f"{LOCALIZE} {FILES} --sample --draws 10000000000", "GB.*fewer --draws"),
        (f"{LOCALIZE} {FILES} --condition beep", "egg-ave.fif has no single condition"),
        (f"{LOCALIZE} {FILES} --window 70 120", "outside egg-ave.fif"),
        (f"{LOCALIZE} {FILES} --bad Fz", "no channel 'Fz'"),
        (f"{LOCALIZE} {FILES} --mri cap.csv", "cap.csv as an MRI"),
        (f"{LOCALIZE} --lead-field egg-cov.fif --cov egg-cov.fif", "egg-cov.fif as a lead field"),
        (f"{LOCALIZE} --lead-field egg-fwd.fif --cov cap.csv", "cap.csv"),
        (f"localize egg-cov.fif -o out {FILES}", "egg-cov.fif as a recording"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(eegmeg, truth_mm, line, message):
    before = contents()
    with pytest.raises((ValueError, OSError, MemoryError, typer.BadParameter), match=message):
        eegmeg(line)
    assert contents() == before


def test_a_lead_field_too_large_for_fif_is_refused_before_any_solve(eegmeg, truth_mm, monkeypatch):
    monkeypatch.setattr("eegmeg_fenicsx.io.results.mne_forward._LARGEST_FIF", 1000)
    monkeypatch.delattr("eegmeg_fenicsx.forward.problem.ForwardProblem._solve")
    before = contents()
    with pytest.raises(MemoryError, match=r"holds 2 GB.*\.h5"):
        eegmeg(f"{FORWARD} cap.csv --grid 20")
    assert contents() == before


@pytest.mark.parametrize(
    "head", ["HEAD", "mni152", "tissues.nii --labels 1=white,2=grey,3=csf,4=skull,5=scalp"]
)
def test_too_fine_a_grid_is_refused_before_the_head_is_meshed(eegmeg, truth_mm, monkeypatch, head):
    voxel_head.save(Path("tissues.nii"), voxel_head.tags())
    monkeypatch.delattr("eegmeg_fenicsx.pipeline.forward.from_files.mesh_head")
    with pytest.raises(MemoryError, match=r"grid of 0\.02 mm.*coarser grid"):
        eegmeg(f"forward {head} --sensors cap.csv --grid 0.02 -o cap.h5")


@pytest.mark.parametrize("name", ["Fü1", "a:b"])
def test_names_that_fif_cannot_hold_go_to_hdf5(eegmeg, truth_mm, name):
    Path("cap.csv").write_text(Path("cap.csv").read_text().replace("E1,", f"{name},"), encoding="utf-8")
    with pytest.raises(ValueError, match=rf"cap\.csv has the channel '{name}'.*\.h5"):
        eegmeg(f"{FORWARD} cap.csv")
    eegmeg("forward HEAD --sensors cap.csv --grid 30 -o cap.h5")
    assert em.read_lead_field("cap.h5").names[0] == name


def test_a_fif_file_that_points_in_a_circle_is_refused(eegmeg, truth_mm):
    content = bytearray(Path("egg-cov.fif").read_bytes())
    content[68:72] = (56).to_bytes(4)  # the third tag names itself as the next
    Path("egg-cov.fif").write_bytes(content)
    with pytest.raises(ValueError, match=r"egg-cov\.fif.*damaged near byte 56"):
        eegmeg(f"{LOCALIZE} {FILES}")


@pytest.mark.parametrize("name", ["egg-ave.fif", "egg-cov.fif", "egg-fwd.fif"])
def test_files_cut_short_are_named(eegmeg, truth_mm, name):
    content = Path(name).read_bytes()
    Path(name).write_bytes(content[: len(content) // 2])
    with pytest.raises(ValueError, match=f"Cannot read {name}"):
        eegmeg(f"{LOCALIZE} {FILES}")


@pytest.mark.parametrize(
    ("line", "ranks", "status"), [("mesh cap.csv -o a.msh", 3, 1), ("forward --grid", 2, 2)]
)
def test_several_ranks_end_with_one_message(launch, truth_mm, line, ranks, status):
    run = launch(line, ranks)
    assert run.returncode == status
    assert re.fullmatch(r"Error: .*(cap\.csv|--grid).*\n", run.stderr)


def test_an_error_on_one_rank_alone_ends_all(launch):
    script = (
        "import typer; from eegmeg_fenicsx.cli import process; from mpi4py.MPI import COMM_WORLD as world\n"
        "process._PATIENCE, app = 0.2, typer.Typer()\n"
        "app.command('work')(lambda: {0: world}[world.rank].barrier())\n"
        "process.run(app)"
    )
    run = launch("", ranks=2, python=("-c", script))
    assert run.returncode != 0
    assert "Error: unexpected KeyError" in run.stderr
    assert "Traceback" not in run.stderr


@pytest.mark.parametrize("line", [f"{FORWARD} cap.csv --grid 10", f"{LOCALIZE} {FILES}"])
def test_a_full_disk_keeps_earlier_output(eegmeg, truth_mm, line):
    eegmeg(line)
    before, limits = contents(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"^Cannot write (egg-fwd\.fif|out): File too large\. Free"):
            eegmeg(line)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents() == before
