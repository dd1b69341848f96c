"""Whether a posterior can be believed: R-hat, effective sample size, and the region's edge."""

from collections.abc import Mapping, Sequence
from importlib import import_module

import numpy as np
from scipy.spatial import KDTree

from eegmeg_fenicsx.core.arrays import Bools, Floats
from eegmeg_fenicsx.core.threads import in_background
from eegmeg_fenicsx.inverse.peaks import spacing
from eegmeg_fenicsx.inverse.results import RHAT_LIMIT, Source

_FEWEST_DRAWS = 8
_FEWEST_EFFECTIVE = 100  # with fewer, a 90% quantile rests on under ten draws


class SamplingWarning(UserWarning):
    """A reason to distrust a posterior, such as chains that disagree or too few effective draws."""


def load_diagnostics_aside() -> None:
    """Have a spare core import what `convergence` needs, which takes a second."""
    in_background(import_module, ["arviz_stats.base"])


def convergence(trace: Floats) -> tuple[float, float]:
    """Return the rank-normalized split R-hat and the bulk effective sample size of (chains, draws).

    With too few draws to tell, or a draw that is not a number, R-hat is infinite.
    """
    from arviz_stats.base import array_stats

    if trace.shape[1] < _FEWEST_DRAWS or not np.isfinite(trace).all():
        return np.inf, 0.0
    if (trace == trace.flat[0]).all():
        return 1.0, float(trace.size)
    if len(trace) == 1:
        trace = trace[:, : trace.size // 2 * 2].reshape(2, -1)
    with np.errstate(all="ignore"):
        rhat = array_stats.rhat(trace, method="rank")
        if np.isnan(rhat):  # a trace of two values may be constant once it is folded
            rhat = array_stats.rhat(trace, method="z_scale")
        ess = array_stats.ess(trace, method="bulk")
    return float(np.nan_to_num(rhat, nan=1.0, posinf=np.inf)), float(np.nan_to_num(ess))


def position_convergence(draws: Floats) -> tuple[float, float]:
    """Return the worst R-hat and sample size of (chains, draws, 3), where NaN marks an absent source."""
    present = [chain[~np.isnan(chain[:, 0])] for chain in draws]
    count = min(len(chain) for chain in present)
    even = np.array([chain[np.arange(count) * len(chain) // max(count, 1)] for chain in present])
    # Rounding keeps the last bits of a centroid from ranking as differences.
    rhats, sizes = zip(*(convergence(even[:, :, axis].round(9)) for axis in range(3)), strict=True)
    return max(rhats), min(sizes)


def chain_doubts(rhat: Mapping[str, float], ess: Mapping[str, float], sources: Sequence[Source]) -> list[str]:
    """Word a warning if the chains disagree, or else if they hold too few independent draws."""
    checks = {name.replace("_", " "): (rhat[name], ess[name]) for name in rhat}
    checks |= {f"the position of source {n}": (each.rhat, each.ess) for n, each in enumerate(sources, 1)}
    worst = max(checks, key=lambda name: checks[name][0])
    if checks[worst][0] > RHAT_LIMIT:
        return [
            f"The chains disagree: R-hat is {checks[worst][0]:.2f} for {worst}, and should be at most "
            f"{RHAT_LIMIT}. Do not trust this posterior yet; take more draws."
        ]
    scarcest = min(checks, key=lambda name: checks[name][1])
    if checks[scarcest][1] < _FEWEST_EFFECTIVE:
        return [
            f"The effective sample size is {checks[scarcest][1]:.0f} for {scarcest}, and should be at least "
            f"{_FEWEST_EFFECTIVE}. Probabilities and regions are rough; take more draws."
        ]
    return []


def edge_pressure(clouds: Mapping[str, Floats], positions: Floats, roi: Bools) -> list[str]:
    """Word a warning for each named cloud of draws that stays next to locations outside the region.

    Where the brain itself ends, the region has no edge.
    """
    if roi.all():
        return []
    outside, reach = KDTree(positions[~roi]), max(1.2 * spacing(KDTree(positions), 6), 0.003)

    def share_at_edge(points: Floats) -> float:
        some = points[~np.isnan(points[..., 0])]
        distances = outside.query(some[:: 1 + len(some) // 2000], distance_upper_bound=reach)[0]
        return float(np.isfinite(distances).mean())

    limit = (1 + share_at_edge(positions[roi])) / 2  # halfway from chance to certainty
    return [
        f"{name} lies at the edge of the region in {share:.0%} of the draws, so the true source may be "
        "outside. Enlarge the region."
        for name, cloud in clouds.items()
        if (share := share_at_edge(cloud)) > limit
    ]
