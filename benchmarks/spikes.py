"""How `--each` parts forty spikes from two places, and its time against that of one spike.

The spikes are simulated in the sample subject's boundary elements, in noise with its EEG's covariance.
They are localized on the template.

EEGMEG_TEST_DATA=... python benchmarks/spikes.py
"""

import tempfile
import time
from collections import Counter

import mne
import numpy as np
from support import sample_subject

import eegmeg_fenicsx as em

# In the head frame: a left temporal and a right frontal place, each with its current's direction.
PLACES = np.array([[-0.052, 0.02, 0.04], [0.03, 0.05, 0.085]])
DIRECTIONS = np.array([[0.8, -0.36, 0.48], [-0.48, -0.6, -0.64]])
COUNT, RATE, SCATTER = 40, 250, 0.003
MICROVOLTS = (30, 90)  # of a spike's largest channel
LATEST = 3  # samples by which a mark may be off


def simulate(random):
    folder = sample_subject.folder()
    info = mne.io.read_info(folder / "sample-ave.fif.gz")
    info = mne.pick_info(info, mne.pick_types(info, eeg=True, exclude=["EEG 053"]))
    with info._unlock():
        info.update(sfreq=float(RATE), lowpass=40.0, projs=[])
    groups = random.permutation(np.arange(COUNT) % 2)
    places = PLACES[groups] + random.normal(0, SCATTER, (COUNT, 3))
    dipoles = mne.Dipole(np.arange(COUNT), places, np.ones(COUNT), DIRECTIONS[groups], np.ones(COUNT))
    bem = mne.make_bem_solution(mne.read_bem_surfaces(folder / "sample-1280-1280-1280-bem.fif"))
    fields = mne.make_forward_dipole(dipoles, bem, info, folder / "sample-trans.fif")[0]["sol"]["data"]
    fields = fields - fields.mean(axis=0)
    fields *= 1e-6 * random.uniform(*MICROVOLTS, COUNT) / np.abs(fields).max(axis=0)

    samples, marks = np.arange(RATE * 2 * (COUNT + 1)), RATE * 2 * np.arange(1, COUNT + 1)
    since = (samples - (marks + random.integers(-LATEST, LATEST + 1, COUNT))[:, None]) / RATE
    waves = np.exp(-((since / 0.018) ** 2)) - 0.4 * np.exp(-(((since - 0.13) / 0.07) ** 2))
    cov = mne.read_cov(folder / "sample-cov.fif.gz").pick_channels(info["ch_names"], ordered=True)
    noise = mne.filter.filter_data(random.standard_normal((len(fields), len(samples))), RATE, 1, 40)
    variances, patterns = np.linalg.eigh(cov.data)
    raw = mne.io.RawArray(fields @ waves + patterns * np.sqrt(variances.clip(0)) @ noise / noise.std(), info)
    return raw.set_annotations(mne.Annotations(marks / RATE, 0, "spike")), groups, marks / RATE


def timed(raw, **options):
    with tempfile.TemporaryDirectory() as folder:
        start = time.process_time()
        found = em.localize(raw, sample=True, output=folder, **options)
        return found, time.process_time() - start


def main():
    mne.set_log_level("error")
    raw, truth, marks = simulate(np.random.default_rng(0))
    one = {"window": marks[0] + np.array([-0.05, 0.05]), "baseline": marks[0] + np.array([-0.5, -0.1])}
    timed(raw, **one)  # fills the caches
    single = timed(raw, **one)[1]
    found, every = timed(raw, condition="spike", each=True)
    print(f"CPU time: one spike {single:.1f} s, {COUNT} spikes {every:.1f} s, ratio {every / single:.1f}")
    pairs = Counter(zip(truth.tolist(), (event.group or 0 for event in found.events), strict=True))
    for (place, group), count in sorted(pairs.items()):
        print(f"place {place + 1}: {count} in " + (f"group {group}" if group else "no group"))
    for label, each in found.items():
        errors = [f"{1e3 * np.linalg.norm(PLACES - it.position, axis=1).min():.0f} mm" for it in each.sources]
        print(label, each.summary["window_ms"], "errors:", *errors)


if __name__ == "__main__":
    main()
