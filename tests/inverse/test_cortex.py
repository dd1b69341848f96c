"""Sources in a folded cortex: their normals, their extent, and the skull that EEG and MEG tell together."""

from dataclasses import replace

import numpy as np
import pytest

import eegmeg_fenicsx as em
from eegmeg_fenicsx.anatomy import sheet
from eegmeg_fenicsx.core.backend import MPI

ELECTRODES = COILS = 49
DEPTH, WAVE = 0.007, 0.02  # of the folds
SHORT = {"draws": 200, "warmup": 200, "chains": 2, "uncertainty": "tissues"}
pytestmark = pytest.mark.filterwarnings("ignore::eegmeg_fenicsx.SamplingWarning")


def folded_sheet(spacing):
    """Return points, normals and coordinates along a corrugated sheet, which unrolls without stretching."""
    fine = np.linspace(-0.04, 0.04, 4000)
    slopes = 2 * np.pi * DEPTH / WAVE * np.cos(2 * np.pi * fine / WAVE)
    arcs = np.cumsum(np.hypot(1, slopes)) * (fine[1] - fine[0])
    flat = np.mgrid[0 : arcs[-1] : spacing, -0.04:0.04:spacing].reshape(2, -1).T
    flat += 0.1 * spacing * np.random.default_rng(0).standard_normal(flat.shape)
    x, slope = (np.interp(flat[:, 0], arcs, each) for each in (fine, slopes))
    normals = np.c_[-slope, 0 * x, np.ones(len(x))] / np.hypot(1, slope)[:, None]
    return np.c_[x, flat[:, 1], DEPTH * np.sin(2 * np.pi * x / WAVE)], normals, flat


def fields(points, skull=0.01):
    """Return (sensors, points, 3). The sensors lie in a plane, and a poor skull weakens the EEG."""
    offsets = np.c_[0.02 * np.mgrid[-3:4, -3:4].reshape(2, -1).T, np.full(ELECTRODES, 0.03)][:, None] - points
    falling = offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3
    return np.r_[2 * skull / (skull + 0.01) * falling, np.cross(falling, [0, 0, 1])]


def lead_of(points, normals, comm=MPI.COMM_SELF):
    gain, more = (
        fields(points, skull).reshape(ELECTRODES + COILS, -1) for skull in (0.01, 0.01 * np.exp(1e-6))
    )
    kinds = ["eeg"] * ELECTRODES + ["mag"] * COILS
    lead = em.LeadField.from_numpy(
        gain, points, kinds=kinds, orientations=normals, skull_slope=(more - gain) / 1e-6, comm=comm
    )
    return replace(lead, metadata={"skull_s_per_m": 0.01})


def recorded(area, skull=0.01):
    """Return a patch's points on a finer sheet, its data and their noise. It is centred on a fold's wall."""
    points, normals, flat = folded_sheet(0.001)
    distances = np.linalg.norm(flat - flat[np.linalg.norm(points, axis=1).argmin()], axis=1)
    inside = distances <= np.sqrt(area / np.pi)
    field = 1e-8 * np.einsum("spx,px->s", fields(points[inside], skull), normals[inside]) / inside.sum()
    noise = np.linalg.norm(field) / 100
    return points[inside], field + noise * np.random.default_rng(1).standard_normal(len(field)), noise


@pytest.fixture(scope="module")
def lead():
    return lead_of(*folded_sheet(0.004)[:2])


def test_each_point_stands_for_its_share_of_the_sheet():
    assert sheet.area_per_point(*folded_sheet(0.002)[:2]) == pytest.approx(0.002**2, rel=0.25)


