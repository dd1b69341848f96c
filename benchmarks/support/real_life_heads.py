"""People's heads as they are, and as an inversion believes them to be. For `real_life_simulation.py`.

Each function computes its lead fields once, and keeps them in a folder as plain arrays.
"""

import functools
import json
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy import ndimage
from scipy.optimize import least_squares
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import eegmeg_fenicsx as em
from eegmeg_fenicsx.anatomy.mri import MNI305_TO_MNI152, fsaverage_fiducials
from eegmeg_fenicsx.head.proximity import nearest_points
from eegmeg_fenicsx.head.tissues import layer_tags
from eegmeg_fenicsx.head.volumes.mni152 import mni152_volume
from eegmeg_fenicsx.pipeline.heads.meshing import head_volume
from eegmeg_fenicsx.pipeline.heads.opening import open_head
from eegmeg_fenicsx.sensors.caps import standard_positions
from eegmeg_fenicsx.sensors.fitting import head_frame
from support import sample_subject

EIGHT = tuple(f"person{number}" for number in range(1, 9))
PEOPLE = ("sample", "colin27", "ecog", *EIGHT)
SKULLS = (0.003, 0.008, 0.02)  # S/m; fields for values between them are interpolated
ASKEW, SLIP = np.radians(4), 0.003  # deviations of a cap's turn about each axis, and of each electrode
WEARINGS = 2  # of the cap that is placed by its names, for each person
SHIFT, TURN = 0.002, np.radians(1.5)  # deviations of the head's misplacement, for each axis
TRUTH_SIZE = 0.003  # of the five tissues' cells
MISPLACED_RADIUS = 0.004  # of the electrodes; a misplacement brings two of them within 10 mm
GRID = 0.007
CORTEX_SPACING = 0.003
CLEARANCE = 0.018  # metres between the scalp and the nearest coil, which the helmet's wall takes


def stored(function):
    """Keep the dict of arrays that `function(*arguments)` returns in the folder that is given first."""

    @functools.lru_cache(maxsize=4)
    def load(folder: Path, *arguments):
        path = folder / f"{'-'.join(map(str, (function.__name__, *arguments)))}.npz"
        if not path.exists():
            np.savez(path.with_suffix(".partial.npz"), **function(folder, *arguments))
            path.with_suffix(".partial.npz").replace(path)
        return dict(np.load(path))

    return load


@functools.cache
def recording_info() -> mne.Info:
    """The sample recording's good channels: 305 of MEG, then 59 electrodes. Everybody wears them."""
    evoked = mne.read_evokeds(sample_subject.folder() / "sample-ave.fif.gz", 0)
    return evoked.pick(["meg", "eeg"]).drop_channels(["MEG 2443", "EEG 053"]).info


def _files(person):
    """Return the arguments of `read_head` for the five tissues, and for the three layers."""
    data = sample_subject.folder().parent
    if person in ("colin27", *EIGHT):
        volume = data / (f"heads/{person}.mgz" if person in EIGHT else "volumes/colin27.nii.gz")
        air = "" if person in EIGHT else ",6=air"
        five, three = (f"1=scalp,2=skull,{inner}{air}" for inner in ("3=csf,4=grey,5=white", "3-5=brain"))
        return {"paths": volume, "labels": five}, {"paths": volume, "labels": three, "size": 0.006}
    if person == "ecog":
        tissues = data / "freesurfer/ecog_subject"
        surfaces = tissues / "bem"
    else:
        tissues, surfaces = data / "sample_subject/tissues.mgz", data / "sample_subject"
    return {"paths": tissues}, {"paths": [surfaces / name for name in sample_subject.SURFACES], "size": 0.008}


@functools.cache
def cap_names() -> list[str]:
    """The 64 electrodes of the real backgrounds."""
    return mne.io.read_info(sample_subject.folder().parent / "recordings/n400/sub-01-ave.fif")["ch_names"]


