"""How well `segment` finds known tissues, and what it costs.

    EEGMEG_TEST_DATA=... python benchmarks/segmentation.py [ecog sample person1 …]

`ecog` and `sample` are real T1s. Those of the eight people are painted from their tissues, with shading and
noise. Serial.
"""

import json
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import mne
import nibabel
import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial import KDTree
from support import sample_subject

import eegmeg_fenicsx as em
from eegmeg_fenicsx.pipeline.heads.meshing import head_volume
from eegmeg_fenicsx.pipeline.heads.opening import open_head

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from painted_t1 import dice, painted

HEADS = ["ecog", "sample", *(f"person{number}" for number in range(1, 9))]
SURFACES = {"inner skull": 3, "outer skull": 4, "scalp": 5}
ABOVE_THE_NECK, ABOVE_THE_BASE = -0.08, 0.0  # heights in MNI152


def files(name, scratch):
    """Return the T1, and the true tissues with SimNIBS's numbers and their affine to scanner RAS."""
    data = sample_subject.folder().parent
    if name == "ecog":
        from eegmeg_fenicsx.head.volumes.freesurfer import _tissues

        aseg = nibabel.load(data / "freesurfer/ecog_subject/mri/aseg.mgz")
        return data / "freesurfer/ecog_subject/mri/T1.mgz", _tissues(np.asarray(aseg.dataobj)), aseg.affine
    if name == "sample":
        image = nibabel.load(data / "sample_subject/tissues.mgz")
        return data / "sample_subject/T1.mgz", np.asarray(image.dataobj), image.affine
    image = nibabel.load(data / f"heads/{name}.mgz")
    labels = np.array([0, 5, 4, 3, 2, 1], np.uint8)[np.asarray(image.dataobj)]
    nibabel.Nifti1Image(painted(labels, seed=int(name[-1])), image.affine).to_filename(scratch / "T1.nii")
    return scratch / "T1.nii", labels, image.affine


def outline(labels, tag, affine):
    """Return the middles of the voxels' faces around all tissues up to `tag`, in millimetres."""
    inside = (labels > 0) & (labels <= tag)
    outside = ndimage.label(~inside)[0]
    inside = outside != np.bincount(outside[~inside]).argmax()
    faces = [np.argwhere(np.diff(inside, axis=axis)) + np.eye(3)[axis] / 2 for axis in range(3)]
    return apply_affine(affine, np.vstack(faces))


def measure(name, scratch):
    t1, truth, affine = files(name, scratch)
    start = time.process_time()
    folder = em.segment(t1, scratch / name)
    cells = [name, f"{time.process_time() - start:.0f}"]
    image, head = nibabel.load(folder / "tissues.nii.gz"), open_head([folder])
    labels = np.asarray(head_volume(head).labels)
    ours = ndimage.affine_transform(labels, np.linalg.inv(image.affine) @ affine, 0, truth.shape, order=0)
    cells += [f"{dice(np.isin(ours, tags), np.isin(truth, tags)):.3f}" for tags in ([1, 2], [2], [1])]
    from_scanner = np.linalg.inv(head.frames.matrix("scanner RAS"))
    for tag in SURFACES.values() if name != "ecog" else ():
        found, true = outline(labels, tag, image.affine), outline(truth, tag, affine)
        points = np.vstack([found[::20], true[::20]])
        gaps = np.r_[KDTree(true).query(found[::20])[0], KDTree(found).query(true[::20])[0]]
        heights = head.frames.convert(apply_affine(from_scanner, points / 1e3), "MNI152")[:, 2]
        cells.append(" / ".join(f"{gaps[heights > z].mean():.1f}" for z in (ABOVE_THE_BASE, ABOVE_THE_NECK)))
    if name == "sample":
        marks = mne.io.read_fiducials(sample_subject.folder() / "sample-fiducials.fif", verbose="error")[0]
        # The head itself has the marked ones, which lie beside the T1.
        own = apply_affine(from_scanner, json.loads((folder / "head.json").read_text())["fiducials"])
        gaps = np.linalg.norm(own - [mark["r"] for mark in marks], axis=1)
        cells.append(f"fiducials {np.round(1e3 * gaps, 1)} mm")
    print("|", " | ".join(cells), "|", flush=True)


def main():
    print("Dice, and mean distances in mm above z = 0 / above the neck.")
    print(f"| head | CPU s | brain | grey | white | {' | '.join(SURFACES)} |")
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["EEGMEG_CACHE"] = scratch
        for name in sys.argv[1:] or HEADS:
            measure(name, Path(scratch))
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB")


if __name__ == "__main__":
    main()
