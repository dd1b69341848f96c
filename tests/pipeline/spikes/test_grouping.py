import numpy as np
import pytest

from eegmeg_fenicsx.inverse.results import Source
from eegmeg_fenicsx.pipeline.spikes.grouping import group_events, lags, with_like_fields

GRID = np.mgrid[-9:10, -9:10, -9:10].reshape(3, -1).T * 0.007
BRAIN = GRID[np.linalg.norm(GRID, axis=1) < 0.066]
HERE, THERE = np.array([-0.045, 0, 0]), np.array([-0.02, 0.035, 0.015])


def events(random, centre, count, sign=1, error=0.006, probability=1.0):
    """Each is off by its error, as its draws say."""
    return [
        Source(
            position=(position := centre + random.normal(0, error, 3)),
            probability=probability,
            region=np.zeros(0, int),
            radius=2.5 * error,
            moment=sign * np.outer(np.add([0, 0, 1], random.normal(0, 0.3, 3)), [0.5, 1, 0.5]),
            draws=position + random.normal(0, error, (2, 25, 3)),
            rhat=1.0,
            ess=50.0,
        )
        for _ in range(count)
    ]


def grouped(sources):
    return [group.tolist() for group in group_events(sources, BRAIN)]


@pytest.mark.parametrize("seed", range(3))
def test_forty_spikes_from_two_places_are_parted_and_from_one_are_not(seed):
    random = np.random.default_rng(seed)
    first, second = grouped([*events(random, HERE, 28), *events(random, THERE, 12)])
    assert len(set(first) ^ set(range(28))) <= 1 and len(set(second) ^ set(range(28, 40))) <= 1
    (only,) = grouped(events(random, HERE, 40))
    assert len(only) >= 39


def test_spikes_of_opposite_sign_are_not_averaged():
    random = np.random.default_rng(0)
    assert grouped([*events(random, HERE, 6), *events(random, HERE, 4, -1)]) == [[*range(6)], [*range(6, 10)]]


def test_an_event_that_is_elsewhere_or_hardly_there_joins_no_group():
    random = np.random.default_rng(0)
    faint = events(random, HERE, 3, error=0.04, probability=0.1)
    assert grouped([None, *events(random, HERE, 9), *events(random, -HERE, 1), *faint]) == [[*range(1, 10)]]
    assert grouped(faint) == grouped([None, None]) == []


def test_weak_events_go_by_their_fields_but_noise_forms_no_group():
    random = np.random.default_rng(0)
    first, second = random.normal(size=(2, 30))
    fields = np.array([first] * 4 + [second] * 3)[:, :, None] * np.hanning(9) + random.normal(
        0, 0.3, (7, 30, 9)
    )
    assert [group.tolist() for group in with_like_fields([np.array([0, 2])], fields)] == [
        [0, 1, 2, 3],
        [4, 5, 6],
    ]
    smooth_noise = random.normal(size=(30, 4)) @ random.normal(
        size=(200, 4, 9)
    )  # many pairs of it look alike
    assert with_like_fields([], smooth_noise) == []


def test_lags_are_found_in_noise():
    late = np.array([0, 4, -3, 0, 1, -1, 0])
    waves = np.exp(-(((np.arange(31) - 15 - late[:, None]) / 3) ** 2))
    moments = waves[:, None] * np.array([[1], [-2], [0]]) + np.random.default_rng(0).normal(
        0, 0.1, (7, 3, 31)
    )
    assert lags(moments).tolist() == late.tolist()
