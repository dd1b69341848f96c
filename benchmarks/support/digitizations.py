"""Simulated digitizations of a scalp, with the faults of real ones. Each draws a laboratory's habits."""

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy.spatial.transform import Rotation

from eegmeg_fenicsx.head.proximity import nearest_points
from eegmeg_fenicsx.sensors.fitting import head_frame

# Electrodes and points of the head's shape.
KINDS = {
    "three fiducials": (0, 0),
    "19 electrodes": (19, 0),
    "60 electrodes": (60, 0),
    "head shape": (0, 150),
    "60 electrodes and a head shape": (60, 80),
}
# Forward and up from where the MRI has the ears: there, at the canal, before the jaw, and at the helix.
EARS = np.array([[0, 0], [0, 0], [-0.008, -0.003], [0.010, -0.012], [0.003, 0.013]])
MARKS = 0.0025  # the deviation of a fiducial along each axis, on the person and again on the MRI
STRAYS = 0.02  # the share of a head shape's points that were taken in the air


def digitization(rng, scalp, fiducials, electrodes, shape, *, has_nose=True):
    """Return a recording's info, the MRI's fiducials, and the true transform from the head frame."""
    upright = head_frame(fiducials)
    marks = fiducials + MARKS * rng.standard_normal((3, 3))
    marks[[0, 2]] += EARS[rng.integers(len(EARS))] @ upright[1:3, :3]
    marks = nearest_points(scalp, marks)[0]
    # The tracker's receiver slips after the fiducials were taken.
    slip = Rotation.from_rotvec(np.radians(0.7) * rng.standard_normal(3))
    marks = slip.apply(marks - marks.mean(axis=0)) + marks.mean(axis=0) + 0.001 * rng.standard_normal(3)

    heights = rng.uniform(0, 0.007), rng.uniform(0, 0.002)  # of an electrode's holder, and of hair
    places = [_cap(rng, electrodes), _strokes(rng, shape)]
    points = [_on_scalp(scalp, upright, each) for each in places]
    if shape and has_nose and rng.random() < 0.5:
        steps = np.linspace([0, 0.005, -0.008], [0, 0.025, -0.035], 8) @ upright[:3, :3]
        points[1][:8] = nearest_points(scalp, fiducials[1] + steps)[0]
    unlike, noise = _unlike_the_mri(rng), rng.uniform(0.0007, 0.0025)
    for each, height in zip(points, heights, strict=True):
        if len(each):
            normals = scalp.vertex_normals()[scalp.triangles[nearest_points(scalp, each)[1]]].mean(axis=1)
            each += (height + unlike(each))[:, None] * normals + noise * rng.standard_normal(each.shape)
    points[1] += (rng.random((shape, 1)) < STRAYS) * 0.015 * rng.standard_normal((shape, 3))

    to_head = head_frame(marks)
    left, nasion, right = apply_trans(to_head, marks)
    cap, shape_points = (apply_trans(to_head, each) for each in points)
    names = [f"site {number}" for number in range(electrodes)]
    info = mne.create_info([*names, "coil"], 1000.0, ["eeg"] * electrodes + ["mag"])
    info["chs"][-1]["loc"][:] = [0, 0, apply_trans(to_head, scalp.points)[:, 2].max() + 0.03, *np.eye(3).flat]
    info["dev_head_t"] = mne.Transform("meg", "head")
    places = dict(zip(names, cap, strict=True))
    info.set_montage(
        mne.channels.make_dig_montage(places, nasion, left, right, shape_points, coord_frame="head")
    )
    on_mri = nearest_points(scalp, fiducials + MARKS * rng.standard_normal((3, 3)))[0]
    return info, on_mri, np.linalg.inv(to_head)


def _cap(rng, count):
    """Return even directions over the top of a head."""
    steps = np.arange(count) + 0.5
    return _directions(1 - 1.15 * steps / max(count, 1), 2.39996 * steps + rng.uniform(0, 2 * np.pi))


def _strokes(rng, count):
    return _directions(rng.uniform(-0.15, 1, count), rng.uniform(0, 2 * np.pi, count))


def _directions(heights, angles):
    """The rim is tilted, as a cap's: it passes over the brows, and low over the back of the head."""
    across = np.sqrt(1 - heights**2)
    level = np.column_stack([across * np.cos(angles), across * np.sin(angles), heights])
    return level @ Rotation.from_rotvec([np.radians(10), 0, 0]).as_matrix().T


def _on_scalp(scalp, upright, directions):
    offsets = apply_trans(upright, scalp.points) - [0, 0.01, 0.04]
    nodes = (directions @ (offsets / np.linalg.norm(offsets, axis=1, keepdims=True)).T).argmax(axis=1)
    return scalp.points[nodes]


def _unlike_the_mri(rng):
    """Return the skin's height over the MRI's scalp: its threshold, its distortion, and a pillow's dents."""
    level, size = 0.001 * rng.standard_normal(), rng.uniform(0.0005, 0.002)
    waves = rng.standard_normal((3, 20)) / rng.uniform(0.03, 0.08)
    phases = rng.uniform(0, 2 * np.pi, 20)
    return lambda points: level + size * np.sqrt(2 / 20) * np.cos(points @ waves + phases).sum(axis=1)
