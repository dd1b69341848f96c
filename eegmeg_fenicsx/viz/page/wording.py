"""The verdict, the sources' places and the title, in words."""

import textwrap
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtr

from eegmeg_fenicsx.anatomy.frames import MNI, UNKNOWN, Frames
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.results import CREDIBLE, RHAT_LIMIT, Estimate, Posterior, Source
from eegmeg_fenicsx.viz.analysis import Analysis, Artefact, Epoch, Nearness, Percentiles
from eegmeg_fenicsx.viz.subject.findings import Findings, Focus

OWN_FRAME = "sources' frame"  # for one that has no name
_LONGEST_TITLE = 90
_DIRECTIONS = (("left", "right"), ("backward", "forward"), ("downward", "upward"))
_NAMED_SHARE = 0.38  # sin 22.5°: halfway between one axis and a diagonal
_LIKELY_MORE = 1 / 3  # sources too weak to see keep this probability near a tenth in any data
_WIDE_REGION = 0.025  # metres; a ball of this radius holds several gyri
_UNTOLD_AREA = 10.0  # the ratio of an interval's ends, beyond which a median would mislead
_SMALL_AREA = 5e-4  # m²; an interval that ends below it does tell that the source is small
_ARTEFACTS = {
    "eyes": ("Blinks or eye movements", "Remove them by ICA, or reject those trials."),
    "heart": ("Heartbeats", "Remove them by ICA or by projection."),
    "muscle": ("Signals of muscles", "Reject those trials, or filter out high frequencies."),
    "channel": ("Artefacts of one channel", "Look at it, and leave it out with --bad."),
}

type Level = Literal["good", "empty", "unsure", "bad"]


class Banner(NamedTuple):
    """What a reader must know first. `level` is "good" only if there is a source and nothing is in doubt."""

    level: Level
    heading: str
    statement: str
    doubts: list[str]
    chains: str = ""
    advice: tuple[str, ...] = ()


def banner(findings: Findings, analysis: Analysis | None = None, warnings: Iterable[str] = ()) -> Banner:
    """`analysis` brings its warnings, artefacts and advice, which belong to its first run alone."""
    result, heading = findings.run.result, _heading(findings)
    given = [*analysis.warnings, *map(_set_aside, analysis.artefacts)] if analysis else []
    doubts = list(dict.fromkeys([*given, *warnings, *result.warnings, *_doubts(findings)]))
    advice = tuple(analysis.advice) if analysis else ()
    statement = "" if result.verdict == "unjudged" else result.statement
    if result.verdict == "nothing":
        statement += " This does not rule out weak, deep or widespread activity."
    if isinstance(result, Posterior) and not result.converged:
        return Banner("bad", heading, _convergence(result), doubts, advice=advice)
    level: Level = "unsure" if doubts else "good" if findings.foci else "empty"
    chains = _convergence(result) if isinstance(result, Posterior) else ""
    return Banner(level, heading, statement, doubts, chains, advice)


def _set_aside(artefact: Artefact) -> str:
    name, remedy = _ARTEFACTS[artefact.kind]
    name += f" ({artefact.channel})" if artefact.channel else ""
    return f"{name} were set aside as not the brain's (probability {chance(artefact.probability)}). {remedy}"


def headline(title: str, verdict: Banner) -> str:
    """For a figure, which has no room for the reasons but must not hide that there are some."""
    doubts = f", {counted(len(verdict.doubts), 'reason')} for caution" if verdict.doubts else ""
    caution = ", not reliable" if verdict.level == "bad" else doubts
    return f"{short_title(title)}: {verdict.heading.lower()}{caution}"


def _heading(findings: Findings) -> str:
    count = len(findings.foci)
    if findings.has_regions:
        return f"{counted(count, 'source')} found"
    if count:
        return (
            f"The {count} strongest peaks"
            if len(findings.peaks) > count
            else f"{counted(count, 'peak')} found"
        )
    return "Activity that cannot be placed" if findings.run.result.unplaced else "No source found"


