"""The distributed lead field: all that the forward and the inverse layers share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from eegmeg_fenicsx.anatomy.frames import Frames
from eegmeg_fenicsx.core import arrays
from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.core.parallel import (
    Comm,
    collectively,
    concatenated,
    dense,
    exchange,
    lasting,
    or_world,
    owners,
    share,
)
from eegmeg_fenicsx.core.pickling import Picklable


@dataclass(frozen=True, eq=False, repr=False)
class LeadField(Picklable):
    """The matrix M of b = Mα, in V or T per A·m, split across ranks by source.

    Each rank holds an even, contiguous share of the locations, with all their components.

    Attributes:
        local: This rank's columns, (sensors, local columns).
        positions: (locations, 3) in metres, whole on every rank.
        components: Columns for each location.
        comm: The MPI communicator.
        names: Each sensor's name, if known.
        kinds: Each sensor's kind, if known: "eeg", "seeg", "mag", "grad", or an extension's own.
        orientations: (locations, 3). With one component, the direction of its moment. With three,
            the cortical normal, or zeros at a location that has none. None if unknown.
        tissues: (locations,), the tissue tag of each location, if known.
        metadata: How the lead field was made, as values that JSON can hold.
        skull_slope: The derivative of `local` by the logarithm of the skull's conductivity, at
            `metadata["skull_s_per_m"]`, if it was asked for. The rows of MEG are zero.
    """

    local: Floats
    positions: Floats
    components: int
    comm: Comm
    names: tuple[str, ...] | None = None
    kinds: tuple[str, ...] | None = None
    orientations: Floats | None = None
    tissues: Ints | None = None
    metadata: Mapping[str, Any] = field(default_factory=dict)
    skull_slope: Floats | None = None

    @classmethod
    def from_numpy(
        cls,
        gain: ArrayLike,
        positions: ArrayLike,
        *,
        names: Sequence[str] | None = None,
        kinds: Sequence[str] | None = None,
        orientations: ArrayLike | None = None,
        tissues: ArrayLike | None = None,
        comm: Comm | None = None,
        skull_slope: ArrayLike | None = None,
    ) -> Self:
        """Distribute a (sensors, columns) array that every rank passes whole.

        A location's 1, 2 or 3 components are adjacent columns. `skull_slope` has the shape of `gain`.
        """
        comm = or_world(comm)
        with collectively(comm):
            whole, where = arrays.finite(gain, "gain"), arrays.points(positions, "positions")
            if whole.ndim != 2 or not len(whole) or whole.shape[1] / len(where) not in (1, 2, 3):
                raise ValueError(
                    f"gain has shape {whole.shape}, but {len(where)} positions need (sensors, columns) "
                    "with 1, 2 or 3 columns for each position."
                )
            components = whole.shape[1] // len(where)
            labels = _checked_labels(len(whole), len(where), components, names, kinds, orientations, tissues)
            slope = None if skull_slope is None else arrays.finite(skull_slope, "skull_slope")
            if slope is not None and slope.shape != whole.shape:
                raise ValueError(f"skull_slope has shape {slope.shape}, but gain has {whole.shape}.")
        mine = share(len(where), comm)
        own = np.s_[:, components * mine.start : components * mine.stop]
        slope = None if slope is None else np.array(slope[own], order="C")
        return cls(np.array(whole[own], order="C"), where, components, comm, **labels, skull_slope=slope)

    @classmethod
    def from_petsc(
        cls,
        matrix: PETSc.Mat,
        positions: ArrayLike,
        *,
        rows: Literal["sensors", "sources"] | None = None,
        names: Sequence[str] | None = None,
        kinds: Sequence[str] | None = None,
        orientations: ArrayLike | None = None,
        tissues: ArrayLike | None = None,
    ) -> Self:
        """Copy an assembled Mat of any type and any split, on its communicator. No rank holds it whole.

        `rows` says whether it is M, with a row for each sensor, or Mᵀ. It is needed only where the
        shape and the number of positions allow both. The other arguments are whole on every rank.
        """
        if not isinstance(matrix, PETSc.Mat):
            raise TypeError(f"matrix must be a PETSc Mat, not {type(matrix).__name__}. See from_numpy.")
        comm = lasting(matrix.comm.tompi4py())
        with collectively(comm):
            where = arrays.points(positions, "positions")
            by_source = _has_sources_as_rows(matrix, len(where), rows)
            columns, sensors = matrix.size if by_source else matrix.size[::-1]
            components = columns // len(where)
            labels = _checked_labels(sensors, len(where), components, names, kinds, orientations, tissues)
        first, own = _own_columns(matrix, by_source)
        (own,) = exchange(comm, owners((first + np.arange(len(own))) // components, len(where), comm), own)
        with collectively(comm):
            local = arrays.finite(np.array(own.T, order="C"), "matrix")
        return cls(local, where, components, comm, **labels)

    @property
    def shape(self) -> tuple[int, int]:
        """(sensors, columns) of the whole matrix."""
        return len(self.local), self.components * len(self.positions)

    @property
    def owned(self) -> slice:
        """The locations that this rank holds."""
        return share(len(self.positions), self.comm)

    @property
    def frames(self) -> Frames:
        """The frame of `positions`, and the transforms that are known from it."""
        return Frames.from_json(self.metadata.get("frames"))

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """Mᵀ as a dense Mat that shares memory with `local`. Collective on first use.

        PETSc splits a matrix by rows, so each source is a row, and `multTranspose` predicts data.
        """
        return dense(self.comm, self.local.T)

    def predict(self, currents: Floats) -> Floats:
        """Return Mα, (sensors, times), from this rank's currents, whose last axis is time."""
        alpha = dense(self.comm, currents.reshape(self.local.shape[1], currents.shape[-1]))
        product = self.matrix.transposeMatMult(alpha)
        data = concatenated(self.comm, np.array(product.getDenseArray(readonly=True), order="C"))
        alpha.destroy()
        product.destroy()
        return data

    def pick(self, rows: slice | ArrayLike) -> Self:
        """Return the lead field of some sensors, by slice, indices or mask. The reference stays. Local."""
        chosen = np.atleast_1d(
            np.arange(len(self.local))[rows if isinstance(rows, slice) else np.asarray(rows)]
        )
        if not len(chosen):
            raise ValueError("No sensor was picked.")
        return replace(
            self,
            local=self.local[chosen],
            skull_slope=None if self.skull_slope is None else self.skull_slope[chosen],
            names=self.names and tuple(self.names[row] for row in chosen),
            kinds=self.kinds and tuple(self.kinds[row] for row in chosen),
        )

    def to_numpy(self) -> Floats:
        """Gather the whole (sensors, columns) matrix on every rank."""
        return np.array(concatenated(self.comm, self.local.T).T, order="C")

    def __repr__(self) -> str:
        return f"<LeadField: {len(self.local)} sensors × {len(self.positions)} locations × {self.components}>"


