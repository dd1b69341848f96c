"""Small steps between DOLFINx spaces, PETSc matrices and SciPy's rank-local rows."""

from typing import Any

import basix
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from scipy.sparse import csr_array

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.core.jit import compile_form
from eegmeg_fenicsx.core.parallel import Comm, dense, exchange
from eegmeg_fenicsx.head.model import HeadModel

type Space = Any  # a dolfinx.fem.FunctionSpace, whose own annotations leave its arrays untyped


def assemble_matrix(form: ufl.Form) -> PETSc.Mat:
    matrix = dolfinx.fem.petsc.assemble_matrix(compile_form(form))
    matrix.assemble()
    return matrix


def assemble_vector(form: ufl.Form) -> Floats:
    """Assemble this rank's cells only: the ghost entries are not yet added to their owners."""
    return np.array(dolfinx.fem.assemble_vector(compile_form(form)).array)


def source_measure(head: HeadModel) -> ufl.Measure:
    return cell_measure(head, head.source_cells())


def cell_measure(head: HeadModel, cells: Ints) -> ufl.Measure:
    """Return dx over some of this rank's cells, as one compiled form whatever their tags are."""
    marked = dolfinx.mesh.meshtags(head.mesh, 3, cells.astype(np.int32), 1)
    return ufl.Measure("dx", head.mesh, subdomain_data=marked, subdomain_id=1)


def quadrature(cell: str, degree: int) -> tuple[Floats, Floats]:
    """Return points and weights on the reference "triangle" or "tetrahedron"."""
    points, weights = basix.make_quadrature(basix.CellType[cell], degree)
    return np.asarray(points), np.asarray(weights)


def require_same_mesh(head: HeadModel, space: Space) -> None:
    if space.mesh is not head.mesh:
        raise ValueError("The sources were made on another mesh. Make them from the same head.")


def owned_size(space: Space) -> int:
    return space.dofmap.index_map.size_local


def local_size(space: Space) -> int:
    return owned_size(space) + space.dofmap.index_map.num_ghosts


def global_dofs(space: Space) -> Ints:
    """Return the global number of each local degree of freedom, ghosts included."""
    index_map = space.dofmap.index_map
    return np.append(np.arange(*index_map.local_range), index_map.ghosts)


def added_to_owners(space: Space, local: Floats) -> Floats:
    """Add the ghost rows of a (local dofs, k) array to their owners in place, and return the owned rows."""
    index_map, owned = space.dofmap.index_map, owned_size(space)
    dofs, rows = exchange(space.mesh.comm, index_map.owners, index_map.ghosts, local[owned:])
    np.add.at(local, dofs - index_map.local_range[0], rows)
    return local[:owned]


def basis_values(head: HeadModel, space: Space, cells: Ints, points: Floats) -> csr_array:
    """Return (points, local dofs): the basis functions at points that lie in these cells. Local."""
    corners = head.points[head.cells[cells]]
    reference = np.linalg.solve((corners[:, 1:] - corners[:, :1]).mT, (points - corners[:, 0])[..., None])
    values = space.element.basix_element.tabulate(0, reference[..., 0]).ravel()
    dofs = space.dofmap.list[cells]
    values[np.abs(values) < 1e-12] = 0
    rows = np.arange(0, dofs.size + 1, dofs.shape[1])
    matrix = csr_array((values, dofs.ravel(), rows), shape=(len(points), local_size(space)))
    matrix.eliminate_zeros()
    return matrix


def from_rows(comm: Comm, rows: csr_array, owned_columns: int) -> PETSc.Mat:
    """Make a PETSc matrix of each rank's rows, whose column numbers are global. It may share their memory."""
    rows.sum_duplicates()
    starts, columns = (part.astype(PETSc.IntType, copy=False) for part in (rows.indptr, rows.indices))
    size = ((rows.shape[0], None), (owned_columns, rows.shape[1]))
    if comm.size == 1:
        matrix = PETSc.Mat().createAIJWithArrays(size, (starts, columns, rows.data), comm=comm)
    else:
        matrix = PETSc.Mat().createAIJ(size, csr=(starts, columns, rows.data), comm=comm)
    matrix.assemble()
    return matrix


def to_rows(matrix: PETSc.Mat) -> csr_array:
    """Return this rank's rows of a PETSc matrix, with global column numbers. Local."""
    starts, columns, values = matrix.getValuesCSR()
    return csr_array((values, columns, starts), shape=(matrix.local_size[0], matrix.size[1]))


def padded_sum(small: PETSc.Mat, large: PETSc.Mat) -> PETSc.Mat:
    """Add a matrix to one that has more rows and columns, on the last rank. Destroys `small`."""
    rows, more = to_rows(small), to_rows(large)
    rows.resize(more.shape)
    total = from_rows(small.comm.tompi4py(), rows + more, large.local_size[1])
    small.destroy()
    return total


def extended(matrix: PETSc.Mat, count: int) -> PETSc.Mat:
    """Append `count` rows and columns of the identity, on the last rank. Destroys `matrix`."""
    if not count:
        return matrix
    comm, rows = matrix.comm.tompi4py(), to_rows(matrix)
    mine, columns = count if comm.rank == comm.size - 1 else 0, rows.shape[1]
    owned_columns = matrix.local_size[1] + mine
    data = np.append(rows.data, np.ones(mine))
    indices = np.append(rows.indices, columns + np.arange(mine, dtype=rows.indices.dtype))
    starts = np.append(rows.indptr, rows.nnz + np.arange(1, mine + 1, dtype=rows.indptr.dtype))
    result = from_rows(
        comm, csr_array((data, indices, starts), (len(starts) - 1, columns + count)), owned_columns
    )
    matrix.destroy()
    return result


def multiply(matrix: PETSc.Mat, local: Floats) -> Floats:
    """Return this rank's rows of a sparse matrix times the dense one whose rows here are `local`."""
    factor = dense(matrix.comm.tompi4py(), local)
    product = matrix.matMult(factor)
    result = np.array(product.getDenseArray(readonly=True), order="F")
    factor.destroy()
    product.destroy()
    return result
