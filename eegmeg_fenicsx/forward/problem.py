"""The potential in the head: ∫σ∇u·∇v dx + electrode terms = −∫(∇·J)v dx."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.core.compat import HoldsMesh
from eegmeg_fenicsx.core.jit import compile_expression, compiling_with
from eegmeg_fenicsx.core.memory import require_memory
from eegmeg_fenicsx.core.parallel import create_vec, release_dropped
from eegmeg_fenicsx.core.progress import progress_bar
from eegmeg_fenicsx.forward import forms
from eegmeg_fenicsx.forward.assembly import (
    Space,
    added_to_owners,
    assemble_matrix,
    assemble_vector,
    extended,
    from_rows,
    global_dofs,
    local_size,
    owned_size,
    padded_sum,
)
from eegmeg_fenicsx.forward.channels import Channels, Sensors
from eegmeg_fenicsx.forward.eeg.electrode_model import ElectrodeModel
from eegmeg_fenicsx.forward.eeg.sites import ElectrodeSites
from eegmeg_fenicsx.forward.probes import Probes
from eegmeg_fenicsx.forward.protocols import SourceSpace
from eegmeg_fenicsx.forward.solvers.balancing import balance
from eegmeg_fenicsx.forward.solvers.choice import choose_solver
from eegmeg_fenicsx.forward.solvers.hierarchy import Hints
from eegmeg_fenicsx.forward.solvers.ksp import Solver
from eegmeg_fenicsx.forward.sources.coefficients import local_coefficients
from eegmeg_fenicsx.head.geometry import TetMesh
from eegmeg_fenicsx.head.meshing.mesh_checks import cell_shapes
from eegmeg_fenicsx.head.model import HeadModel
from eegmeg_fenicsx.sensors.electrodes import Electrodes

_BYTES_PER_CELL = {1: 800, 2: 6000}
_POOR_QUALITY = 0.13  # multigrid treats such cells apart, but one in 500 at most, as that is costly


def potential_space(head: HeadModel, degree: int) -> dolfinx.fem.FunctionSpace:
    if degree not in _BYTES_PER_CELL:
        raise ValueError(f"degree must be 1 or 2, not {degree!r}.")
    return dolfinx.fem.functionspace(head.mesh, ("Lagrange", degree))


def split_into_blocks(start: int, stop: int, width: int) -> list[slice]:
    return [slice(first, min(first + width, stop)) for first in range(start, stop, width)]


class ForwardProblem(HoldsMesh):
    """The assembled finite element system of a head with its sensors.

    Args:
        head: The head.
        sensors: One group of sensors, or several.
        degree: Of the potential's Lagrange elements, 1 or 2.
        petsc_options: With a `ksp_type` or `pc_type` they replace the automatic choice of solver.
            Others, such as `ksp_rtol`, adjust it.
        jit_options: For DOLFINx's form compiler, on the problem's forms and the sources' load.

    Attributes:
        space: The potential's function space.
        form: The UFL form ∫σ∇u·∇v dx.
        matrix: The system. The potentials of the electrodes that have an area follow the dofs of
            `space`, on the last rank. The first diagonal entry is doubled, which grounds the head.
        contact_areas: Each electrode's area on the scalp, in m².
    """

    def __init__(
        self,
        head: HeadModel,
        sensors: Sensors | Sequence[Sensors],
        degree: int = 1,
        *,
        petsc_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        release_dropped(head.comm)
        self.head, self.channels, self.degree = head, Channels(sensors), degree
        work = f"Solving with degree {degree} on {head.cell_count:,} cells"
        remedy = "Use degree 1, a coarser mesh, or ranks on more machines."
        require_memory(head.comm, _BYTES_PER_CELL.get(degree, 0) * head.cell_count, work, remedy)
        self.space = potential_space(head, degree)
        self._options, self._jit_options = petsc_options or {}, jit_options
        with compiling_with(jit_options):
            self._assemble()

    def _assemble(self) -> None:
        head = self.head
        electrodes = [group for group in self.channels.groups if isinstance(group, Electrodes)]
        sites = ElectrodeSites(head, electrodes) if electrodes else None
        self.contact_areas = sites.areas if sites else np.zeros(0)
        model = ElectrodeModel(head, self.space, sites) if sites else None
        self._probes = Probes(head, self.space, self.channels, model, self._precision())
        self._electrode_unknowns = model.unknowns if model else 0
        self._with_probes()

        self.form = forms.conduction(head.sigma, self.space)
        self.matrix = assemble_matrix(self.form)
        if model and model.matrix:
            self.matrix = padded_sum(self.matrix, model.matrix)
        self._ground()
        volumes = added_to_owners(self.space, assemble_vector(forms.volume(self.space))[:, None])[:, 0]
        self._mean = volumes / head.comm.allreduce(volumes.sum())

    def _precision(self) -> type[np.floating]:
        """Return the type in which the electrodes' and stored coils' right-hand sides are made."""
        return np.float64

    def _with_probes(self) -> None:
        """Start the work that needs no matrix."""

    @property
    def ksp(self) -> PETSc.KSP:
        """The Krylov solver. Collective on first use, which sets it up."""
        return self._solver.ksp

    def fields(
        self, sources: SourceSpace, alpha: PETSc.Vec | ArrayLike
    ) -> tuple[dolfinx.fem.Function, dolfinx.fem.Function]:
        """Return the potential u (V, zero mean) and the volume current density −σ∇u (A/m²).

        `alpha` holds the sources' moments in A·m, as a Vec or as a whole array on every rank. The
        primary current density is `sources.to_function(alpha)`.
        """
        with compiling_with(self._jit_options):
            comm, load = self.head.comm, sources.load(self.space)
        rhs = load.createVecRight()
        load.multTranspose(create_vec(comm, local_coefficients(comm, sources, alpha)), rhs)
        values = self._solve(rhs.array[:, None])[:, 0]
        potential = dolfinx.fem.Function(self.space, name="potential")
        potential.x.array[: len(values)] = values - comm.allreduce(self._mean @ values)
        potential.x.scatter_forward()
        vectors = dolfinx.fem.functionspace(self.head.mesh, ("DG", self.degree - 1, (3,)))
        current = dolfinx.fem.Function(vectors, name="volume_current")
        ohmic = forms.volume_current(self.head.sigma, potential)
        with compiling_with(self._jit_options):
            current.interpolate(compile_expression(comm, ohmic, vectors.element.interpolation_points))
        return potential, current

    def transfer_blocks(self) -> Iterator[tuple[slice, Floats]]:
        """Solve once for each probe. Yields a range of probes and their (owned dofs, probes) solutions."""
        with progress_bar(self.channels.rows[-1].stop, "Solving for sensors") as bar:
            for probes in self._blocks():
                with compiling_with(self._jit_options):
                    rhs = added_to_owners(self.space, self._probes.block(probes))
                yield probes, self._solve(rhs)
                bar.update(probes.stop - probes.start)

    def _blocks(self) -> Iterator[slice]:
        return iter(split_into_blocks(0, self.channels.rows[-1].stop, self._solver.width))

    def _solve(self, rhs: Floats) -> Floats:
        balanced, norms = balance(self.head.comm, rhs, self._mean, self.matrix.local_size[0])
        solution = self._solver.solve(balanced)[: len(rhs)]
        solution *= norms.astype(solution.dtype)
        return solution

    def _ground(self) -> None:
        start, stop = self.matrix.getOwnershipRange()
        if start == 0 < stop:
            self.matrix.setValue(0, 0, 2 * self.matrix.getValue(0, 0))
        self.matrix.assemble()
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)

    @cached_property
    def _solver(self) -> Solver:
        return choose_solver(self.matrix, self._hints, self._options, 1)

    def _hints(self) -> Hints:
        head = self.head
        quality = cell_shapes(TetMesh(head.points, head.cells, head.cell_tissues))[1]
        poor = np.flatnonzero(quality < _POOR_QUALITY)
        worst = poor[np.argsort(quality[poor])[: len(quality) // 500]]
        stiff = global_dofs(self.space)[self.space.dofmap.list[worst]]
        return Hints(self._from_linear() if self.degree == 2 else None, stiff)

    def _from_linear(self) -> PETSc.Mat:
        """Return the P1 functions at the nodes of `space`, each node taken in one of its cells.

        DOLFINx's `interpolation_matrix` gives the same, but visits a node in all its cells, which is slow.
        """
        linear: Space = potential_space(self.head, 1)
        dofs = self.space.dofmap.list
        places = np.empty(local_size(self.space), np.int64)
        places[dofs.ravel()] = np.arange(dofs.size)
        cells, nodes = np.divmod(places[: owned_size(self.space)], dofs.shape[1])
        table = linear.element.basix_element.tabulate(0, self.space.element.basix_element.points)[0, :, :, 0]
        entries = table.round(12)[nodes].ravel(), global_dofs(linear)[linear.dofmap.list[cells]].ravel()
        shape = len(cells), linear.dofmap.index_map.size_global
        rows = csr_array((*entries, 4 * np.arange(len(cells) + 1)), shape)
        rows.eliminate_zeros()
        return extended(from_rows(self.head.comm, rows, owned_size(linear)), self._electrode_unknowns)
