import numpy as np
import pytest
from inverse_cases import TWO_FIELDS, TWO_SOURCES, ball_lead, noisy

import eegmeg_fenicsx as em
from eegmeg_fenicsx.inverse.courses import inverse_kernel, source_courses
from eegmeg_fenicsx.inverse.posterior.regions import credible_region, location_probabilities

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore::eegmeg_fenicsx.SamplingWarning")]
SHORT = {"draws": 150, "warmup": 100, "chains": 2}
WAVES = np.exp(-0.5 * ((np.arange(200) - np.array([[95], [105]])) / 6) ** 2)
MOMENTS = np.array([1e-8, np.sqrt(8) * 1e-8])


def test_bands_hold_the_true_courses_over_the_whole_epoch():
    lead, (data, noise) = ball_lead(), noisy(TWO_FIELDS @ WAVES)
    posterior = em.sample(lead, data[:, 90:110], noise, uncertainty="none", **SHORT)
    courses = source_courses(posterior, lead, data, noise)
    for course, truth in zip(courses[::-1], MOMENTS[:, None] * WAVES, strict=True):
        assert 0.8 < np.mean((course.lower < truth) & (truth < course.upper)) < 0.98
    np.testing.assert_allclose(courses[0].orientation, [0, 0.707, 0.707], atol=0.1)
    probabilities = location_probabilities(posterior, posterior.sources[0])
    assert probabilities.sum() == pytest.approx(1)
    np.testing.assert_array_equal(credible_region(probabilities), posterior.sources[0].region)


def test_an_estimate_has_courses_and_a_kernel(comm):
    lead, (data, noise) = ball_lead(), noisy(TWO_FIELDS @ WAVES)
    estimate = em.ias(lead, data[:, 90:110], noise)
    assert np.corrcoef(source_courses(estimate, lead, data, noise)[0].amplitude, WAVES[1])[0, 1] > 0.95
    fixed = em.ias(lead, data[:, 100], noise, em.GeneralizedGamma.minimum_norm(1e-19))
    currents = np.concatenate(comm.allgather(inverse_kernel(fixed, lead, noise) @ data[:, 100]))
    np.testing.assert_allclose(currents, em.to_numpy(fixed.alpha), atol=1e-3 * np.abs(currents).max())


def test_fourier_coefficients_give_place_and_phase():
    lead, rng = ball_lead(), np.random.default_rng(0)
    coefficients = np.exp(2j * np.pi * rng.random(6))
    level = 0.05 * np.abs(TWO_FIELDS[:, 0]).max()
    errors = level * rng.standard_normal((60, 12)).view(complex) / np.sqrt(2)
    data, density = np.outer(TWO_FIELDS[:, 0], coefficients) + errors, level**2 * np.eye(60, dtype=complex)
    posterior, estimate = em.sample(lead, data, density, **SHORT), em.ias(lead, data, level)
    assert np.linalg.norm(posterior.sources[0].position - TWO_SOURCES[0]) < 0.008
    assert np.mean(np.abs(estimate.predicted - data) ** 2) < 3 * level**2
    for moment in (posterior.sources[0].moment, em.peak_moments(estimate, em.find_peaks(estimate))[0]):
        np.testing.assert_allclose(moment[0], 1e-8 * coefficients, atol=3e-9)
