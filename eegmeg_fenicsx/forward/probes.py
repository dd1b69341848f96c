"""What each probe reads of the potential, as vectors over the degrees of freedom."""

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
import ufl
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.parallel import collectively
from eegmeg_fenicsx.forward.assembly import Space, assemble_vector, basis_values
from eegmeg_fenicsx.forward.channels import Channels
from eegmeg_fenicsx.forward.eeg.electrode_model import ElectrodeModel
from eegmeg_fenicsx.forward.meg.volume_currents import VolumeCurrents
from eegmeg_fenicsx.forward.protocols import SensorKind
from eegmeg_fenicsx.head.locate import OUTSIDE, locate
from eegmeg_fenicsx.head.model import HeadModel
from eegmeg_fenicsx.sensors.coils import Coils
from eegmeg_fenicsx.sensors.electrodes import Electrodes, PotentialSensors

type Reader = Callable[[slice], Floats]


class Probes:
    """The linear functionals of all probes. They are made block by block, unless they are stored."""

    def __init__(
        self,
        head: HeadModel,
        space: Space,
        channels: Channels,
        model: ElectrodeModel | None,
        dtype: DTypeLike,
    ) -> None:
        self._head, self._space, self._dtype = head, space, dtype
        coil_points = [group.points for group in channels.groups if isinstance(group, Coils)]
        self.volume_currents = cache(lambda: VolumeCurrents(head, space, np.concatenate(coil_points)))
        self._readers = list(zip(channels.rows, self._make_readers(channels, model), strict=True))

    def block(self, probes: slice) -> Floats:
        """Return (local dofs, probes) for this rank's cells, ghost rows included."""
        parts = []
        for rows, read in self._readers:
            start, stop = max(probes.start, rows.start), min(probes.stop, rows.stop)
            if start < stop:
                parts.append(read(slice(start - rows.start, stop - rows.start)))
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def store(self, rows: slice, readings: Floats) -> None:
        """Take a group of coils from `readings`, which has a row for each dof of `volume_currents`."""
        padded = self.volume_currents().padded
        place = [own for own, _ in self._readers].index(rows)
        self._readers[place] = rows, lambda which: padded(readings[:, which])

    def _make_readers(self, channels: Channels, model: ElectrodeModel | None) -> Iterator[Reader]:
        first = 0
        for group in channels.groups:
            if isinstance(group, Electrodes):
                assert model is not None
                yield _sparse_reader(model.readings[first : first + len(group)].astype(self._dtype))
                first += len(group)
            elif isinstance(group, PotentialSensors):
                yield _sparse_reader(self._at_contacts(group).astype(self._dtype))
            elif isinstance(group, Coils):
                self._require_outside(group)
                yield partial(self.volume_currents().readings, group)
            else:
                yield self._form_reader(group)

    def _at_contacts(self, contacts: PotentialSensors) -> csr_array:
        cells = locate(self._head, contacts.positions)
        if (outside := cells == OUTSIDE).any():
            number = outside.argmax()
            raise ValueError(
                f"Contact {contacts.names[number]} at {contacts.positions[number].round(4).tolist()} m lies "
                "outside the head. Positions must be in metres, and in the frame of the head's mesh."
            )
        mine = np.flatnonzero(cells >= 0)
        spread = csr_array((np.ones(len(mine)), (mine, np.arange(len(mine)))), (len(contacts), len(mine)))
        return spread @ basis_values(self._head, self._space, cells[mine], contacts.positions[mine])

    def _require_outside(self, coils: Coils) -> None:
        inside = np.flatnonzero(locate(self._head, coils.points) != OUTSIDE)
        if len(inside):
            faulty = np.unique(np.searchsorted(coils.offsets, inside, side="right") - 1)
            name = coils.names[faulty[0]] if faulty[0] < len(coils) else "a reference coil"
            raise ValueError(
                f"{len(faulty)} MEG sensor(s) lie inside the head, such as the magnetometer or gradiometer "
                f"{name} at {coils.points[inside[0]].round(4).tolist()} m. Check the units and the transform."
            )

    def _form_reader(self, group: SensorKind) -> Reader:
        forms = list(group.readings(self._head, ufl.TestFunction(self._space)))
        with collectively(self._head.comm):
            if len(forms) != len(group.names) or any(len(form.arguments()) != 1 for form in forms):
                raise ValueError(f"{type(group).__name__}.readings must give one linear form for each name.")
        return lambda which: np.column_stack([assemble_vector(form) for form in forms[which]])


def _sparse_reader(rows: csr_array) -> Reader:
    return lambda which: rows[which].T.toarray(order="C")
