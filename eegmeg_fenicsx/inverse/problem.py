"""A user's lead field, data and noise, checked and whitened."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eegmeg_fenicsx.core import arrays
from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.parallel import collectively, summed
from eegmeg_fenicsx.core.threads import in_parts
from eegmeg_fenicsx.inverse.gain import WhitenedGain
from eegmeg_fenicsx.inverse.model.rivals import Circumstances
from eegmeg_fenicsx.inverse.noise.whitening import whitener
from eegmeg_fenicsx.lead_field import LeadField

_ELECTRIC_KINDS = ("eeg", "seeg", "ecog", "dbs")


@dataclass(frozen=True, eq=False)
class WhitenedProblem:
    """b = Mα + e, where e has independent entries of unit variance.

    Attributes:
        gain: M.
        data: The columns b from which θ is inferred.
        series: The columns for which currents are reported. It is `data` itself unless a window
            was reduced to its leading temporal components.
    """

    gain: WhitenedGain
    data: Floats
    series: Floats

    @property
    def shared(self) -> int:
        """The number of currents that share one θ."""
        return self.gain.components * self.data.shape[1]


class CheckedInput:
    """The checked input of an estimator, and the way to and from the whitened problem. Collective.

    Attributes:
        data: (sensors, columns). A complex sample gives two columns.
        deviations: Of each sensor's noise.
        data_type: Real or complex, as the data were given.
        baseline: Noise alone as (stretches, sensors, samples), or None.
        frames: For each local location, the matrix from the problem's currents to A·m, or None for I.
    """

    def __init__(
        self,
        lead: LeadField,
        data: ArrayLike,
        noise: ArrayLike,
        loose: float = 1.0,
        baseline: ArrayLike | None = None,
        circumstances: Circumstances | None = None,
    ) -> None:
        if not isinstance(lead, LeadField):
            raise TypeError(
                f"lead must be a LeadField, not a {type(lead).__name__}: see LeadField.from_numpy."
            )
        sensors = lead.shape[0]
        with collectively(lead.comm):
            values = _finite(data, "data")
            if values.ndim not in (1, 2) or len(values) != sensors or not values.size:
                raise ValueError(
                    f"data has shape {values.shape}, but the lead field needs ({sensors},) or "
                    f"({sensors}, times)."
                )
            arrays.finite(lead.local, "The lead field")
            real = np.asarray(_real_noise(noise, values))
            self.whitener = whitener(real, sensors, lead.kinds)
            self.deviations = np.sqrt(np.abs(np.diag(real))) if real.ndim == 2 else real * np.ones(sensors)
            if np.iscomplexobj(values):
                self.whitener *= np.sqrt(2)  # each part has half of the noise's variance
            self.baseline = None if baseline is None else _checked_baseline(baseline, sensors)
            self.frames = _loose_frames(lead, loose)
        if not lead.comm.allreduce(int(lead.local.any())):
            raise ValueError("The lead field is zero everywhere, so no source can explain the data.")
        self.lead, self.data = lead, _columns(values.reshape(sensors, -1))
        self._shape, self.data_type, self.loose = values.shape, values.dtype, float(loose)
        self.circumstances = circumstances or Circumstances()

    @property
    def electric(self) -> Bools:
        """Which sensors measure potentials. Without kinds, any may."""
        return np.isin(self.lead.kinds or ["eeg"] * len(self.data), _ELECTRIC_KINDS)

    def blocks(self, locations: Ints) -> Floats:
        """Return a few locations' whitened columns on every rank, as (locations, components, sensors)."""
        lead = self.lead
        mine = (locations >= lead.owned.start) & (locations < lead.owned.stop)
        first = lead.components * (locations[mine] - lead.owned.start)
        picked = np.zeros((len(locations), lead.components, len(lead.local)))
        picked[mine] = lead.local.T[first[:, None] + np.arange(lead.components)]
        return times_transpose(summed(lead.comm, picked), self.whitener)

    def gain(self, whitener: Floats) -> WhitenedGain:
        """Return whitener·M, with the sources' preferred orientations."""
        lead = self.lead
        blocks = times_transpose(lead.local.T, whitener).reshape(-1, lead.components, len(whitener))
        if self.frames is not None:
            blocks = self.frames @ blocks
        return WhitenedGain(blocks, lead.owned.start, len(lead.positions), lead.comm)

    def data_without(self, known: Floats | None) -> Floats:
        """Return the data less the field of this rank's `known` currents."""
        return self.data if known is None else self.data - self._field(known)

    def problem(self, known: Floats | None = None) -> WhitenedProblem:
        """Whiten by the noise as it was given, after taking away the field of `known`."""
        data = self.whitener @ self.data_without(known)
        return WhitenedProblem(self.gain(self.whitener), data, data)

    def _field(self, currents: Floats) -> Floats:
        return self.lead.predict(currents.reshape(-1, self.data.shape[1]))

    def result_fields(self, currents: Floats) -> dict[str, Any]:
        """Return the fields of a `Result` that follow from this rank's currents, in A·m."""
        predicted = self._field(currents)
        energy, misfit = (np.sum((self.whitener @ b) ** 2) for b in (self.data, self.data - predicted))
        return {
            "positions": self.lead.positions,
            "components": self.lead.components,
            "orientations": self.lead.orientations,
            "frames": self.lead.frames,
            "predicted": np.ascontiguousarray(predicted).view(self.data_type).reshape(self._shape),
            "explained": float(1 - misfit / energy) if energy else 0.0,
        }


