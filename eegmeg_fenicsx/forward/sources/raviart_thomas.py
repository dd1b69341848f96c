"""The lowest-order Raviart–Thomas source space."""

import dolfinx
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.core.compat import HoldsMesh
from eegmeg_fenicsx.core.memory import require_memory
from eegmeg_fenicsx.core.parallel import concatenated, create_vec, exchange, owners, split_evenly
from eegmeg_fenicsx.forward import forms
from eegmeg_fenicsx.forward.assembly import (
    Space,
    added_to_owners,
    assemble_matrix,
    assemble_vector,
    from_rows,
    global_dofs,
    multiply,
    owned_size,
    quadrature,
    require_same_mesh,
    source_measure,
)
from eegmeg_fenicsx.forward.sources.coefficients import local_coefficients
from eegmeg_fenicsx.head.facets import FACET_VERTICES
from eegmeg_fenicsx.head.model import HeadModel

_BYTES_PER_CELL = 1600


class RaviartThomasSources(HoldsMesh):
    """One basis current for each interior face of the source tissue, with a dipole moment of 1 A·m.

    Each flows through its face, within the two cells that share it. Faces are ordered by their original
    vertex numbers, so the columns do not depend on the number of ranks.

    Attributes:
        space: The DOLFINx Raviart–Thomas space on the whole head.
        positions: The mean of the two cells' five vertices, about which the current has no quadrupole.
        orientations: The direction of each moment.
        tissues: The tag of the cell that each current leaves.
    """

    components = 1

    def __init__(self, head: HeadModel) -> None:
        self.head, comm = head, head.comm
        cells = comm.allreduce(len(head.source_cells()))
        work = f"The Raviart–Thomas space of {cells:,} cells"
        require_memory(comm, _BYTES_PER_CELL * cells, work, "Use a grid of dipoles.")
        self.space = dolfinx.fem.functionspace(head.mesh, ("RT", 1))
        self._vertices, dofs, tissues = _interior_faces(head, self.space)
        self.positions = concatenated(comm, self._vertices.mean(axis=1))
        if not len(self.positions):
            raise ValueError("The source tissue has no interior face. Use a finer mesh.")
        axes = self._vertices[:, 4] - self._vertices[:, 3]
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        self.orientations: Floats | None = concatenated(comm, axes)
        self.tissues: Ints | None = concatenated(comm, tissues)

        shape = (len(dofs), self.space.dofmap.index_map.size_global)
        picks = csr_array((np.ones(len(dofs)), dofs, np.arange(len(dofs) + 1)), shape)
        self._to_space = from_rows(comm, picks, owned_size(self.space))
        moments = np.vecdot(multiply(self._to_space, self._basis_moments()), axes)
        self._to_space.diagonalScale(L=create_vec(comm, 1 / moments))

    def load(self, space: Space) -> PETSc.Mat:
        """Return the (columns, dofs) matrix of −∫(∇·w)v dx."""
        require_same_mesh(self.head, space)
        form = forms.current_load(self.space, space, source_measure(self.head))
        return self._to_space.matMult(assemble_matrix(form))

    def point_currents(self, part: slice) -> tuple[Floats, Floats]:
        """Return four quadrature points in each of a face's two cells, and their moments. Local."""
        vertices = self._vertices[part]
        rule, weights = quadrature("tetrahedron", 2)
        # With unit flux, the current in a cell of volume V is ±(x − apex)/3V; the moment is axis/4.
        apexes = vertices[:, 3:, None]
        offsets = rule @ (vertices[:, None, :3] - apexes)
        moment = np.linalg.norm(vertices[:, 4] - vertices[:, 3], axis=1) / 4
        moments = offsets * np.outer([2, -2], weights)[..., None] / moment[:, None, None, None]
        return (apexes + offsets).reshape(len(vertices), -1, 3), moments.reshape(len(vertices), -1, 1, 3)

    def to_function(self, alpha: PETSc.Vec | ArrayLike) -> dolfinx.fem.Function:
        """Return the primary current density, in A/m², of moments given as a Vec or a whole array."""
        current = dolfinx.fem.Function(self.space, name="primary_current")
        moments = create_vec(self.head.comm, local_coefficients(self.head.comm, self, alpha))
        self._to_space.multTranspose(moments, current.x.petsc_vec)
        current.x.scatter_forward()
        return current

    def _basis_moments(self) -> Floats:
        """∫w dx for the owned dofs, which holds the sign and scale that DOLFINx gives them."""
        axis = dolfinx.fem.Constant(self.head.mesh, np.zeros(3))
        form = forms.dipole_moment(self.space, axis, source_measure(self.head))
        moments = []
        for direction in np.eye(3):
            axis.value[:] = direction
            moments.append(assemble_vector(form))
        return added_to_owners(self.space, np.column_stack(moments))


def _interior_faces(head: HeadModel, space: Space) -> list[np.ndarray]:
    """Return this rank's share of the faces: their three vertices and two apexes, dofs and tissues."""
    cells, comm = head.source_cells(), head.comm
    vertices = head.cells[cells][:, np.column_stack([FACET_VERTICES, np.arange(4)])].reshape(-1, 4)
    numbers = head.point_numbers[vertices]
    numbers[:, :3].sort(axis=1)
    highest = max(comm.allgather(head.point_numbers.max(initial=0)))
    # Both sides of a face meet on one rank, and ranks hold ascending ranges of faces.
    numbers, corners, dofs, tissues = exchange(
        comm,
        owners(numbers[:, 0], highest + 1, comm),
        numbers,
        head.points[vertices],
        global_dofs(space)[space.dofmap.list[cells].ravel()],
        np.repeat(head.cell_tissues[cells], 4),
    )
    order = np.lexsort(numbers.T[::-1])
    paired = np.flatnonzero(dofs[order[:-1]] == dofs[order[1:]])
    first, second = order[paired], order[paired + 1]
    return split_evenly(comm, np.hstack([corners[first], corners[second, 3:]]), dofs[first], tissues[first])
