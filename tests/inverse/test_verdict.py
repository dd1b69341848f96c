"""What a result claims, and when it warns."""

import numpy as np
import pytest
from inverse_cases import TWO_FIELDS, TWO_SOURCES, ball_gain, ball_lead, distances_to_nearest, noisy
from scipy.ndimage import gaussian_filter1d

import eegmeg_fenicsx as em

pytestmark = pytest.mark.filterwarnings("ignore::eegmeg_fenicsx.SamplingWarning")


def sample(*arguments, **options):
    return em.sample(*arguments, draws=300, warmup=100, chains=2, **options)


both_estimators = pytest.mark.parametrize("estimator", [em.ias, sample])


def slow_brain_noise(rng, samples):
    """Rhythms all over the brain and white sensor noise, and their covariance."""
    gain = ball_lead().to_numpy()[:, ::7]
    gain = gain / np.linalg.norm(gain, axis=1).mean()
    courses = gaussian_filter1d(rng.standard_normal((gain.shape[1], samples)), 10, mode="wrap")
    series = gain @ (courses / courses.std()) + 0.3 * rng.standard_normal((60, samples))
    return 1e-6 * series, 1e-12 * (gain @ gain.T + 0.09 * np.eye(60))


@pytest.mark.parametrize("estimator", [em.ias, em.sample])
def test_a_clean_run_finds_its_sources_and_does_not_warn(estimator):
    result = estimator(ball_lead(), *noisy(TWO_FIELDS.sum(axis=1), 0.02))
    assert (result.verdict, result.unplaced, result.warnings) == ("sources", 0, ())
    peaks = em.find_peaks(result)
    assert len(peaks) == 2 and distances_to_nearest(TWO_SOURCES, peaks).max() < 0.01


@both_estimators
def test_noise_alone_offers_no_peak(estimator):
    result = estimator(ball_lead(), 1e-6 * np.random.default_rng(0).standard_normal((60, 10)), 1e-6)
    assert result.verdict == "nothing" and "No source stands out" in result.statement
    assert not len(em.find_peaks(result)) and not result.warnings


@pytest.mark.parametrize("with_baseline", [False, True])
def test_noise_that_is_coherent_in_time_is_no_source(with_baseline):
    series, covariance = slow_brain_noise(np.random.default_rng(0), 1200)
    lead, baseline = ball_lead(0.015), series[:, 600:] if with_baseline else None
    windows = np.split(series[:, :600], 20, axis=1)
    verdicts = [em.ias(lead, window, covariance, baseline=baseline).verdict for window in windows]
    assert verdicts.count("sources") <= 2


@both_estimators
def test_a_source_that_could_be_in_two_places_gets_no_coordinates(estimator):
    half = ball_lead().positions[ball_lead().positions[:, 0] > 0.025]
    lead = em.LeadField.from_numpy(np.tile(ball_gain(half), 2), np.r_[half, half * [-1, 1, 1]])
    result = estimator(lead, *noisy(ball_gain([0.05, 0.01, 0.03]) @ [1e-8, 0, 0], 0.1))
    assert (result.verdict, result.unplaced) == ("unplaced", 1) and "cannot place" in result.statement
    assert not len(em.find_peaks(result)) and not getattr(result, "sources", ())


@pytest.mark.parametrize("seed", range(3))
def test_a_curved_patch_is_one_source(seed):
    rng = np.random.default_rng(seed)
    across, along = np.mgrid[-15:16:3, -15:16:3].reshape(2, -1) * 1e-3
    across, along = (part[np.hypot(across, along) <= 0.015] for part in (across, along))
    bend = across / 0.012  # over the crown of a gyrus
    normals = np.c_[np.sin(bend), 0 * bend, np.cos(bend)]
    points = rng.uniform(-0.02, 0.02, 3) + [0, 0, 0.03] + 0.012 * normals + np.outer(along, [0, 1, 0])
    posterior = sample(ball_lead(), *noisy(2e-10 * ball_gain(points) @ normals.ravel(), 0.01, seed))
    assert len(posterior.sources) == 1
    assert np.linalg.norm(posterior.sources[0].position - points.mean(axis=0)) < 0.012


@pytest.mark.parametrize(("second_course", "anatomy", "count"), [(np.sin, 0.3, 1), (np.cos, 0.01, 2)])
def test_close_dipoles_are_one_patch_only_if_they_share_a_course(second_course, anatomy, count):
    places, phases = np.array([[-0.012, 0, 0.06], [0.012, 0, 0.06]]), np.linspace(0, 2 * np.pi, 12)
    fields = ball_gain(places)[:, [1, 5]] * 1e-8  # along y and along z
    data = noisy(fields @ [np.sin(phases), second_course(phases)], 0.005)
    posterior = sample(ball_lead(), *data, uncertainty=f"none,anatomy={anatomy}")
    assert len(posterior.sources) == count == np.median(posterior.traces["source_count"])
    expected = places if count == 2 else places.mean(axis=0)
    assert distances_to_nearest(expected, [each.position for each in posterior.sources]).max() < 0.008


@both_estimators
def test_data_that_no_source_gives_warn_of_a_misfit(estimator):
    data, level = noisy(TWO_FIELDS[:, 0], 0.02)
    data[::2] *= -1  # a wrong polarity in every second channel
    assert any("does not fit" in text for text in estimator(ball_lead(), data, level).warnings)


