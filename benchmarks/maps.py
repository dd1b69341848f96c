"""How far each kind of map's peak lies from the nearest true source, and what `eegmeg signals` costs.

    EEGMEG_TEST_DATA=... python benchmarks/maps.py [--cases 12]
    EEGMEG_TEST_DATA=... python benchmarks/maps.py --signals

The truth has five tissues and sources along the cortex's normals. The maps get three layers, a 7 mm grid
and misplaced sensors. Our settings were chosen on another head. Serial.
"""

import argparse
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import mne
import numpy as np
from support import real_life_heads as heads
from support import sample_subject
from support.measuring import BIN, run_measured
from support.patches import cortex_graph, patch, well_seen

import eegmeg_fenicsx as em
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.inverse.maps.hierarchy import distributed_prior
from eegmeg_fenicsx.inverse.maps.operator import Operator
from eegmeg_fenicsx.inverse.problem import CheckedInput
from eegmeg_fenicsx.pipeline.maps.mne_filters import minimum_norm_filters
from eegmeg_fenicsx.pipeline.maps.operators import map_operator

SENSORS = {"EEG": slice(305, None), "MEG": slice(305), "EEG+MEG": slice(None)}
KINDS = ("points", "large patches", "real background")
LAMBDAS = {"eLORETA": (1 / 9, 1, 3), "dSPM": (1 / 9, 1)}
LEVELS = (6, 10, 20, 40)  # the norm of a source's whitened field at its peak; noise has 1 in each dimension
SAMPLES, PATCH_RADIUS = 120, 0.02
DIMENSIONS = 100  # of MEG's 302, for all methods. They hold over 99% of the lead field's power.


def setting(folder, person, sensors):
    """Return the whitened lead field, the true fields for each skull, and the real backgrounds."""
    true, model, rows = heads.truth(folder, person), heads.layers(folder, person, 0), SENSORS[sensors]
    info = mne.pick_info(heads.recording_info(), np.arange(heads.recording_info()["nchan"])[rows])
    covariance = mne.read_cov(sample_subject.folder() / "sample-cov.fif.gz").pick_channels(info.ch_names)
    white = mne.cov.compute_whitener(covariance, info, pca=True)[0]
    gain = white @ model["gain"][rows]
    white = np.linalg.eigh(gain @ gain.T)[1][:, -DIMENSIONS:].T @ white
    lead = em.LeadField.from_numpy(white @ model["gain"][rows], model["grid"])
    fields = [white.astype(np.float32) @ np.r_[true["meg"], eeg][rows] for eeg in true["eeg"]]
    averages = mne.read_evokeds(sample_subject.folder() / "sample-ave.fif.gz", baseline=(None, 0))
    quiet = [white @ each.get_data(info.ch_names)[:, :SAMPLES] * np.sqrt(each.nave) for each in averages]
    return lead, fields, quiet


