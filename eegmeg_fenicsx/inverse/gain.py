"""The whitened lead field, stored by source, and the products that the estimators need."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.backend import MPI, PETSc
from eegmeg_fenicsx.core.parallel import Comm, concatenated, create_vec, summed
from eegmeg_fenicsx.core.threads import in_parts


@dataclass(frozen=True, eq=False)
class WhitenedGain:
    """Mᵀ for some locations, each rank holding a contiguous run of them. Methods are collective.

    Attributes:
        blocks: This rank's part, (local locations, components, sensors).
        start: The number of its first location.
        count: The number of locations on all ranks.
        comm: The ranks that share it.
    """

    blocks: Floats
    start: int
    count: int
    comm: Comm

    @property
    def components(self) -> int:
        return self.blocks.shape[1]

    @property
    def sensors(self) -> int:
        return self.blocks.shape[2]

    @property
    def rows(self) -> Floats:
        """A view of `blocks` as (local columns of M, sensors)."""
        return self.blocks.reshape(-1, self.sensors)

    @property
    def owned(self) -> slice:
        return slice(self.start, self.start + len(self.blocks))

    def total(self, local: Floats) -> Floats:
        """Sum over the ranks. On one rank it leaves MPI alone, so chains may run in threads."""
        return local if self.comm.size == 1 else summed(self.comm, local)

    def joined(self, local: np.ndarray) -> np.ndarray:
        """Join the ranks' arrays along their first axis."""
        return concatenated(self.comm, local)

    def mine(self, locations: Ints) -> Bools:
        """Say which of these locations this rank holds. Not collective."""
        return (locations >= self.start) & (locations < self.start + len(self.blocks))

    def pick(self, local: Floats, locations: Ints) -> Floats:
        """Return the entries of a distributed array at a few locations, on every rank."""
        if self.comm.size == 1:
            return local.take(locations, axis=0)
        picked, mine = np.zeros((len(locations), *local.shape[1:])), self.mine(locations)
        picked[mine] = local[locations[mine] - self.start]
        return self.total(picked)

    def chunks(self) -> list[slice]:
        """Split the local locations into runs that stay in cache, yet keep BLAS at full speed."""
        step = max(1024, 8 * self.sensors) // self.components
        return [slice(first, first + step) for first in range(0, len(self.blocks), step)]

    def gram(self, theta: Floats) -> Floats:
        """Return M·D_θ·Mᵀ, for this rank's θ."""
        deviations = np.sqrt(theta)

        def of_part(part: slice) -> Floats:
            gram, own = np.zeros((self.sensors, self.sensors)), replace(self, blocks=self.blocks[part])
            for chunk in own.chunks():
                scaled = np.einsum("ijk,i->ijk", own.blocks[chunk], deviations[part][chunk])
                scaled = scaled.reshape(-1, self.sensors)
                gram += scaled.T @ scaled
            return gram

        return self.total(reduce(np.add, in_parts(of_part, len(self.blocks))))

    def zero_currents(self, times: int) -> PETSc.Vec:
        """Return a Vec for α, split like the locations."""
        return create_vec(self.comm, np.zeros((len(self.rows), times)))

    def by_location(self, alpha: PETSc.Vec) -> Floats:
        """View this rank's part of α as (locations, components, times). Not collective."""
        times = alpha.size // (self.count * self.components)
        return alpha.array.reshape(len(self.blocks), self.components, times)

    def mult(self, alpha: PETSc.Vec) -> Floats:
        """Return Mα, (sensors, times), on every rank."""
        return self.forward(self.by_location(alpha))

    def mult_transpose(self, fields: Floats, alpha: PETSc.Vec) -> None:
        """Set α = Mᵀ·fields. Not collective."""
        _product(self.rows, fields, self.by_location(alpha), transpose=True)

    def forward(self, currents: Floats) -> Floats:
        """Do what `mult` does, for α as an array of shape (local locations, components, times)."""
        fields = np.zeros((self.sensors, currents.shape[2]))
        _product(self.rows, currents, fields, transpose=False)
        return self.total(fields)

    def adjoint(self, fields: Floats) -> Floats:
        """Return Mᵀ·fields as a new array, (local locations, components, times). Not collective."""
        currents = np.empty((len(self.blocks), self.components, fields.shape[1]))
        _product(self.rows, fields, currents, transpose=True)
        return currents

    def sensitivities(self) -> Floats:
        """Return the mean squared norm of each location's columns, for all locations."""
        return self.joined(squared_norms(self.blocks) / self.components)

    def transform(self, matrix: Floats) -> None:
        """Replace M by matrix·M in place, for a square matrix. Not collective."""
        for chunk in self.chunks():
            rows = self.blocks[chunk].reshape(-1, self.sensors)
            rows[:] = rows @ matrix.T

    def restricted(self, mask: Bools) -> Self:
        """Keep the locations of a mask, each on its rank. Not collective."""
        if mask.all():
            return self
        start, count = int(mask[: self.start].sum()), int(mask.sum())
        return replace(self, blocks=self.blocks[mask[self.owned]], start=start, count=count)

    def replicated(self, ranks: int) -> Self | None:
        """Give a whole copy to each of the first `ranks` ranks, and None to the others."""
        if self.comm.size == 1:
            return self
        sizes = self.comm.allgather(self.blocks.size)
        whole = np.empty((self.count, *self.blocks.shape[1:])) if self.comm.rank < ranks else None
        for root in range(ranks):
            self.comm.Gatherv(self.blocks, (whole, sizes) if root == self.comm.rank else None, root=root)
        return None if whole is None else replace(self, blocks=whole, start=0, comm=MPI.COMM_SELF)


def _product(rows: Floats, given: Floats, out: Floats, *, transpose: bool) -> None:
    """Apply this rank's columns of M, or their transpose, as a dense Mat. Threads must not call it.

    The last axis of `given` and `out` is time. PETSc reads memory by column, so it sees each array
    transposed: `rows` as M, and the others with a row for each time.
    """
    if not rows.size or not out.size:
        return
    matrix, times = _as_mat(rows, rows.shape[1]), out.shape[-1]
    if times == 1:
        x, y = (PETSc.Vec().createWithArray(each.ravel(), comm=MPI.COMM_SELF) for each in (given, out))
        (matrix.multTranspose if transpose else matrix.mult)(x, y)
    elif transpose:
        _as_mat(given, times).matMult(matrix, _as_mat(out, times))
    else:
        _as_mat(given, times).matTransposeMult(matrix, _as_mat(out, times))


def _as_mat(values: Floats, height: int) -> PETSc.Mat:
    """Wrap an array's memory, without a copy if it is contiguous."""
    size = (height, values.size // height)
    return PETSc.Mat().createDense(size, array=values.ravel(), comm=MPI.COMM_SELF)


def squared_norms(blocks: Floats) -> Floats:
    """Return the sum of squares of each matrix in a stack."""
    return np.einsum("ijk,ijk->i", blocks, blocks)