def _finite(values: ArrayLike, name: str) -> np.ndarray:
    """Do what `arrays.finite` does, but keep complex values."""
    if not np.iscomplexobj(values):
        return arrays.finite(values, name)
    array = np.asarray(values)
    return arrays.finite(array.real, name) + 1j * arrays.finite(array.imag, name)


def _columns(values: np.ndarray) -> Floats:
    """Give each complex sample of the last axis two real ones."""
    return np.ascontiguousarray(values).view(np.float64)


def _real_noise(noise: ArrayLike, data: np.ndarray) -> ArrayLike:
    """Of a cross-spectral density, only the real part bears on the real or the imaginary part alone."""
    return np.asarray(noise).real if np.iscomplexobj(data) and np.ndim(noise) == 2 else noise


def _checked_baseline(baseline: ArrayLike, sensors: int) -> Floats:
    values = _finite(baseline, "baseline")
    if values.ndim not in (2, 3) or values.shape[-2] != sensors or not values.size:
        raise ValueError(
            f"baseline has shape {values.shape}, but the lead field needs ({sensors}, samples) or "
            f"(stretches, {sensors}, samples)."
        )
    return _columns(values.reshape(-1, *values.shape[-2:]))


def _loose_frames(lead: LeadField, loose: float) -> Floats | None:
    """Return the square root of a covariance that is 1 along the normal and `loose` across it."""
    if not 0 < loose <= 1:
        raise ValueError(f"loose must be above 0 and at most 1, not {loose}.")
    if loose == 1:
        return None
    if lead.components != 3 or lead.orientations is None:
        raise ValueError("loose < 1 needs a lead field with three components and the cortical normals.")
    return _loose_root(lead.orientations[lead.owned], loose)


def _loose_root(normals: Floats, loose: float) -> Floats:
    along = normals[:, :, None] * normals[:, None, :]
    across = np.where(normals.any(axis=1), np.sqrt(loose), 1)  # a dipole without a normal stays free
    return along + across[:, None, None] * (np.eye(3) - along)


def times_transpose(blocks: Floats, matrix: Floats) -> Floats:
    """Return blocks @ matrix.T as one product, which is much faster than one for each block."""
    rows = blocks.reshape(-1, blocks.shape[-1])
    product = np.empty((len(rows), len(matrix)), np.result_type(rows, matrix))
    in_parts(lambda part: np.matmul(rows[part], matrix.T, out=product[part]), len(rows))
    return product.reshape(*blocks.shape[:-1], len(matrix))


def check_counts(minimum: int, **counts: Any) -> None:
    """Refuse any of the named values that is not a whole number of at least `minimum`."""
    for name, count in counts.items():
        if not isinstance(count, Integral) or int(count) < minimum:
            raise ValueError(f"{name} must be a whole number of at least {minimum}, not {count!r}.")
