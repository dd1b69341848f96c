"""Two sources that lie close together in EEG, and one that turns."""

import numpy as np
import pytest
from inverse_cases import ball_gain, ball_lead, distances_to_nearest, noisy

import eegmeg_fenicsx as em

pytestmark = pytest.mark.filterwarnings("ignore::eegmeg_fenicsx.SamplingWarning")

COURSES = np.exp(-0.5 * ((np.arange(15) - np.array([[5.5], [8.5]])) / 3) ** 2)  # they correlate by 0.8
MOMENTS = 1e-8 * np.array([[0, 0.5, 1], [0, -0.5, 1]])


def pair(distance):
    return np.array([[-distance / 2, 0.004, 0.01], [distance / 2, 0.004, 0.01]])


def fields(places):
    return np.einsum("slc,lc->sl", ball_gain(places).reshape(60, 2, 3), MOMENTS) @ COURSES


def found(places, seed, **options):
    data = noisy(fields(places), 0.07, seed)
    posterior = em.sample(ball_lead(), *data, draws=150, warmup=100, chains=1, **options)
    return [source.position for source in posterior.sources]


def parts(places, seed, **options):
    positions = found(places, seed, **options)
    return len(positions) == 2 and distances_to_nearest(places, positions).max() < 0.013


def test_neighbours_with_like_courses_are_parted():
    assert sum(parts(pair(0.036), seed) for seed in range(5)) >= 4


def test_a_dipole_that_does_turn_stays_one_source():
    for seed in range(3):
        (position,) = found(pair(0.0), seed)
        assert np.linalg.norm(position - pair(0.0)[0]) < 0.008


@pytest.mark.parallel
def test_neighbours_are_parted_in_a_region():
    assert parts(pair(0.036), 0, roi=ball_lead().positions[:, 2] > -0.025, split=True)


@pytest.mark.parametrize("distance", [0.0, 0.04])
def test_data_without_noise_are_parted_too(distance):
    data = noisy(fields(pair(distance)), 1e-14)
    assert len(em.find_peaks(em.ias(ball_lead(), *data, uncertainty="none"))) == 1 + (distance > 0)


def test_a_turning_dipole_at_the_only_location_is_found():
    lead = em.LeadField.from_numpy(ball_gain(pair(0.0)[:1]), pair(0.0)[:1])
    assert em.ias(lead, *noisy(fields(pair(0.0)))).settings["source_locations"] == [0]
