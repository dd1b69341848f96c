"""Lead fields as M = T·F + W: one solve for each sensor gives T, and sources only change F and W."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.core.compat import HoldsMesh
from eegmeg_fenicsx.core.jit import compiling_with
from eegmeg_fenicsx.core.memory import require_memory
from eegmeg_fenicsx.core.parallel import collectively, lasting, release_dropped, share
from eegmeg_fenicsx.core.threads import in_threads
from eegmeg_fenicsx.forward.assembly import Space, added_to_owners, local_size, multiply, owned_size
from eegmeg_fenicsx.forward.channels import Channels, Sensors
from eegmeg_fenicsx.forward.problem import split_into_blocks
from eegmeg_fenicsx.forward.protocols import SourceSpace
from eegmeg_fenicsx.forward.sensor_problem import SensorProblem
from eegmeg_fenicsx.forward.skull_slope import SkullSlope
from eegmeg_fenicsx.forward.solvers.panels import WIDTH, panel_matrix, zero_panels
from eegmeg_fenicsx.head.model import HeadModel
from eegmeg_fenicsx.lead_field import LeadField

_AT_ONCE = 32


def compute_lead_field(
    head: HeadModel,
    sensors: Sensors | Sequence[Sensors],
    sources: SourceSpace,
    degree: int = 1,
    *,
    petsc_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
    skull_slope: bool = False,
) -> LeadField:
    """Compute the lead field, in V or T per A·m, with rows in the order of `sensors`.

    With `skull_slope` it carries its derivative by the skull's conductivity, for a second solve for each
    electrode. The other arguments are those of `ForwardProblem`.

    Raises:
        MemoryError: Before any solve, if the result cannot fit.
        RuntimeError: If a solve did not converge.
    """
    _require_room(head, Channels(sensors), sources, 1 + skull_slope)
    problem = SensorProblem(head, sensors, degree, petsc_options=petsc_options, jit_options=jit_options)
    with compiling_with(jit_options):
        slope = SkullSlope(problem) if skull_slope else None
        load = sources.load(problem.space)
    lead = _lead_field(
        head, degree, problem.channels, sources, load, problem.transfer_blocks(), problem.to_probes, slope
    )
    del problem, slope
    release_dropped(head.comm)
    return lead


def compute_transfer(
    head: HeadModel,
    sensors: Sensors | Sequence[Sensors],
    degree: int = 1,
    *,
    petsc_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
) -> "TransferMatrix":
    """Do all solves now, so that lead fields for any sources in the source tissue need none."""
    problem = SensorProblem(head, sensors, degree, petsc_options=petsc_options, jit_options=jit_options)
    dofs, probes = source_dofs(head, problem.space), problem.channels.rows[-1].stop
    remedy = "Call compute_lead_field, which does not keep it, or use ranks on more machines."
    require_memory(head.comm, 8 * probes * head.comm.allreduce(len(dofs)), "The transfer matrix", remedy)
    values = np.empty((len(dofs), probes))
    for which, block in problem.transfer_blocks():
        values[:, which] = block[dofs]
    problem.to_probes(values.T)
    transfer = TransferMatrix(head, problem.space, problem.channels, dofs, values)
    del problem
    release_dropped(head.comm)
    return transfer


@dataclass(frozen=True, eq=False, repr=False)
class TransferMatrix(HoldsMesh):
    """What each sensor reads of a unit load at each degree of freedom of the source tissue.

    Make one with `compute_transfer` or `read_transfer`.
    """

    head: HeadModel
    space: Space
    channels: Channels
    dofs: Ints  # this rank's own dofs in the source tissue
    values: Floats  # (dofs, probes)

    @property
    def degree(self) -> int:
        return self.space.element.basix_element.degree

    def lead_field(self, sources: SourceSpace) -> LeadField:
        """Return the lead field of sources in the head's source tissue, without a solve."""
        release_dropped(self.head.comm)
        _require_room(self.head, self.channels, sources)
        load = sources.load(self.space)
        beyond, reached = load.createVecs()
        beyond.array[:] = 1 + np.cos(np.arange(beyond.local_size)) / 2  # uneven, so that loads cannot cancel
        beyond.array[self.dofs] = 0
        load.mult(beyond, reached)
        if reached.norm() > 1e-10 * load.norm():
            raise ValueError("The sources reach beyond the source tissue that this transfer matrix covers.")
        return _lead_field(self.head, self.degree, self.channels, sources, load, self._blocks())

    def _blocks(self) -> Iterator[tuple[slice, Floats]]:
        for probes in split_into_blocks(0, self.values.shape[1], _AT_ONCE):
            values = self.values[:, probes]
            block = np.zeros((owned_size(self.space), values.shape[1]), order="F")
            block[self.dofs] = values
            yield probes, block

    def __repr__(self) -> str:
        return f"<TransferMatrix: {len(self.channels.names)} sensors, degree {self.degree}>"


