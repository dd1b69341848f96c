import numpy as np
import pytest
from exact import RADII, spread

import eegmeg_fenicsx as em
from eegmeg_fenicsx.forward.solvers import choice

pytestmark = pytest.mark.parallel

STEP = 0.01


def named(head, names):
    head = head.with_conductivity(head.conductivity)
    head.names = names
    return head


def difference(head, tags, sensors, points, **options):
    """The central difference of two lead fields, by the logarithm of these tissues' conductivity."""
    gains = []
    for factor in np.exp([STEP, -STEP]):
        changed = head.with_conductivity(
            head.conductivity | {tag: factor * np.asarray(head.conductivity[tag]) for tag in tags}
        )
        dipoles = em.DipoleSources(changed, points)
        gains.append(em.compute_lead_field(changed, sensors, dipoles, **options).local)
    return (gains[0] - gains[1]) / (2 * STEP)


def error(head, found, wanted):
    return np.sqrt(
        head.comm.allreduce(np.sum((found - wanted) ** 2)) / head.comm.allreduce(np.sum(wanted**2))
    )


@pytest.mark.parametrize("options", [{}, {"ksp_type": "cg"}])
def test_the_slope_is_the_difference_of_two_solves(head, eeg, meg, points, options):
    head = named(head, {3: "skull"})
    dipoles = em.DipoleSources(head, points)
    lead = em.compute_lead_field(head, [meg, eeg], dipoles, skull_slope=True, petsc_options=options)
    wanted = difference(head, [3], [meg, eeg], points)
    assert error(head, lead.skull_slope[16:], wanted[16:]) < 1e-3
    assert lead.metadata["skull_s_per_m"] == 0.0042
    assert not lead.skull_slope[:16].any()
    assert error(head, lead.local[:16] + wanted[:16], lead.local[:16]) < 0.01  # MEG hardly feels the skull
    assert np.array_equal(lead.pick([20, 3]).skull_slope, lead.skull_slope[[20, 3]])


def test_a_large_systems_rough_solves_give_the_slope_to_a_percent(head, eeg, points, monkeypatch):
    head = named(head, {3: "skull"})
    wanted = difference(head, [3], eeg, points)
    monkeypatch.setattr(choice, "_DIRECT_UNKNOWNS", 0)
    monkeypatch.setattr(choice, "_CHEAP_UNKNOWNS", 0)
    lead = em.compute_lead_field(head, eeg, em.DipoleSources(head, points), skull_slope=True)
    assert error(head, lead.skull_slope, wanted) < 0.01


def test_two_kinds_of_bone_and_their_tensors_scale_together(head, points):
    head = named(head, {2: "spongy bone", 3: "compact bone"})
    head = head.with_conductivity(head.conductivity | {2: 0.02, 3: np.diag([0.002, 0.004, 0.008])})
    sensors = em.Electrodes(RADII[-1] * spread(20), radius=0)
    lead = em.compute_lead_field(head, sensors, em.DipoleSources(head, points), skull_slope=True)
    assert error(head, lead.skull_slope, difference(head, [2, 3], sensors, points)) < 1e-3
    spongy, compact = np.diff(np.array(RADII[:3]) ** 3)
    in_series = (spongy + compact) / (spongy / 0.02 + compact / 0.004)
    assert lead.metadata["skull_s_per_m"] == pytest.approx(in_series, rel=0.01)


def test_a_slope_needs_a_skull_and_is_off_by_default(head, eeg, dipoles):
    with pytest.raises(ValueError, match="needs a tissue named skull"):
        em.compute_lead_field(head, eeg, dipoles, skull_slope=True)
    assert em.compute_lead_field(head, eeg, dipoles).skull_slope is None


def test_a_given_slope_is_split_like_its_gain():
    gain, places = np.arange(30.0).reshape(2, 15), np.eye(5, 3)
    lead = em.LeadField.from_numpy(gain, places, skull_slope=-gain, orientations=2 * places)
    assert np.array_equal(lead.skull_slope, -lead.local)
    assert np.array_equal(lead.orientations, places)
    with pytest.raises(ValueError, match=r"skull_slope has shape \(2, 3\)"):
        em.LeadField.from_numpy(gain, places, skull_slope=gain[:, :3])