def simulate(rng, number, kind, true, graph, fields, quiet):
    """Return one to three sources' data, and their centres."""
    count, level, field = 1 + number % 3, LEVELS[number % 4], fields[rng.integers(len(fields))]
    large = kind == "large patches" or (kind == "real background" and number // 2 % 2)
    members = [patch(graph, seed, PATCH_RADIUS * large) for seed in rng.choice(well_seen(field), count)]
    patterns = np.transpose([field[:, each].sum(axis=1) for each in members])
    courses = np.exp(-0.5 * ((np.arange(SAMPLES) - rng.uniform(30, 90, (count, 1))) / 15) ** 2)
    courses *= level * rng.uniform(1, 1.5, (count, 1))
    noise = quiet[rng.integers(4)] if kind == "real background" else rng.standard_normal(quiet[0].shape)
    centres = np.array([true["positions"][each].mean(axis=0) for each in members])
    return patterns / np.linalg.norm(patterns, axis=0) @ courses + noise, centres


def peaks(lead, fixed, data):
    """Yield each method's name and the place of its peak."""
    noise, power = np.eye(len(data)), data @ data.T / SAMPLES
    adaptive = {method: map_operator(lead, noise, power, method) for method in ("hierarchical", "LCMV")}
    for name, operator in (adaptive | fixed).items():
        yield name, lead.positions[operator.magnitudes(data).max(axis=1).argmax()]
    # The same currents as ias(distributed=True) gives, without the wait for its verdict.
    estimate = em.ias(lead, data, noise, distributed_prior(CheckedInput(lead, data, noise).problem(), True))
    yield "ias(distributed=True)", em.find_peaks(estimate, 1)[0]


def compare(options):
    errors = defaultdict(lambda: defaultdict(list))
    for person in options.people:
        true = heads.truth(options.heads, person)
        graph = cortex_graph(true["positions"], true["normals"])
        for sensors in SENSORS:
            lead, fields, quiet = setting(options.heads, person, sensors)
            gain = lead.local.T.reshape(len(lead.positions), 3, -1)
            fixed = {
                f"{method}, λ² = {each:.2g}": Operator(
                    minimum_norm_filters(gain, method, each), MPI.COMM_SELF
                )
                for method, lambdas in LAMBDAS.items()
                for each in lambdas
            }
            for kind, number in ((kind, number) for kind in KINDS for number in range(options.cases)):
                rng = np.random.default_rng([options.seed, number, *f"{person}{sensors}{kind}".encode()])
                data, centres = simulate(rng, number, kind, true, graph, fields, quiet)
                for name, peak in peaks(lead, fixed, data):
                    for group in (kind, sensors, "all"):
                        errors[name][group].append(1e3 * np.linalg.norm(centres - peak, axis=1).min())
    groups = [*KINDS, *SENSORS, "all"]
    print(f"Median (mean) error in mm.\n\n| | {' | '.join(groups)} |\n|{'---|' * (1 + len(groups))}")
    for name, by in errors.items():
        print(f"| {name} | {' | '.join(f'{np.median(by[g]):.1f} ({np.mean(by[g]):.1f})' for g in groups)} |")


def an_hour_of_signals(options):
    """Of 64 channels at 512 Hz. The first run makes the lead field, unless one is given."""
    average = mne.read_evokeds(sample_subject.folder().parent / "recordings/n400/sub-03-ave.fif", 0)
    minute = 1e-5 * np.random.default_rng(0).standard_normal((64, 60 * 512))
    with tempfile.TemporaryDirectory() as folder:
        mne.io.RawArray(minute, average.info).save(f"{folder}/minute_raw.fif")
        minutes = [mne.io.read_raw_fif(f"{folder}/minute_raw.fif") for _ in range(60)]
        mne.concatenate_raws(minutes).save(f"{folder}/hour_raw.fif")
        for name in ("minute", "hour"):
            command = [BIN / "eegmeg", "signals", f"{folder}/{name}_raw.fif", "-o", f"{folder}/out_raw.fif"]
            seconds, gigabytes, _ = run_measured(
                command + ["--lead-field", options.lead] * bool(options.lead)
            )
            print(f"One {name}: {seconds:.0f} s, {gigabytes:.2f} GB")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("--people", nargs="+", choices=heads.PEOPLE, default=["colin27", "ecog"])
    add("--cases", type=int, default=12, help="for each person, set of sensors and kind of case")
    add("--seed", type=int, default=0)
    add("--heads", type=Path, default=Path("results/heads"), help="the folder of the lead fields")
    add("--signals", action="store_true", help="measure `eegmeg signals` instead")
    add("--lead", help="for --signals, the lead field of the cap in recordings/n400")
    options = parser.parse_args()
    mne.set_log_level("error")
    if options.signals:
        return an_hour_of_signals(options)
    options.heads.mkdir(parents=True, exist_ok=True)
    compare(options)
    print(f"\n{time.process_time():.0f} s of processor time")


if __name__ == "__main__":
    main()
