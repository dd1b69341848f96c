"""The posterior that the chains sample, with each θ seen as background or as a source."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.mcmc.odds import SourceLaw
from eegmeg_fenicsx.inverse.priors.hyperprior import Hyperprior
from eegmeg_fenicsx.inverse.priors.ratio_law import RatioLaw
from eegmeg_fenicsx.inverse.problem import WhitenedProblem

_FALSE_ALARMS = 0.05  # active locations that the hyperprior alone gives in a draw
_STANDING_OUT = 30.0  # under a light tail, data lift many θ a little, and none of them is a source


@dataclass(frozen=True, eq=False)
class Target:
    """What all the chains of one run share.

    Attributes:
        problem: The whitened problem on the region.
        tree: The positions of the region's locations.
        prior: The hyperprior.
        theta0: Its scale at each of the region's locations.
        law: The law of t = θ/θ0.
        background_share: The prior probability that t is at most `threshold`.
        threshold: Above this t, a location is moved as a source.
        active_ratio: Above this t, a location is reported as active.
        source_law: The prior of the sources, in u = log(t − threshold).
    """

    problem: WhitenedProblem
    tree: KDTree
    prior: Hyperprior
    theta0: Floats
    law: RatioLaw
    background_share: float
    threshold: float
    active_ratio: float
    source_law: SourceLaw

    @classmethod
    def create(cls, problem: WhitenedProblem, tree: KDTree, prior: Hyperprior, theta0: Floats) -> Self:
        """Split the hyperprior where it gives about one source in the region. Not collective."""
        law, count = RatioLaw(prior), tree.n
        share = 1 - min(0.25, 1 / count)
        threshold, active = law.quantile([share, 1 - _FALSE_ALARMS / count])
        active, odds = max(active, _STANDING_OUT * law.typical), 1 / share
        sizes, step = np.linspace(-35, 60, 2**15, retstep=True)
        sizes += np.log(threshold or 1.0)
        log_rates = law.log_density(threshold + np.exp(sizes)) + sizes + np.log(odds)
        masses = np.cumsum(np.exp(log_rates - log_rates.max()))
        lowest = sizes[np.searchsorted(masses, 0.2 * masses[-1])]
        source_law = SourceLaw(log_rates, float(sizes[0]), float(step), float(lowest))
        return cls(problem, tree, prior, theta0, law, share, threshold, active, source_law)
