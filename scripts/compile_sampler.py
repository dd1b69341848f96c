"""Fill Numba's cache with the default model's chain, so that a user's first run need not."""

import numpy as np

import eegmeg_fenicsx as em

rng = np.random.default_rng(0)
em.ias(em.LeadField.from_numpy(rng.standard_normal((20, 30)), 0.1 * rng.random((10, 3))), np.zeros(20), 1.0)
