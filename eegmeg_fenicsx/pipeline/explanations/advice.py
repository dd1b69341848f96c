"""Why no source is listed, and what to try next."""

import numpy as np
from scipy.special import ndtri

from eegmeg_fenicsx.inverse.results import PERCENTILES, Artefact, Result
from eegmeg_fenicsx.pipeline.data.prepared import Prepared
from eegmeg_fenicsx.viz.analysis import Percentiles
from eegmeg_fenicsx.viz.page.wording import interval

_LONG_WINDOW = 0.15  # s
_LOUD = 2.0  # times the variance of the noise that was expected


def advice_for(result: Result, prepared: Prepared) -> list[str]:
    """Return nothing if sources are listed, since each then says what limits it."""
    if result.verdict not in ("nothing", "unplaced"):
        return []
    advice = [_why(result)]
    if prepared.noise_dof < 2 * len(prepared.data):
        advice.append(
            f"The noise is known from only about {prepared.noise_dof:.0f} independent samples, for "
            f"{len(prepared.data)} channels. Give the single trials, a longer baseline or a noise covariance."
        )
    if (level := result.settings["noise_excess"]) > _LOUD:
        advice.append(
            f"The window holds {level:.0f} times the noise that was expected, or activity that is not focal. "
            "A high-pass filter or a window nearer the baseline lessens drift. The map shows wide activity."
        )
    if prepared.band is None and prepared.window[1] - prepared.window[0] > _LONG_WINDOW:
        advice.append("If you know when the response peaks, try a window around that time.")
    if len(advice) == 1:
        advice.append("More trials or more sensors would help.")
    return advice


def _why(result: Result) -> str:
    if result.verdict == "unplaced":
        return "Places all over a large part of the brain fit the data about equally well."
    if result.artefacts:
        return "What stands out in the data is explained by artefacts."
    return "Noise like this recording's gives patterns as strong as any in the window."


def skull_in_words(skull: Percentiles) -> list[str]:
    low, median, high = skull
    deviation = np.log(high / low) / (2 * ndtri(PERCENTILES[-1]))
    return [
        f"The skull's conductivity is {interval(skull, 1e3, 'mS/m')}. For this head's EEG alone, add:",
        f"  --conductivity skull={median:.2g} --uncertainty skull={deviation:.2f}",
    ]


def artefact_in_words(artefact: Artefact) -> str:
    what = {
        "channel": f"channel {artefact.channel}".replace("channel channel", "channel"),
        "muscle": f"a muscle near {artefact.channel}",
    }.get(artefact.kind, f"the {artefact.kind}")
    return f"{what} (probability {artefact.probability:.2f})"