@stored
def truth(folder, person):
    """The cortex, where the sensors truly are, and the fields of dipoles along its normals.

    "eeg" is (skulls, electrodes, points). So is each of "caps".
    """
    head, volume = em.read_head(**_files(person)[0], size=TRUTH_SIZE), _volume(person)
    to_mni = _to_mni(volume)
    fiducials = head.fiducials
    if person in EIGHT:
        fiducials = apply_trans(np.linalg.inv(to_mni) @ MNI305_TO_MNI152, fsaverage_fiducials())
    to_mesh, electrodes = _worn(person, head, fiducials)
    caps = [_askew(person, head, to_mni, wearing) for wearing in range(WEARINGS * (person in EIGHT))]
    points, normals = _cortex(volume)
    sources = em.DipoleSources(head, points, orientations=normals, tolerance=0.02)
    meg = em.compute_lead_field(head, em.Coils.from_info(recording_info(), to_mesh), sources).to_numpy()
    fields, skull_tag = [], layer_tags(head.names, "skull")[0]
    for skull in SKULLS:
        changed = head.with_conductivity(head.constant_conductivity() | {skull_tag: skull})
        sources = em.DipoleSources(changed, points, orientations=normals, tolerance=0.02)
        worn = [em.Electrodes(electrodes), *(em.Electrodes(cap, radius=MISPLACED_RADIUS) for cap in caps)]
        fields.append([em.compute_lead_field(changed, each, sources).to_numpy() for each in worn])
    eeg, *on_caps = (np.array(each, np.float32) for each in zip(*fields, strict=True))
    return {
        "to_mesh": to_mesh,
        "to_mni": to_mni,
        "electrodes": electrodes,
        "fiducials": fiducials,
        "positions": sources.positions,
        "normals": normals,
        "meg": meg.astype(np.float32),
        "eeg": eeg,
        "caps": np.array(on_caps),
    }


@stored
def cortex_area(folder, person):
    """The area between white and grey matter for each of the truth's points, by the coarea formula."""
    volume = _volume(person)
    # Less smoothing leaves the voxels' steps, and more loses the white matter's thin blades.
    grey, white = (_smoothed(volume, name, 0.7) for name in ("grey", "white"))
    slopes = np.stack(np.gradient(white), axis=-1)[grey + white > 0.8] @ np.linalg.inv(volume.affine[:3, :3])
    area = np.linalg.norm(slopes, axis=1).sum() * abs(np.linalg.det(volume.affine))
    return {"each": area / len(truth(folder, person)["positions"])}


def _smoothed(volume, tissue, voxels=1.5):
    inside = np.isin(volume.labels, layer_tags(volume.names, tissue))
    return ndimage.gaussian_filter(inside.astype(np.float32), voxels)


def _volume(person):
    files = _files(person)[0]
    return head_volume(open_head([files["paths"]], labels=files.get("labels")))


def _to_mni(volume):
    """Fit the affine transform that lays the smoothed brain on MNI152's."""
    masks, centres = [], []
    for each in (volume, mni152_volume()):
        brain = np.isin(each.labels, layer_tags(each.names, "grey") + layer_tags(each.names, "white"))
        brain = ndimage.binary_closing(brain[::2, ::2, ::2], iterations=3)
        masks.append((ndimage.gaussian_filter(brain.astype(float), 2), each.affine * [2, 2, 2, 1]))
        centres.append(apply_trans(masks[-1][1], np.argwhere(brain).mean(axis=0)))
    (own, own_affine), (standard, affine) = masks
    edge = np.argwhere((standard > 0.05) & (standard < 0.95))[::11]
    points, wanted = apply_trans(affine, edge) - centres[1], standard[tuple(edge.T)]

    def misfit(entries):
        moved = points @ entries[:9].reshape(3, 3).T + 0.1 * entries[9:] + centres[0]
        return ndimage.map_coordinates(own, apply_trans(np.linalg.inv(own_affine), moved).T, order=1) - wanted

    # The brain is nearly an ellipsoid, so a stiffness against shear keeps it from sliding around.
    def with_stiffness(entries):
        stretch = entries[:9].reshape(3, 3).T @ entries[:9].reshape(3, 3)
        return np.r_[misfit(entries), 30 * stretch[np.triu_indices(3, 1)]]

    entries = least_squares(with_stiffness, np.r_[np.eye(3).ravel(), 0, 0, 0]).x
    from_mni, linear = np.eye(4), entries[:9].reshape(3, 3)
    from_mni[:3] = np.c_[linear, 0.1 * entries[9:] + centres[0] - linear @ centres[1]]
    return np.linalg.inv(from_mni)


def _askew(person, head, to_mni, wearing):
    """Return where the electrodes of a standard cap come to lie, when it is put on by eye."""
    rng, places = np.random.default_rng([PEOPLE.index(person), wearing, 1]), standard_positions(cap_names())
    cap = apply_trans(MNI305_TO_MNI152, [places[name] for name in cap_names()])
    centre = np.array([0, -0.018, 0.005])
    cap = centre + Rotation.from_rotvec(ASKEW * rng.standard_normal(3)).apply(cap - centre)
    cap = apply_trans(np.linalg.inv(to_mni), cap + SLIP * rng.standard_normal(cap.shape))
    return nearest_points(head.scalp, cap)[0]