@both_estimators
@pytest.mark.parametrize(("reach", "is_beyond"), [(1.0, True), (0.7, False)])
def test_only_a_source_beyond_the_source_space_warns(estimator, reach, is_beyond):
    inner = ball_lead().positions[np.linalg.norm(ball_lead().positions, axis=1) < 0.05]
    lead = em.LeadField.from_numpy(ball_gain(inner), inner)
    field = ball_gain(reach * np.array([0.03, 0.02, 0.058])) @ [1e-8, 0, 0]
    for seed in range(3):  # in some, two members share the source
        result = estimator(lead, *noisy(field, 0.01, seed))
        assert any("edge of the source space" in text for text in result.warnings) == is_beyond


@both_estimators
@pytest.mark.parametrize("unit", [1e6, 1e-6])
def test_data_in_wrong_units_warn_of_the_moment(estimator, unit):
    result = estimator(ball_lead(), *noisy(unit * TWO_FIELDS[:, 0]))
    assert any("implausible moment" in text for text in result.warnings)


@pytest.mark.parametrize(("sensors", "count"), [(19, 3), (128, 10)])
def test_the_sensors_alone_limit_the_number_of_sources(sensors, count):
    rng = np.random.default_rng(0)
    height, turn = np.linspace(0.95, 0.1, count), 2.4 * np.arange(count)
    ring = np.sqrt(1 - height**2)
    places = 0.06 * np.c_[ring * np.cos(turn), ring * np.sin(turn), height]
    moments = 1e-8 * (places / 0.06 + 0.3 * rng.standard_normal((count, 3)))
    fields = np.einsum("slc,lc->sl", ball_gain(places, sensors).reshape(sensors, count, 3), moments)
    data, level = noisy(fields @ rng.standard_normal((count, 40)), 0.01)
    peaks = em.find_peaks(em.ias(ball_lead(sensors=sensors), data, level))
    assert distances_to_nearest(places, peaks).max() < 0.015


def test_as_many_unknowns_as_sensors_warn():
    data, level = noisy(ball_gain([0.02, 0.01, 0.05], 10) @ [1e-8, 0, 1e-8], 0.005)
    assert any("too few sensors" in text for text in em.ias(ball_lead(sensors=10), data, level).warnings)


def test_distributed_ias_spreads_over_a_wide_band_of_activity():
    lead = ball_lead()
    radii = np.linalg.norm(lead.positions, axis=1)
    band = (radii > 0.055) & (np.abs(lead.positions[:, 1]) < 0.015) & (lead.positions[:, 2] > 0.02)
    courses = np.random.default_rng(0).standard_normal((3 * band.sum(), 30))
    data, level = noisy(1e-9 * ball_gain(lead.positions[band]) @ courses, 0.03)
    focal, spread = (em.ias(lead, data, level, distributed=each).amplitudes() ** 2 for each in (False, True))
    near = distances_to_nearest(lead.positions, lead.positions[band]) < 0.015
    assert spread[near].sum() > 0.7 * spread.sum() and near.mean() < 0.2
    assert spread.sum() ** 2 / np.sum(spread**2) > 2 * focal.sum() ** 2 / np.sum(focal**2)


@both_estimators
def test_the_source_with_the_stronger_field_comes_first_whatever_its_moment(estimator):
    places = np.array([[0.0, 0.04, 0.05], [0.0, -0.02, -0.03]])
    fields = np.einsum("slc,lc->sl", ball_gain(places).reshape(60, 2, 3), [[0, 6e-9, 8e-9], [1.5e-8, 0, 0]])
    assert np.linalg.norm(fields[:, 0]) > 1.5 * np.linalg.norm(fields[:, 1])
    result = estimator(ball_lead(), *noisy(fields @ np.repeat(np.eye(2), 5, axis=1), 0.02))
    np.testing.assert_allclose(em.find_peaks(result), places, atol=0.01)
    for source, place in zip(getattr(result, "sources", ()), places, strict=False):
        np.testing.assert_allclose(source.position, place, atol=0.01)


def test_loud_activity_everywhere_is_not_nothing():
    series, covariance = slow_brain_noise(np.random.default_rng(0), 300)
    assert em.ias(ball_lead(), 6 * series[:, :30], covariance).verdict == "unplaced"


def test_a_probability_rises_smoothly_with_the_amplitude():
    lead, field = ball_lead(0.015), ball_gain([0.0, 0.03, 0.06]) @ [0, 0, 1.0]
    noise = np.random.default_rng(0).standard_normal(60)
    leading = [
        sample(lead, 1e-6 * (size * field / np.linalg.norm(field) + noise), 1e-6).leading
        for size in np.arange(2, 11, 0.5)
    ]
    probabilities = np.array([each.probability for each in leading])
    assert probabilities[0] < 0.4 and probabilities[-1] > 0.95
    assert np.diff(probabilities).min() > -0.2 and np.diff(probabilities).max() < 0.4


def test_noise_alone_supposes_a_wide_place_from_many_draws():
    for seed in range(4):
        noise = 1e-6 * np.random.default_rng(seed).standard_normal((60, 10))
        leading = sample(ball_lead(0.015), noise, 1e-6).leading
        assert leading.probability < 0.5 and leading.radius > 0.03
        assert np.isfinite(leading.draws[..., 0]).sum() >= 20