def test_a_patch_grows_along_the_sheet_and_not_across_a_sulcus():
    bank = np.c_[0.002 * np.mgrid[:15, :15].reshape(2, -1).T, np.zeros(225)]
    points, normals = (
        np.r_[bank, np.add(bank, [0, 0, 0.002])],
        np.repeat([[0, 0, 1.0], [0, 0, -1.0]], 225, axis=0),
    )
    graph = sheet.sheet_graph(points, normals, 0.002)
    (patch,) = sheet.nearest_along(graph, np.array([112]), 21, 0.002)
    assert patch[0] == 112
    assert set(patch) == set(np.flatnonzero(np.linalg.norm(bank - bank[112], axis=1) < 0.0046))
    assert sheet.nearest_along(graph, np.array([112]), 226, 0.002)[0, -1] == -1


def test_a_large_patch_is_told_from_a_point(lead):
    members, data, noise = recorded(25e-4)
    posterior = em.sample(lead, data, noise, **SHORT)
    (large,), (small,) = posterior.sources, em.sample(lead, *recorded(0.2e-4)[1:], **SHORT).sources
    assert large.area[0] / 1.5 < 25e-4 < 1.5 * large.area[2]
    assert small.area[2] < large.area[0]
    assert np.linalg.norm(large.position - members.mean(axis=0)) < large.radius < 0.02
    gaps = np.linalg.norm(lead.positions[:, None] - members, axis=2).min(axis=1)
    assert large.membership[gaps < 0.001].mean() > 0.5 > 5 * large.membership[gaps > 0.01].mean()
    assert posterior.explained > 0.9  # so the mean currents are spread over the patch


def test_a_template_has_no_folds_to_tell_a_size_by(lead):
    (source,) = em.sample(lead, *recorded(1e-4)[1:], **SHORT | {"uncertainty": "template"}).sources
    assert source.area.size == source.membership.size == 0


def test_eeg_alone_under_a_guessed_skull_does_not_trust_the_folds(lead):
    _, data, noise = recorded(1e-4)
    eeg = lead.pick(slice(ELECTRODES))
    for skull, size in ((0.3, 3), (0.7, 0)):
        options = SHORT | {"uncertainty": f"tissues,skull={skull}"}
        assert em.sample(eeg, data[:ELECTRODES], noise, **options).sources[0].area.size == size


def test_a_source_without_a_normal_stays_free_and_has_no_area():
    points, normals, _ = folded_sheet(0.004)
    deep = 0.005 * np.mgrid[-2:3, -2:3, -1:2].reshape(3, -1).T + [0, 0, -0.04]
    mixed = lead_of(np.r_[points, deep], np.r_[normals, 0 * deep])
    field = fields(np.array([[0, 0, -0.04]]))[:, 0] @ [0, 1e-8, 0]
    (source,) = em.sample(mixed, field, np.linalg.norm(field) / 100, **SHORT).sources
    assert np.linalg.norm(source.position - [0, 0, -0.04]) < 0.005
    assert source.area.size == 0


@pytest.mark.parametrize("skull", [0.004, 0.016])
def test_eeg_and_meg_together_tell_the_skull(lead, skull):
    low, median, high = em.sample(lead, *recorded(1e-4, skull)[1:], **SHORT).skull
    assert low < skull < high < 4.5 * low
    assert (median < 0.0073) == (skull < 0.0073)  # the prior's


def test_eeg_alone_or_noise_alone_does_not_tell_the_skull(lead):
    _, data, noise = recorded(1e-4)
    assert em.sample(lead.pick(slice(ELECTRODES)), data[:ELECTRODES], noise, **SHORT).skull.size == 0
    assert em.sample(lead, np.random.default_rng(2).standard_normal(len(data)), 1.0, **SHORT).skull.size == 0


@pytest.mark.parallel
def test_any_number_of_ranks_gives_one_ranks_patch_and_skull(lead):
    shared = lead_of(lead.positions, lead.orientations, MPI.COMM_WORLD)
    one, many = (em.sample(each, *recorded(10e-4)[1:], **SHORT) for each in (lead, shared))
    assert many.sources[0].area == pytest.approx(one.sources[0].area, rel=0.7)
    assert many.skull == pytest.approx(one.skull, rel=0.3)
    assert many.explained == pytest.approx(one.explained, abs=0.03)
