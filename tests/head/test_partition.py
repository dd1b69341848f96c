import numpy as np
import pytest

import eegmeg_fenicsx as em
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.head.geometry import TetMesh
from eegmeg_fenicsx.head.partition import _bisect, pieces


@pytest.fixture(scope="module")
def mesh():
    return em.sphere_head([0.08, 0.09], [0.33, 0.02], 0.012, comm=MPI.COMM_SELF).gather()


@pytest.mark.parametrize("parts", [2, 4])
def test_ranks_get_equal_shares_of_the_points_and_of_a_tissue_at_one_end(parts):
    points = np.random.default_rng(0).random((60_000, 3)) * [1, 1, 1.2]
    tags = np.where(points[:, 2] > 0.8, 7, 1002)
    ranks = _bisect(points, tags, parts)
    np.testing.assert_array_equal(np.bincount(ranks), [60_000 // parts] * parts)
    np.testing.assert_allclose(np.bincount(ranks[tags == 7]), 20_000 / parts, rtol=0.05)


def test_more_ranks_than_points_leave_some_empty():
    assert len(set(_bisect(np.eye(3), np.ones(3, int), 8))) == 3


@pytest.mark.parametrize("parts", [1, 2, 7, 64])
def test_pieces_hold_each_cell_once_and_agree_on_their_nodes(mesh, parts):
    found = pieces(mesh, parts)
    owned = [piece.point_numbers[: len(piece.points) - len(piece.ghosts)] for piece in found]
    in_rank_order, counts = np.concatenate(owned), [len(each) for each in owned]
    assert sorted(in_rank_order) == list(range(len(mesh.points)))
    assert sorted(np.concatenate([piece.cell_numbers for piece in found])) == list(range(len(mesh.cells)))
    assert max(counts) < 1.5 * np.mean(counts)
    for rank, piece in enumerate(found):
        np.testing.assert_array_equal(piece.point_numbers[piece.cells], mesh.cells[piece.cell_numbers])
        np.testing.assert_array_equal(piece.points, mesh.points[piece.point_numbers])
        np.testing.assert_array_equal(np.unique(piece.cells), np.arange(len(piece.points)))
        np.testing.assert_array_equal(in_rank_order[piece.ghosts], piece.point_numbers[counts[rank] :])
        np.testing.assert_array_equal(np.repeat(range(parts), counts)[piece.ghosts], piece.ghost_owners)
        assert rank not in piece.ghost_owners


def test_one_cell_goes_whole_to_one_rank_without_a_spare_node():
    points = np.array([[0, 0, 0], [9, 9, 9], [1, 0, 0], [0, 1, 0], [0, 0, 1]], float)
    found = pieces(TetMesh(points, np.array([[0, 2, 3, 4]]), np.ones(1, int)), 3)
    assert sorted((len(piece.cells), len(piece.points)) for piece in found) == [(0, 0), (0, 0), (1, 4)]
