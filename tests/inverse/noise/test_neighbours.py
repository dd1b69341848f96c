"""Two sources that lie close together in EEG, and one that turns."""

import numpy as np
import pytest
from inverse_cases import ball_gain, ball_lead, distances_to_nearest, noisy

import eegmeg_fenicsx as em
from eegmeg_fenicsx.inverse.noise import calibration

pytestmark = pytest.mark.filterwarnings("ignore::eegmeg_fenicsx.SamplingWarning")

COURSES = np.exp(-0.5 * ((np.arange(15) - np.array([[5.5], [8.5]])) / 3) ** 2)  # they correlate by 0.8
MOMENTS = 1e-8 * np.array([[0, 0.5, 1], [0, -0.5, 1]])


def pair(distance):
    return np.array([[-distance / 2, 0.004, 0.01], [distance / 2, 0.004, 0.01]])


def found(places, seed, **options):
    data = noisy(np.einsum("slc,lc->sl", ball_gain(places).reshape(60, 2, 3), MOMENTS) @ COURSES, 0.07, seed)
    posterior = em.sample(
        ball_lead(), *data, draws=150, warmup=100, chains=1, uncertainty="template", **options
    )
    return [source.position for source in posterior.sources]


def parts(places, seed, **options):
    positions = found(places, seed, **options)
    return len(positions) == 2 and distances_to_nearest(places, positions).max() < 0.013


def test_neighbours_are_parted_only_because_sources_do_not_turn(monkeypatch):
    parted = sum(parts(pair(0.036), seed) for seed in range(5))
    monkeypatch.setattr(calibration, "parted_sources", lambda *_: ())
    assert parted >= 4 and sum(parts(pair(0.036), seed) for seed in range(5)) <= parted - 2


def test_a_dipole_that_does_turn_stays_one_source():
    for seed in range(3):
        (position,) = found(pair(0.0), seed)
        assert np.linalg.norm(position - pair(0.0)[0]) < 0.008


@pytest.mark.parallel
def test_neighbours_are_parted_in_a_region_and_by_a_split_chain():
    assert parts(pair(0.036), 0, roi=ball_lead().positions[:, 2] > -0.025, split=True)
