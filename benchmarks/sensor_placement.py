"""How far sensors land from their place without a -trans.fif, and whether the stated doubt holds that.

    EEGMEG_TEST_DATA=... python benchmarks/sensor_placement.py [person5 …] [--cases 20]

Digitizations are simulated on each head, and placed by us and by MNE's `Coregistration`. An error is the root
mean square over points 60 mm from the middle of the brain. Then the sample's real digitization is placed.
Serial.
"""

import argparse
import logging
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy.stats import chi2
from support import real_life_heads as heads
from support import sample_subject
from support.digitizations import KINDS, digitization

import eegmeg_fenicsx as em
from eegmeg_fenicsx.anatomy.mri import fiducials_from_mni
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.head.proximity import nearest_points
from eegmeg_fenicsx.pipeline.forward.coregistration import _middle, _place
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions
from eegmeg_fenicsx.pipeline.forward.placement import Target
from eegmeg_fenicsx.pipeline.forward.sensor_source import sensors_of
from eegmeg_fenicsx.sensors.alignment import heights

HELD_OUT = ["person5", "person6", "person7", "person8", "colin27"]
REACH = 0.06
NINE_IN_TEN = np.sqrt(chi2.ppf(0.9, 3) / 3)  # times the root mean square


def target_of(head):
    fiducials = fiducials_from_mni(head.frames) if head.fiducials is None else head.fiducials
    fiducials = nearest_points(head.scalp, fiducials)[0]
    return Target(head.scalp, _middle(head), fiducials, head.frames, head.origin, True)


def ours(target, info):
    """Return the transform, and the error that its doubt leads one to expect."""
    placement = _place(target, sensors_of(info, ForwardOptions()), None, False)
    return placement.head_to_mesh, np.hypot(
        np.sqrt(3) * placement.doubt.shift, np.sqrt(2) * placement.doubt.turn * REACH
    )


def write_subject(folder, scalp):
    """MNE fits to the nearest vertex, so it gets each triangle cut into four."""
    edges = np.sort(scalp.triangles[:, [[0, 1], [1, 2], [2, 0]]], axis=2).reshape(-1, 2)
    edges, numbers = np.unique(edges, axis=0, return_inverse=True)
    (a, b, c), (ab, bc, ca) = scalp.triangles.T, len(scalp.points) + numbers.reshape(-1, 3).T
    triangles = np.hstack([[a, ab, ca], [b, bc, ab], [c, ca, bc], [ab, bc, ca]]).T
    points = np.vstack([scalp.points, scalp.points[edges].mean(axis=1)])
    surface = {"rr": points, "tris": triangles, "np": len(points), "ntri": len(triangles)}
    surface |= {"id": 4, "sigma": 1.0, "coord_frame": 5, "nn": Surface(points, triangles).vertex_normals()}
    (folder / "head/bem").mkdir(parents=True, exist_ok=True)
    for name in ("head-head.fif", "head-head-dense.fif"):
        mne.write_bem_surfaces(folder / "head/bem" / name, surface, overwrite=True)


def by_mne(folder, fiducials, info):
    """Follow MNE's tutorial on automated coregistration. It drops points that lie over 5 mm off."""
    marks = [{"kind": 1, "ident": k, "r": r, "coord_frame": 5} for k, r in enumerate(fiducials, 1)]
    fit = mne.coreg.Coregistration(info, "head", folder, fiducials=marks).fit_fiducials()
    if len(info["dig"]) > 4:
        fit.fit_icp(n_iterations=6, nasion_weight=2.0)
        fit.omit_head_shape_points(0.005).fit_icp(n_iterations=20, nasion_weight=10.0)
    return fit.trans["trans"]


def distance(target, one, other):
    points = target.middle + REACH * np.vstack([np.eye(3), -np.eye(3)])
    return np.sqrt(3 * np.mean((apply_trans(one @ np.linalg.inv(other), points) - points) ** 2))


def simulated(people, cases, folder):
    found, peer = {kind: [] for kind in KINDS}, {kind: [] for kind in KINDS}
    for person in people:
        target = target_of(em.read_head(**heads._files(person)[0], size=0.004))
        write_subject(folder, target.scalp)
        rng = np.random.default_rng(heads.PEOPLE.index(person))
        for kind, counts in KINDS.items():
            for case in range(cases):
                info, marks, true = digitization(
                    rng, target.scalp, target.fiducials, *counts, has_nose=person not in heads.EIGHT
                )
                matrix, stated = ours(replace(target, fiducials=marks), info)
                found[kind].append((distance(target, matrix, true), stated))
                if case % 4 == 0:  # it is slow
                    peer[kind].append(distance(target, by_mne(folder, marks, info), true))
    print("| digitized | error, mm | stated | within the stated 90% | MNE's error | ours on its cases |")
    for kind in KINDS:
        errors, stated = np.transpose(found[kind])
        shared = errors.reshape(len(people), cases)[:, ::4]
        cells = [f"{1e3 * np.sqrt(np.mean(np.square(x))):.1f}" for x in (errors, stated, peer[kind], shared)]
        cells.insert(2, f"{np.mean(errors < NINE_IN_TEN * stated):.0%}")
        print(f"| {kind} | {' | '.join(cells)} |")


def real(folder):
    """No truth is known here, so compare the placements with each other, and by how well they fit."""
    data = sample_subject.folder()
    target, info = target_of(em.read_head(data / "T1.mgz")), heads.recording_info()
    skin = mne.read_bem_surfaces(data / "sample-head.fif")[0]
    skin = Surface(skin["rr"], skin["tris"])
    write_subject(folder, skin)
    placed = {
        "its -trans.fif": mne.read_trans(data / "sample-trans.fif")["trans"],
        "ours, on the T1's scalp": ours(target, info)[0],
        "MNE's, on sample-head.fif": by_mne(folder, target.fiducials, info),
    }
    sensors = sensors_of(info, ForwardOptions())
    print(f"| the sample | mm from: {' | '.join(placed)} | spread about sample-head.fif: electrodes, shape |")
    for name, matrix in placed.items():
        gaps = [distance(target, matrix, other) for other in placed.values()]
        for points in (sensors.positions("eeg"), sensors.head_shape()):
            gaps.append(np.std(heights(skin, apply_trans(matrix, points))))
        print(f"| {name} | {' | '.join(f'{1e3 * gap:.1f}' for gap in gaps)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("people", nargs="*", default=HELD_OUT)
    parser.add_argument("--cases", type=int, default=20, help="for each person and kind of digitization")
    options = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    logging.getLogger("eegmeg_fenicsx").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        simulated(options.people, options.cases, Path(folder))
        real(Path(folder))


if __name__ == "__main__":
    main()
