"""People's heads as they are, and as an inversion believes them to be. For `real_life_simulation.py`.

Each function computes its lead fields once, and keeps them in a folder as plain arrays. The package's
inner modules are imported late, so that another version of it can be scored on those arrays.
"""

import functools
import json
from pathlib import Path

import mne
import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import eegmeg_fenicsx as em
from support import sample_subject

PEOPLE = ("sample", "colin27", "ecog")
SKULLS = (0.005, 0.01, 0.02)  # S/m; fields for values between them are interpolated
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
    if person == "colin27":
        volume = data / "volumes/colin27.nii.gz"
        five, three = (f"1=scalp,2=skull,{inner},6=air" for inner in ("3=csf,4=grey,5=white", "3-5=brain"))
        return {"paths": volume, "labels": five}, {"paths": volume, "labels": three, "size": 0.006}
    if person == "ecog":
        tissues = data / "freesurfer/ecog_subject"
        surfaces = tissues / "bem"
    else:
        tissues, surfaces = data / "sample_subject/tissues.mgz", data / "sample_subject"
    return {"paths": tissues}, {"paths": [surfaces / name for name in sample_subject.SURFACES], "size": 0.008}


@stored
def truth(folder, person):
    """The cortex, where the sensors truly are, and the fields of dipoles along its normals."""
    from eegmeg_fenicsx.head.tissues import layer_tags

    head = em.read_head(**_files(person)[0], size=TRUTH_SIZE)
    to_mesh, electrodes = _worn(person, head)
    points, normals = _cortex(person)
    sources = em.DipoleSources(head, points, orientations=normals, tolerance=0.02)
    meg = em.compute_lead_field(head, em.Coils.from_info(recording_info(), to_mesh), sources).to_numpy()
    eeg, skull_tag = [], layer_tags(head.names, "skull")[0]
    for skull in SKULLS:
        changed = head.with_conductivity(head.constant_conductivity() | {skull_tag: skull})
        sources = em.DipoleSources(changed, points, orientations=normals, tolerance=0.02)
        eeg.append(em.compute_lead_field(changed, em.Electrodes(electrodes), sources).to_numpy())
    return {
        "to_mesh": to_mesh,
        "electrodes": electrodes,
        "fiducials": head.fiducials,
        "positions": sources.positions,
        "normals": normals,
        "meg": meg.astype(np.float32),
        "eeg": np.array(eeg, np.float32),
    }


def _worn(person, head):
    """Put the head in the helmet, and the cap on its scalp. Return the transform and the electrodes."""
    from eegmeg_fenicsx.head.proximity import nearest_points
    from eegmeg_fenicsx.sensors.fitting import head_frame

    info, scalp = recording_info(), KDTree(head.scalp.points)
    if person == "sample":
        to_mesh = mne.read_trans(sample_subject.folder() / "sample-trans.fif")["trans"]
    else:
        to_mesh = np.linalg.inv(head_frame(head.fiducials))
    cap = mne.transforms.apply_trans(
        to_mesh, [ch["loc"][:3] for ch in info["chs"] if ch["ch_name"][0] == "E"]
    )
    if person != "sample":
        coils = em.Coils.from_info(info, to_mesh).positions
        moves = 0.002 * np.mgrid[-5:6, -10:11, -10:16].reshape(3, -1).T @ to_mesh[:3, :3].T
        room = np.array([scalp.query(coils + move)[0].min() for move in moves])
        enough = moves[room >= min(CLEARANCE, room.max())]
        to_mesh[:3, 3] += enough[np.linalg.norm(enough, axis=1).argmin()]
    return to_mesh, nearest_points(head.scalp, cap)[0]


def _cortex(person):
    """Return points in the grey matter next to the white, and the outward normals of the white."""
    from eegmeg_fenicsx.head.tissues import layer_tags
    from eegmeg_fenicsx.pipeline.heads.meshing import head_volume
    from eegmeg_fenicsx.pipeline.heads.opening import open_head

    files = _files(person)[0]
    volume = head_volume(open_head([files["paths"]], labels=files.get("labels")))
    grey, white = (
        ndimage.gaussian_filter(
            np.isin(volume.labels, layer_tags(volume.names, name)).astype(np.float32), 1.5
        )
        for name in ("grey", "white")
    )
    voxels = np.argwhere((grey > 0.6) & (white > 0.05) & (white < 0.3))
    points = mne.transforms.apply_trans(volume.affine, voxels)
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
        em.Electrodes(mne.transforms.apply_trans(motion, true["electrodes"]), radius=MISPLACED_RADIUS),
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
        from eegmeg_fenicsx.sensors.fitting import head_frame

        to_mesh = np.linalg.inv(head_frame(true["fiducials"]))
        marks, cap = (
            mne.transforms.apply_trans(np.linalg.inv(to_mesh), true[k]) for k in ("fiducials", "electrodes")
        )
        places = dict(zip(info.ch_names, cap, strict=True))
        info.set_montage(
            mne.channels.make_dig_montage(places, marks[1], marks[0], marks[2], coord_frame="head")
        )
    head, trans = em.fit_template(info, template=name)
    forward = em.make_forward(info, trans, GRID, head)
    return _arrays(
        forward["sol"]["data"], mne.transforms.apply_trans(to_mesh, forward["source_rr"]), "template"
    )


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
