"""Signs that data or their noise are not what they are taken for: wrong units, offsets and drift."""

from collections.abc import Iterator

import mne
import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.inverse.noise.whitening import whitener
from eegmeg_fenicsx.io.sensors.info_points import CONTACT_KINDS
from eegmeg_fenicsx.pipeline.data.cleaning.subspace import Subspace
from eegmeg_fenicsx.pipeline.data.noise.scatter import Scatter, centred
from eegmeg_fenicsx.pipeline.data.signals.response import Response

# A typical channel's deviation lies well inside these, from a long average to a raw recording.
_LIMITS = {
    "eeg": ("EEG", "V", 1e-10, 1e-3),
    "mag": ("magnetometers", "T", 1e-18, 1e-8),
    "grad": ("gradiometers", "T/m", 1e-16, 1e-7),
    **{kind: (f"{kind} contacts", "V", 1e-10, 5e-3) for kind in CONTACT_KINDS},
}
_OTHER_SCALE = 30  # between the deviations of a covariance and of the baseline; trial counts do not err so
_STANDS_OUT = 25  # times the noise's power
_BEYOND_ONE_SAMPLE = 3  # a margin for a covariance that was itself measured without the slowest noise
_AGAINST_DRIFT = 0.05  # Hz. An amplifier's own high-pass is lower, and leaves the drift.
_SHOWS_A_SLOPE = 20  # independent samples. Fewer follow a line by chance.
_DRIFTING = 0.3  # of the variance, in a straight line. A random walk has 0.6, and 1/f noise about 0.1.
_ROUGH = 0.2  # of a pattern's power in the half of the directions where sources put next to none


def in_plausible_units(response: Response, noise: Scatter, kinds: list[str]) -> list[str]:
    """Warn of sizes that no recording has. Return the channels, less such kinds if any other is sound."""
    of_kind, wrong = np.array(kinds), np.zeros(len(kinds), bool)
    epoch = np.nan_to_num(response.epoch)
    sizes = _deviations(centred(epoch) if epoch.shape[1] > 1 else epoch)
    faults = []
    for kind in dict.fromkeys(kinds):
        own, (label, unit, lowest, highest) = of_kind == kind, _LIMITS[kind]
        size, expected = np.median(sizes[own]), np.sqrt(np.median(np.abs(np.diag(noise.matrix))[own]))
        for what, value in (("data", size), ("noise covariance's deviations", expected)):
            if value > highest or 0 < max(value, expected) < lowest:
                faults.append(f"The {what} of the {label} are about {value:.0e} {unit}, which no head gives.")
                wrong |= own
                break
        if response.quiet is not None and not wrong[own].any() and not noise.is_diagonal:
            found = np.median(_deviations(np.hstack(list(response.quiet[:10, own]))))
            expected = _deviation_without_interference(noise.matrix[np.ix_(own, own)])
            if found > 0 and expected > _OTHER_SCALE * found:
                warn(
                    f"The covariance makes the noise of the {label} {expected / found:.0f} times as large as "
                    "it is in the baseline. Check its unit, or leave it out so that the baseline is used."
                )
    outcome = "Moments are wrong by the same factor." if wrong.all() else "Those channels are left out."
    for fault in faults:
        warn(
            f"{fault} The unit is probably wrong, such as microvolts stored as volts. {outcome} "
            "Export or scale the recording and its covariance to volts and teslas."
        )
    return [name for name, bad in zip(response.names, wrong, strict=True) if wrong.all() or not bad]


def warn_of_offset(response: Response, noise: Floats, space: Subspace, brain: Floats) -> None:
    """Warn of a constant that the baseline has too, or that is rougher than any source's field."""
    if size := _offset_in_baseline(response, noise, space) or _rough_offset(response, noise, space, brain):
        warn(
            f"The channels have constant offsets of about {size:,.0f} times the noise, which will be taken "
            "for sources. Remove them with a baseline (--baseline, or baseline=) or a high-pass filter."
        )


def _offset_in_baseline(response: Response, noise: Floats, space: Subspace) -> float:
    """Return the size of the baseline's mean relative to the noise, or 0 if chance explains it."""
    if response.baseline is None:
        return 0.0
    first, last = response.baseline
    before = np.nan_to_num(response.epoch[:, (response.times >= first) & (response.times <= last)])
    white = whitener(noise, len(noise), space.kinds.tolist()) @ space.projector @ before
    power = np.sum(np.abs(white.mean(axis=1)) ** 2)
    # However slow the noise is, its mean has no more power than one sample.
    expected = max(len(white), np.sum(np.abs(centred(white)) ** 2) / white.shape[1])
    return float(np.sqrt(power / len(white))) if power > _BEYOND_ONE_SAMPLE * expected + _STANDS_OUT else 0.0


def _rough_offset(response: Response, noise: Floats, space: Subspace, brain: Floats) -> float:
    """Return the same for the part of the epoch's mean that sources hardly reach."""
    for epoch, rough, expected in _rough_parts(response, noise, space, brain):
        power, in_all = (np.sum(np.abs(each.mean(axis=1)) ** 2) for each in (rough, epoch))
        varying = np.sum(np.abs(centred(rough)) ** 2) / epoch.shape[1]
        if power > max(_STANDS_OUT * max(varying, expected), _ROUGH * in_all):
            return float(np.sqrt(power / expected))
    return 0.0


def warn_of_drift(response: Response, noise: Floats, space: Subspace, brain: Floats, info: mne.Info) -> bool:
    """Warn of unfiltered data whose channels each follow a slope. A slow response is smooth over the head."""
    times = response.times
    if info["highpass"] >= _AGAINST_DRIFT or 2 * info["lowpass"] * (times[-1] - times[0]) < _SHOWS_A_SLOPE:
        return False
    ramp = centred(times) / np.linalg.norm(centred(times))
    for epoch, rough, expected in _rough_parts(response, noise, space, brain):
        slope, in_all = (np.sum(np.abs(each @ ramp) ** 2) for each in (rough, epoch))
        varying = np.sum(np.abs(centred(rough)) ** 2)
        if slope > max(_DRIFTING * varying, _ROUGH * in_all, expected * len(times) / 2):
            warn(
                "The channels drift, and the recording declares no high-pass filter. Drift grows away from "
                "the baseline, and hides or imitates sources. Give the continuous recording with "
                "--filter 0.5 40 (in Python, filter=(0.5, 40)), or 0.1 in place of 0.5 for slow responses."
            )
            return True
    return False


def _rough_parts(
    response: Response, noise: Floats, space: Subspace, brain: Floats
) -> Iterator[tuple[Floats, Floats, float]]:
    """Yield each group of sensors' epoch, its part that sources hardly reach, and the noise's power there."""
    for group in space.groups():
        own = Subspace.whole(space.kinds[group].tolist(), space.units[group] ** 2)
        block = np.ix_(group, group)
        epoch = np.nan_to_num(space.projector[group] @ response.epoch) / own.units[:, None]
        rough = np.linalg.eigh(own.scaled(brain[block]))[1][:, : group.sum() // 2]
        yield epoch, rough.T @ epoch, float(np.vdot(rough, own.scaled(noise[block]) @ rough))


def _deviation_without_interference(covariance: Floats) -> float:
    """A room's interference fills a few directions, which projectors may have removed from the data."""
    powers = np.linalg.eigvalsh(covariance)
    return float(np.sqrt(np.abs(powers[: len(powers) - len(powers) // 8].mean())))


def _deviations(samples: Floats) -> Floats:
    return np.sqrt(np.mean(np.abs(samples) ** 2, axis=1))