def source_dofs(head: HeadModel, space: Space) -> Ints:
    """Return this rank's own dofs that a source cell on any rank touches."""
    touched = np.zeros((local_size(space), 1))
    touched[space.dofmap.list[head.source_cells()]] = 1
    return np.flatnonzero(added_to_owners(space, touched))


def _require_room(head: HeadModel, channels: Channels, sources: SourceSpace, copies: int = 1) -> None:
    probes, columns = channels.rows[-1].stop, len(sources.positions) * sources.components
    work = f"A lead field of {probes:,} sensors and {columns:,} columns"
    require_memory(
        head.comm,
        8 * (copies * probes + 128) * columns,
        work,
        "Use a coarser grid, or ranks on more machines.",
    )


def _lead_field(
    head: HeadModel,
    degree: int,
    channels: Channels,
    sources: SourceSpace,
    load: PETSc.Mat,
    blocks: Iterable[tuple[slice, Floats]],
    to_probes: Callable[[Floats], None] = lambda _: None,
    slope: SkullSlope | None = None,
) -> LeadField:
    mine = share(len(sources.positions), head.comm)
    columns = sources.components * (mine.stop - mine.start)
    with collectively(head.comm):
        if load.local_size[0] != columns:
            raise ValueError(
                f"The sources' load has {load.local_size[0]} rows on a rank whose share is {columns}."
            )
    local = np.empty((channels.rows[-1].stop, columns))
    slopes = np.zeros((len(local) if slope else 0, columns))

    def with_rows() -> Iterator[tuple[Floats, Floats]]:
        for probes, block in blocks:
            yield block, local[probes]
            for electrodes, derivatives in slope.blocks(probes, block) if slope else ():
                yield derivatives, slopes[electrodes]

    _apply_load(load, with_rows())
    to_probes(local)
    with collectively(head.comm):
        channels.add_primary(local, sources)
    constant = head.constant_conductivity()
    conductivity = {head.names.get(tag, str(tag)): constant[tag] or "by cell" for tag in head.tags}
    metadata = {
        "cells": head.cell_count,
        "degree": degree,
        "conductivity": conductivity,
        "sources": type(sources).__name__,
        "frames": head.frames.to_json(),
        "origin": asdict(head.origin),
    }
    if area := getattr(sources, "area_per_point", None):
        metadata["area_per_point"] = area
    return LeadField(
        channels.mix(local),
        sources.positions,
        sources.components,
        lasting(head.comm),
        channels.names,
        channels.kinds,
        sources.orientations,
        sources.tissues,
        metadata | ({"skull_s_per_m": slope.conductivity} if slope else {}),
        channels.mix(slopes) if slope else None,
    )


def _apply_load(load: PETSc.Mat, blocks: Iterable[tuple[Floats, Floats]]) -> None:
    """For each block of T, fill its (probes, local columns) rows with T·F. Destroys `load`."""
    if "aij" not in load.getType():  # a user's source space may give any kind of matrix
        for block, rows in blocks:
            rows[:] = multiply(load, block).T
        load.destroy()
        return
    matrix, (columns, dofs), alone = panel_matrix(load, np.float64), load.local_size, load.comm.size == 1
    load.destroy()

    def multiply_panel(block: Floats, rows: Floats, start: int) -> None:
        part = block[:, start : start + WIDTH]
        panel, product = (zero_panels(1, count, np.float64)[0] for count in (dofs, columns))
        panel[:, : part.shape[1]] = part
        matrix.multiply(panel, product)
        rows[start : start + WIDTH] = product[:, : part.shape[1]].T

    for block, rows in blocks:
        work, starts = partial(multiply_panel, block, rows), range(0, block.shape[1], WIDTH)
        if alone:
            in_threads(work, starts)
        else:  # ranks communicate within a product, which threads must not
            for start in starts:
                work(start)
