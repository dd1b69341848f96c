"""A cortex and the skull's slope, on their way from the head to the sampler and the files."""

import re

import mne
import nibabel
import numpy as np
import pytest
import user_files
import voxel_head
from exact import difference
from nibabel.affines import apply_affine

import eegmeg_fenicsx as em
from eegmeg_fenicsx.core.parallel import from_root, on_root
from eegmeg_fenicsx.inverse.problem import _loose_root
from eegmeg_fenicsx.inverse.uncertainty import parse_uncertainty
from eegmeg_fenicsx.pipeline.forward import sources
from eegmeg_fenicsx.pipeline.forward.from_files import write_forward_file
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions, parse_conductivities
from eegmeg_fenicsx.pipeline.localize import job

pytestmark = pytest.mark.parallel

TRANS = mne.Transform("head", "mri", user_files.HEAD_TO_MRI)


class Handed(Exception):
    pass


def test_the_sampler_gets_the_slope_of_its_own_lead_field(person, shared_path, comm, monkeypatch, caplog):
    surfaces = from_root(comm, lambda: user_files.write_surfaces(shared_path))
    monkeypatch.setenv("EEGMEG_CACHE", str(shared_path / "cache"))
    evoked, cov = person.response(300)
    evoked.reorder_channels(evoked.ch_names[::-1]).info["bads"] = ["E2"]

    def hand_over(contrast, prepared, *_):
        raise Handed(prepared.lead)

    def lead(skull=0.006, **options):
        options |= {"trans": TRANS, "size": user_files.SIZE, "grid": 0.025, "conductivity": {"skull": skull}}
        with pytest.raises(Handed) as handed:
            em.localize(evoked, cov=cov, head=surfaces, **options)
        return handed.value.args[0]

    monkeypatch.setattr(job, "localize_contrast", hand_over)
    plain, fresh, cached, plain_again = lead(), lead(sample=True), lead(sample=True), lead()
    assert comm.bcast(sum("computing it" in message for message in caplog.messages)) == 2
    assert plain.skull_slope is plain_again.skull_slope is lead(sample=True, only="eeg").skull_slope is None
    np.testing.assert_allclose(cached.skull_slope, fresh.skull_slope, atol=1e-9)
    assert cached.metadata["skull_s_per_m"] == 0.006
    eeg, step = np.array(cached.kinds) == "eeg", 0.01
    wanted = (lead(0.006 * np.exp(step)).local - plain.local) / step
    assert difference(cached.skull_slope[eeg], wanted[eeg]) < 0.02


def test_the_skull_that_eeg_and_meg_tell_is_stored_and_can_be_carried(person, shared_path, comm):
    surfaces = from_root(comm, lambda: user_files.write_surfaces(shared_path))
    head = {
        "head": surfaces,
        "trans": TRANS,
        "size": user_files.SIZE,
        "grid": 0.015,
        "sample": True,
        "draws": 200,
    }
    evoked, cov = person.response(300)
    poor = evoked.copy()
    poor.data[mne.pick_types(poor.info, eeg=True)] *= 0.5  # roughly what a skull of a quarter does
    usual = em.localize(evoked, cov=cov, **head).summary["skull_s_per_m"]
    found = em.localize(poor, cov=cov, output=shared_path / "out", **head)
    skull = found.summary["skull_s_per_m"]
    assert skull[0] < skull[1] < min(skull[2], 0.85 * usual[1])
    np.testing.assert_allclose(em.read_result(shared_path / "out/posterior.h5").skull, skull)
    conductivity, doubt = re.search(r"--conductivity (\S+) --uncertainty (\S+)", str(found)).groups()
    assert parse_conductivities(conductivity) == {"skull": pytest.approx(skull[1], rel=0.05)}
    assert 0.1 < parse_uncertainty(doubt)["skull"] < 0.5


@pytest.fixture
def five_tissues(shared_path, comm, monkeypatch):
    """The egg, with a thalamus. Its cortex is sampled coarsely, to save time."""
    monkeypatch.setattr(sources, "DEFAULT_CORTEX", 0.008)
    tags = np.where(voxel_head.RADII < 0.69, 1, voxel_head.tags())
    tags = np.where(voxel_head.ball(user_files.CENTRE, 0.02), 2, tags).astype(np.uint8)
    return from_root(comm, lambda: voxel_head.save(shared_path / "tissues.mgz", tags))


def test_a_persons_cortex_and_deep_grid_reach_all_files(five_tissues, person, shared_path, comm):
    place = np.argmin(
        np.linalg.norm(person.scanner_mm - person.scanner_mm.mean(axis=0) - [-45, 0, 25], axis=1)
    )
    evoked, cov = person.response(place)
    options = {"trans": TRANS, "size": 0.007, "only": "eeg"}
    sampled = options | {"sample": True, "draws": 100, "output": shared_path / "out"}
    found = em.localize(evoked, cov=cov, head=five_tissues, **sampled)
    low, median, high = found.summary["peaks"][0]["area_cm2"]
    assert 0 < low < median < high <= 100
    assert "cm²" in str(found) and found.summary["skull_s_per_m"] is None
    membership = em.read_result(shared_path / "out/posterior.h5").sources[0].membership
    assert nibabel.load(shared_path / "out/posterior-membership.nii.gz").get_fdata().max() == pytest.approx(
        membership.max()
    )
    result = em.read_result(shared_path / "out/estimate.h5")
    free = ~result.orientations.any(axis=1)
    assert 10 < free.sum() < 0.1 * len(free)
    assert found.analysis.model["area_per_point"] == pytest.approx(0.008**2)
    assert len(mne.read_source_estimate(shared_path / "out/estimate-vl.stc").data) == len(free)
    image, amplitudes = nibabel.load(shared_path / "out/estimate.nii.gz"), result.amplitudes()
    values = image.get_fdata()
    assert values.max() == pytest.approx(1e9 * amplitudes.max(), rel=1e-5)
    peak = apply_affine(image.affine, np.argwhere(values == values.max()).mean(axis=0))
    strongest = apply_affine(user_files.HEAD_TO_MRI, result.positions[amplitudes.argmax()])
    assert np.linalg.norm(peak - 1e3 * strongest - voxel_head.C_RAS) < 5

    sensors, trans = shared_path / "a-ave.fif", shared_path / "a-trans.fif"
    on_root(comm, lambda: (evoked.save(sensors), TRANS.save(trans)))
    chosen = ForwardOptions(**options | {"trans": str(trans)}, sources="auto")
    write_forward_file(shared_path / "a-fwd.fif", [str(five_tissues)], str(sensors), chosen, "")
    stored = em.read_lead_field(shared_path / "a-fwd.fif")
    np.testing.assert_allclose(stored.orientations, result.orientations, atol=1e-5)


def test_a_loose_prior_leaves_a_dipole_without_a_normal_free():
    roots = _loose_root(np.array([[0, 0, 1.0], [0, 0, 0]]), 0.04)
    np.testing.assert_allclose(roots, [np.diag([0.2, 0.2, 1]), np.eye(3)])
