import json

import mne
import nibabel
import numpy as np
import pytest
from mne.beamformer import apply_lcmv, make_lcmv
from mne.transforms import apply_trans

import eegmeg_fenicsx as em
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.io.results.mne_forward import from_forward
from eegmeg_fenicsx.pipeline.maps.methods import MAP_METHODS
from eegmeg_fenicsx.pipeline.maps.operators import map_operator

LEFT, RIGHT = (-56, -22, 8), (40, -26, 54)
TIMES = np.arange(-40, 81) / 400


def two_responses(person, size=60e-9):
    """A source on the left at 50 ms, and one on the right at 150 ms."""
    info, left, noise = person.field_and_noise(person.nearest(LEFT), (len(TIMES),))
    right = person.field_and_noise(person.nearest(RIGHT), (1,))[1]
    courses = size * np.exp(-0.5 * ((TIMES - [[0.05], [0.15]]) / 0.012) ** 2)
    with info._unlock():
        info["sfreq"], info["lowpass"] = 400.0, 200.0
    cov = mne.Covariance(np.diag(noise.var(axis=1)), info.ch_names, [], [], 100_000)
    return mne.EvokedArray(np.c_[left, right] @ courses + noise, info, TIMES[0], "tone"), cov


@pytest.mark.parallel
@pytest.mark.parametrize("method", MAP_METHODS)
def test_the_map_covers_the_epoch_and_peaks_in_the_window(person, method):
    evoked, cov = two_responses(person)
    options = {"cov": cov, "lead_field": person.forward, "mri": person.mri}
    found = em.localize(evoked, window=(0.12, 0.18), map=method.lower(), **options)
    described = found.summary["map"]
    assert (described["method"], described["peak_ms"]) == (method, pytest.approx(150, abs=8))
    bound = 60 if method == "dSPM" else 25  # mm; dSPM peaks deep, and the sources are 110 apart
    assert np.linalg.norm(described["peak_mni_mm"] - person.mni_mm[person.nearest(RIGHT)]) < bound
    assert found.map.times == pytest.approx(TIMES)
    early = found.map.copy().crop(0.04, 0.06).data.max(axis=1).argmax()
    assert np.linalg.norm(person.mni_mm[early] - person.mni_mm[person.nearest(LEFT)]) < bound
    assert np.array_equal(found.analysis.map.magnitudes, found.map.data)


def test_noise_alone_has_no_source_and_a_map_of_about_one(person, tmp_path):
    evoked, cov = two_responses(person, size=0)
    found = em.localize(evoked, cov=cov, lead_field=person.forward, mri=person.mri, output=tmp_path)
    assert not found.sources
    assert np.sqrt(np.mean(found.map.data**2)) == pytest.approx(1, abs=0.15)
    assert np.array_equal(mne.read_source_estimate(tmp_path / "map-vl.stc").data, found.map.data)
    assert json.loads((tmp_path / "summary.json").read_text())["map"] == found.summary["map"]
    image = nibabel.load(tmp_path / "map-mni.nii.gz")
    voxels = np.rint(apply_trans(np.linalg.inv(image.affine), [LEFT, RIGHT])).astype(int)
    assert image.get_fdata()[tuple(voxels.T)] == pytest.approx(1, abs=0.25)
    assert not nibabel.load(tmp_path / "estimate-mni.nii.gz").get_fdata().any()


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("method", ["eLORETA", "dSPM", "LCMV"])
def test_mnes_maps_are_those_that_mne_gives_for_the_real_sensors(person, method, fixed):
    evoked, cov = two_responses(person)
    evoked, forward = evoked.pick("mag"), mne.pick_types_forward(person.forward, meg="mag")
    cov = cov.pick_channels(evoked.ch_names)
    if fixed:
        forward["src"][0]["type"] = "discrete"
        forward = mne.convert_forward_solution(forward, surf_ori=True, force_fixed=True, use_cps=False)
    lead, power = from_forward(forward, MPI.COMM_SELF), evoked.data @ evoked.data.T / len(TIMES)
    ours = map_operator(lead, cov.data, power, method).magnitudes(evoked.data)
    with mne.use_log_level("error"):
        if method == "LCMV":
            data = mne.Covariance(power + cov.data, cov.ch_names, [], [], 1000)
            filters = make_lcmv(
                evoked.info, forward, data, 0.05, cov, pick_ori=None if fixed else "max-power"
            )
            theirs = apply_lcmv(evoked, filters).data
        else:
            depth = {"exp": 0.8, "allow_fixed_depth": True, "limit_depth_chs": "whiten"}
            options = {"loose": float(not fixed), "depth": depth}
            inverse = mne.minimum_norm.make_inverse_operator(evoked.info, forward, cov, **options)
            theirs = mne.minimum_norm.apply_inverse(evoked, inverse, method=method).data
    scale = ours.max() / np.abs(theirs).max() if method == "eLORETA" else 1
    assert np.abs(ours - scale * np.abs(theirs)).max() < 0.01 * ours.max()


@pytest.mark.parallel
@pytest.mark.parametrize("method", MAP_METHODS)
def test_a_map_depends_on_no_unit_and_no_number_of_ranks(person, comm, method):
    evoked, cov = two_responses(person)
    power = evoked.data @ evoked.data.T / len(TIMES)
    split, whole = (from_forward(person.forward, each) for each in (comm, MPI.COMM_SELF))
    expected = map_operator(whole, cov.data, power, method).magnitudes(evoked.data)
    scaled = map_operator(split, 1e6 * cov.data, 1e6 * power, method).magnitudes(1e3 * evoked.data)
    assert np.abs(scaled - expected).max() < 1e-3
    assert map_operator(split, cov.data, 0 * power, method).powers(cov.data).mean() == pytest.approx(1)


def test_an_unknown_map_is_refused_before_any_work():
    with pytest.raises(ValueError, match="--map must be hierarchical, eLORETA, dSPM or LCMV, not 'MNE'"):
        em.localize("missing-ave.fif", map="MNE")


@pytest.mark.parametrize("size", [0, 15e-9])
def test_the_distributed_estimate_never_collapses(person, size):
    evoked, cov = two_responses(person, size)
    estimate = em.ias(from_forward(person.forward, MPI.COMM_SELF), evoked.data, cov.data, distributed=True)
    energies = estimate.amplitudes() ** 2
    assert estimate.explained > 0.03
    assert energies.sum() ** 2 / np.sum(energies**2) > 0.05 * len(energies)
