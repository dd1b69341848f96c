"""A small egg-shaped head, its sensors and its files, made without the readers and writers under test."""

import mne
import nibabel
import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from eegmeg_fenicsx.head.geometry import Surface

SIZE = 0.016
AXES = np.array([0.078, 0.098, 0.088])
CENTRE = np.array([0.002, -0.012, 0.015])
LAYERS = {"inner_skull": 0.82, "outer_skull": 0.9, "outer_skin": 1.0}
# Far enough from the identity that a missing or inverted transform misplaces the sensors.
HEAD_TO_MRI = np.eye(4)
HEAD_TO_MRI[:3, :3] = Rotation.from_euler("xyz", [25, -4, 6], degrees=True).as_matrix()
HEAD_TO_MRI[:3, 3] = [0.003, 0.01, -0.035]


def directions(count, lowest=-1.0):
    z = np.linspace(1, lowest, 2 * count + 1)[1::2]
    angle = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])


def on_egg(unit_vectors, scale=1.0):
    return CENTRE + scale * AXES * unit_vectors


def egg(scale=1.0, count=400, name="egg"):
    points = directions(count)
    triangles = ConvexHull(points).simplices
    inward = np.linalg.det(points[triangles]) < 0
    return Surface(on_egg(points, scale), np.where(inward[:, None], triangles[:, ::-1], triangles), name)


def write_surfaces(folder):
    for name, scale in LAYERS.items():
        surface = egg(scale)
        nibabel.freesurfer.write_geometry(folder / f"{name}.surf", 1e3 * surface.points, surface.triangles)
    return [folder / f"{name}.surf" for name in LAYERS]


def cap(count=32, scale=1.0):
    """Electrodes in the MRI frame, under names that say nothing of their place."""
    return {f"E{n}": point for n, point in enumerate(on_egg(directions(count, -0.2), scale), 1)}


def write_table(path, positions):
    rows = [f"{name},{1e3 * x:.6f},{1e3 * y:.6f},{1e3 * z:.6f}" for name, (x, y, z) in positions.items()]
    path.write_text("\n".join(["name,x,y,z", *rows]) + "\n", encoding="utf-8")
    return path


def to_head(points):
    return mne.transforms.apply_trans(np.linalg.inv(HEAD_TO_MRI), points)


def recording_info(coils=40):
    """32 electrodes, then magnetometers, then a trigger: not the order of MNE's forward solutions."""
    electrodes = {name: to_head(point) for name, point in cap().items()}
    names = [*electrodes, *(f"MEG {n:03d}" for n in range(coils)), "STI"]
    info = mne.create_info(names, 200.0, ["eeg"] * 32 + ["mag"] * coils + ["stim"])
    info.set_montage(mne.channels.make_dig_montage(electrodes, coord_frame="head"), verbose="error")
    info["dev_head_t"] = mne.Transform("meg", "head", np.linalg.inv(HEAD_TO_MRI))
    for channel, normal in zip(info["chs"][32:], directions(coils, -0.1), strict=False):
        frame = Rotation.align_vectors([normal], [[0, 0, 1]])[0].as_matrix().T
        channel["loc"][:] = [*on_egg(normal, 1.3), *frame.ravel()]
    return info


def simulate(forward, info, location, nave=10, seed=0):
    """Return the response of one dipole from 0 to 50 ms, and the covariance of single trials."""
    gain = np.zeros((len(info["ch_names"]), 3))
    rows = [info["ch_names"].index(name) for name in forward["sol"]["row_names"]]
    gain[rows] = forward["sol"]["data"][:, 3 * location : 3 * location + 3]
    times = np.arange(-10, 11) / info["sfreq"]
    signal = np.outer(gain @ [30e-9, 20e-9, 5e-9], np.sin(np.pi * times.clip(0) / 0.05))
    kinds = np.array(info.get_channel_types())
    deviation = np.array([np.abs(signal[kinds == kind]).max() for kind in kinds]) / 10
    noise = deviation[:, None] * np.random.default_rng(seed).standard_normal(signal.shape) / np.sqrt(nave)
    evoked = mne.EvokedArray(signal + noise, info, times[0], "tone", nave, verbose="error")
    names = [info["ch_names"][row] for row in rows]
    return evoked, mne.Covariance(np.diag(deviation[rows] ** 2), names, [], [], 1000)
