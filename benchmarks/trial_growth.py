"""The time that ten times the trials take, from epochs to the sources. Serial.

python benchmarks/trial_growth.py
"""

import mne
import numpy as np
from inverse_speed import make_problem, seconds

import eegmeg_fenicsx as em

CHANNELS, SAMPLES, RATE = 128, 500, 500.0
WINDOW = (0.1, 0.15)


def make_epochs(trials):
    """Return a lead field, and trials of half a second of noise and then a response."""
    lead, response, noise = make_problem(CHANNELS, 6000)
    info = mne.create_info(CHANNELS, RATE, "eeg")
    lead = em.LeadField.from_numpy(
        lead.local, lead.positions, names=info.ch_names, kinds=info.get_channel_types()
    )
    times = np.arange(SAMPLES) / RATE - 0.5
    data = 5 * noise * np.random.default_rng(1).standard_normal((trials, CHANNELS, SAMPLES))
    data += response * np.exp(-0.5 * ((times - np.mean(WINDOW)) / 0.02) ** 2)
    return lead, mne.EpochsArray(data, info, tmin=times[0])


def costs(trials):
    lead, epochs = make_epochs(trials)
    return np.array(
        [
            seconds(em.apply_inverse, epochs, lead, window=WINDOW, repeats=2),
            seconds(em.apply_inverse, epochs, lead, band=(8, 12), repeats=2),
        ]
    )


if __name__ == "__main__":
    mne.set_log_level("error")
    few, many = costs(50), costs(500)
    for name, short, long in zip(("An estimate for each trial", "A band"), few, many, strict=True):
        print(f"{name}: {short:.1f} s for 50 trials, {long:.1f} s for 500, {long / short:.1f} times as long")
