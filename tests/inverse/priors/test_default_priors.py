import numpy as np
import pytest
from inverse_cases import TWO_FIELDS, TWO_SOURCES, ball_gain, ball_lead, distances_to_nearest, noisy
from scipy.ndimage import gaussian_filter1d

import eegmeg_fenicsx as em

pytestmark = pytest.mark.filterwarnings("ignore::eegmeg_fenicsx.SamplingWarning")
SHORT = {"draws": 200, "warmup": 100, "chains": 2}
COURSES = np.exp(-0.5 * ((np.arange(30) - np.array([[9], [19]])) / 4) ** 2)


def filtered_noise(seed=0):
    noise = gaussian_filter1d(np.random.default_rng(seed).standard_normal((60, 30)), 3, mode="wrap")
    return noise / noise.std()


@pytest.mark.parallel
def test_two_sources_are_found_and_counted():
    lead, (data, noise) = ball_lead(), noisy(TWO_FIELDS.sum(axis=1), 0.03)
    estimate, posterior = em.ias(lead, data, noise), em.sample(lead, data, noise, **SHORT)
    assert estimate.converged
    assert np.diff(estimate.energy).max() < 1e-9
    for peaks in (em.find_peaks(estimate), em.find_peaks(posterior), [s.position for s in posterior.sources]):
        assert len(peaks) == 2
        assert np.linalg.norm(peaks - TWO_SOURCES[::-1], axis=1).max() < 0.008
    assert posterior.count_probabilities.argmax() == 2
    np.testing.assert_allclose(posterior.sources[0].moment[:, 0], [0, 2e-8, 2e-8], atol=4e-9)


def test_depth_weighting_can_be_switched_off():
    source = np.array([0.01, -0.01, 0.02])
    lead, (data, noise) = ball_lead(), noisy(ball_gain(source)[:, 0])
    weighted, plain = (
        em.find_peaks(em.ias(lead, data, noise, depth_weighting=on))[0] for on in (True, False)
    )
    assert np.linalg.norm(weighted - source) < 0.011
    assert np.linalg.norm(plain) > 0.05


@pytest.mark.parametrize("understated", [1, 4])
def test_a_window_of_filtered_noise_gives_two_time_courses(understated):
    lead, level = ball_lead(), 0.04 * np.abs(TWO_FIELDS).max()
    arguments = (lead, TWO_FIELDS @ COURSES + level * filtered_noise(), level / understated)
    estimate, posterior = em.ias(*arguments), em.sample(*arguments, **SHORT)
    assert 0.7 < estimate.settings["noise_inflation"] / understated**2 < 2.2  # no component goes below 1
    assert len(posterior.sources) == len(em.find_peaks(estimate)) == 2
    assert distances_to_nearest(TWO_SOURCES, [source.position for source in posterior.sources]).max() < 0.01
    for deep, shallow in (
        [s.moment for s in posterior.sources],
        em.peak_moments(estimate, em.find_peaks(estimate)),
    ):
        assert np.corrcoef(shallow[0], COURSES[0])[0, 1] > 0.95
        assert np.corrcoef(deep[1], COURSES[1])[0, 1] > 0.95


@pytest.mark.parametrize("data", [np.zeros(60), filtered_noise()[:, 0], filtered_noise(1)])
def test_noise_alone_gives_no_source(data):
    lead = ball_lead()
    assert em.sample(lead, data, 1.0, **SHORT).sources == ()
    assert em.ias(lead, data, 1.0).explained < 0.15


def test_background_activity_is_not_taken_for_sources():
    lead, (data, noise) = ball_lead(), noisy(TWO_FIELDS[:, 0], 0.01)
    background = lead.to_numpy() @ np.random.default_rng(1).standard_normal(lead.shape[1])
    posterior = em.sample(lead, data + 5 * noise * background / background.std(), noise, **SHORT)
    assert posterior.settings["noise_level"] > 3
    assert len(posterior.sources) == 1
    assert np.linalg.norm(posterior.sources[0].position - TWO_SOURCES[0]) < 0.008


def test_irregular_locations_of_fixed_orientation():
    rng = np.random.default_rng(0)
    positions, directions = rng.uniform(-0.048, 0.048, (20_000, 3)), rng.standard_normal((20_000, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    gain = np.einsum("slx,lx->sl", ball_gain(positions).reshape(60, -1, 3), directions)
    lead, (data, noise) = (
        em.LeadField.from_numpy(gain, positions, orientations=directions),
        noisy(TWO_FIELDS.sum(1)),
    )
    for result in (em.ias(lead, data, noise), em.sample(lead, data, noise, **SHORT)):
        assert distances_to_nearest(TWO_SOURCES, em.find_peaks(result, 2)).max() < 0.012


def test_gibbs_has_a_default_prior_for_a_window():
    lead, (data, noise) = ball_lead(0.02), noisy(TWO_FIELDS @ COURSES)
    posterior = em.sample(lead, data, noise, method="gibbs", draws=20, warmup=50, chains=1)
    assert posterior.mean.size == lead.shape[1] * 30
    assert np.sum((posterior.predicted - data) ** 2) < 2 * noise**2 * data.size


@pytest.mark.parallel
def test_variances_follow_the_data_from_window_to_window():
    lead, courses = ball_lead(0.014), np.repeat([[1, 1, 0, 0, 0], [0, 0, 1, 1, 1]], 4, axis=1)[:, :19]
    data, noise = noisy(TWO_FIELDS @ courses)
    estimates = list(em.track(lead, data, noise, window=4))
    assert [estimate.times for estimate in estimates] == [4, 4, 4, 4, 3]
    peaks = np.array([em.find_peaks(estimate)[0] for estimate in estimates])
    assert np.linalg.norm(peaks - TWO_SOURCES[[0, 0, 1, 1, 1]], axis=1).max() < 0.014

    first = estimates[1].amplitudes().argmax()
    remembered = [em.to_numpy(estimate.theta)[first] for estimate in estimates[2:]]
    assert remembered[0] > 3 * em.to_numpy(em.ias(lead, data[:, 8:12], noise).theta)[first]
    assert remembered[2] < 0.1 * remembered[0]


@pytest.mark.parametrize(("sensors", "level", "times"), [(60, 1e-7, 1), (60, 0.05, 400), (9, 0.01, 1)])
def test_extreme_data_beside_locations_that_no_sensor_sees(sensors, level, times):
    plain = ball_lead(0.02, sensors)
    gain, source = plain.to_numpy(), np.linalg.norm(plain.positions - [0.02, 0, 0.04], axis=1).argmin()
    gain[:, :30], gain[:, 30:60] = 0, 1e-17 * gain[:, 30:60]
    lead = em.LeadField.from_numpy(gain, plain.positions)
    data, noise = noisy(np.outer(gain[:, 3 * source], np.full(times, 1e-8)), level)
    for result in (em.ias(lead, data, noise), em.sample(lead, data, noise, **SHORT)):
        assert np.linalg.norm(em.find_peaks(result)[0] - lead.positions[source]) < 0.005
        assert em.peak_moments(result, lead.positions[source])[0, 0].mean() == pytest.approx(1e-8, rel=0.15)
