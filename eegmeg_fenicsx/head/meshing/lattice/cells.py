"""Fill graded cubes with tetrahedra, and find their neighbours.

Equal cubes give the body-centred cubic lattice, whose cells join the centres of two cubes to an edge between
them. Between unequal cubes, each centre is joined to the triangles of the face. See Labelle and Shewchuk,
"Isosurface stuffing" (2007). The kernels count in half units, so that centres have whole coordinates.
"""

from typing import NamedTuple

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.kernels import compiled, inner
from eegmeg_fenicsx.core.threads import in_threads
from eegmeg_fenicsx.head.adjacency import connect, parts
from eegmeg_fenicsx.head.meshing.lattice.grading import LARGEST_CUBE

_BLOCK = 2 * LARGEST_CUBE
_AROUND_FACE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])


class Lattice(NamedTuple):
    """Positive tetrahedra that fill a box, air included. Nodes and cells are numbered block by block.

    Attributes:
        points: In units of the mesh size. Fitting moves them.
        cells: Four nodes each.
        neighbours, starts, corners: As `connect` returns them.
        edges: The edge of the smallest cube at each node.
        slabs: Where the nodes of each layer of blocks start. Only adjacent layers share cells.
    """

    points: Floats
    cells: Ints
    neighbours: Ints
    starts: Ints
    corners: Ints
    edges: Ints
    slabs: Ints


def filled(cube_edges: Ints) -> Lattice:
    """Return the tetrahedra of the cubes that `grading.cube_edges` chose."""
    cubes, numbers = _cubes(cube_edges), np.zeros([2 * count + 1 for count in cube_edges.shape], np.int32)
    places, edges = _number_nodes(cubes, numbers)
    cells = np.concatenate(
        in_threads(lambda part: _fill(cubes[part], cube_edges, numbers), parts(len(cubes)))
    )
    neighbours, starts, corners = connect(cells, len(places))
    slabs = np.searchsorted(places[:, 0] // _BLOCK, np.arange(len(numbers) // _BLOCK + 2))
    return Lattice(places / 2, cells, neighbours, starts, corners, edges, slabs)


def _cubes(cube_edges: Ints) -> Ints:
    """Return each cube's centre in half units, and its edge."""
    x, y, z = (count // LARGEST_CUBE for count in cube_edges.shape)
    blocks = cube_edges.reshape(x, LARGEST_CUBE, y, LARGEST_CUBE, z, LARGEST_CUBE).transpose(0, 2, 4, 1, 3, 5)
    i, j, k = np.indices((LARGEST_CUBE,) * 3, np.uint8)
    first = np.nonzero((i | j | k) % blocks == 0)
    edges = blocks[first].astype(np.int64)
    centres = [2 * (LARGEST_CUBE * first[axis] + first[axis + 3]) + edges for axis in range(3)]
    return np.column_stack([*centres, edges])


@compiled()
def _number_nodes(cubes: Ints, numbers: Ints) -> tuple[Ints, Ints]:
    """Write 1 + its number at each centre and corner. Return their places, and their smallest cubes."""
    count = 0
    for cube in range(len(cubes)):
        x, y, z, edge = cubes[cube, 0], cubes[cube, 1], cubes[cube, 2], cubes[cube, 3]
        numbers[x, y, z] = edge
        count += 1
        for i in (x - edge, x + edge):
            for j in (y - edge, y + edge):
                for k in (z - edge, z + edge):
                    count += numbers[i, j, k] == 0
                    if numbers[i, j, k] == 0 or edge < numbers[i, j, k]:
                        numbers[i, j, k] = edge
    places, edges, node = np.empty((count, 3), np.int32), np.empty(count, np.uint8), 0
    nx, ny, nz = numbers.shape
    for x in range(0, nx, _BLOCK):
        for y in range(0, ny, _BLOCK):
            for z in range(0, nz, _BLOCK):
                for i in range(x, min(x + _BLOCK, nx)):
                    for j in range(y, min(y + _BLOCK, ny)):
                        for k in range(z, min(z + _BLOCK, nz)):
                            if numbers[i, j, k]:
                                places[node, 0], places[node, 1], places[node, 2] = i, j, k
                                edges[node] = numbers[i, j, k]
                                node += 1
                                numbers[i, j, k] = node
    return places, edges


@inner()
def _node(numbers: Ints, centre: tuple[int, int, int], axis: int, out: int, u: int, v: int) -> int:
    """Return the node `out` along an axis from a centre, and u and v along the next two; −1 if none."""
    x, y, z = (out, u, v) if axis == 0 else (v, out, u) if axis == 1 else (u, v, out)
    return numbers[centre[0] + x, centre[1] + y, centre[2] + z] - 1


@inner()
def _add(cells: Ints, count: int, sign: int, a: int, b: int, c: int, d: int) -> int:
    cells[count, 0], cells[count, 1] = a, b
    cells[count, 2], cells[count, 3] = (c, d) if sign > 0 else (d, c)
    return count + 1


@compiled()
def _fill(cubes: Ints, cube_edges: Ints, numbers: Ints) -> Ints:
    # A literal 0 would have Numba compile `_add` for that value too.
    cells, count = np.empty((48 * len(cubes), 4), np.int32), int(np.int64(0))
    for cube in range(len(cubes)):
        at, edge = (cubes[cube, 0], cubes[cube, 1], cubes[cube, 2]), cubes[cube, 3]
        centre = numbers[at] - 1
        for face in range(6):
            axis, sign = face // 2, 2 * (face % 2) - 1
            out, step = sign * edge, sign * (edge + 1)
            if not 0 <= at[axis] + step < numbers.shape[axis]:
                continue
            x, y, z = at[0] + step * (axis == 0), at[1] + step * (axis == 1), at[2] + step * (axis == 2)
            beyond = cube_edges[x // 2, y // 2, z // 2]
            if beyond > edge:
                # The diagonal runs through the middle of the larger cube's face.
                odd = (at[(axis + 1) % 3] // (2 * edge) + at[(axis + 2) % 3] // (2 * edge)) % 2
                u, v = edge * _AROUND_FACE[odd, 0], edge * _AROUND_FACE[odd, 1]
                a, b = _node(numbers, at, axis, out, u, v), _node(numbers, at, axis, out, -v, u)
                c, d = _node(numbers, at, axis, out, -u, -v), _node(numbers, at, axis, out, v, -u)
                count = _add(cells, count, sign, centre, a, b, c)
                count = _add(cells, count, sign, centre, a, c, d)
            elif beyond < edge or sign > 0:
                apex = _node(numbers, at, axis, out if beyond < edge else 2 * out, 0 * out, 0 * out)
                for side in range(4):
                    u, v = edge * _AROUND_FACE[side, 0], edge * _AROUND_FACE[side, 1]
                    a, b = _node(numbers, at, axis, out, u, v), _node(numbers, at, axis, out, -v, u)
                    middle = _node(numbers, at, axis, out, (u - v) // 2, (u + v) // 2)
                    if middle >= 0:
                        count = _add(cells, count, sign, centre, apex, a, middle)
                    count = _add(cells, count, sign, centre, apex, middle if middle >= 0 else a, b)
    return cells[:count].copy()
