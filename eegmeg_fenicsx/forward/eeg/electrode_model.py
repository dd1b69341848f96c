"""The complete electrode model: Σ_l ∫_{e_l} (u − U_l)(v − V_l)/z_l ds, with z_l = Z_l·|e_l|.

The form is assembled on a mesh of the scalp facets under the electrodes. An electrode may cover only
part of a facet, so 1/z is replaced there by its L2 projection onto polynomials of twice the
potential's degree. The form cannot tell the two apart, however small the electrode is.
"""

from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from scipy.sparse import csr_array, hstack

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.core.compat import cpp_object
from eegmeg_fenicsx.forward import forms
from eegmeg_fenicsx.forward.assembly import (
    Space,
    assemble_matrix,
    basis_values,
    from_rows,
    global_dofs,
    owned_size,
    quadrature,
)
from eegmeg_fenicsx.forward.eeg.contact import Contact
from eegmeg_fenicsx.forward.eeg.sites import ElectrodeSites
from eegmeg_fenicsx.head.facets import FACET_VERTICES
from eegmeg_fenicsx.head.model import HeadModel


class ElectrodeModel:
    """The electrodes' terms in the system.

    Attributes:
        unknowns: How many potentials U follow the head's dofs: one for each electrode with an area.
        matrix: The form above on all unknowns, or None if all electrodes are points.
        readings: (electrodes, local dofs), this rank's part of the mean of u under each electrode.
            That mean is U, because no net current leaves an electrode.
    """

    def __init__(self, head: HeadModel, space: Space, sites: ElectrodeSites) -> None:
        self._head, self._space, self._sites = head, space, sites
        has_area = sites.areas > 0
        points = np.flatnonzero(~has_area & (sites.cells >= 0))
        values = basis_values(head, space, sites.cells[points], sites.centres[points])
        self.readings = self._sums(points, np.ones(len(points))) @ values
        self.unknowns = int(has_area.sum())
        self.matrix: PETSc.Mat | None = None
        if self.unknowns:
            self._assemble(np.cumsum(has_area) - 1)

    def _assemble(self, unknown_of: Ints) -> None:
        head, space, sites = self._head, self._space, self._sites
        contact, degree = sites.contact, space.element.basix_element.degree
        pairs, pair_of = np.unique(
            np.column_stack([contact.electrodes, contact.facets]), axis=0, return_inverse=True
        )
        vertices = head.cells[
            sites.facets.cells[pairs[:, 1:]], FACET_VERTICES[sites.facets.sides[pairs[:, 1]]]
        ]
        mesh, order = _contact_mesh(head, pairs[:, 0], vertices)
        admittance = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 2 * degree)))
        covered = _projected(
            contact, pair_of, head.points[vertices], admittance.function_space.element.basix_element
        )
        z = (sites.impedance * sites.areas)[pairs[:, :1]]
        admittance.x.array[admittance.function_space.dofmap.list] = (covered / z)[order]
        surface = dolfinx.fem.functionspace(mesh, ("DG", degree))
        mass = assemble_matrix(forms.contact(admittance, surface))

        piece = np.empty(owned_size(surface), dtype=np.int64)
        piece[surface.dofmap.list] = order[:, None]
        electrodes, cells = pairs[piece, 0], sites.facets.cells[pairs[piece, 1]]
        trace = basis_values(head, space, cells, surface.tabulate_dof_coordinates())
        conductances = mass.getRowSum().array.copy()
        self.readings += self._sums(electrodes, conductances * sites.impedance[electrodes]) @ trace

        rows = np.arange(len(piece))
        dofs = space.dofmap.index_map.size_global
        on_head = csr_array((trace.data, global_dofs(space)[trace.indices], trace.indptr), (len(rows), dofs))
        on_metal = csr_array((np.ones(len(rows)), (rows, unknown_of[electrodes])), (len(rows), self.unknowns))
        owned = owned_size(space) + (self.unknowns if head.comm.rank == head.comm.size - 1 else 0)
        jump = from_rows(head.comm, hstack([on_head, -on_metal], format="csr"), owned)
        self.matrix = mass.ptap(jump)

    def _sums(self, electrodes: Ints, weights: Floats) -> csr_array:
        shape = (len(self._sites.areas), len(electrodes))
        return csr_array((weights, (electrodes, np.arange(len(electrodes)))), shape)


def _contact_mesh(head: HeadModel, electrodes: Ints, vertices: Ints) -> tuple[dolfinx.mesh.Mesh, Ints]:
    """Mesh these triangles, which stay on their rank, with electrodes apart. Also returns their new order."""
    comm = head.comm
    keys, cells = np.unique(electrodes[:, None] * len(head.points) + vertices, return_inverse=True)
    first_point, first_cell = comm.exscan(len(keys)) or 0, comm.exscan(len(cells)) or 0
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    points = head.points[keys % max(1, len(head.points))]
    here = cpp_object(dolfinx.graph.adjacencylist(np.full((len(cells), 1), comm.rank, np.int32)))
    partitioner = None if comm.size == 1 else lambda *_: here
    mesh = dolfinx.mesh.create_mesh(comm, first_point + cells, ufl.Mesh(element), points, partitioner)
    return mesh, np.asarray(mesh.topology.original_cell_index) - first_cell


def _projected(contact: Contact, facet_of: Ints, facets: Floats, element: Any) -> Floats:
    """Project the covered part of each of the facets (n, 3, 3) onto the basis of `element`."""
    rule, weights = quadrature("triangle", 2 * element.degree)
    values = element.tabulate(0, rule)[0, :, :, 0]
    edges = facets[:, 1:] - facets[:, :1]
    corners = (contact.corners - facets[facet_of, :1]) @ np.linalg.pinv(edges)[facet_of]
    mass = values.T @ (weights[:, None] * values)
    rule, weights = quadrature("triangle", element.degree)
    points = corners[:, :1] + rule @ (corners[:, 1:] - corners[:, :1])
    on_pieces = element.tabulate(0, points.reshape(-1, 2)).reshape(len(points), len(rule), element.dim)
    moments = np.zeros((len(facets), element.dim))
    np.add.at(moments, facet_of, contact.areas()[:, None] * (weights @ on_pieces))
    areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1, keepdims=True) / 2
    return moments / areas @ np.linalg.inv(mass)
