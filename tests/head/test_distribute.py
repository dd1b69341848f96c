import numpy as np
import pytest

from eegmeg_fenicsx.head.distribute import _bisect


@pytest.mark.parametrize("parts", [2, 4])
def test_ranks_get_equal_shares_of_the_cells_and_of_a_tissue_at_one_end(parts):
    points = np.random.default_rng(0).random((60_000, 3)) * [1, 1, 1.2]
    tags = np.where(points[:, 2] > 0.8, 7, 1002)
    ranks = _bisect(points, tags, parts)
    np.testing.assert_array_equal(np.bincount(ranks), [60_000 // parts] * parts)
    np.testing.assert_allclose(np.bincount(ranks[tags == 7]), 20_000 / parts, rtol=0.05)


def test_more_ranks_than_cells_leave_some_empty():
    assert len(set(_bisect(np.eye(3), np.ones(3, int), 8))) == 3
