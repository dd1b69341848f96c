"""Solve for all of a lead field's sensors, with the shortcuts that hundreds of coils allow."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.memory import free_bytes_over
from eegmeg_fenicsx.forward.meg.modes import CoilModes
from eegmeg_fenicsx.forward.problem import ForwardProblem, split_into_blocks
from eegmeg_fenicsx.forward.solvers.choice import choose_solver, precision_of_loads
from eegmeg_fenicsx.forward.solvers.ksp import Solver
from eegmeg_fenicsx.sensors.coils import Coils

_MANY_COILS = 64
_MOST_STORED = 2**29  # bytes of right-hand sides, for each rank
_LOOSEST = 0.1  # a relative tolerance, at which CG still iterates
_ROUGHLY = 30  # times the sensors' tolerance


class SensorProblem(ForwardProblem):
    """A problem that is solved for its sensors alone, so its `ksp` need not span the ranks.

    Its `transfer_blocks` may be those of `CoilModes`. Pass what is made from them to `to_probes`.
    """

    _modes: tuple[tuple[slice, CoilModes], ...] = ()

    def to_probes(self, values: Floats) -> None:
        """Turn (solves, n) into (probes, n), in place."""
        for rows, modes in self._modes:
            modes.to_coils(values[rows])

    def solve_roughly(self, rhs: Floats) -> Floats:
        """Solve for a correction to a block of electrodes, which needs fewer digits than they do."""
        ksp = self._solver.ksp
        usual = ksp.rtol
        ksp.rtol = max(usual, min(_ROUGHLY * usual, _LOOSEST / 10))
        solution = self._solve(rhs)
        ksp.rtol = usual
        return solution

    @cached_property
    def _solver(self) -> Solver:
        return choose_solver(self.matrix, self._hints, self._options, self.channels.rows[-1].stop)

    def _blocks(self) -> Iterator[slice]:
        """Yield the probes to solve for together, with the solver's tolerance set for them."""
        ksp, width, count = self._solver.ksp, self._solver.width, self.channels.rows[-1].stop
        strengths, is_mode = np.ones(count), np.zeros(count, bool)
        for rows, finished in self._started:
            readings = finished()
            if ksp.getType() != "preonly" and readings.shape[1] > 2 * width:
                modes = CoilModes(self.head.comm, readings)
                self._modes += ((rows, modes),)
                strengths[rows], is_mode[rows] = modes.strengths, True
            self._probes.store(rows, readings)
        ends = [0, *(end for rows, _ in self._modes for end in (rows.start, rows.stop)), count]
        apart = [block for part in pairwise(ends) for block in split_into_blocks(*part, width)]
        usual = ksp.rtol
        for block in min(apart, split_into_blocks(0, count, width), key=len):
            strength = np.sqrt(np.mean(strengths[block] ** 2)) if is_mode[block].all() else 1
            ksp.rtol = usual / max(strength, min(usual / _LOOSEST, 1))
            yield block
        ksp.rtol = usual

    def _precision(self) -> type[np.floating]:
        return precision_of_loads(self.space.dofmap.index_map.size_global, self._options)

    def _with_probes(self) -> None:
        """Start to integrate for each large group of coils whose right-hand sides fit in memory.

        That runs on the other cores, while the matrix is assembled and the solver is set up.
        """
        comm = self.head.comm
        self._started: list[tuple[slice, Callable[[], Floats]]] = []
        dtype = self._precision()
        room = min(comm.size * _MOST_STORED, free_bytes_over(comm) / 8)
        for group, rows in zip(self.channels.groups, self.channels.rows, strict=True):
            if isinstance(group, Coils) and (count := rows.stop - rows.start) >= _MANY_COILS:
                currents = self._probes.volume_currents()
                if (needed := dtype().itemsize * count * comm.allreduce(len(currents.dofs))) < room:
                    self._started.append((rows, currents.start_reading(group, slice(0, count), dtype)))
                    room -= needed