def _convergence(posterior: Posterior) -> str:
    chains, draws = posterior.peak_index.shape
    if not posterior.converged:
        state = "The chains disagree, so do not rely on these figures."
    else:
        state = "The two halves of the only chain agree." if chains == 1 else "The chains converged."
    return (
        f"{state} The largest R-hat is {posterior.max_rhat:.3f} against a limit of {RHAT_LIMIT}, "
        f"from {counted(chains, 'chain')} of {draws:,} draws."
    )


def _doubts(findings: Findings) -> list[str]:
    """Return the reasons for doubt that no warning gives."""
    result, doubts = findings.run.result, []
    if result.verdict == "unjudged":
        doubts.append(f"{result.statement} That test comes with the default prior.")
    if result.unplaced:
        doubts.append("Some activity could lie in much of the brain, and is given no coordinates.")
    if isinstance(result, Estimate) and findings.foci:
        doubts.append(
            "This is a single best (MAP) estimate, which does not say how sure it is. Credible regions "
            "come from the posterior (--sample, or em.sample)."
        )
        if not result.converged:
            doubts.append(f"The iteration had not met its tolerance after {len(result.energy)} steps.")
    if isinstance(result, Posterior) and findings.foci and not findings.has_regions:
        doubts.append(
            "No focal source stands out from the prior. These are only the peaks of the posterior mean, "
            "and have no credible regions."
        )
    if isinstance(result, Posterior) and result.verdict == "sources":
        more = float(result.count_probabilities[len(result.sources) + result.unplaced + 1 :].sum())
        if more > _LIKELY_MORE:
            doubts.append(f"There may be a further source, with a probability of {chance(more)}.")
    for number, focus in enumerate(findings.foci, 1):
        if focus.source and (claims := _source_doubts(focus.source, result.frames)):
            doubts.append(f"Source {number} {' It '.join(claims)}")
    return doubts


def _source_doubts(source: Source, frames: Frames) -> list[str]:
    """Return sentences without their subject."""
    doubts = []
    if source.probability < CREDIBLE:
        doubts.append(f"may not exist: its probability is {percent(source.probability)}.")
    if source.radius > _WIDE_REGION:
        doubts.append(f"is placed only roughly: to within {1e3 * source.radius:.0f} mm.")
    if (
        frames.matrix(MNI) is not None
        and 1 - CREDIBLE < (left := _share_on_the_left(source, frames)) < CREDIBLE
    ):
        doubts.append(f"may lie in either hemisphere: {percent(left)} left, {percent(1 - left)} right.")
    return doubts


def _share_on_the_left(source: Source, frames: Frames) -> float:
    """Each draw is widened by the source's blur, as it is for the credible region."""
    across = np.asarray(frames.convert(source.draws.reshape(-1, 3), MNI))[:, 0]
    return float(np.nanmean(ndtr(-across / max(source.blur, np.finfo(float).eps))))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[str]) -> str:
    *most, last = items
    return f"{', '.join(most)} and {last}" if most else last


def number(value: float, style: str = "") -> str:
    style = style or (",.0f" if 100 <= abs(value) < 1e6 else ".3g")
    return f"{value:z{style}}".replace("-", "−")


def percent(share: float) -> str:
    """Rounding never makes a share look certain or impossible."""
    return ">99%" if 0.995 <= share < 1 else "<1%" if 0 < share < 0.005 else f"{number(100 * share, '.0f')}%"


def chance(probability: float) -> str:
    """A share of some thousand draws is never a certainty."""
    return percent(float(np.clip(probability, 0.001, 0.999)))


def position(point: Floats) -> str:
    """Write metres as whole millimetres."""
    return f"({', '.join(number(1e3 * value, '.0f') for value in point)})"


def span(times: tuple[float, float]) -> str:
    """Write seconds as milliseconds, unless that would take five digits."""
    factor, unit = (1.0, "s") if max(map(abs, times)) >= 10 else (1e3, "ms")
    start, stop = (number(factor * time, ".0f" if unit == "ms" else ".1f") for time in times)
    return f"{start} {unit}" if start == stop else f"{start} to {stop} {unit}"


