import numpy as np
import pytest

import eegmeg_fenicsx as em

pytestmark = pytest.mark.parallel
GAIN, POSITIONS = np.arange(24.0).reshape(4, 6), np.eye(3)[:2]


def test_the_matrix_is_split_by_location_even_where_a_rank_gets_none(comm):
    lead = em.LeadField.from_numpy(GAIN, POSITIONS)
    assert (lead.shape, lead.components) == ((4, 6), 3)
    assert sorted(comm.allgather(lead.matrix.local_size[0])) == {1: [6], 2: [3, 3], 3: [0, 3, 3]}[comm.size]
    data, alpha = lead.matrix.createVecs()
    alpha.array[:] = np.arange(*alpha.getOwnershipRange())
    lead.matrix.multTranspose(alpha, data)
    np.testing.assert_array_equal(em.to_numpy(data), GAIN @ np.arange(6))
    np.testing.assert_array_equal(lead.to_numpy(), GAIN)


def test_picked_rows_keep_their_names():
    picked = em.LeadField.from_numpy(GAIN, POSITIONS, names=list("abcd")).pick([3, 0])
    assert (picked.names, picked.kinds) == (("d", "a"), None)
    np.testing.assert_array_equal(picked.to_numpy(), GAIN[[3, 0]])


def test_bad_input_on_one_rank_is_raised_on_all(comm):
    with pytest.raises(ValueError, match=r"gain\[0, 0\] is NaN"):
        em.LeadField.from_numpy(GAIN + (np.nan if comm.rank == comm.size - 1 else 0), POSITIONS)
    with pytest.raises(ValueError, match="1, 2 or 3 columns for each position"):
        em.LeadField.from_numpy(GAIN[:, :5], POSITIONS)
