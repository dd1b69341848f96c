import csv
import json
import shutil
from dataclasses import fields
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest

import eegmeg_fenicsx as em
from eegmeg_fenicsx.core.backend import MPI, PETSc
from eegmeg_fenicsx.io.csv_file import write_csv
from eegmeg_fenicsx.io.results import hdf5, lead_field_file

SAMPLES = Path(__file__).parent / "data"
GAIN = np.cos(np.outer(np.arange(1, 9), np.arange(1, 7)) ** 1.5)
POSITIONS = np.array([[0, 0, 0.01], [0, 0.03, 0.01]])
NAMES = ("Fp1", "Ж 2", *"abcdef")


def small_lead(comm=None):
    """Two locations, so that a third rank holds none."""
    return em.LeadField.from_numpy(GAIN, POSITIONS, names=NAMES, kinds=["eeg"] * 8, tissues=[1, 2], comm=comm)


def small_results(comm=None):
    data = np.outer(GAIN[:, 4], [1, 2])
    prior = em.GeneralizedGamma(r=-1, beta=1.5, theta0=1e-6)
    return em.ias(small_lead(comm), data, 0.01, prior), em.sample(
        small_lead(comm), data, 0.01, prior, draws=100, chains=2
    )


def assert_same(read, written):
    if isinstance(written, PETSc.Vec):
        np.testing.assert_array_equal(em.to_numpy(read), em.to_numpy(written))
    elif hasattr(written, "__dataclass_fields__"):
        assert type(read) is type(written)
        for field in fields(written):
            assert_same(getattr(read, field.name), getattr(written, field.name))
    elif isinstance(written, tuple):
        for pair in zip(read, written, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_equal(read, written)


@pytest.mark.parallel
def test_a_lead_field_written_on_n_ranks_reads_on_m(shared_path, comm, monkeypatch):
    monkeypatch.setattr(hdf5, "_BLOCK_BYTES", 130)  # two columns at a time
    em.save(shared_path / "all.h5", small_lead())
    if comm.rank == 0:
        em.save(shared_path / "one.h5", small_lead(MPI.COMM_SELF))
    comm.barrier()
    for lead in (
        em.read_lead_field(shared_path / "all.h5", comm=MPI.COMM_SELF),
        em.read_lead_field(shared_path / "one.h5"),
    ):
        np.testing.assert_array_equal(lead.to_numpy(), GAIN)
        np.testing.assert_array_equal(lead.positions, POSITIONS)
        assert (lead.names, lead.tissues.tolist(), lead.orientations) == (NAMES, [1, 2], None)
    with h5py.File(shared_path / "all.h5", locking=False) as file:
        assert (file.attrs["format_version"], file.attrs["frame"], file["positions"].attrs["unit"]) == (
            3,
            "mesh",
            "m",
        )
        assert json.loads(file.attrs["package_versions"])["numpy"] == np.__version__


@pytest.mark.parallel
def test_results_come_back_whole_on_any_number_of_ranks(shared_path, comm):
    for result in small_results():
        em.save(shared_path / "result.h5", result)
        assert_same(em.read_result(shared_path / "result.h5"), result)
        assert_same(em.read_result(shared_path / "result.h5", comm=MPI.COMM_SELF), result)
        em.write_paraview(shared_path / "result.vtu", result)
        points = meshio.vtu.read(shared_path / "result.vtu")
        np.testing.assert_array_equal(points.points, POSITIONS)
        np.testing.assert_allclose(points.point_data["current"], [[0, 0, 0], [0, 2, 0]], atol=0.01)
        comm.barrier()


@pytest.mark.parallel
def test_arrays_of_mostly_zeros_take_little_room(shared_path, comm):
    gain = np.zeros((100, 3000))
    gain[:, 1500:1503] = np.arange(300).reshape(100, 3)
    em.save(shared_path / "a.h5", em.LeadField.from_numpy(gain, np.arange(3000).reshape(-1, 3) * 1e-5))
    assert (shared_path / "a.h5").stat().st_size < gain.nbytes / 10
    np.testing.assert_array_equal(em.read_lead_field(shared_path / "a.h5").to_numpy(), gain)


def assert_nothing_is_lost(group, value):
    """Every array of an HDF5 group is in the object that was read from it."""
    for name, stored in group.items():
        if isinstance(value, tuple):
            read = value[int(name)]
        else:
            read = value[name] if isinstance(value, dict) else getattr(value, name)
        if isinstance(stored, h5py.Group):
            assert_nothing_is_lost(stored, read)
        else:
            read = em.to_numpy(read) if isinstance(read, PETSc.Vec) else read
            np.testing.assert_array_equal(np.ravel(read), np.ravel(stored[()]), stored.name)


@pytest.mark.parallel
@pytest.mark.parametrize(("version", "frame"), [(1, "unknown"), (2, "surface RAS")])
def test_files_of_every_format_version_open_whole(version, frame):
    """The samples were written by the code of their time. Never write them again."""
    lead = em.read_lead_field(SAMPLES / f"lead-field-v{version}.h5")
    np.testing.assert_allclose(lead.to_numpy(), GAIN, atol=1e-12)
    assert (lead.names, lead.kinds, lead.tissues.tolist()) == (NAMES, ("eeg",) * 8, [1, 2])
    opened = [lead]
    for name in ("estimate", "posterior"):
        opened.append(result := em.read_result(path := SAMPLES / f"{name}-v{version}.h5"))
        currents = em.to_numpy(result.currents).reshape(6, 2)
        np.testing.assert_allclose(currents, np.outer(np.eye(6)[4], [1, 2]), atol=0.01)
        with h5py.File(path, locking=False) as file:
            assert file.attrs["format_version"] == version
            assert_nothing_is_lost(file, result)
            for key, value in json.loads(file.attrs["metadata"])["result"].items():
                assert getattr(result, key) == (tuple(value) if key == "warnings" else value)
    for each in opened:
        assert each.frames.own == frame
        in_scanner = each.frames.convert(each.positions, "scanner RAS")
        assert (
            in_scanner is None
            if version == 1
            else np.allclose(in_scanner, POSITIONS + np.array([0.025, 0, 0]))
        )


def test_version_3_keeps_the_leading_place_and_the_artefacts():
    """That sample is version 2's posterior with these two added."""
    posterior = em.read_result(SAMPLES / "posterior-v3.h5", comm=MPI.COMM_SELF)
    assert [vars(each) for each in posterior.artefacts] == [
        {"kind": "eyes", "channel": None, "probability": 0.9}
    ]
    np.testing.assert_allclose(posterior.leading.position, POSITIONS[1])
    np.testing.assert_array_equal(posterior.leading.moment, posterior.sources[0].moment)


def test_transfer_matrices_of_every_format_version_give_one_lead_field():
    paths = SAMPLES.parents[2] / "forward/transfer-v1.h5", SAMPLES / "transfer-v2.h5"
    transfers = [em.read_transfer(path) for path in paths]
    assert [each.head.frames.own for each in transfers] == ["unknown", "surface RAS"]
    gains = (each.lead_field(em.DipoleSources(each.head, POSITIONS)).to_numpy() for each in transfers)
    np.testing.assert_allclose(*gains, rtol=1e-6)


@pytest.mark.parallel
def test_other_files_are_refused_on_every_rank(shared_path, comm):
    if comm.rank == 0:
        with h5py.File(shutil.copy(SAMPLES / "lead-field-v1.h5", shared_path / "newer.h5"), "r+") as file:
            file.attrs["format_version"] = hdf5.FORMAT_VERSION + 1
        h5py.File(shared_path / "foreign.h5", "w").close()
        (shared_path / "cut.h5").write_bytes((SAMPLES / "lead-field-v1.h5").read_bytes()[:3000])
    comm.barrier()
    for path, cause in (
        (shared_path / "newer.h5", "Upgrade"),
        (shared_path / "foreign.h5", "another program"),
        (shared_path / "cut.h5", "truncated"),
        (SAMPLES / "estimate-v1.h5", "holds 'estimate'"),
    ):
        with pytest.raises(ValueError, match=f"{path.name}.*{cause}"):
            em.read_lead_field(path)


@pytest.mark.parallel
def test_damage_to_any_part_of_a_stored_file_is_noticed(shared_path, comm):
    transfer = em.read_transfer(SAMPLES / "transfer-v2.h5")
    kinds = (
        (small_lead(), em.read_lead_field),
        (small_results()[0], em.read_result),
        (transfer, em.read_transfer),
    )
    for value, read in kinds:
        em.save(path := shared_path / "stored.h5", value)
        whole = path.read_bytes()
        for start in range(0, len(whole), len(whole) // 20):
            if any(hole := whole[start : start + 512]):
                comm.barrier()
                if comm.rank == 0:
                    path.write_bytes(whole[:start] + bytes(len(hole)) + whole[start + 512 :])
                comm.barrier()
                with pytest.raises(ValueError, match=r"stored\.h5 is damaged"):
                    read(path)


@pytest.mark.parallel
def test_only_the_first_rank_needs_a_lead_fields_file(tmp_path, comm, monkeypatch):
    monkeypatch.setattr(lead_field_file, "_COLUMNS_AT_ONCE", 2)
    em.save(path := tmp_path / f"on-host-{comm.rank}.h5", small_lead())
    np.testing.assert_array_equal(em.read_lead_field(path).to_numpy(), GAIN)


def test_a_head_for_paraview_reads_back(tmp_path, egg_head):
    em.write_paraview(tmp_path / "head.vtu", egg_head)
    head = em.read_head(tmp_path / "head.vtu", conductivity=egg_head.conductivity)
    assert head.volumes() == pytest.approx(egg_head.volumes())


def test_json_is_strict_and_csv_keeps_text_as_text(tmp_path):
    em.write_summary(tmp_path / "new" / "summary.json", {"rhat": np.array([1.0, np.nan]), 3: tmp_path})
    assert json.loads((tmp_path / "new" / "summary.json").read_text()) == {
        "rhat": [1, None],
        "3": str(tmp_path),
    }
    write_csv(tmp_path / "peaks.csv", ["x", "name"], [{"x": -1.5, "name": '=1+1,"a"'}])
    assert list(csv.reader((tmp_path / "peaks.csv").read_text().splitlines()))[1] == ["-1.5", '\'=1+1,"a"']