def instants(times: Floats) -> list[str]:
    """Write seconds with their unit, and with the decimals that tell each from the next."""
    factor, unit = (1.0, "s") if np.abs(times).max() >= 10 else (1e3, "ms")
    gap = factor * np.diff(times).min(initial=1 / factor)
    decimals = int(np.ceil(-np.log10(gap) - 1e-6))
    return [f"{number(factor * time, f'.{max(0, decimals)}f')} {unit}" for time in times]


def interval(percentiles: Percentiles, factor: float, unit: str) -> str:
    """Such as "8.1 mS/m (90%: 5.2 to 13)"."""
    low, median, high = (
        number(value, ".0f" if value >= 10 else ".1f") for value in factor * np.array(percentiles)
    )
    return f"{median} {unit} ({CREDIBLE:.0%}: {low} to {high})"


def extent(area: Percentiles) -> str:
    low, _, high = area
    untold = "; the data hardly tell its size" if high > _UNTOLD_AREA * low and high > _SMALL_AREA else ""
    return interval(area, 1e4, "cm²") + untold


def activity(focus: Focus, epoch: Epoch | None) -> str:
    """Such as "80 to 120 ms, peak at 100 ms". Empty if its start and end are not known."""
    if focus.notes.active is None or focus.rhythmic:
        return ""
    peak = focus.peak_time(epoch)
    return span(focus.notes.active) + ("" if peak is None else f", peak at {span((peak, peak))}")


def capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]


def short_title(title: str) -> str:
    """Cut a long name in the middle, since conditions often differ only at one end."""
    if len(title) <= _LONGEST_TITLE:
        return title
    start = textwrap.wrap(title, 2 * _LONGEST_TITLE // 3)[0]
    return f"{start} … {title[-_LONGEST_TITLE // 4 :].lstrip()}"


def frame_name(findings: Findings) -> str:
    """Such as "head frame". Empty if it is not known."""
    own = findings.run.result.frames.own
    return "" if own == UNKNOWN else f"{own} frame"


def mni_position(findings: Findings, focus: Focus) -> str:
    """Empty if no transform is known. `findings` are in the sources' own frame."""
    point = findings.run.result.frames.convert(focus.position, MNI)
    return "" if point is None else position(point)


def place_line(findings: Findings, focus: Focus) -> str:
    """Such as "Left insula, MNI (−40, −12, 6) mm, 90% within 9 mm"."""
    mni, frame = mni_position(findings, focus), frame_name(findings)
    parts = [
        capitalized(focus.notes.name),
        f"MNI {mni} mm" if mni else f"{position(focus.position)} mm in the {frame or OWN_FRAME}",
        f"{CREDIBLE:.0%} within {1e3 * focus.radius:.0f} mm" if focus.source else "",
    ]
    return ", ".join(filter(None, parts))


def certainty(focus: Focus) -> str:
    """How sure a source is: of its place, of its existence and of its name. Empty for a peak."""
    if focus.source is None:
        return ""
    text = (
        f"{CREDIBLE:.0%} probable within {1e3 * focus.radius:.0f} mm. "
        f"Probability that it exists: {chance(focus.source.probability)}."
    )
    if (share := focus.notes.label_probability) is None:
        return text
    likeliest, most = focus.notes.areas[0]
    rival = "" if likeliest == focus.notes.label else f", against {chance(most)} for {likeliest}"
    return f"{text} That it lies in this area: {chance(share)}{rival}."


def against_mask(near: Nearness) -> str:
    where = (
        f"{number(1e3 * near.distance, '.0f')} mm from the mask."
        if near.distance
        else "Placed inside the mask."
    )
    return where + (
        "" if near.probability is None else f" Probability that it lies inside: {chance(near.probability)}."
    )


def direction_words(direction: Floats, rhythmic: bool) -> str:
    """Name a unit vector whose x points right, y forward and z up. A rhythm goes both ways."""
    axes = [axis for axis in np.argsort(-np.abs(direction)) if abs(direction[axis]) >= _NAMED_SHARE]
    words = listed(_DIRECTIONS[axis][int(direction[axis] > 0)] for axis in axes)
    return f"{words}, to and fro" if rhythmic else words
