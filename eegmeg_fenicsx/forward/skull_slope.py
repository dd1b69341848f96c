"""How the sensors' solutions change with the logarithm of the skull's conductivity.

An electrode's solution t has A·t = r. Scaling the skull by eˢ leaves r alone, so A·dt/ds = −S·t, where S is
the skull's own share of A. Coils are left out: see docs/method.md.
"""

from collections.abc import Iterator

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.parallel import summed
from eegmeg_fenicsx.forward import forms
from eegmeg_fenicsx.forward.assembly import assemble_matrix, cell_measure
from eegmeg_fenicsx.forward.sensor_problem import SensorProblem
from eegmeg_fenicsx.forward.solvers.panels import WIDTH, panel_matrix, zero_panels
from eegmeg_fenicsx.head.model import HeadModel
from eegmeg_fenicsx.head.tissues import layer_tags, listed
from eegmeg_fenicsx.sensors.coils import Coils
from eegmeg_fenicsx.sensors.electrodes import PotentialSensors


class SkullSlope:
    """The derivatives of a problem's solutions.

    Attributes:
        conductivity: The skull's, in S/m. Where it varies, its harmonic mean, as for layers in series.
    """

    def __init__(self, problem: SensorProblem) -> None:
        head, channels = problem.head, problem.channels
        if not (tags := layer_tags(head.names, "skull")):
            has = listed(head.names) or "no names for its tissues"
            raise ValueError(f"A skull's slope needs a tissue named skull, but the head has {has}.")
        for group in channels.groups:
            if not isinstance(group, PotentialSensors | Coils):
                raise ValueError(f"A skull's slope is known for electrodes, not for {type(group).__name__}.")
        in_skull = np.flatnonzero(np.isin(head.cell_tissues, tags))
        self.conductivity, self._problem = _harmonic_mean(head, in_skull), problem
        groups = zip(channels.groups, channels.rows, strict=True)
        self._electric = [rows for group, rows in groups if isinstance(group, PotentialSensors)]
        if not self._electric:
            raise ValueError("A skull's slope needs electrodes, since that of MEG is left out.")
        skull = cell_measure(head, in_skull)
        share = assemble_matrix(forms.conduction(head.sigma, problem.space, skull))
        self._share = panel_matrix(share, np.float64)
        share.destroy()

    def blocks(self, probes: slice, solutions: Floats) -> Iterator[tuple[slice, Floats]]:
        """Yield the derivatives for the electrodes among one of the problem's `transfer_blocks`."""
        spans = [(max(probes.start, rows.start), min(probes.stop, rows.stop)) for rows in self._electric]
        for start, stop in spans:
            if start < stop:
                own = solutions[:, start - probes.start : stop - probes.start]
                yield slice(start, stop), self._problem.solve_roughly(self._loads(own))

    def _loads(self, solutions: Floats) -> Floats:
        loads, (panel, product) = np.empty(solutions.shape), zero_panels(2, len(solutions), np.float64)
        for start in range(0, solutions.shape[1], WIDTH):
            part = solutions[:, start : start + WIDTH]
            panel[:, : part.shape[1]] = part
            self._share.multiply(panel, product)
            np.negative(product[:, : part.shape[1]], out=loads[:, start : start + WIDTH])
        return loads


def _harmonic_mean(head: HeadModel, cells: Ints) -> float:
    sigma, volumes = head.cell_conductivity[cells], head.cell_volumes(cells)
    if sigma.ndim == 3:
        sigma = np.cbrt(np.linalg.det(sigma))
    volume, resistance = summed(head.comm, np.array([volumes.sum(), (volumes / sigma).sum()]))
    return float(f"{volume / resistance:.6g}")
