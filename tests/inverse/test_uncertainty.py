"""How wrong the head may be: where the amounts come from, and what they do to a region."""

from dataclasses import replace

import numpy as np
import pytest
from inverse_cases import TWO_FIELDS, ball_gain, ball_lead, noisy

import eegmeg_fenicsx as em
from eegmeg_fenicsx.inverse.uncertainty import Uncertainty, resolve_uncertainty

pytestmark = pytest.mark.filterwarnings("ignore::eegmeg_fenicsx.SamplingWarning")


def sample(*arguments, **options):
    return em.sample(*arguments, draws=150, warmup=100, chains=1, **options)


def amounts(given=None, **metadata):
    return resolve_uncertainty(given, metadata, own_prior=False)


def test_a_rougher_head_has_larger_amounts():
    tissues, shells, template = (amounts(origin={"kind": k}) for k in ("tissues", "shells", "template"))
    assert 0 < tissues.anatomy < shells.anatomy <= template.anatomy
    assert 0 < tissues.shift <= shells.shift < template.shift
    assert amounts() == amounts(origin={"kind": "unknown"}) == shells


def test_a_loose_alignment_raises_the_amounts_and_a_tight_one_keeps_them():
    loose = amounts(alignment={"shift": 0.008, "turn": 0.1})
    assert (loose.shift, loose.turn) == pytest.approx((0.008, 0.1))
    assert amounts(alignment={"shift": 1e-4, "turn": 1e-4}) == amounts()


def test_users_set_some_amounts_or_turn_all_off():
    assert amounts("shift=3, turn=2") == replace(amounts(), shift=0.003, turn=np.radians(2))
    assert amounts("electrode=3") == replace(amounts(), electrode=0.003)
    assert amounts({"skull": 0.2}) == replace(amounts(), skull=0.2)
    assert amounts("none", origin={"kind": "template"}) == Uncertainty()
    assert amounts("none,anatomy=0.1") == Uncertainty(anatomy=0.1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("exact", "not understood"),
        ("shift=-1", "must lie between"),
        ({"shift": 3}, "a dict has metres"),
        ({"scalp": 0.1}, "no amount 'scalp'"),
        (0.3, "text or a dict"),
    ],
)
def test_bad_amounts_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        em.ias(ball_lead(0.02), *noisy(TWO_FIELDS[:, 0]), uncertainty=given)


def test_a_prior_of_the_user_keeps_the_exact_model_unless_asked():
    lead, (data, level), variance = ball_lead(0.02), noisy(TWO_FIELDS[:, 0], 0.01), 1e-18
    gain, prior = lead.to_numpy(), em.GeneralizedGamma.minimum_norm(variance)
    tikhonov = variance * gain.T @ np.linalg.solve(variance * gain @ gain.T + level**2 * np.eye(60), data)
    exact, doubted = (em.ias(lead, data, level, prior, uncertainty=each) for each in (None, "auto"))
    errors = [np.linalg.norm(em.to_numpy(each.alpha) - tikhonov) for each in (exact, doubted)]
    assert errors[0] < 1e-8 * np.linalg.norm(tikhonov) and errors[1] > 0.01 * np.linalg.norm(tikhonov)
    assert exact.verdict == "unjudged" and not any(exact.settings["uncertainty"].values())


@pytest.mark.parametrize(
    ("cause", "given", "level", "step"),
    [
        ("noise", "none", 0.22, 0.01),
        ("grid", "none", 0.002, 0.02),
        ("alignment", "none,shift=8", 0.02, 0.01),
        ("alignment", "none,electrode=50", 0.01, 0.01),
        ("conductivity", "none,skull=2.5", 0.02, 0.01),
        ("anatomy", "none,anatomy=0.9", 0.01, 0.01),
    ],
)
def test_a_source_names_what_widens_its_region_most(cause, given, level, step):
    data = noisy(ball_gain([0.02, 0.0, 0.04]) @ [1e-8, 0, 0], level)
    source = sample(ball_lead(step), *data, uncertainty=given).sources[0]
    assert source.limited_by == cause and "widens the region most" in source.advice


def test_regions_hold_sources_of_a_wrong_head_only_if_that_is_allowed_for():
    """The true head lies 2 mm an axis aside, and something near each source turns a fifth of its current."""
    lead, rng, held, false = ball_lead(0.008), np.random.default_rng(0), [], []
    for seed in range(25):
        place, moment = rng.uniform([-0.03, -0.03, 0], [0.03, 0.03, 0.05]), 1e-8 * rng.standard_normal(3)
        points = place + 0.002 * rng.standard_normal(3) + np.r_[[[0, 0, 0]], rng.normal(0, 0.01, (8, 3))]
        strays = 0.3 / np.sqrt(24) * np.linalg.norm(moment) * rng.standard_normal(24)
        data = noisy(ball_gain(points) @ np.r_[moment, strays], 0.005, seed)
        nearest = np.linalg.norm(lead.positions - place, axis=1).argmin()
        found = [sample(lead, *data, uncertainty=each).sources for each in (None, "none")]
        held.append([nearest in sources[0].region for sources in found])
        false.append(len(found[0]) > 1)
    allowed, exact = np.mean(held, axis=0)
    assert allowed >= 0.8 and exact < allowed - 0.1 and np.mean(false) <= 0.12
