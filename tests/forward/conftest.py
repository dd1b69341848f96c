import numpy as np
import pytest
from exact import CONDUCTIVITIES, RADII, spread, unit

import eegmeg_fenicsx as em


@pytest.fixture(scope="package")
def head():
    return em.sphere_head(RADII, CONDUCTIVITIES, size=0.012)


@pytest.fixture(scope="package")
def ball():
    return em.sphere_head([0.09], [0.33], size=0.015)


@pytest.fixture(scope="package")
def eeg():
    return em.Electrodes(RADII[-1] * spread(16))


@pytest.fixture(scope="package")
def meg():
    tilted = unit(spread(16) + 0.5 * np.random.default_rng(1).normal(size=(16, 3)))
    return em.Magnetometers(0.115 * spread(16), tilted)


@pytest.fixture(scope="package")
def points():
    rng = np.random.default_rng(2)
    return unit(rng.normal(size=(20, 3))) * rng.uniform(0.025, 0.068, (20, 1))


@pytest.fixture(scope="package")
def dipoles(head, points):
    return em.DipoleSources(head, points)


@pytest.fixture(scope="package")
def quadratic(head, eeg, meg):
    return em.compute_transfer(head, [eeg, meg], degree=2)
