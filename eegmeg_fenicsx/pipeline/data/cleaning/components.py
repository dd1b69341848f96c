"""Data of which only a few components were kept, as by an ICA that picked out a seizure.

Their patterns still span all the sensors, and so tell where the sources are. Projecting the lead field
onto them would leave a few numbers, which a dipole fits anywhere. The noise that was removed is put back
into the covariance instead.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.pipeline.data.cleaning.subspace import Subspace
from eegmeg_fenicsx.pipeline.data.noise.scatter import Scatter, fewest_left

_ROUNDING = 1e-6  # of the weakest component's power. No interference stands so far above all else.
_SENSOR_NOISE = 0.1  # of the background's power


def refilled(space: Subspace, noise: Scatter, seen: Scatter, brain: Floats) -> tuple[Scatter, int]:
    """Return the noise with what was removed, and how many directions the data lack for being so few.

    What was removed is taken as sensor noise and activity all over the brain, at the level of the weakest
    component. `seen` is the covariance of the data, and `brain` the lead field's MMᵀ.
    """
    matrix, lacking = noise.matrix, 0
    for axes in map(space.axes_of, space.groups()):
        data, measured, background = (
            axes.T @ space.reduced(each) @ axes for each in (seen.matrix, noise.matrix, brain)
        )
        kept = _few_components(data, seen.count)
        if not kept or not np.trace(background) > 0:
            continue
        model = background * len(data) / np.trace(background) + _SENSOR_NOISE * np.eye(len(data))
        ratios, filters = eigh(measured, model)
        if not np.sum(ratios[:-kept]) < _ROUNDING**0.5 * ratios[-1]:
            continue  # the noise was measured before the cleaning
        level = ratios[-min(kept, max(int(noise.dof / 3), 1)) if np.isfinite(noise.dof) else -kept]
        patterns = axes @ model @ filters
        matrix = matrix + space.expanded((patterns * (level - ratios).clip(0)) @ patterns.T)
        lacking += len(data) - kept
    return replace(noise, matrix=matrix), lacking


def _few_components(covariance: Floats, count: float) -> int:
    """Count the directions above rounding error, or return 0 unless they are few."""
    falling = np.linalg.eigvalsh(covariance)[::-1]
    for rank in range(1, int(min(fewest_left(len(falling)), len(falling), count / 2))):
        if falling[rank] < _ROUNDING * falling[rank - 1] and falling[rank - 1] > 0:
            return rank
    return 0
