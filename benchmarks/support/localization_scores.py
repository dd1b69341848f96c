"""Score a method's answers against the truth, as tables and a plot. For `localization.py`."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

FAR = 0.03  # metres; a source listed further than this from the truth is false, unless its region holds it
NOTHING_FOUND = 0.1  # the error that a true source without a partner is charged
CLEAR_LEVEL = 14


class Score(NamedTuple):
    """One true source. All but `error` and `missed` are NaN if it has no partner, or the method has none."""

    error: float
    missed: bool
    radius: float = np.nan
    in_ball: float = np.nan
    in_region: float = np.nan
    least_claim: float = np.nan  # the probability of the smallest region that holds it
    delay: float = np.nan  # of its peak, either way


def score(truth, answer) -> tuple[list[Score], bool]:
    """Pair the true sources with the listed ones. Also say whether any listed source is false."""
    listed = answer.get("sources") or [
        {"position": p} for p in answer.get("peaks", [])[: len(truth.positions)]
    ]
    scores = [Score(NOTHING_FOUND, True)] * len(truth.positions)
    if not listed or not scores:
        return scores, bool(listed)
    distances = cdist(truth.positions, [source["position"] for source in listed])
    for row, column in zip(*linear_sum_assignment(np.minimum(distances, 2 * FAR)), strict=True):
        source, error = listed[column], distances[row, column]
        nearest = np.linalg.norm(truth.grid - truth.positions[row], axis=1).argmin()
        radius = source.get("radius", np.nan)
        in_region = nearest in source["region"] if "region" in source else np.nan
        least_claim = np.nan
        if "probabilities" in source:
            locations, shares = map(np.array, source["probabilities"])
            least_claim = shares[shares > shares[locations == nearest].sum()].sum()
        delay = np.nan if truth.times is None else abs(source.get("time", np.nan) - truth.times[row])
        in_ball = error <= radius if "radius" in source else np.nan
        scores[row] = Score(
            error, error > FAR and in_region is not True, radius, in_ball, in_region, least_claim, delay
        )
    return scores, sum(not each.missed for each in scores) < len(listed)


def _percent(values):
    values = np.array(values, float)
    return f"{np.nanmean(values):.0%}" if np.isfinite(values).any() else ""


def _median_mm(values):
    return f"{1e3 * np.nanmedian(values):.1f}" if np.isfinite(values).any() else ""


def print_table(groups):
    """Print a line for each named list of (truth, answer)."""
    titles = ["runs", "sources", "region holds", "ball holds", "region holds, of all", "false source"]
    titles += [
        "missed, clear",
        "missed, all",
        "error, mm",
        "radius, mm",
        "over 20 mm",
        "time, ms",
        "warned",
        "CPU s",
    ]
    print("\n| |", " | ".join(titles), "|\n|" + "---|" * (len(titles) + 1))
    for name, runs in groups.items():
        scored = [score(*run) for run in runs]
        scores = Score(*np.array([each for some, _ in scored for each in some], float).reshape(-1, 7).T)
        clear = np.array([truth.level >= CLEAR_LEVEL for truth, _ in runs for _ in truth.positions], bool)
        cells = [
            len(runs),
            len(clear),
            _percent(scores.in_region),
            _percent(scores.in_ball),
            _percent(np.nan_to_num(scores.in_region)) if np.isfinite(scores.in_region).any() else "",
            _percent([false for _, false in scored]) if "sources" in runs[0][1] else "",
            _percent(scores.missed[clear]),
            _percent(scores.missed),
            _median_mm(scores.error),
            _median_mm(scores.radius),
            _percent(scores.error > 0.02),
            _median_mm(scores.delay),
            _percent([bool(answer["warnings"]) if "warnings" in answer else np.nan for _, answer in runs]),
            f"{np.median([answer['seconds'] for _, answer in runs]):.1f}",
        ]
        print(f"| {name} |", " | ".join(map(str, cells)), "|")
