import numpy as np
import pytest

from eegmeg_fenicsx.core.parallel import share
from eegmeg_fenicsx.inverse.gain import WhitenedGain
from eegmeg_fenicsx.inverse.maps import hierarchy


@pytest.mark.parallel
@pytest.mark.parametrize("loudness", [1, 1e3])
def test_an_update_multiplies_by_mackays_ratio(comm, loudness):
    rng, mine = np.random.default_rng(0), share(700, comm)
    blocks, data = rng.standard_normal((700, 3, 9)), 5 * loudness * rng.standard_normal((9, 4))
    gain, power = WhitenedGain(blocks[mine], mine.start, len(blocks), comm), data @ data.T / 4
    first, updated = (
        gain.joined(hierarchy.learned_variances(gain, power, np.ones(len(gain.blocks)), count))
        for count in (0, 1)
    )
    inverse = np.linalg.inv(np.eye(9) + np.einsum("l,lcs,lct->st", first, blocks, blocks))
    seen, expected = (
        np.einsum("lcs,st,lct->l", blocks, each, blocks) for each in (inverse @ power @ inverse, inverse)
    )
    np.testing.assert_allclose(updated, first * (seen / expected + hierarchy._FLOOR), rtol=1e-7)
