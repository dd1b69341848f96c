"""What coils read of the volume current: −μ0/4π ∫ n·(σ∇u × R)/|R|³ dx, for each basis function u.

Where σ is one number throughout a tissue, the integral reduces to one over the tissue's surface
(Geselowitz). Other tissues need the integral over their cells.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.kernels import compiled
from eegmeg_fenicsx.core.threads import in_background, in_threads
from eegmeg_fenicsx.forward.assembly import Space, local_size, quadrature
from eegmeg_fenicsx.forward.meg.biot_savart import by_thread, coil_arrays, read_dipoles
from eegmeg_fenicsx.head.facets import FACET_VERTICES, Facets
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.head.model import HeadModel
from eegmeg_fenicsx.sensors.coils import Coils

_TILE = 288  # points at once; with a power of two, the coils' rows would collide in the cache
_FAR = 10  # of its longest edges between a linear facet and all coils, from which one point is enough
_CUBE = 0.008


class _Integral(NamedTuple):
    """A quadrature over n facets or cells, in which each point acts as c current dipoles."""

    corners: Floats  # (n, vertices, 3)
    barycentric: Floats  # (q, vertices)
    moments: Floats  # (n, c, 3)
    table: Floats  # (q, c, d): each dipole's strength for each of the d basis functions
    dofs: Ints  # (n, d)


def _integral(corners: Floats, rule: Floats, moments: Floats, table: Floats, dofs: Ints) -> _Integral:
    barycentric = np.column_stack([1 - rule.sum(axis=1), rule])
    table = table.reshape(len(rule), moments.shape[1], -1)
    return _Integral(*map(np.ascontiguousarray, (corners, barycentric, moments, table, dofs)))


@compiled(fastmath=True)
def _integrate(at: Floats, normals: Floats, offsets: Ints, over: _Integral, out: Floats, column: int) -> None:
    """Add what the coils read of the basis functions to (dofs, coils), from `column` on."""
    corners, barycentric, moments, table, dofs = over
    rule, components, _ = table.shape
    points, dipoles = np.zeros((3, _TILE), out.dtype), np.zeros((components, 3, _TILE), out.dtype)
    readings = np.empty((len(offsets) - 1, components, _TILE), out.dtype)
    for start in range(0, len(dofs), _TILE // rule):
        stop = min(start + _TILE // rule, len(dofs))
        for i in range((stop - start) * rule):
            item = start + i // rule
            for axis in range(3):
                place = 0.0
                for corner in range(corners.shape[1]):
                    place += barycentric[i % rule, corner] * corners[item, corner, axis]
                points[axis, i] = place
                for c in range(components):
                    dipoles[c, axis, i] = moments[item, c, axis]
        read_dipoles(at, normals, offsets, points, dipoles, readings)
        _spread(readings, table, dofs[start:stop], out, column)


@compiled(fastmath=True)
def _spread(readings: Floats, table: Floats, dofs: Ints, out: Floats, column: int) -> None:
    """Add (coils, c, n·q) readings of the dipoles to the (dofs, coils) readings of the basis functions."""
    points, components, functions = table.shape
    coils = len(readings)
    reading = np.empty(coils, out.dtype)
    for item in range(len(dofs)):
        for q in range(points):
            for c in range(components):
                for coil in range(coils):
                    reading[coil] = readings[coil, c, item * points + q]
                for d in range(functions):
                    strength, row = out.dtype.type(table[q, c, d]), out[dofs[item, d], column:]
                    for coil in range(coils):
                        row[coil] += strength * reading[coil]


class VolumeCurrents:
    """The integrals for one head, one space of potentials, and coils that have these points.

    Attributes:
        dofs: The local degrees of freedom that they involve.
    """

    def __init__(self, head: HeadModel, space: Space, coil_points: Floats) -> None:
        self._head, self._space = head, space
        uniform = np.append(_uniform_conductivities(head), 0)  # the last entry is AIR's
        faces = head.interfaces
        jumps = uniform[faces.inside] - uniform[faces.outside]
        counted = (faces.inside > faces.outside) & (jumps != 0)
        varying = np.isin(head.cell_tissues, np.array(head.tags)[uniform[:-1] == 0])
        integrals = (
            *self._over_facets(faces.where(counted), jumps[counted], coil_points),
            self._over_cells(np.flatnonzero(varying)),
        )
        involved = np.zeros(local_size(space), bool)
        for integral in integrals:
            involved[integral.dofs] = True
        self.dofs, places = np.flatnonzero(involved), np.cumsum(involved, dtype=np.int32) - 1
        self._integrals = [integral._replace(dofs=places[integral.dofs]) for integral in integrals]

    def readings(self, coils: Coils, which: slice) -> Floats:
        """Return (local dofs, coils) for this rank's cells. Local."""
        return self.padded(self.start_reading(coils, which)())

    def start_reading(self, coils: Coils, which: slice, dtype: type = np.float64) -> Callable[[], Floats]:
        """Integrate in other threads, and return what waits for the (`dofs`, coils) readings. Local."""
        out = np.zeros((len(self.dofs), which.stop - which.start), dtype)
        at, normals, offsets = coil_arrays(coils, which, dtype)

        # One long call for each thread, since PETSc keeps the interpreter's lock while it works.
        def integrate(part: slice) -> None:
            own = offsets[part.start - which.start : part.stop - which.start + 1]
            for integral in self._integrals:
                _integrate(at, normals, own, integral, out, part.start - which.start)

        _integrate(at, normals, offsets[:1], self._integrals[-1], out, 0)  # loading needs that lock too
        wait = in_background(integrate, by_thread(which))

        def finished() -> Floats:
            wait()
            return out

        return finished

    def padded(self, readings: Floats) -> Floats:
        """Turn (`dofs`, k) into (local dofs, k)."""
        out = np.zeros((local_size(self._space), readings.shape[1]), readings.dtype)

        def fill(part: slice) -> None:
            out[self.dofs[part]] = readings[part]

        in_threads(fill, by_thread(slice(0, len(readings))))
        return out

    def _over_facets(self, facets: Facets, jumps: Floats, coil_points: Floats) -> list[_Integral]:
        head, element = self._head, self._space.element.basix_element
        # Basix lists the functions on each side in the same order, so the last side's table serves all.
        on_sides = np.array(element.entity_closure_dofs[2])
        areas = Surface(head.points, facets.triangles(head.points, head.cells)).area_vectors()
        triangles = head.cells[facets.cells[:, None], FACET_VERTICES[facets.sides]]
        corners, moments = head.points[triangles], -jumps[:, None, None] * areas[:, None]
        dofs = self._space.dofmap.list[facets.cells[:, None], on_sides[facets.sides]]
        far = _are_far(corners, coil_points) if element.degree == 1 else np.zeros(len(dofs), bool)

        def integral(which: Bools, degree: int) -> _Integral:
            rule, weights = quadrature("triangle", degree)
            values = element.tabulate(0, np.pad(rule, ((0, 0), (0, 1))))[0, :, :, 0][:, on_sides[-1]]
            return _integral(corners[which], rule, moments[which], 2 * weights[:, None] * values, dofs[which])

        return [integral(~far, 2 * element.degree), integral(far, 1)]

    def _over_cells(self, cells: Ints) -> _Integral:
        head, element = self._head, self._space.element.basix_element
        rule, weights = quadrature("tetrahedron", 2 * element.degree)
        gradients = element.tabulate(1, rule)[1:, :, :, 0].transpose(1, 0, 2)
        corners, sigma = head.points[head.cells[cells]], head.cell_conductivity[cells]
        jacobians = (corners[:, 1:] - corners[:, :1]).mT
        inverses = np.abs(np.linalg.det(jacobians))[:, None, None] * np.linalg.inv(jacobians)
        currents = -(inverses @ sigma if sigma.ndim == 3 else inverses * sigma[:, None, None])
        table = weights[:, None, None] * gradients
        return _integral(corners, rule, currents, table, self._space.dofmap.list[cells])


