"""Simulated recordings of people whose heads are not what the inversion believes. For `localization.py`."""

import functools
import json
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy.interpolate import BarycentricInterpolator
from scipy.signal import butter, lfilter, sosfiltfilt
from scipy.sparse.csgraph import dijkstra

from eegmeg_fenicsx.anatomy.frames import MNI, Frames
from support import five_tissues, patches, sample_subject, users_route
from support import real_life_heads as heads

SENSORS = {"EEG": slice(305, None), "MEG": slice(305), "EEG+MEG": slice(None)}
TEMPLATES = ("template", "mni152")
# The whitened field's norm, as the root mean square over the window. The sample's responses have 6 to 23.
LEVELS = (7, 14, 28)
NOISES = {"one sample": 1, "white": 15, "real": 30}  # and the window's samples; 30 are 50 ms
MISPLACEMENTS = 6  # for each person; each takes a lead field
PAIRED_MISPLACEMENTS = 2  # of those, where all heads get the same cases
AREAS = (1e-4, 5e-3)  # m², even in the logarithm
PATCH_RADIUS = 0.015
APART = 0.03
EPOCH, BASELINE, SPAN = 0.4, 0.2, 0.05  # seconds; a span is a source's own window
BASELINES = (0.05, 0.1, 0.2)  # for noise alone
UNSEEN = 1 / 3  # the share of the cortex, deep or radial, where the sensors see least and no source is put


class Row(NamedTuple):
    """A row of the results: the inversion's head, and what it is shown.

    The head is "layers", "exact", five tissues ("T1" or "warped"), a template under measured electrodes, or
    "cap" for the users' route. The shape is "points", "patches", "areas" for one patch of any size, "epochs",
    or for a cap also "several", "faults", "noise" and "epochs of noise". Paired rows have the same skulls
    and misplacements, and with the same sensors also the same data.
    """

    head: str
    sensors: str
    shape: str = "points"
    paired: str = ""


@dataclass
class Case:
    """What a method is given. The gain, the grid and `to_mesh` are in the frame of the person's anatomy."""

    evoked: mne.Evoked
    covariance: mne.Covariance | None
    noise: np.ndarray | None  # that covariance with the projectors applied
    gain: np.ndarray
    grid: np.ndarray
    metadata: dict
    to_mesh: np.ndarray | None
    exact: bool
    to_mni: np.ndarray | None = None
    window: tuple[float, float] | None = None  # by default all samples, with no baseline
    normals: np.ndarray | None = None
    skull_slope: np.ndarray | None = None
    uncertainty: dict | None = None


@dataclass
class Truth:
    """What only the scoring sees. A patch's position is its centroid."""

    positions: np.ndarray
    grid: np.ndarray
    person: str
    level: int
    noise: str
    to_mni: np.ndarray | None = None
    times: np.ndarray | None = None  # of the peaks
    skull: float | None = None
    areas: np.ndarray | None = None
    members: list[np.ndarray] | None = None  # the positions of each source's points


