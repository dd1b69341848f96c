"""Localize a real auditory response in the person's own head, from MEG and EEG together.

    python demos/real_recording.py FOLDER [--output DIR] [--sample]

FOLDER holds these files of MNE's sample subject: inner_skull.surf, outer_skull.surf, outer_skin.surf,
sample-trans.fif, sample-ave.fif.gz and sample-cov.fif.gz. The script also runs under mpirun.
"""

import argparse
import os
from pathlib import Path

import mne

import eegmeg_fenicsx as em

data = Path(os.environ.get("EEGMEG_TEST_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("folder", type=Path, nargs="?", default=data / "sample_subject")
parser.add_argument("--output", type=Path, default=Path("results/real_recording"))
parser.add_argument("--sample", action="store_true", help="sample the posterior, for credible regions")
arguments = parser.parse_args()
folder, output = arguments.folder, arguments.output
if not (folder / "sample-ave.fif.gz").is_file():
    parser.error(f"{folder} does not hold the sample subject's files. Give their folder.")
mne.set_log_level("error")
em.show_progress()

evoked = mne.read_evokeds(folder / "sample-ave.fif.gz", "Right Auditory", baseline=(None, 0)).crop(0.07, 0.12)
evoked.info["bads"] = ["MEG 2443", "EEG 053"]
noise = mne.read_cov(folder / "sample-cov.fif.gz")

head = em.read_head([folder / f"{name}.surf" for name in ("inner_skull", "outer_skull", "outer_skin")])
forward = em.make_forward(evoked.info, folder / "sample-trans.fif", 0.007, head)  # dipoles every 7 mm

# Without a prior, the hyperparameters come from the data.
method = "sample" if arguments.sample else "ias"
stc, result = em.apply_inverse(evoked, forward, noise, method=method, return_result=True)
peaks = 1e3 * em.find_peaks(result)

em.write_summary(output / "summary.json", {"peaks_mm": peaks, "frame": "head", "channels": forward["nchan"]})
em.write_paraview(output / "estimate.vtu", result)
if head.comm.rank == 0:
    print(f"The response is strongest at {1e3 * stc.get_peak()[1]:.0f} ms.")
    for number, (x, y, z) in enumerate(peaks, 1):
        print(f"Peak {number}: ({x:.1f}, {y:.1f}, {z:.1f}) mm in the head frame")
