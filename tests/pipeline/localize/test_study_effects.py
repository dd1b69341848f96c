"""A group's effects, from dipoles in an unbounded conductor under a cap of 60 points."""

from functools import cache

import numpy as np
import pytest

from eegmeg_fenicsx.pipeline.maps.mne_filters import minimum_norm_filters
from eegmeg_fenicsx.pipeline.study.effects import run_test
from eegmeg_fenicsx.pipeline.study.grid import common_grid
from eegmeg_fenicsx.pipeline.study.records import Record
from eegmeg_fenicsx.pipeline.study.results import doubts_about

TIMES = np.arange(-0.2, 1, 0.02)
LEFT, RIGHT, FRONT = np.array([[-0.05, -0.022, 0.012], [0.05, -0.022, 0.012], [0.022, 0.04, 0.035]])


def fields(points):
    heights, angles = np.linspace(-0.3, 0.99, 60), 2.4 * np.arange(60)
    cap = np.c_[np.sqrt(1 - heights**2)[:, None] * np.c_[np.cos(angles), np.sin(angles)], heights]
    apart = (0.115 * cap + [0, -0.015, 0.005]).T - points[..., None]
    return apart / np.linalg.norm(apart, axis=-2, keepdims=True) ** 3 / 100


@cache
def head(lowest):
    gain = fields(common_grid().points)
    seen, filters = common_grid().points[:, 2] > lowest, np.zeros_like(gain)
    filters[seen] = minimum_norm_filters(gain[seen], "eLORETA")
    return (gain * seen[:, None, None]).astype(np.float32), filters.astype(np.float32)


def group(sources, size=8, scatter=0.005, seed=0, lowest=-1, drift=0):
    """Each source is its centre and the time of its peak."""
    rng, people = np.random.default_rng(seed), []
    for _ in range(size):
        data = 0.02 * rng.standard_normal((60, len(TIMES)))
        if drift:
            data += drift * (-1) ** len(people) * fields(FRONT)[2][:, None]
        for centre, peak in sources:
            field = ([0, 0, 1] + 0.2 * rng.standard_normal(3)) @ fields(rng.normal(centre, scatter))
            data += np.outer(field, np.exp(-0.5 * ((TIMES - peak) / 0.05) ** 2))
        record = Record(*head(lowest), data[None], np.ones(1), TIMES, np.array([0, 0.98]), 0.2)
        people.append(lambda record=record: [record])
    return people


def test_two_effects_get_their_own_times_and_places_and_no_echoes():
    effects = sorted(run_test([group([(LEFT, 0.2), (FRONT, 0.7)])], 128, 0).effects, key=lambda it: it.window)
    assert [np.mean(each.window) for each in effects] == pytest.approx([0.2, 0.7], abs=0.03)
    for effect, centre in zip(effects, (LEFT, FRONT), strict=True):
        assert np.linalg.norm(effect.mni - centre) < effect.radius < 0.025 and not effect.bilateral


@pytest.mark.parametrize("drift", [0, 10])
def test_an_effect_that_differs_only_from_its_surroundings_says_so(drift):
    tested = run_test([group([(FRONT, 0.4)], drift=drift)], 128, 0)
    assert tested.effects and ("not from zero" in str(doubts_about("a", tested))) == bool(drift)


def test_an_effect_in_both_hemispheres_is_not_put_between_them():
    effects = run_test([group([(LEFT, 0.4), (RIGHT, 0.4)])], 128, 0).effects
    left, right = sorted(effects, key=lambda each: each.mni[0])
    assert left.bilateral and np.linalg.norm([left.mni - LEFT, right.mni - RIGHT], axis=1).max() < left.radius


def test_a_region_grows_with_the_scatter_and_keeps_a_width_with_many_people():
    close, scattered, many = (
        run_test([group([(FRONT, 0.4)], size, scatter)], 128, 0).effects[0].radius
        for size, scatter in ((8, 0.003), (8, 0.015), (32, 0.003))
    )
    assert many > 0.008 and scattered > 1.2 * close


def test_groups_are_compared_only_where_all_heads_have_sources():
    tested = run_test([group([(FRONT, 0.4)], 6, lowest=-0.03), group([], 6, seed=1)], 128, 0)
    assert not tested.mean[common_grid().points[:, 2] < -0.031].any()
    assert np.linalg.norm(tested.effects[0].mni - FRONT) < tested.effects[0].radius