def _worn(person, head, fiducials):
    """Put the head in the helmet, and the cap on its scalp. Return the transform and the electrodes."""
    info, scalp = recording_info(), KDTree(head.scalp.points)
    if person == "sample":
        to_mesh = mne.read_trans(sample_subject.folder() / "sample-trans.fif")["trans"]
    else:
        to_mesh = np.linalg.inv(head_frame(fiducials))
    cap = apply_trans(to_mesh, [ch["loc"][:3] for ch in info["chs"] if ch["ch_name"][0] == "E"])
    if person != "sample":
        coils = em.Coils.from_info(info, to_mesh).positions
        moves = 0.002 * np.mgrid[-5:6, -10:11, -10:16].reshape(3, -1).T @ to_mesh[:3, :3].T
        room = np.array([scalp.query(coils + move)[0].min() for move in moves])
        enough = moves[room >= min(CLEARANCE, room.max())]
        to_mesh[:3, 3] += enough[np.linalg.norm(enough, axis=1).argmin()]
    return to_mesh, nearest_points(head.scalp, cap)[0]


def _cortex(volume):
    """Return points in the grey matter next to the white, and the outward normals of the white."""
    grey, white = (_smoothed(volume, name) for name in ("grey", "white"))
    voxels = np.argwhere((grey > 0.6) & (white > 0.05) & (white < 0.3))
    points = apply_trans(volume.affine, voxels)
    order = np.argsort(-grey[tuple(voxels.T)], kind="stable")
    kept = order[np.unique(np.floor(points[order] / CORTEX_SPACING), axis=0, return_index=True)[1]]
    slopes = np.transpose([np.gradient(white, axis=axis)[tuple(voxels[kept].T)] for axis in range(3)])
    normals = -slopes @ np.linalg.inv(volume.affine[:3, :3])
    sizes = np.linalg.norm(normals, axis=1)
    clear = sizes > 0.3 * np.median(sizes)  # between two banks, there is no one normal
    return points[kept][clear], normals[clear] / sizes[clear, None]


@functools.lru_cache(maxsize=1)
def _three_layers(person):
    head = em.read_head(**_files(person)[1])
    return head, em.DipoleSources.grid(head, GRID, margin=0.003)


@stored
def layers(folder, person, misplacement):
    """The person's three layers with the usual conductivities, under sensors that are misplaced."""
    true, rng = truth(folder, person), np.random.default_rng([PEOPLE.index(person), misplacement])
    head, grid = _three_layers(person)
    motion, origin = np.eye(4), true["to_mesh"][:3, 3]
    motion[:3, :3] = Rotation.from_rotvec(TURN * rng.standard_normal(3)).as_matrix()
    motion[:3, 3] = origin - motion[:3, :3] @ origin + SHIFT * rng.standard_normal(3)
    sensors = [
        em.Coils.from_info(recording_info(), motion @ true["to_mesh"]),
        em.Electrodes(apply_trans(motion, true["electrodes"]), radius=MISPLACED_RADIUS),
    ]
    lead = em.compute_lead_field(head, sensors, grid)
    return _arrays(lead.to_numpy(), lead.positions, "shells") | {"to_mesh": motion @ true["to_mesh"]}


@stored
def template(folder, person, name):
    """A template, fitted to the person's electrodes and fiducials, in the frame of their own head."""
    true = truth(folder, person)
    info = mne.pick_info(recording_info(), mne.pick_types(recording_info(), eeg=True))
    to_mesh = true["to_mesh"]
    if person != "sample":
        to_mesh = np.linalg.inv(head_frame(true["fiducials"]))
        marks, cap = (apply_trans(np.linalg.inv(to_mesh), true[k]) for k in ("fiducials", "electrodes"))
        places = dict(zip(info.ch_names, cap, strict=True))
        info.set_montage(
            mne.channels.make_dig_montage(places, marks[1], marks[0], marks[2], coord_frame="head")
        )
    head, trans = em.fit_template(info, template=name)
    forward = em.make_forward(info, trans, GRID, head)
    return _arrays(forward["sol"]["data"], apply_trans(to_mesh, forward["source_rr"]), "template")


@stored
def exact(folder, person):
    """The three layers as both truth and model: the grid's lead field, and that of points between."""
    true, (head, grid) = truth(folder, person), _three_layers(person)
    sensors = [em.Coils.from_info(recording_info(), true["to_mesh"]), em.Electrodes(true["electrodes"])]
    transfer = em.compute_transfer(head, sensors)
    cortex = em.DipoleSources(head, true["positions"], orientations=true["normals"], tolerance=0.02)
    fields = transfer.lead_field(cortex).to_numpy().astype(np.float32)
    return _arrays(transfer.lead_field(grid).to_numpy(), grid.positions, "shells") | {"fields": fields}


def _arrays(gain, positions, kind):
    return {
        "gain": gain.astype(np.float32),
        "grid": positions,
        "metadata": json.dumps({"origin": {"kind": kind}}),
    }