def _checked_labels(
    sensors: int,
    locations: int,
    components: int,
    names: Sequence[str] | None,
    kinds: Sequence[str] | None,
    orientations: ArrayLike | None,
    tissues: ArrayLike | None,
) -> dict[str, Any]:
    labels: dict[str, Any] = {}
    for label, given in (("names", names), ("kinds", kinds)):
        if given is not None:
            if len(given) != sensors:
                raise ValueError(f"There are {len(given)} {label} for {sensors} sensors.")
            labels[label] = tuple(given)
    if orientations is not None:
        labels["orientations"] = arrays.directions(
            orientations, locations, "orientations", or_zero=components == 3
        )
    if tissues is not None:
        labels["tissues"] = arrays.one_each(tissues, locations, "tissues").astype(np.int32)
    return labels


def _has_sources_as_rows(matrix: PETSc.Mat, locations: int, rows: str | None) -> bool:
    if not matrix.handle or not matrix.assembled or not min(matrix.size):
        raise ValueError("matrix is empty or not assembled. Fill it, and call its assemble().")
    if rows not in (None, "sensors", "sources"):
        raise ValueError(f'rows must be "sensors" or "sources", not {rows!r}.')
    columns = dict(zip(("sources", "sensors"), matrix.size, strict=True))
    fitting = [each for each in columns if rows in (None, each) and columns[each] / locations in (1, 2, 3)]
    if not fitting:
        raise ValueError(
            f"matrix has shape {matrix.size}, but {locations} positions need 1, 2 or 3 "
            f"{'columns' if rows == 'sensors' else 'rows' if rows else 'rows or columns'} for each."
        )
    if len(fitting) > 1:
        raise ValueError(
            f'A matrix of shape {matrix.size} could be either. Give rows="sensors" or "sources".'
        )
    return fitting == ["sources"]


def _own_columns(matrix: PETSc.Mat, by_source: bool) -> tuple[int, Floats]:
    """Return the first of the columns of M that PETSc gives this rank, and all as (columns, sensors)."""
    if by_source and matrix.getType() in ("seqdense", "mpidense"):
        return matrix.owner_range[0], np.array(matrix.getDenseArray(readonly=True))
    unit, row = matrix.createVecs() if by_source else matrix.createVecs()[::-1]
    own = np.empty((row.local_size, unit.size))
    for sensor in range(unit.size):
        unit.array[:] = np.arange(*unit.owner_range) == sensor
        (matrix.mult if by_source else matrix.multTranspose)(unit, row)
        own[:, sensor] = row.array_r
    return row.owner_range[0], own
