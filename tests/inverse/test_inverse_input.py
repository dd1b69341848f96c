"""Bad input raises a ValueError that names the cause, on every rank."""

from dataclasses import replace

import numpy as np
import pytest
from inverse_cases import random_lead

import eegmeg_fenicsx as em

pytestmark = pytest.mark.parallel
PRIOR = em.GeneralizedGamma(-1, 2, 0.1)
GOOD = {"data": np.ones(12), "noise": 0.1, "prior": PRIOR}


class Rising:
    theta0 = 1.0

    def log_density(self, ratio):
        return 3 * np.log(ratio)


@pytest.mark.parametrize("estimator", [em.ias, em.sample])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": np.r_[np.ones(11), np.nan]}, r"data\[11\] is NaN"),
        ({"data": np.ones(11)}, "data has shape"),
        ({"data": np.ones((3, 12))}, "data has shape"),
        ({"data": np.ones((12, 0))}, "data has shape"),
        ({"noise": 0}, "above zero"),
        ({"noise": np.inf}, "noise must be finite"),
        ({"noise": np.ones(5)}, "noise has shape"),
        ({"noise": np.zeros((12, 12))}, "no positive variance"),
        ({"noise": np.triu(np.ones((12, 12)))}, "not symmetric"),
        ({"noise": 2 * np.eye(12) - 1}, "not positive semidefinite"),
        ({"noise": np.diag(np.r_[np.ones(11), -1])}, "not positive semidefinite"),
        ({"prior": em.GeneralizedGamma(-1, 2, np.ones(7))}, "theta0 must be one number or 20"),
        ({"prior": Rising()}, "Rising"),
        ({"loose": 0.5}, "cortical normals"),
        ({"loose": 0}, "loose must be"),
    ],
)
def test_shared_arguments(estimator, change, message):
    with pytest.raises(ValueError, match=message):
        estimator(random_lead(), **GOOD | change)


@pytest.mark.parametrize(
    ("estimator", "change", "message"),
    [
        (em.ias, {"prior": em.GeneralizedGamma(1, 1.2, 1.0)}, "no solution.*beta ≥ 1.5"),
        (em.ias, {"prior": []}, "empty"),
        (em.ias, {"solver": "lu"}, "solver must be"),
        (em.ias, {"iterations": 0}, "iterations must be"),
        (em.ias, {"tolerance": np.nan}, "tolerance must be"),
        (em.track, {"window": 0}, "window must be"),
        (em.track, {"window": 2}, r"\(sensors, times\)"),
        (em.sample, {"roi": np.zeros(20, dtype=bool)}, "is empty"),
        (em.sample, {"roi": np.arange(20)}, "mask of 20 booleans"),
        (em.sample, {"roi": np.ones(5, dtype=bool)}, "mask of 20 booleans"),
        (em.sample, {"draws": 0}, "draws must be"),
        (em.sample, {"chains": 1.5}, "chains must be"),
        (em.sample, {"seed": -1}, "seed must be"),
        (em.sample, {"method": "nuts"}, "method must be"),
        (em.sample, {"outside": np.ones(3)}, "outside must hold"),
        (em.sample, {"record": [20]}, "record must list"),
    ],
)
def test_own_arguments(estimator, change, message):
    with pytest.raises(ValueError, match=message):
        estimator(random_lead(), **GOOD | change)


@pytest.mark.parametrize("estimator", [em.ias, em.sample])
def test_a_fault_on_one_rank_is_raised_on_all(comm, estimator):
    lead = random_lead()
    with pytest.raises(ValueError, match="lead field must be finite"):
        estimator(replace(lead, local=lead.local * (np.nan if comm.rank == comm.size - 1 else 1)), **GOOD)
    with pytest.raises(ValueError, match="lead field is zero"):
        estimator(replace(lead, local=0 * lead.local), **GOOD)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 1, 1), "r must be"),
        ((1, 0, 1), "beta must be"),
        ((-1, None, 1), "needs r > 0"),
        ((1, 2, -1), "theta0 must be above zero"),
        ((1, np.nan, 1), "beta must be finite"),
    ],
)
def test_hyperparameters(arguments, message):
    with pytest.raises(ValueError, match=message):
        em.GeneralizedGamma(*arguments)


def test_empty_regions():
    lead = random_lead()
    with pytest.raises(ValueError, match=r"is empty.*metres"):
        em.region_from_spheres(lead, [30, 20, 10], 15)
    with pytest.raises(ValueError, match="does not record"):
        em.region_from_tissues(lead, 1)
    with pytest.raises(ValueError, match="tag 5 is empty"):
        em.region_from_tissues(replace(lead, tissues=np.ones(20, dtype=int)), 5)
    with pytest.raises(ValueError, match="no peak"):
        em.region_from_peaks(lead, em.ias(lead, np.zeros(12), 0.1, PRIOR))
