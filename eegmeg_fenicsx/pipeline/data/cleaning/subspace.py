"""What is left of the channels' space after cleaning, and the cleaning that a recording declares.

Whatever pattern a cleaning took out of the data, removing that pattern from the data, the covariance
and the lead field alike makes the three agree again. It does not matter which of them had been cleaned.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import mne
import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.io.recordings.contents import Removed
from eegmeg_fenicsx.io.sensors.info_points import CONTACT_KINDS, MEG_KINDS
from eegmeg_fenicsx.sensors.labels import match_names

_NEGLIGIBLE = 1e-4  # of a pattern's length, where others or an earlier cleaning have covered the rest


@dataclass(frozen=True, eq=False)
class Subspace:
    """Coordinates for what is left, in which every kind of sensor has noise of about 1.

    Attributes:
        kinds: Each channel's kind.
        units: (channels,), the typical noise of each channel's kind.
        reduce: (rank, channels), from channels in those units to the coordinates.
        expand: (channels, rank), orthonormal columns that lead back.
    """

    kinds: np.ndarray
    units: Floats
    reduce: Floats
    expand: Floats

    @classmethod
    def whole(cls, kinds: Sequence[str], variances: Floats) -> Self:
        of_kind, units = np.array(kinds), np.ones(len(kinds))
        for kind in set(kinds):
            if (live := variances[(of_kind == kind) & (variances > 0)]).size:
                units[of_kind == kind] = np.sqrt(np.median(live))
        return cls(of_kind, units, np.eye(len(kinds)), np.eye(len(kinds)))

    @property
    def rank(self) -> int:
        return len(self.reduce)

    @property
    def projector(self) -> Floats:
        """The cleaning as a matrix on the channels, in their own units."""
        return self.units[:, None] * (self.expand @ self.reduce) / self.units

    def groups(self) -> list[np.ndarray]:
        """Return a mask for MEG, and one for each kind of electrode."""
        groups = np.where(np.isin(self.kinds, MEG_KINDS), "meg", self.kinds)
        return [groups == group for group in np.unique(groups)]

    def axes_of(self, group: np.ndarray) -> Floats:
        """Return orthonormal columns for the coordinates that involve no channel outside the mask."""
        shares, axes = np.linalg.eigh(self.expand[group].T @ self.expand[group])
        return axes[:, shares > 1 - 1e-6]

    def scaled(self, covariance: Floats) -> Floats:
        return covariance / np.outer(self.units, self.units)

    def reduced(self, covariance: Floats) -> Floats:
        return self.reduce @ self.scaled(covariance) @ self.reduce.T

    def expanded(self, covariance: Floats) -> Floats:
        whole = self.expand @ covariance @ self.expand.T
        return (whole + whole.T) / 2 * np.outer(self.units, self.units)

    def without(self, patterns: Floats) -> Self:
        """Remove the rows of `patterns`, which are in the channels' own units."""
        scaled = patterns[patterns.any(axis=1)] / self.units
        if not len(scaled):
            return self
        basis, strengths, _ = np.linalg.svd(self.reduce @ (scaled.T / np.linalg.norm(scaled, axis=1)))
        left = basis[:, (strengths > _NEGLIGIBLE).sum() :]
        return replace(self, reduce=left.T @ self.reduce, expand=self.expand @ left)

    def emptied(self, missing: Floats, patterns: Floats) -> Self:
        """Subtract multiples of `patterns` until nothing lies along `missing`. Both are in coordinates."""
        left = np.linalg.svd(missing)[0][:, missing.shape[1] :]
        cleaning = np.eye(self.rank) - patterns @ np.linalg.solve(missing.T @ patterns, missing.T)
        return replace(self, reduce=left.T @ cleaning @ self.reduce, expand=self.expand @ left)


def reference_patterns(kinds: Sequence[str]) -> Floats:
    """Return a constant for each kind of electrode, since each may have a reference of its own."""
    return np.array([np.equal(kinds, kind) for kind in ("eeg", *CONTACT_KINDS)], np.float64)


def projection_patterns(projections: Iterable[mne.Projection], names: list[str]) -> Floats:
    """Return the projections' vectors on these channels.

    A projector that acted before channels were dropped changed the rest only along its own remainder.
    """
    tables = [projection["data"] for projection in projections]
    rows = [_on_channels(table["data"], table["col_names"], names) for table in tables]
    return np.vstack([np.empty((0, len(names))), *rows])


def ica_patterns(ica: Any, names: list[str]) -> Floats:
    """Return the patterns that an ICA takes out: its excluded components, and any PCA components it drops."""
    if not match_names(names, ica.ch_names):
        raise ValueError(
            f"the ICA is of other channels ({ica.ch_names[0]} and so on) than those in use. "
            "Give the one that cleaned this recording, or none."
        )
    if isinstance(ica, Removed):
        return _on_channels(ica.patterns, ica.ch_names, names)
    if not len(ica.exclude) and ica.n_pca_components is None:
        raise ValueError(
            "the ICA excludes no component, so it does not tell what was removed. "
            "Set ica.exclude before you save or pass it."
        )
    if ica.noise_cov is None:
        units = ica.pre_whitener_[:, 0]
    else:
        units = 1 / np.linalg.norm(ica.pre_whitener_, axis=0)
    probes = np.c_[np.diag(units), np.zeros(len(units))]  # the last shows the mean that it adds back
    info = ica.info.copy()
    info["bads"] = []
    cleaned = ica.apply(mne.EvokedArray(probes.copy(), info, verbose="error"), verbose="error").data
    taken = (probes - cleaned)[:, :-1] + cleaned[:, -1:]
    basis, strengths, _ = np.linalg.svd(taken / units[:, None])
    # A projector's singular values are 0, or at least 1.
    return _on_channels(basis[:, strengths > 0.1].T * units, ica.ch_names, names)


def _on_channels(rows: Floats, their_names: Sequence[str], names: list[str]) -> Floats:
    columns = match_names(names, their_names)
    placed = np.zeros((len(rows), len(names)))
    placed[:, [names.index(name) for name in columns]] = rows[:, list(columns.values())]
    return placed
