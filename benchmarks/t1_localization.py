"""EEG on the head of a person's T1, against a template, for sources in that person's reference head.

    EEGMEG_TEST_DATA=... python benchmarks/t1_localization.py [--cases 24] [--grid MM]

The reference heads owe nothing to `segment`. Both heads get the same electrodes and fiducials, and no
transform. Each case has one source, and a skull of 3, 8 or 20 mS/m. Errors are measured relative to the
sensors, and for the T1 also on its own image, where the error of their placement counts in full. Serial.
"""

import argparse
import logging
import warnings
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans
from support import real_life_heads as heads
from support import sample_subject

import eegmeg_fenicsx as em
from eegmeg_fenicsx.pipeline.forward.coregistration import place_sensors
from eegmeg_fenicsx.pipeline.forward.forward_model import compute_model
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions
from eegmeg_fenicsx.sensors.fitting import head_frame

T1S = {"ecog": "freesurfer/ecog_subject/mri/T1.mgz", "sample": "sample_subject/T1.mgz"}
CHAINS = {"draws": 400, "warmup": 200, "chains": 2}
LEVELS, SAMPLES = (14, 28), 15  # the whitened field's norm, as the root mean square over the samples
DIGITIZER, MARKS = 0.002, 0.004  # deviations for each axis, where the positions are simulated


def digitized(person, true):
    """Return the electrodes as a recording has them, and the true transform from its frame."""
    info = mne.pick_info(heads.recording_info(), mne.pick_types(heads.recording_info(), eeg=True))
    if person == "sample":
        return info, true["to_mesh"]
    rng = np.random.default_rng(0)
    marks = true["fiducials"] + MARKS * rng.standard_normal((3, 3))
    to_head = head_frame(marks)
    cap = apply_trans(to_head, true["electrodes"] + DIGITIZER * rng.standard_normal(true["electrodes"].shape))
    left, nasion, right = apply_trans(to_head, marks)
    places = dict(zip(info.ch_names, cap, strict=True))
    info.set_montage(mne.channels.make_dig_montage(places, nasion, left, right, coord_frame="head"))
    return info, np.linalg.inv(to_head)


def placed_model(head, info, to_mesh, grid):
    """Return the lead field that `localize` would make, and its way to the anatomy by the true sensors."""
    options = ForwardOptions(grid=grid).with_default_sources()
    head, sensors, placement = place_sensors(head, info, options)
    lead = compute_model(head, sensors, placement, None, options).lead
    return lead, to_mesh @ np.linalg.inv(placement.head_to_mesh)


def models(person, info, to_mesh, grid):
    """Yield each head's lead field, and by name the transforms from that to the person's anatomy."""
    lead, by_sensors = placed_model(
        em.read_head(sample_subject.folder().parent / T1S[person]), info, to_mesh, grid
    )
    own = lead.frames.matrix("surface RAS")
    gaps = np.linalg.norm(apply_trans(own, lead.positions) - apply_trans(by_sensors, lead.positions), axis=1)
    stated = lead.metadata["alignment"]
    print(f"{person}: the sensors are placed {1e3 * gaps.mean():.1f} mm off; stated: {stated}", flush=True)
    yield lead, {"T1": by_sensors, "T1, on its own image": own}
    lead, by_sensors = placed_model(em.read_head("mni152"), info, to_mesh, grid)
    yield lead, {"mni152": by_sensors}


def cases(true, info, count):
    """Yield a true position, its data and their noise. No source lies where EEG sees least."""
    cov = mne.read_cov(sample_subject.folder() / "sample-cov.fif.gz").pick_channels(info.ch_names)
    whitener, _, colourer = mne.cov.compute_whitener(cov, info, pca=True, return_colorer=True)
    norms, rng = np.linalg.norm(whitener @ true["eeg"][1], axis=0), np.random.default_rng(1)
    course = np.hanning(SAMPLES + 2)[1:-1]
    for number, place in enumerate(rng.choice(np.flatnonzero(norms > np.quantile(norms, 1 / 3)), count)):
        pattern = whitener @ true["eeg"][number % 3][:, place]
        size = LEVELS[number % 2] / np.linalg.norm(pattern) / np.sqrt(np.mean(course**2))
        data = size * np.outer(pattern, course) + rng.standard_normal((len(pattern), SAMPLES))
        yield true["positions"][place], colourer @ data, colourer @ colourer.T


def scored(lead, found, to_anatomy, position):
    """Return the error, and whether the 90% region and the 90% ball hold the source."""
    if not found:
        return np.inf, False, False
    errors = [np.linalg.norm(apply_trans(to_anatomy, source.position) - position) for source in found]
    source = found[np.argmin(errors)]
    nearest = np.linalg.norm(apply_trans(to_anatomy, lead.positions) - position, axis=1).argmin()
    return min(errors), nearest in source.region, min(errors) <= source.radius


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", type=int, default=24, help="for each person")
    parser.add_argument(
        "--heads", type=Path, default=Path("results/heads"), help="the folder of the true fields"
    )
    parser.add_argument("--grid", type=float, help="free dipoles this far apart, in place of the default")
    options = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    logging.getLogger("eegmeg_fenicsx").setLevel(logging.ERROR)
    options.heads.mkdir(parents=True, exist_ok=True)
    pooled = {}
    for person in T1S:
        true = heads.truth(options.heads, person)
        info, to_mesh = digitized(person, true)
        for lead, readings in models(person, info, to_mesh, options.grid and options.grid / 1e3):
            answers = [
                (position, em.sample(lead, data, noise, **CHAINS).sources)
                for position, data, noise in cases(true, info, options.cases)
            ]
            for name, to_anatomy in readings.items():
                scores = [scored(lead, found, to_anatomy, position) for position, found in answers]
                pooled.setdefault(name, []).extend(scores)
                show(f"{person}, {name}", scores)
    for name, scores in pooled.items():
        show(f"both, {name}", scores)


def show(name, scores):
    errors, in_region, in_ball = np.array(scores).T
    print(
        f"{name}: median error {1e3 * np.median(errors):.1f} mm; region holds {in_region.mean():.0%}, the "
        f"ball {in_ball.mean():.0%}; {np.isinf(errors).sum()} of {len(errors)} missed",
        flush=True,
    )


if __name__ == "__main__":
    main()
