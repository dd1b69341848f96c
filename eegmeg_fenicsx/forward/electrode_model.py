"""The complete electrode model: Σ_l ∫_{e_l} (u − U_l)(v − V_l)/z_l ds, with z_l = Z_l·|e_l|.

The form is assembled on a mesh of the contact surfaces alone, which is refined along their rims. Its
triangles lie inside scalp facets, so the head's potentials restrict to it exactly.
"""

import basix.ufl
import dolfinx
import numpy as np
import ufl
from scipy.sparse import csr_array, hstack

from eegmeg_fenicsx.arrays import Floats, Ints
from eegmeg_fenicsx.backend import PETSc
from eegmeg_fenicsx.forward.assembly import Assembler, Space, basis_values, from_rows, global_dofs, owned_size
from eegmeg_fenicsx.forward.placement import Placement
from eegmeg_fenicsx.head.conductivity import cellwise_function
from eegmeg_fenicsx.head.distribute import partitioned_mesh
from eegmeg_fenicsx.head.model import HeadModel
from eegmeg_fenicsx.parallel import Comm


class ElectrodeModel:
    """The electrodes' terms in the system.

    Attributes:
        unknowns: How many potentials U follow the head's dofs: one for each electrode with an area.
        matrix: The form above on all unknowns, or None if all electrodes are points.
        readings: (electrodes, local dofs), this rank's part of the mean of u under each electrode.
            That mean is U, because no net current leaves an electrode.
    """

    def __init__(self, head: HeadModel, space: Space, placement: Placement, assembler: Assembler) -> None:
        self._head, self._space, self._placement = head, space, placement
        has_area = placement.areas > 0
        points = np.flatnonzero(~has_area & (placement.cells >= 0))
        values = basis_values(head, space, placement.cells[points], placement.centres[points])
        self.readings = self._sums(points, np.ones(len(points))) @ values
        self.unknowns = int(has_area.sum())
        self.matrix: PETSc.Mat | None = None
        if self.unknowns:
            self._assemble(np.cumsum(has_area) - 1, assembler)

    def _assemble(self, unknown_of: Ints, assembler: Assembler) -> None:
        head, space, placement = self._head, self._space, self._placement
        contact = placement.contact
        mesh, order = _triangle_soup(head.comm, contact.corners)
        surface = dolfinx.fem.functionspace(mesh, ("DG", space.element.basix_element.degree))
        z = (placement.impedance * placement.areas)[contact.electrodes]
        admittance = cellwise_function(mesh, (contact.shares / z)[order])
        mass = assembler.matrix(admittance * ufl.TrialFunction(surface) * ufl.TestFunction(surface) * ufl.dx)

        piece = np.empty(owned_size(surface), dtype=np.int64)
        piece[surface.dofmap.list] = order[:, None]
        electrodes, cells = contact.electrodes[piece], placement.facets.cells[contact.facets[piece]]
        trace = basis_values(head, space, cells, surface.tabulate_dof_coordinates())
        conductances = mass.getRowSum().array.copy()
        self.readings += self._sums(electrodes, conductances * placement.impedance[electrodes]) @ trace

        rows = np.arange(len(piece))
        dofs = space.dofmap.index_map.size_global
        on_head = csr_array((trace.data, global_dofs(space)[trace.indices], trace.indptr), (len(rows), dofs))
        on_metal = csr_array((np.ones(len(rows)), (rows, unknown_of[electrodes])), (len(rows), self.unknowns))
        owned = owned_size(space) + (self.unknowns if head.comm.rank == head.comm.size - 1 else 0)
        jump = from_rows(head.comm, hstack([on_head, -on_metal], format="csr"), owned)
        self.matrix = mass.ptap(jump)

    def _sums(self, electrodes: Ints, weights: Floats) -> csr_array:
        shape = (len(self._placement.areas), len(electrodes))
        return csr_array((weights, (electrodes, np.arange(len(electrodes)))), shape)


def _triangle_soup(comm: Comm, corners: Floats) -> tuple[dolfinx.mesh.Mesh, Ints]:
    """Make a mesh of unconnected triangles that stay on their rank; return each cell's triangle too."""
    start = comm.exscan(len(corners)) or 0
    cells = 3 * start + np.arange(3 * len(corners)).reshape(-1, 3)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    mesh = partitioned_mesh(comm, element, corners.reshape(-1, 3), cells, np.full(len(cells), comm.rank))
    return mesh, np.asarray(mesh.topology.original_cell_index) - start
