"""What coils read of the volume current: −μ0/4π ∫ n·(σ∇u × R)/|R|³ dx, for each basis function u.

Where σ is one number throughout a tissue, the integral reduces to one over the tissue's surface
(Geselowitz). Other tissues need the integral over their cells.
"""

from dataclasses import dataclass

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.kernels import compiled
from eegmeg_fenicsx.forward.assembly import Space, local_size, quadrature
from eegmeg_fenicsx.forward.meg.biot_savart import dipole_readings
from eegmeg_fenicsx.head.facets import FACET_VERTICES, Facets
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.head.model import HeadModel
from eegmeg_fenicsx.sensors.coils import Coils

_AT_ONCE, _COILS_AT_ONCE = 8192, 64
_CORNERS = np.eye(4, 3, -1)  # of the reference cell


@dataclass(frozen=True)
class _Integral:
    """A quadrature over n facets or cells, in which each point acts as c current dipoles."""

    corners: Floats  # (n, vertices, 3)
    barycentric: Floats  # (q, vertices)
    moments: Floats  # (n, c, 3)
    table: Floats  # (q, c, d): each dipole's strength for each of the d basis functions
    dofs: Ints  # (n, d)

    @classmethod
    def over(cls, corners: Floats, rule: Floats, moments: Floats, table: Floats, dofs: Ints) -> "_Integral":
        barycentric = np.column_stack([1 - rule.sum(axis=1), rule])
        table = np.ascontiguousarray(table.reshape(len(rule), moments.shape[1], -1))
        return cls(corners, barycentric, moments, table, np.ascontiguousarray(dofs))

    def add_to(self, out: Floats, coils: Coils, which: slice) -> None:
        points = (self.barycentric @ self.corners).reshape(-1, 3)
        readings = dipole_readings(
            coils, which, points, np.repeat(self.moments, len(self.barycentric), axis=0)
        )
        _spread(readings.transpose(0, 2, 1), self.table, self.dofs, out)


@compiled(fastmath=True)
def _spread(readings: Floats, table: Floats, dofs: Ints, out: Floats) -> None:
    """Add (coils, c, n·q) readings of the dipoles to the (dofs, coils) readings of the basis functions."""
    points, components, functions = table.shape
    coils = len(readings)
    sums, reading = np.empty((functions, coils)), np.empty(coils)
    for item in range(len(dofs)):
        sums[:] = 0.0
        for q in range(points):
            for c in range(components):
                for coil in range(coils):
                    reading[coil] = readings[coil, c, item * points + q]
                for d in range(functions):
                    strength = table[q, c, d]
                    for coil in range(coils):
                        sums[d, coil] += strength * reading[coil]
        for d in range(functions):
            row = out[dofs[item, d]]
            for coil in range(coils):
                row[coil] += sums[d, coil]


class VolumeCurrents:
    """The integrals for one head and one space of potentials."""

    def __init__(self, head: HeadModel, space: Space) -> None:
        self._head, self._space = head, space
        uniform = np.append(_uniform_conductivities(head), 0)  # the last entry is AIR's
        faces = head.interfaces
        jumps = uniform[faces.inside] - uniform[faces.outside]
        counted = (faces.inside > faces.outside) & (jumps != 0)
        self._integrals = [
            self._over_facets(faces.where(part), side, jumps[part])
            for side in range(4)
            for part in _parts(np.flatnonzero(counted & (faces.sides == side)))
        ]
        varying = np.isin(head.cell_tissues, np.array(head.tags)[uniform[:-1] == 0])
        self._integrals += [self._over_cells(part) for part in _parts(np.flatnonzero(varying))]

    def readings(self, coils: Coils, which: slice) -> Floats:
        """Return (local dofs, coils) for this rank's cells. Local."""
        out = np.zeros((local_size(self._space), which.stop - which.start))
        for start in range(which.start, which.stop, _COILS_AT_ONCE):
            some = slice(start, min(start + _COILS_AT_ONCE, which.stop))
            for integral in self._integrals:
                integral.add_to(out[:, start - which.start : some.stop - which.start], coils, some)
        return out

    def _over_facets(self, facets: Facets, side: int, jumps: Floats) -> _Integral:
        head, element = self._head, self._space.element.basix_element
        rule, weights = quadrature("triangle", 2 * element.degree)
        vertices = FACET_VERTICES[side]
        on_side = _CORNERS[vertices[0]] + rule @ (_CORNERS[vertices[1:]] - _CORNERS[vertices[0]])
        nonzero = element.entity_closure_dofs[2][side]
        table = 2 * weights[:, None] * element.tabulate(0, on_side)[0, :, :, 0][:, nonzero]
        areas = Surface(head.points, facets.triangles(head.points, head.cells)).area_vectors()
        corners = head.points[head.cells[facets.cells][:, vertices]]
        dofs = self._space.dofmap.list[facets.cells][:, nonzero]
        return _Integral.over(corners, rule, -jumps[:, None, None] * areas[:, None], table, dofs)

    def _over_cells(self, cells: Ints) -> _Integral:
        head, element = self._head, self._space.element.basix_element
        rule, weights = quadrature("tetrahedron", 2 * element.degree)
        gradients = element.tabulate(1, rule)[1:, :, :, 0].transpose(1, 0, 2)
        corners, sigma = head.points[head.cells[cells]], head.cell_conductivity[cells]
        jacobians = (corners[:, 1:] - corners[:, :1]).mT
        inverses = np.abs(np.linalg.det(jacobians))[:, None, None] * np.linalg.inv(jacobians)
        currents = -(inverses @ sigma if sigma.ndim == 3 else inverses * sigma[:, None, None])
        table = weights[:, None, None] * gradients
        return _Integral.over(corners, rule, currents, table, self._space.dofmap.list[cells])


def _parts(items: Ints) -> list[Ints]:
    return [items[start : start + _AT_ONCE] for start in range(0, len(items), _AT_ONCE)]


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
