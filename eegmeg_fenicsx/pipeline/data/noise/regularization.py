"""Make a measured covariance fit to whiten with.

It is drawn towards a model of few parameters: independent noise in each sensor, plus activity all over
the brain. Noise is then never taken to be small in a direction that sources reach.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import minimize_scalar
from scipy.special import gammaln

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.io.sensors.info_points import MEG_KINDS
from eegmeg_fenicsx.pipeline.data.cleaning.subspace import Subspace
from eegmeg_fenicsx.pipeline.data.matching import selection
from eegmeg_fenicsx.pipeline.data.noise.scatter import Scatter, rows_of

_FIT_STEPS = 12
_QUIETEST_SENSOR = 0.3  # of the median variance of its kind; a few samples can suggest any less by chance
# Relative to the model, few directions of real noise lie below a tenth, and none apart from the rest.
_FLOOR, _EMPTIED, _APART = 0.1, 0.05, 4
_WELL_MEASURED = 5  # degrees of freedom for each direction, from which on no eigenvalue is low by chance
_MOST_INTERFERENCE, _BEYOND_CHANCE = 12, 3  # patterns at a time, and their rise above what chance gives
_SWAYS_THE_FIT = 1 / 3  # of the power: the model is fitted again without interference that has more


def fit_model(measured: Floats, space: Subspace, brain: Floats) -> tuple[Floats, Floats]:
    """Fit diag(d) + Σ ρ·MMᵀ by maximum likelihood, with one ρ for each group of sensors.

    `measured` is in the space's coordinates. Returns the model in them, and on all the channels.
    """
    backgrounds = [brain * np.outer(group, group) for group in space.groups()]
    reduced = [space.reduced(background) for background in backgrounds]
    live = [index for index, part in enumerate(reduced) if np.trace(part) > 0]
    level = np.trace(measured) / space.rank
    sensors = np.full(len(space.units), 0.3 * level)
    weights = np.array([0.3 * level * space.rank / np.trace(reduced[index]) for index in live])

    def assembled(diagonal: Floats, parts: list[Floats]) -> Floats:
        return diagonal + sum(weight * parts[index] for weight, index in zip(weights, live, strict=True))

    for _ in range(_FIT_STEPS):
        precision = np.linalg.inv(assembled((space.reduce * sensors) @ space.reduce.T, reduced))
        found = precision @ measured @ precision
        # Each variance grows by the ratio of the power that its part finds to what the model expects.
        weights *= _growth(
            *(np.array([np.vdot(side, reduced[i]) for i in live]) for side in (found, precision))
        )
        sensors *= _growth(*(np.sum(side @ space.reduce * space.reduce, 0) for side in (found, precision)))
        for kind in np.unique(space.kinds):
            own = space.kinds == kind
            sensors[own] = np.maximum(sensors[own], _QUIETEST_SENSOR * np.median(sensors[own]))
        sensors = np.maximum(sensors, 1e-8 * level)
    model = assembled((space.reduce * sensors) @ space.reduce.T, reduced)
    return model, assembled(np.diag(sensors * space.units**2), backgrounds)


def _growth(found: Floats, expected: Floats) -> Floats:
    ratios = np.divide(found, expected, out=np.ones(len(found)), where=np.greater(expected, 0))
    return np.clip(ratios, 0.01, 100) ** 0.8  # a full step can swing


@dataclass(frozen=True, eq=False)
class Regularized:
    """A covariance on the channels, the model's share in it, and the electrodes' nearly empty directions."""

    covariance: Floats
    share: float = 0.0
    refilled: int = 0


def regularized(measured: Floats, dof: float, space: Subspace, brain: Floats, taken: int = 0) -> Regularized:
    """Clean a covariance on the channels, and draw it towards the model as far as its `dof` call for.

    `taken` patterns have been set aside as interference already.
    """
    reduced = space.reduced(measured)
    model = fit_model(reduced, space, brain)[0]
    ratios, filters = eigh(reduced, model)
    ratios, patterns = np.maximum(ratios, 0), model @ filters
    calm = len(ratios) - _count_interference(ratios, dof, taken)
    if ratios[calm:].sum() > _SWAYS_THE_FIT * ratios.sum():
        left = space.emptied(filters[:, calm:], patterns[:, calm:])
        rest = regularized(measured, dof, left, brain, taken + len(ratios) - calm)
        interference = space.expanded((patterns[:, calm:] * ratios[calm:]) @ patterns[:, calm:].T)
        return replace(rest, covariance=rest.covariance + interference)
    refilled = _count_nearly_empty(ratios) if dof > _WELL_MEASURED * len(ratios) else 0
    ratios[:refilled] = np.median(ratios)
    # MEG has such directions without ICA too, as after Maxwell filtering or the removal of a room's fields.
    empty = np.linalg.qr(space.expand @ filters[:, :refilled])[0]
    of_electrodes = round(float(np.sum(empty[~np.isin(space.kinds, MEG_KINDS)] ** 2)))
    share = 0.0
    if np.isfinite(dof):
        scale = ratios[:calm].mean()
        weight = _model_weight(ratios[:calm] / scale, dof)
        share = weight / (weight + dof)
        ratios[:calm] = share * scale + (1 - share) * ratios[:calm]
    ratios = np.maximum(ratios, _FLOOR * (np.median(ratios) or ratios.mean()))
    return Regularized(space.expanded((patterns * ratios) @ patterns.T), share, of_electrodes)


def raised_to(floor: Scatter, covariance: Floats, names: list[str], space: Subspace) -> Floats:
    """Give a covariance on the channels `names` at least the floor's variance in every direction."""
    floor = floor.pick([name for name in floor.names if name in names])
    selection.require_finite("the recording of noise", floor.names, np.diag(floor.matrix))
    placing = np.eye(len(names))[:, rows_of(floor.names, names)]
    own = space.reduced(covariance)
    ratios, filters = eigh(space.reduced(placing @ floor.matrix @ placing.T), own)
    patterns = own @ filters
    return space.expanded((patterns * np.maximum(ratios, 1)) @ patterns.T)


