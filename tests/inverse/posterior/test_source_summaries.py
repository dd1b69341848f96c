import numpy as np
import pytest
from inverse_cases import ball_lead, lattice
from scipy.spatial import KDTree

import eegmeg_fenicsx as em
from eegmeg_fenicsx.inverse.peaks import amplitude_peaks
from eegmeg_fenicsx.inverse.posterior.diagnostics import convergence, position_convergence
from eegmeg_fenicsx.inverse.posterior.labelling import label_sources, merge_neighbours, to_the_stronger
from eegmeg_fenicsx.inverse.posterior.regions import credible_region, smoothed_draws


def labelled(points):
    places = label_sources(points, 0.002)
    return [
        np.where(place[:, None] >= 0, points[np.arange(len(points)), place], np.nan) for place in places.T
    ]


def test_labels_survive_switching_strays_and_absences():
    rng = np.random.default_rng(0)
    centres = np.array([[0, 0, 0], [0.025, 0, 0], [0, 0.06, 0]])
    points = np.full((2000, 4, 3), np.nan)
    points[:, :3] = centres + np.array([0.002, 0.003, 0.008])[:, None] * rng.standard_normal((2000, 3, 3))
    points[::5, 3] = rng.uniform(-0.07, 0.07, (400, 3))
    points[1::10, 0] = np.nan
    clouds = labelled(np.array([draw[rng.permutation(4)] for draw in points]))
    clouds.sort(key=lambda cloud: np.nanmean(cloud[:, :2].sum(axis=1)))
    np.testing.assert_allclose(np.nanmean(clouds, axis=1), centres, atol=0.001)
    assert np.isnan(clouds[0][:, 0]).mean() == pytest.approx(0.1, abs=0.01)
    assert max(position_convergence(cloud.reshape(4, -1, 3))[0] for cloud in clouds) < 1.01


def test_relabelling_does_not_hide_a_chain_that_is_elsewhere():
    points = 0.003 * np.random.default_rng(0).standard_normal((2000, 2, 3)) + [[0, 0, 0], [0.05, 0, 0]]
    points[:500, 1, 2] += 0.03
    rhats = sorted(position_convergence(cloud.reshape(4, -1, 3))[0] for cloud in labelled(points))
    assert rhats[0] < 1.01 and rhats[1] > 1.3


@pytest.mark.parametrize(("apart", "shares"), [(0.01, [1.0, 0.5]), (0.05, [0.75, 0.75])])
def test_of_two_close_sources_the_stronger_gets_the_draws_with_one(apart, shares):
    stronger = np.array([[1, 0], [0, 1], [1, 0], [0, 0]], dtype=bool)
    weaker = np.array([[0, 1], [1, 0], [0, 0], [1, 0]], dtype=bool)
    labels = to_the_stronger([stronger, weaker], np.array([[0, 0, 0], [apart, 0, 0]]), 0.02)
    assert [chosen.any(axis=1).mean() for chosen in labels] == shares
    np.testing.assert_array_equal(np.sum(labels, axis=0), stronger | weaker)


def test_constant_traces():
    assert convergence(np.ones((4, 50))) == (1.0, 200.0)
    assert convergence(np.repeat([[0.0], [1.0]], 50, axis=1))[0] > 2


def test_neighbours_in_a_draw_merge_by_amplitude():
    points = np.array([[[0, 0, 0], [0.05, 0, 0], [0.008, 0, 0], [0, 0, 0.0]]])
    merged, heads = merge_neighbours(points, np.array([[3.0, 2.0, 1.0, 0.0]]), 0.012)
    np.testing.assert_allclose(merged[0, :, 0], [0.002, 0.05, np.nan, np.nan])
    assert heads[0, :3].tolist() == [0, 1, 0]


def test_credible_region_holds_nine_tenths_of_new_draws():
    positions, rng = lattice(*[np.arange(-15, 16) * 0.002] * 3), np.random.default_rng(0)
    cloud, fresh = rng.standard_normal((2, 2000, 3)) * [0.008, 0.004, 0.004]
    region = credible_region(smoothed_draws(cloud, positions, np.ones(len(positions), dtype=bool), 2000, 0.0))
    assert 0.88 < np.isin(KDTree(positions).query(fresh)[1], region).mean() < 0.94


def test_a_source_spread_over_many_locations_outranks_a_spike():
    rng = np.random.default_rng(0)
    positions = rng.uniform(-0.05, 0.05, (50_000, 3))
    centres = np.array([[0.02, 0.01, -0.02], positions[0]])
    spread = np.exp(-0.5 * np.sum((positions - centres[0]) ** 2, axis=1) / 0.005**2) * rng.exponential(
        size=50_000
    )
    amplitudes = spread / spread.sum() + 1e-5 * rng.random(50_000)
    amplitudes[0] = 0.4
    np.testing.assert_allclose(amplitude_peaks(positions, amplitudes), centres, atol=0.002)
    assert amplitude_peaks(positions, np.zeros(50_000)).shape == (0, 3)


def test_regions_from_spheres_and_tissues():
    positions = ball_lead().positions
    lead = ball_lead(tissues=np.where(positions[:, 2] > 0, 2, 1))
    assert em.region_from_spheres(lead, [[0, 0, 0], [0.04, 0, 0]], [0.011, 0.001]).sum() == 8
    np.testing.assert_array_equal(em.region_from_tissues(lead, 2), positions[:, 2] > 0)
    assert em.region_from_tissues(lead, [1, 2]).all()
