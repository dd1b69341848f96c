"""Many samples of a rhythm or of single trials, as the few patterns whose power rises above the noise."""

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats

MOST_COLUMNS = 8
_LEAST_RISE = 2.0  # in power. The background changes by less from one band or stretch to the next.
_MARGIN = 1.2  # for the scatter of the largest eigenvalue about its limit


def leading_columns(power: Floats, dof: float, noise_dof: float, rank: int) -> tuple[Floats, float]:
    """Reduce a whitened covariance to columns whose mean outer product is its excess over the noise.

    Also returns the variance of the columns' own white noise: a pattern whose power is λ times the
    noise's is known to within (λ/dof + 1/noise_dof)/(λ − 1). There may be no column at all.
    `rank` is the number of directions that the data can have.
    """
    ratios, patterns = np.linalg.eigh(power)
    are_chosen = rank < len(ratios)  # components that were kept for their signal show no background
    ratios, patterns = ratios[-rank:], patterns[:, -rank:]
    size = len(ratios)
    # All of the data may be stronger than the noise, as where that is an empty room's.
    strongest = int(min(MOST_COLUMNS, size / 3, dof / 3))
    level = 1.0 if are_chosen else max(1.0, float(ratios[: size - strongest].mean()))
    # The edge of Marchenko and Pastur's law, widened by what the noise's estimate has missed.
    chance = (1 + np.sqrt(size / dof) + np.sqrt(min(size / noise_dof, 1.0))) ** 2
    kept = np.flatnonzero(ratios > level * max(_MARGIN * chance, _LEAST_RISE))[::-1][:MOST_COLUMNS]
    if not len(kept):
        return patterns[:, :0], level / dof
    rises = ratios[kept] / level
    errors = (rises / dof + 1 / noise_dof) / (rises - 1)
    # All columns must have the same noise, so the less certain ones are made smaller.
    columns = patterns[:, kept] * np.sqrt(level * (rises - 1) * errors[0] / errors * len(kept))
    return signed(columns), float(level * errors[0] * len(kept))


def signed(columns: Floats) -> Floats:
    """Make each column's largest entry positive, since an eigenvector's sign depends on the library."""
    return columns * np.sign(columns[np.abs(columns).argmax(axis=0), np.arange(columns.shape[1])])