def _count_nearly_empty(ratios: Floats) -> int:
    """Count what a cleaning had emptied before channels were dropped or the reference was changed."""
    apart = (ratios[:-1] < _EMPTIED * np.median(ratios)) & (ratios[1:] > _APART * ratios[:-1])
    return int(np.flatnonzero(np.r_[True, apart])[-1])


def _count_interference(ratios: Floats, dof: float, taken: int) -> int:
    """Count the largest ratios that chance cannot explain, such as those of blinks or of the mains."""
    chance = (1 + np.sqrt(len(ratios) / dof)) ** 2  # the edge of Marchenko and Pastur's law
    most = dof / 3 - taken  # the other samples must tell the noise's size
    for count in range(int(min(_MOST_INTERFERENCE, len(ratios) / 4, most + 1)), 0, -1):
        if ratios[-count] > _BEYOND_CHANCE * chance * ratios[:-count].mean() > 1e-12 * ratios[-1]:
            # If ever more patterns stand out, they are the slope that a filter leaves in few samples.
            return count if count <= most else 0
    return 0


def _model_weight(ratios: Floats, dof: float) -> float:
    """Return how many samples the model is worth.

    The true covariance has an inverse Wishart prior whose mean is the model. The weight maximizes the
    evidence, so that the estimate is an empirical Bayes mean (Haff 1980). The model's scale is not left to
    the evidence, which would follow the smallest ratios: a low-pass filter makes those as small as it likes.
    """
    size = len(ratios)

    def cost(logarithm: float) -> float:
        weight = np.exp(logarithm)
        prior_dof = size + 1 + weight
        halves = (prior_dof - np.arange(size)) / 2
        evidence = np.sum(gammaln(halves + dof / 2) - gammaln(halves))
        evidence -= dof * size / 2 * logarithm
        evidence -= (prior_dof + dof) / 2 * np.log1p(dof * ratios / weight).sum()
        return float(-evidence)

    return float(np.exp(minimize_scalar(cost, bounds=(0, 14)).x))
