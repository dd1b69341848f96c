"""Current dipoles at given points, on a grid, or on a cortical surface."""

from typing import Self

import dolfinx
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from eegmeg_fenicsx.core import arrays
from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.backend import MPI, PETSc
from eegmeg_fenicsx.core.compat import HoldsMesh
from eegmeg_fenicsx.core.parallel import concatenated, exchange, owners, share
from eegmeg_fenicsx.forward import forms
from eegmeg_fenicsx.forward.assembly import (
    Space,
    assemble_matrix,
    from_rows,
    owned_size,
    require_same_mesh,
    source_measure,
)
from eegmeg_fenicsx.forward.sources.coefficients import whole_coefficients
from eegmeg_fenicsx.forward.sources.cortex import cortical_points, with_deep_grid
from eegmeg_fenicsx.forward.sources.neighbourhoods import source_cells
from eegmeg_fenicsx.forward.sources.placing import grid_points, moved_in, require_room
from eegmeg_fenicsx.forward.sources.stencils import dipole_charges
from eegmeg_fenicsx.head.conductivity import cellwise_function
from eegmeg_fenicsx.head.model import HeadModel


class DipoleSources(HoldsMesh):
    """Dipoles in the order given, each a combination of Raviart–Thomas functions in its own tissue.

    Args:
        head: The head.
        positions: (n, 3) in metres, the same on every rank.
        orientations: (n, 3). If given, each dipole has this fixed direction and one column.
            Otherwise it has three columns: x, y and z.
        normals: (n, 3) cortical normals of free dipoles, for a prior that favours them. A row of zeros
            stands for a dipole without one.
        tolerance: Metres. Points outside the source tissue by at most this are moved in; farther
            ones are an error, except for a few of a cortical surface that lie in the white matter or
            the ventricles. Points on specks of tissue too small to carry a dipole are moved too.

    Attributes:
        positions: Where the dipoles are, after any move.
        moved: How far each was moved, in metres.
        area_per_point: The cortex that each dipole with a normal stands for, in m², if known.
    """

    area_per_point: float | None = None

    def __init__(
        self,
        head: HeadModel,
        positions: ArrayLike,
        *,
        orientations: ArrayLike | None = None,
        normals: ArrayLike | None = None,
        tolerance: float = 0.005,
    ) -> None:
        self.head, asked = head, arrays.points(positions, "positions")
        count, comm = len(asked), head.comm
        if orientations is not None and normals is not None:
            raise ValueError("Give orientations for fixed dipoles or normals for free ones, not both.")
        self.components = 3 if orientations is None else 1
        given, name = (normals, "normals") if orientations is None else (orientations, "orientations")
        free = orientations is None
        self.orientations = None if given is None else arrays.directions(given, count, name, or_zero=free)
        require_room(head, count, f"Placing {count:,} dipoles", "Use fewer dipoles.")
        self.positions, self._hosts = moved_in(head, asked, tolerance, cortical=given is not None)
        self.moved = np.linalg.norm(self.positions - asked, axis=1)
        tissues = np.full(count, np.iinfo(np.int32).min, dtype=np.int32)
        tissues[self._hosts >= 0] = head.cell_tissues[self._hosts[self._hosts >= 0]]
        comm.Allreduce(MPI.IN_PLACE, tissues, op=MPI.MAX)
        self.tissues: Ints | None = tissues
        self._cells = dolfinx.fem.functionspace(head.mesh, ("DG", 0))
        self._charges: dict[int, PETSc.Mat] = {}

    @classmethod
    def grid(cls, head: HeadModel, spacing: float, *, margin: float = 0.0) -> Self:
        """Put free dipoles at all whole multiples of `spacing` in the source tissue, x varying fastest.

        Points nearer than `margin` to the tissue's surface are left out. Both are in metres. So are
        points on specks of tissue too small to carry a dipole, which a note counts.
        """
        return cls(head, grid_points(head, spacing, margin))

    @classmethod
    def cortex(cls, head: HeadModel, spacing: float, *, deep: bool = False) -> Self:
        """Put free dipoles in the grey matter that covers the white, one for each `spacing`² of that surface.

        Their `orientations` are its normals, which point out of the white matter. `spacing` is in metres.
        With `deep`, grey matter that is no thin sheet on the white, such as the thalamus or the cerebellum,
        gets a grid of 1.5 times the spacing instead. Those dipoles come last, and their normals are zero.
        """
        points, normals = cortical_points(head, spacing)
        if deep:
            points, normals = with_deep_grid(head, points, normals, spacing)
        if not len(points):
            raise ValueError("No layer of grey matter covers the white in this head. Use a grid of dipoles.")
        sources = cls(head, points, normals=normals)
        sources.area_per_point = spacing**2
        return sources

    def load(self, space: Space) -> PETSc.Mat:
        """Return the (columns, dofs) matrix of −∫(∇·w)v dx, where ∇·w is constant in each cell."""
        require_same_mesh(self.head, space)
        # Cancelling third moments takes larger fluxes, which triple the error of P1 but help P2.
        order = space.element.basix_element.degree + 1
        if order not in self._charges:
            self._charges[order] = self._charge_matrix(order)
        by_cell = assemble_matrix(forms.charge_load(self._cells, space, source_measure(self.head)))
        load = self._charges[order].matMult(by_cell)
        by_cell.destroy()
        return load

    def point_currents(self, part: slice) -> tuple[Floats, Floats]:
        """Return the point dipoles themselves. Local."""
        mine = share(len(self.positions), self.head.comm)
        return self.positions[mine][part, None], self._axes()[mine][part, None]

    def to_function(self, alpha: PETSc.Vec | ArrayLike) -> dolfinx.fem.Function:
        """Return a current density, in A/m², with each dipole's moment spread over the cell that holds it."""
        mine = self._hosts >= 0
        moments = whole_coefficients(self.head.comm, self, alpha)[mine, None] @ self._axes()[mine]
        totals = np.zeros((len(self.head.cells), 3))
        np.add.at(totals, self._hosts[mine], moments[:, 0])
        current = cellwise_function(self.head.mesh, totals / self.head.cell_volumes()[:, None])
        current.name = "primary_current"
        return current

    def _axes(self) -> Floats:
        if self.components == 1 and self.orientations is not None:
            return self.orientations[:, None]
        return np.broadcast_to(np.eye(3), (len(self.positions), 3, 3))

    def _charge_matrix(self, order: int) -> PETSc.Mat:
        """Return (columns, cells): −∫∇·w over each cell."""
        comm, count, held = self.head.comm, len(self.positions), np.flatnonzero(self._hosts >= 0)
        near, charges, right = dipole_charges(
            source_cells(self.head), self.positions[held], self._hosts[held], order
        )
        if len(failed := concatenated(comm, held[~right])):
            first = failed.min()
            raise ValueError(
                f"The cells around source {first}, at {self.positions[first].round(4).tolist()} m, "
                "lie too nearly in one plane to carry a dipole in every direction. Use a finer mesh."
            )
        points = held[np.nonzero(near >= 0)[0]]
        points, cells, charges = exchange(
            comm, owners(points, count, comm), points, near[near >= 0], charges[near >= 0]
        )
        if self.components == 1:
            charges = np.vecdot(self._axes()[points], charges[:, None])
        mine = share(count, comm)
        rows = self.components * (points[:, None] - mine.start) + np.arange(self.components)
        shape = (self.components * (mine.stop - mine.start), self.head.cell_count)
        matrix = csr_array((charges.ravel(), (rows.ravel(), np.repeat(cells, self.components))), shape)
        return from_rows(comm, matrix, owned_size(self._cells))