def _are_far(corners: Floats, coil_points: Floats) -> Bools:
    """Distances are taken from the middles of cubes, which are much fewer than the facets."""
    edges = corners - corners[:, [1, 2, 0]]
    cubes = np.rint(corners.mean(axis=1) / _CUBE)
    _, first, cube_of = np.unique(cubes @ [2.0**32, 2.0**16, 1], return_index=True, return_inverse=True)
    distances = KDTree(coil_points).query(_CUBE * cubes[first])[0][cube_of]
    return distances > _CUBE + _FAR * np.sqrt(np.vecdot(edges, edges).max(axis=1))


def _uniform_conductivities(head: HeadModel) -> Floats:
    """Return each tissue's conductivity if it is one number throughout, else 0."""
    uniform = np.zeros(len(head.tags))
    for place, tag in enumerate(head.tags):
        sigma = head.cell_conductivity[head.cell_tissues == tag]
        isotropic = True
        if sigma.ndim == 3:
            isotropic, sigma = bool((sigma == sigma[:, :1, :1] * np.eye(3)).all()), sigma[:, 0, 0]
        seen = {0.0} if not isotropic else {sigma.min(), sigma.max()} if len(sigma) else set()
        if len(values := set().union(*head.comm.allgather(seen))) == 1:
            uniform[place] = values.pop()
    return uniform
