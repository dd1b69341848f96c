"""Five tissues for the people of `real_life_heads.py`, which share no segmentation or mesh with their truth.

They are what `segment` finds in a painted T1, or the true labels under a small random warp.
"""

import functools
import json
import sys
from pathlib import Path

import nibabel
import numpy as np
from mne.transforms import apply_trans
from scipy import ndimage

import eegmeg_fenicsx as em
from eegmeg_fenicsx.pipeline.forward.options import DEFAULT_CORTEX
from support import real_life_heads as heads

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from painted_t1 import painted

WARP, WARP_WIDTH = 0.8, 3  # in voxels of 1 mm: each axis's deviation, and the Gaussian that smooths it
WARPED_SIZE = 0.0034  # of the cells, so that their lattice is not the truth's


def segmented(folder, person):
    """Return the folder of the person's segmentation. Its scanner RAS is the frame of their truth."""
    target = folder / f"segmented-{person}"
    if not target.exists():
        volume, t1 = heads._volume(person), folder / f"T1-{person}.nii.gz"
        image = painted(np.asarray(volume.labels), seed=heads.PEOPLE.index(person)).round().astype(np.int16)
        nibabel.Nifti1Image(image, np.diag([1e3, 1e3, 1e3, 1]) @ volume.affine).to_filename(t1)
        em.segment(t1, target)
    return target


def _warped(folder, person):
    """Return a file of labels whose borders are off by about 1 mm, as after a good segmentation."""
    volume, rng = heads._volume(person), np.random.default_rng([heads.PEOPLE.index(person), 2])
    labels, path = np.asarray(volume.labels), folder / f"warped-{person}.nii.gz"
    indices = np.indices(labels.shape, np.float32)
    for axis in indices:
        shifts = ndimage.gaussian_filter(rng.standard_normal(labels.shape, np.float32), WARP_WIDTH)
        axis += WARP / shifts.std() * shifts
    labels = ndimage.map_coordinates(labels, indices, order=0)
    nibabel.Nifti1Image(labels, np.diag([1e3, 1e3, 1e3, 1]) @ volume.affine).to_filename(path)
    return path, ",".join(f"{tag}={name}" for tag, name in volume.names.items())


@functools.lru_cache(maxsize=1)
def _head(folder, person, kind):
    if kind == "T1":
        head = em.read_head(segmented(folder, person))
    else:
        path, labels = _warped(folder, person)
        head = em.read_head(path, labels=labels, size=WARPED_SIZE)
    assert np.allclose(head.frames.matrix("scanner RAS"), np.eye(4))
    return head, em.DipoleSources.cortex(head, DEFAULT_CORTEX, deep=True)


@heads.stored
def tissues(folder, person, misplacement, kind):
    """The default sources and conductivities, under the sensors of `layers`. `kind` is "T1" or "warped"."""
    true, to_mesh = heads.truth(folder, person), heads.layers(folder, person, misplacement)["to_mesh"]
    electrodes = apply_trans(to_mesh @ np.linalg.inv(true["to_mesh"]), true["electrodes"])
    sensors = [
        em.Coils.from_info(heads.recording_info(), to_mesh),
        em.Electrodes(electrodes, radius=heads.MISPLACED_RADIUS),
    ]
    head, sources = _head(folder, person, kind)
    lead = em.compute_lead_field(head, sensors, sources, skull_slope=True)
    kept = {key: lead.metadata[key] for key in ("origin", "skull_s_per_m", "area_per_point", "conductivity")}
    return {
        "gain": lead.to_numpy().astype(np.float32),
        "skull_slope": lead.skull_slope.astype(np.float32),
        "grid": lead.positions,
        "normals": lead.orientations,
        "tissues": lead.tissues,
        "metadata": json.dumps(kept),
        "to_mesh": to_mesh,
    }
