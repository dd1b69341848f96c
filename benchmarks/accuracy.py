"""Errors against exact sphere solutions: by eccentricity, under refinement, anisotropic, and from voxels.

python benchmarks/accuracy.py [--plot docs/images/accuracy.png] [--only-voxels]
"""

import argparse
import sys
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import eegmeg_fenicsx as em
from eegmeg_fenicsx.head.distribute import distribute
from eegmeg_fenicsx.head.meshing.lattice import mesh_labels

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from exact import CONDUCTIVITIES, RADII, along, layered_eeg, mag, rdm, sarvas_meg, spread, unit
from folded_head import voxelized

ECCENTRICITIES = np.array([0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98])
OTHER_HEADS = {
    "child, 6 mm": ([0.063, 0.065, 0.069, 0.073], [0.33, 1.79, 0.02, 0.43], 0.006),
    "child, 4.5 mm": ([0.063, 0.065, 0.069, 0.073], [0.33, 1.79, 0.02, 0.43], 0.0045),
    "three shells": ([0.085, 0.092, 0.1], [0.3, 0.006, 0.3], 0.006),
}


def voxel_shells(radii, sigma, size, edges):
    """Mesh four shells from voxels with these edges, in millimetres."""
    tags, names = np.array([1, 2, 3, 4, 0], np.uint8), {1: "brain", 2: "csf", 3: "skull", 4: "scalp"}
    volume = voxelized(
        lambda x: tags[np.searchsorted(radii, np.linalg.norm(x, axis=-1))],
        np.diag(edges) / 1e3,
        radii[-1],
        names,
    )
    return distribute(mesh_labels(volume, size), dict(enumerate(sigma, 1)), [1])


def errors(
    radii, sigma, degree, *, size=0.006, tangential=None, eccentricities=ECCENTRICITIES, mesher=em.sphere_head
):
    """Return the cell count, and RDM and MAG (2, eccentricities, 100) for each of EEG and MEG."""
    rng, head = np.random.default_rng(0), mesher(radii, sigma, size)
    if tangential:
        skull = em.layered_conductivity(head, 3, radial=sigma[2], tangential=tangential[2])
        head = head.with_conductivity(head.conductivity | {3: skull})
    where = (
        unit(rng.normal(size=(100 * len(eccentricities), 3))) * radii[0] * eccentricities.repeat(100)[:, None]
    )
    anyhow = unit(rng.normal(size=where.shape))
    sideways = unit(np.cross(where, anyhow))
    eeg = em.Electrodes(radii[-1] * spread(64), radius=0)
    meg = em.Magnetometers((radii[-1] + 0.02) * spread(64), spread(64) + 0.5 * rng.normal(size=(64, 3)))
    gain = em.compute_lead_field(head, [eeg, meg], em.DipoleSources(head, where), degree).to_numpy()
    pairs = {
        "EEG": (gain[:64], layered_eeg(radii, sigma, eeg.positions, where, tangential=tangential), anyhow),
        "MEG": (gain[64:], sarvas_meg(meg.points, meg.normals, where), sideways),
    }
    return head.cell_count, {
        kind: np.reshape([f(along(ours, q), along(exact, q)) for f in (rdm, mag)], (2, -1, 100))
        for kind, (ours, exact, q) in pairs.items()
    }


def row(name, cells, found):
    figures = [(np.median(rdms), rdms.max(), np.median(mags)) for rdms, mags in found.values()]
    return f"| {name} | {cells:,} | " + " | ".join(f"{100 * x:.3f}" for x in np.ravel(figures)) + " |"


def plot(by_degree, path):
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
    for panel, kind in zip(panels, ("EEG", "MEG"), strict=True):
        for degree, found in by_degree.items():
            low, median, high = 100 * np.percentile(found[kind][0], [0, 50, 100], axis=1)
            panel.semilogy(ECCENTRICITIES, median, "o-", label=f"P{degree}, median and range")
            panel.fill_between(ECCENTRICITIES, low, high, alpha=0.2)
        panel.set(title=kind, xlabel="Eccentricity")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("RDM (%)")
    panels[0].legend()
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--plot", type=Path, help="where to draw the error against eccentricity")
    parser.add_argument("--only-voxels", action="store_true", help="stop after the shells from voxels")
    options = parser.parse_args()
    print("| head | cells | EEG RDM median, max, MAG median | the same for MEG |, in percent")
    for edges in ((1, 1, 1), (0.9, 1, 1.2)):
        mesher = partial(voxel_shells, edges=edges)
        voxels = errors(
            RADII, CONDUCTIVITIES, 1, size=None, eccentricities=ECCENTRICITIES[:-1], mesher=mesher
        )
        print(row(f"four shells from voxels of {edges} mm, P1, to 0.95", *voxels), flush=True)
    if options.only_voxels:
        return
    by_degree = {}
    for degree in (1, 2):
        cells, by_degree[degree] = errors(RADII, CONDUCTIVITIES, degree)
        print(row(f"four shells, P{degree}", cells, by_degree[degree]), flush=True)
    for name, (radii, sigma, size) in OTHER_HEADS.items():
        print(row(f"{name}, P2", *errors(radii, sigma, 2, size=size)), flush=True)
    print(row("anisotropic skull, P2", *errors(RADII, CONDUCTIVITIES, 2, tangential=[0.33, 1, 0.042, 0.33])))
    if options.plot:
        plot(by_degree, options.plot)

    for degree, sizes in ((1, [0.016, 0.008, 0.004]), (2, [0.024, 0.012, 0.006])):
        runs = [
            errors(RADII, CONDUCTIVITIES, degree, size=h, eccentricities=ECCENTRICITIES[:3])[1] for h in sizes
        ]
        for kind in ("EEG", "MEG"):
            medians = np.array([np.median(found[kind][0]) for found in runs])
            rate = np.polyfit(np.log(sizes), np.log(medians), 1)[0]
            print(
                f"P{degree} {kind}, sizes {sizes} m: median RDM {(100 * medians).round(3)} %, rate {rate:.1f}"
            )


if __name__ == "__main__":
    main()