def simulate(folder: Path, people: list[str], row: Row, seed: int, number: int) -> tuple[Case, Truth]:
    """Cycle through the counts, levels, noises and people, and draw all else at random."""
    rng = np.random.default_rng([seed, number, *"".join(row[bool(row.paired) :]).encode()])
    count, level = 1 + number % 3, LEVELS[number // 3 % 3]
    noise, person = list(NOISES)[number // 9 % 3], people[(number + number // 3 + number // 9) % len(people)]
    if row.head == "cap":
        return _under_cap(rng, folder, person, row, level, number)
    if row.shape == "epochs":
        count, noise = 3 + number % 4, "slow"
    if row.shape == "areas":
        count, level = 1, LEVELS[1 + number % 2]
    true, rows, skull = heads.truth(folder, person), SENSORS[row.sensors], None
    if row.head == "exact":
        model = heads.exact(folder, person)
        fields = model["fields"][rows]
    else:
        of_head = np.random.default_rng([seed, number]) if row.paired else rng
        misplacement = int(of_head.integers(PAIRED_MISPLACEMENTS if row.paired else MISPLACEMENTS))
        if row.head in ("T1", "warped"):
            model = five_tissues.tissues(folder, person, misplacement, row.head)
        elif row.head == "layers":
            model = heads.layers(folder, person, misplacement)
        else:
            model = heads.template(folder, person, row.head)
        skull = any_skull(of_head)
        fields = np.r_[true["meg"], with_skull(true["eeg"], skull)][rows]

    info, covariance, whitener, colourer = _recording(row.sensors)
    members = _sources(rng, folder, person, row, count)
    patterns = whitener @ np.transpose([fields[:, each].sum(axis=1) for each in members])
    start, window, peaks = 0.0, None, None
    if row.shape == "epochs":
        start, window = -BASELINE, (0.0, EPOCH)
        courses, errors, peaks = _epoch(rng, count, level, len(whitener), info["sfreq"])
    else:
        times = NOISES[noise]
        latencies = rng.uniform(0.2, 0.8, (count, 1)) * (times - 1)
        courses = np.exp(-0.5 * ((np.arange(times) - latencies) / (times / 5)) ** 2)
        courses *= (
            level * rng.uniform(1, 1.5, (count, 1)) / np.sqrt(np.mean(courses**2, axis=1, keepdims=True))
        )
        errors = rng.standard_normal((len(whitener), times))
    if noise == "real":
        errors = whitener @ real_noise(rng.integers(4), rng.integers(91))[rows]
    data = colourer @ (patterns / np.linalg.norm(patterns, axis=0) @ courses + errors)

    gain = model["gain"] if row.head in TEMPLATES else model["gain"][rows]
    case = Case(
        mne.EvokedArray(data, info, start),
        covariance,
        colourer @ colourer.T,
        gain,
        model["grid"],
        json.loads(str(model["metadata"])),
        model.get("to_mesh"),
        row.head == "exact",
        true["to_mni"],
        window,
        model.get("normals"),
        model["skull_slope"][rows] if "skull_slope" in model else None,
    )
    positions = np.array([true["positions"][each].mean(axis=0) for each in members])
    truth = Truth(positions, model["grid"], person, level, noise, true["to_mni"], peaks, skull)
    if row.shape == "areas":
        truth.areas = heads.cortex_area(folder, person)["each"] * np.array([len(each) for each in members])
        truth.members = [true["positions"][each] for each in members]
    return case, truth


def any_skull(rng):
    return float(np.exp(rng.uniform(*np.log(heads.SKULLS)[[0, -1]])))


def with_skull(fields, skull):
    weights = BarycentricInterpolator(np.log(heads.SKULLS), np.eye(3))(np.log(skull))
    return np.tensordot(weights.astype(np.float32), fields, axes=1)


def _bumps(rng, times, peaks, level):
    """Return courses that have this level as their root mean square over their own spans."""
    courses = np.exp(-0.5 * ((times - peaks[:, None]) / (SPAN / 5)) ** 2)
    return courses * level * rng.uniform(1, 1.5, (len(peaks), 1)) / np.sqrt(np.sqrt(np.pi) / 5)


def _epoch(rng, count, level, directions, rate):
    """Two sources are in step. The noise falls off from 5 Hz, and is low-passed at 40 Hz."""
    times = np.arange(round(-BASELINE * rate), round(EPOCH * rate) + 1) / rate
    peaks = rng.uniform(SPAN, EPOCH - SPAN, count)
    peaks[1] = peaks[0]
    slow = lfilter(
        [1], [1, -np.exp(-2 * np.pi * 5 / rate)], rng.standard_normal((directions, 3 * len(times)))
    )
    errors = sosfiltfilt(butter(4, 40, fs=rate, output="sos"), slow)[:, len(times) : 2 * len(times)]
    return _bumps(rng, times, peaks, level), errors / errors.std(), peaks


def _under_cap(rng, folder, person, row, level, number):
    """Positions are in MNI, which is all that this person and the template have in common."""
    true, model = heads.truth(folder, person), users_route.cap_on_template(folder)
    which, centre = number % users_route.BACKGROUNDS, rng.uniform(0.1, 0.5)
    # Whole epochs were developed on the control conditions.
    condition = "Violation" if row.shape.startswith("epochs") else "Control"
    evoked, members = users_route.background(which, condition).copy(), []
    if row.shape == "noise":
        evoked.crop(-BASELINES[number % len(BASELINES)]).apply_baseline((None, 0))
    elif row.shape != "epochs of noise":
        count = 2 + number % 2 if row.shape == "several" else 1
        members = _sources(rng, folder, person, row, count)
        fields = with_skull(true["caps"][rng.integers(heads.WEARINGS)], any_skull(rng))
        patterns = np.transpose([fields[:, each].sum(axis=1) for each in members])
        patterns = patterns / np.linalg.norm(users_route.whitener(which, condition) @ patterns, axis=0)
        evoked.data += patterns @ _bumps(
            rng, evoked.times, centre + rng.uniform(-0.3, 0.3, count) * SPAN, level
        )
    if row.shape == "faults":
        evoked.data += users_route.fault(rng, evoked, centre)
    evoked.data -= evoked.data.mean(axis=0)
    metadata = json.loads(str(model["metadata"]))
    grid = apply_trans(Frames.from_json(metadata["frames"]).matrix(MNI), model["grid"])
    window = (0, evoked.times[-1]) if condition == "Violation" else (centre - SPAN / 2, centre + SPAN / 2)
    case = Case(evoked, None, None, model["gain"], model["grid"], metadata, None, False, None, window)
    positions = np.reshape([true["positions"][each].mean(axis=0) for each in members], (-1, 3))
    return case, Truth(apply_trans(true["to_mni"], positions), grid, person, level, "real", np.eye(4))


def real_noise(condition: int, start: int) -> np.ndarray:
    """Return 50 ms from before the stimulus of one of the sample's averages, at a single trial's level."""
    return _baselines()[condition][:, start : start + NOISES["real"]]


@functools.cache
def _baselines():
    evokeds = mne.read_evokeds(sample_subject.folder() / "sample-ave.fif.gz", baseline=(None, 0))
    return [each.get_data(heads.recording_info().ch_names, tmax=0) * np.sqrt(each.nave) for each in evokeds]


@functools.cache
def _recording(sensors):
    whole = heads.recording_info()
    info = mne.pick_info(whole, np.arange(whole["nchan"])[SENSORS[sensors]])
    covariance = mne.read_cov(sample_subject.folder() / "sample-cov.fif.gz").pick_channels(info.ch_names)
    whitener, _, colourer = mne.cov.compute_whitener(covariance, info, pca=True, return_colorer=True)
    return info, covariance, whitener, colourer


def _sources(rng, folder, person, row, count):
    """Return the points of each source: one, or all within the patch's radius along the cortex."""
    positions, seeds = heads.truth(folder, person)["positions"], []
    while len(seeds) < count:
        seed = rng.choice(_seen(folder, person, row.sensors))
        if all(np.linalg.norm(positions[seed] - positions[other]) >= APART for other in seeds):
            seeds.append(seed)
    if row.shape == "areas":
        size = round(np.exp(rng.uniform(*np.log(AREAS))) / heads.cortex_area(folder, person)["each"])
        distances = dijkstra(_cortex_graph(folder, person), indices=seeds)
        return [np.argsort(each)[: min(size, np.isfinite(each).sum())] for each in distances]
    if row.shape != "patches":
        return [[seed] for seed in seeds]
    distances = dijkstra(_cortex_graph(folder, person), indices=seeds, limit=PATCH_RADIUS)
    return [np.flatnonzero(np.isfinite(each)) for each in distances]


@functools.cache
def _seen(folder, person, sensors):
    true = heads.truth(folder, person)
    whitener = _recording(sensors)[2].astype(np.float32)
    norms = np.linalg.norm(whitener @ np.r_[true["meg"], true["eeg"][1]][SENSORS[sensors]], axis=0)
    return np.flatnonzero(norms > np.quantile(norms, UNSEEN))


@functools.cache
def _cortex_graph(folder, person):
    return patches.cortex_graph(*(heads.truth(folder, person)[key] for key in ("positions", "normals")))
