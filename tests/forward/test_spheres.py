"""Lead fields against exact solutions, in sign, scale and shape."""

import numpy as np
import pytest
from exact import (
    CONDUCTIVITIES,
    RADII,
    along,
    difference,
    inner_potential,
    layered_eeg,
    rdm,
    sarvas_meg,
    spread,
)

import eegmeg_fenicsx as em


def test_the_series_matches_the_closed_form_in_a_uniform_sphere(points):
    electrodes = 0.09 * spread(16)
    series = layered_eeg([0.08, 0.085, 0.09], [0.33] * 3, electrodes, points)
    assert difference(series, inner_potential(0.09, 0.33, electrodes, points)) < 1e-7


@pytest.mark.parallel
def test_quadratic_dipoles_match_the_series_and_sarvas(quadratic, dipoles, eeg, meg, points):
    gain = quadratic.lead_field(dipoles).to_numpy()
    exact = layered_eeg(RADII, CONDUCTIVITIES, eeg.positions, points, disc=0.005)
    assert difference(gain[:16], exact) < 0.005
    assert rdm(gain[:16], exact).max() < 0.015
    assert difference(gain[16:], sarvas_meg(meg.points, meg.normals, points)) < 0.01
    assert np.abs(gain[:16].sum(axis=0)).max() < 1e-12 * np.abs(gain[:16]).max()


@pytest.mark.parallel
def test_raviart_thomas_columns_match_exact_solutions(head, quadratic, eeg, meg):
    sources = em.RaviartThomasSources(head)
    some = np.flatnonzero(np.linalg.norm(sources.positions, axis=1) < 0.06)[::40]
    gain = quadratic.lead_field(sources).to_numpy()[:, some]
    where, directions = sources.positions[some], sources.orientations[some]
    exact = layered_eeg(RADII, CONDUCTIVITIES, eeg.positions, where, disc=0.005)
    assert difference(gain[:16], along(exact, directions)) < 0.01
    # A basis current also has a small magnetic moment, which a point dipole lacks. So this difference is
    # no error, and grows with the cells: it is 5% at 8 mm, and 7% at these 12 mm.
    assert difference(gain[16:], along(sarvas_meg(meg.points, meg.normals, where), directions)) < 0.08


@pytest.mark.parallel
def test_meg_needs_no_electrodes(head, dipoles, meg, points):
    gain = em.compute_lead_field(head, meg, dipoles).to_numpy()
    assert difference(gain, sarvas_meg(meg.points, meg.normals, points)) < 0.1


@pytest.mark.parallel
def test_inner_contacts_match_the_neumann_function():
    ball = em.sphere_head([0.09], [0.33], size=0.009)
    contacts, where = 0.06 * spread(8), 0.015 * spread(5)
    gain = em.compute_lead_field(ball, em.Contacts(contacts), em.DipoleSources(ball, where), 2).to_numpy()
    assert difference(gain, inner_potential(0.09, 0.33, contacts, where)) < 0.02


@pytest.mark.parallel
def test_an_anisotropic_skull_matches_its_series(head, dipoles, eeg, meg, points):
    skull = em.layered_conductivity(head, 3, radial=0.0042, tangential=0.042)
    layered = head.with_conductivity(head.conductivity | {3: skull})
    gain = em.compute_lead_field(layered, [eeg, meg], dipoles, 2).to_numpy()
    arguments = (RADII, CONDUCTIVITIES, eeg.positions, points)
    exact = layered_eeg(*arguments, tangential=[0.33, 1, 0.042, 0.33], disc=0.005)
    assert difference(gain[:16], exact) < 0.01
    # The two series differ by 5.5%, so a skull taken as isotropic would fail the bound above.
    assert difference(layered_eeg(*arguments, disc=0.005), exact) > 0.05
    assert difference(gain[16:], sarvas_meg(meg.points, meg.normals, points)) < 0.01


@pytest.mark.parametrize("degree", [1, 2])
def test_errors_fall_at_the_order_of_the_elements(degree, meg):
    """A dipole reads a gradient, whose error falls as the size to the power of the degree, or better."""
    radii, sigma, where = [0.07, 0.09], [0.33, 0.05], 0.04 * spread(30)
    eeg = em.Electrodes(0.09 * spread(16), radius=0)
    exact = layered_eeg(radii, sigma, eeg.positions, where), sarvas_meg(meg.points, meg.normals, where)
    errors = []
    for size in (0.02, 0.01):
        head = em.sphere_head(radii, sigma, size)
        gain = em.compute_lead_field(head, [eeg, meg], em.DipoleSources(head, where), degree).to_numpy()
        errors.append([difference(gain[:16], exact[0]), difference(gain[16:], exact[1])])
    rates = np.log2(np.divide(*errors))
    assert (rates > {1: 0.8, 2: 1.8}[degree]).all(), rates
    assert (rates < degree + 1.5).all(), rates
