"""Peak memory of `eegmeg localize` on many trials of 256 channels.

Run as `python benchmarks/trial_memory.py [TRIALS]`.
The trials have 440 samples, so 2,000 of them make a file of 0.9 GB.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import mne
import numpy as np
from support.measuring import run_measured

from eegmeg_fenicsx.io.recordings.trials import named_trials

SAMPLES = 440


def write_files(folder: Path, count: int) -> None:
    cap = mne.channels.make_standard_montage("biosemi256")
    info = mne.create_info(cap.ch_names, 500.0, "eeg").set_montage(cap)
    sphere = mne.make_sphere_model("auto", "auto", info)
    space = mne.setup_volume_source_space(sphere=sphere, pos=7.0, exclude=5.0)
    forward = mne.make_forward_solution(info, None, space, sphere)
    mne.write_forward_solution(folder / "a-fwd.fif", forward)
    response = 3e-8 * np.outer(
        forward["sol"]["data"][:, -900], np.exp(-(((np.arange(SAMPLES) - 150) / 10) ** 2))
    )

    def read(trial: int) -> np.ndarray:
        return response + 1e-5 * np.random.default_rng(trial).standard_normal(response.shape)

    named_trials(read, info, -0.2, SAMPLES, ["a"] * count).save(folder / "a-epo.fif", split_size="200MB")


def main(count: int = 2000) -> None:
    mne.set_log_level("error")
    with TemporaryDirectory() as name:
        write_files(folder := Path(name), count)
        command = [sys.executable, "-m", "eegmeg_fenicsx.cli", "localize", folder / "a-epo.fif"]
        command += ["--lead-field", folder / "a-fwd.fif", "--window", 80, 120, "-o", folder / "out"]
        for options in ([], ["--filter", "0", "40", "--reject"]):
            seconds, peak, _ = run_measured([*command, *options])
            print(f"{count:,} trials {' '.join(options)}: {peak:.2f} GB, {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
