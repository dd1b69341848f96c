"""Whitening: from the noise as users know it to noise of unit variance, whatever the units."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dtrtri

from eegmeg_fenicsx.core import arrays
from eegmeg_fenicsx.core.arrays import Floats


def whitener(noise: ArrayLike, sensors: int, kinds: Sequence[str] | None = None) -> Floats:
    """Return W of shape (rank, sensors), with W·covariance·Wᵀ = I. Not collective.

    W annihilates the covariance's null space. So a projector that was applied to the data and the
    covariance applies to the lead field too.
    """
    values = arrays.finite(noise, "noise")
    if values.shape == (sensors, sensors):
        return _from_covariance(values, kinds)
    if values.shape not in ((), (sensors,)):
        raise ValueError(
            f"noise has shape {values.shape}, but {sensors} sensors need one standard deviation, "
            f"{sensors} of them, or a ({sensors}, {sensors}) covariance."
        )
    if not (values > 0).all():
        raise ValueError(f"noise must be a standard deviation above zero, not {values.min():g}.")
    return np.diag(1 / np.broadcast_to(values, sensors))


def inverse_root(covariance: Floats) -> Floats:
    """Return the inverse of the Cholesky factor, which whitens noise of this covariance."""
    return dtrtri(np.linalg.cholesky(covariance), lower=True)[0]


def _from_covariance(covariance: Floats, kinds: Sequence[str] | None) -> Floats:
    variances = np.diag(covariance)
    if variances.max() <= 0:
        raise ValueError("The noise covariance has no positive variance on its diagonal.")
    units = _units(np.sqrt(np.abs(variances)), kinds)
    scaled = covariance / np.outer(units, units)
    # A reference electrode or a flat channel has no variance beyond rounding.
    live = np.abs(np.diag(scaled)) > 1e-24
    deviations = np.where(live, np.sqrt(np.abs(np.diag(scaled))), 1.0)
    correlation = scaled / np.outer(deviations, deviations)
    if np.abs(correlation - correlation.T).max() > 1e-5:
        raise ValueError("The noise covariance is not symmetric.")
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    if values[0] < -1e-5 * values[-1]:
        raise ValueError("The noise covariance is not positive semidefinite: it has a negative eigenvalue.")
    nullity = _nullity(values / values[-1])
    kept = vectors[:, nullity:]
    # Eigenvectors of equal eigenvalues are arbitrary, and would make a seed's chain depend on BLAS.
    basis = np.linalg.qr(kept.T @ np.random.default_rng(0).standard_normal(kept.shape))[0]
    matrix = basis.T @ (kept / np.sqrt(values[nullity:])).T / deviations
    null = np.linalg.qr(vectors[:, :nullity] / deviations[:, None])[0]
    return (matrix - matrix @ null @ null.T) / units


def _units(deviations: Floats, kinds: Sequence[str] | None) -> Floats:
    """Give each kind of sensor its typical deviation. Without kinds, a tenfold gap parts two kinds."""
    if kinds is None:
        ordered = np.sort(deviations)
        groups = np.searchsorted(ordered[1:][ordered[1:] > 10 * ordered[:-1]], deviations, side="right")
    else:
        groups = np.unique(kinds, return_inverse=True)[1]
    units = np.ones_like(deviations)
    for group in np.unique(groups):
        members = deviations[groups == group]
        if members.any():
            units[groups == group] = np.median(members[members > 0])
    return units


def _nullity(ascending: Floats) -> int:
    """Count the eigenvalues that are rounding error, of double or of single precision."""
    floor = max(1e-12, -10 * ascending[0])
    clipped = np.maximum(ascending, floor)
    below_gap = (clipped[:-1] < 1e-6) & (clipped[1:] > 1e3 * clipped[:-1])
    return max(int((ascending <= floor).sum()), int(np.flatnonzero(np.r_[True, below_gap])[-1]))
