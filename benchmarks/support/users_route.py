"""The route that most users take: no MRI, a standard cap, and noise from the baseline alone.

Sources in a person's own head, under a cap that is worn askew, are added to real backgrounds.
"""

import functools
import json
from pathlib import Path

import mne
import numpy as np

import eegmeg_fenicsx as em
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.io.results.mne_forward import from_forward
from support import real_life_heads as heads
from support import sample_subject

BACKGROUNDS = 13
EYES = np.array([[-0.035, 0.067, -0.024], [0.035, 0.067, -0.024]])  # in MNI


@functools.cache
def background(number: int, condition: str = "Control") -> mne.Evoked:
    """The difference between two conditions of one person that should not differ."""
    path = sorted((sample_subject.folder().parent / "recordings/n400").glob("*-ave.fif"))[number]
    pair = [mne.read_evokeds(path, name) for name in (condition, f"Noise/{condition}/Correct")]
    evoked = mne.combine_evoked(pair, [1, -1]).pick(heads.cap_names()).set_eeg_reference()
    evoked.comment = "background"
    return evoked.apply_baseline((None, 0))


@functools.cache
def whitener(number: int, condition: str) -> np.ndarray:
    """For the sources' levels, by the whole epoch. It has about as many independent samples as channels."""
    values, vectors = np.linalg.eigh(np.cov(background(number, condition).data))
    kept = values > 1e-10 * values[-1]  # an ICA has emptied the other directions
    return (vectors[:, kept] / np.sqrt(values[kept] + 0.1 * values.mean())).T


@heads.stored
def cap_on_template(folder: Path) -> dict:
    """What `localize` computes when it is given nothing but the recording."""
    info = background(0).info
    head, trans = em.fit_template(info)
    lead = from_forward(em.make_forward(info, trans, heads.GRID, head), MPI.COMM_SELF)
    return {"gain": lead.to_numpy(), "grid": lead.positions, "metadata": json.dumps(lead.metadata)}


def fault(rng: np.random.Generator, evoked: mne.Evoked, time: float) -> np.ndarray:
    """Return a pop of one electrode or a movement of the eyes, of 3 to 30 µV, that starts before `time`."""
    if rng.random() < 0.5:
        pattern = np.eye(len(evoked.data))[rng.integers(len(evoked.data))]
    else:
        places = mne.channels.make_standard_montage("standard_1005").get_positions()["ch_pos"]
        offsets = np.array([places[name] for name in evoked.ch_names])[:, None] - EYES
        fields = np.sum(offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3, axis=1)
        pattern = fields @ ([1, 0, 0] if rng.random() < 0.5 else [0, 0.5, 1])
    since = evoked.times - time + rng.uniform(0, 0.05)
    course = np.clip(since / 0.02, 0, 1) * np.exp(-np.maximum(since, 0) / 0.15)
    size = rng.choice([-3e-6, 3e-6]) * 10 ** rng.random()
    return size * np.outer(pattern / np.abs(pattern).max(), course)
