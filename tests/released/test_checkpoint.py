"""A chain that the first release saved, after 50 of its 100 sweeps, is taken up where it stopped."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import eegmeg_fenicsx as em

STORED = Path(__file__).parent / "8a64c24" / "chain-v1.npz"


def sample(folder):
    rng = np.random.default_rng(0)
    lead = em.LeadField.from_numpy(rng.standard_normal((6, 24)), 0.1 * rng.random((8, 3)))
    prior = em.GeneralizedGamma(-1, 1.5, 0.01)
    return em.sample(lead, lead.local[:, 4], 0.1, prior, draws=90, warmup=10, chains=1, checkpoint=folder)


@pytest.mark.filterwarnings("ignore::eegmeg_fenicsx.SamplingWarning")
def test_a_released_checkpoint_resumes(tmp_path):
    shutil.copy(STORED, tmp_path / "chain-0.npz")
    trace = sample(tmp_path).traces["log_likelihood"][0]
    with np.load(STORED) as stored:
        np.testing.assert_array_equal(trace[:40], stored["log_likelihood"][:40])
    assert (trace < 0).all()
