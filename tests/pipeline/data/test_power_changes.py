"""A band's power that rises or falls between two conditions."""

import numpy as np
import pytest

import eegmeg_fenicsx as em

OTHER, STEADY = 100, 300  # locations


def conditions(lab, sizes, counts=(40, 40), samples=240):
    """Trials of "a" and "b". `sizes` has each location's two amplitudes at 10 Hz, which vary by trial."""
    codes = np.repeat([1, 2], counts)
    signals = np.zeros((len(codes), len(lab.gain), samples))
    for location, both in sizes.items():
        waves = np.sin(2 * np.pi * (np.arange(samples) / 20 + lab.rng.random((len(codes), 1))))
        waves *= np.repeat(both, counts)[:, None] * lab.rng.lognormal(0, 0.2, (len(codes), 1))
        signals += lab.field_at(location)[:, None] * waves[:, None]
    epochs = lab.epochs(signals, 40)
    epochs.events[:, 2], epochs.event_id = codes, {"a": 1, "b": 2}
    return epochs


def change(lab, epochs):
    return lab.prepare(None, trials=[epochs["a"], epochs["b"]], band=(8, 12))


@pytest.mark.parallel
def test_a_fall_and_a_rise_are_found_beside_a_stronger_steady_rhythm(both):
    epochs = conditions(both, {both.location: (0.1, 0.2), OTHER: (0.2, 0.1), STEADY: (0.4, 0.4)})
    options = {"condition": ["a", "b"], "difference": True, "band": (8, 12), "lead_field": both.forward}
    found = em.localize(epochs, **options)["a minus b"]
    places, truths = np.array([each.position for each in found.sources]), both.forward["source_rr"]
    assert len(places) == 2
    assert all(np.linalg.norm(places - truths[at], axis=1).min() < 0.015 for at in (both.location, OTHER))


def test_each_place_has_its_ratio_of_powers(both):
    prepared = change(both, conditions(both, {both.location: (1, 2), OTHER: (2, 1)}))
    ratios = [prepared.power_ratio_at(both.forward["source_rr"][at]) for at in (both.location, OTHER)]
    np.testing.assert_allclose(np.log2(ratios), [-2, 2], atol=1)
    assert prepared.description == "the difference between the mean powers of 40 and 40 trials"


def test_equal_conditions_of_unequal_size_seldom_differ(eeg):
    runs = [change(eeg, conditions(eeg, {STEADY: (3, 3)}, (8, 32), 140)) for _ in range(12)]
    assert sum(each.data.any() for each in runs) <= 3


def test_single_long_trials_are_compared_in_parts(eeg):
    assert change(eeg, conditions(eeg, {eeg.location: (0.3, 3)}, (1, 1), 4000)).power_ratios[0] < 0.2
    with pytest.raises(ValueError, match="too few"):
        change(eeg, conditions(eeg, {}, (1, 1)))
