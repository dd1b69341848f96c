"""Lead fields of fine meshes, against one CG + GAMG solve for each sensor.

    mpirun -n 2 python benchmarks/forward_large.py --size 3.05 --electrodes 60   # about 790,000 cells
    mpirun -n 2 python benchmarks/forward_large.py --size 1.6                    # about 4.9 million

Both sides start from the mesh in memory and pay for assembly and set-up. The baseline solves for
eight sensors, and its time for those is scaled to all of them. Both solve to 1e-8; our time at the
default tolerance is given too.
"""

import argparse

import mne
import numpy as np
from support.measuring import blas_kernels, own_peak_gb, timed

import eegmeg_fenicsx as em

BASELINES = {
    "PETSc's defaults": {},
    "tuned as ours": {
        "pc_gamg_threshold": 0.04,
        "pc_gamg_threshold_scale": 0.3,
        "pc_gamg_eigenvalues": "0.1,1.7",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    },
}


def make_sensors(count: int) -> tuple[em.Electrodes, em.Coils]:
    """Electrodes on the upper head, and a helmet of 102 magnetometers and 204 planar gradiometers."""

    def cap(points: int) -> np.ndarray:
        z, angle = 1 - (np.arange(points) + 0.5) / points, 2.399963 * np.arange(points)
        return np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])

    centre = np.array([0, -0.015, 0])
    info = mne.create_info(306, 1000, ["mag", "grad", "grad"] * 102)
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    for number, channel in enumerate(info["chs"]):
        outward = cap(102)[number // 3]
        across = np.linalg.svd(outward[None])[2][1:]
        channel["loc"] = np.hstack(
            [centre + [0.11, 0.135, 0.125] * outward, *np.roll(across, number, 0), outward]
        )
    electrodes = em.Electrodes(centre + [0.085, 0.105, 0.1] * cap(count))
    return electrodes, em.Coils.from_info(info)


def baseline(head: em.HeadModel, electrodes: em.Electrodes, options: dict) -> tuple[float, float, float]:
    """Return the seconds for set-up and for each sensor, and the difference from our solver's answer."""
    eight = em.Electrodes(electrodes.positions[:: len(electrodes) // 8][:8])
    seconds: dict[str, float] = {}
    with timed(head.comm, seconds, "set-up"):
        problem = em.ForwardProblem(
            head, eight, petsc_options={"ksp_type": "cg", "pc_type": "gamg", **options}
        )
        problem.ksp.setUp()
    with timed(head.comm, seconds, "solves"):
        ((_, theirs),) = problem.transfer_blocks()
    problem.ksp.destroy()
    ((_, ours),) = em.ForwardProblem(head, eight).transfer_blocks()
    squares = head.comm.allreduce(np.array([np.sum((ours - theirs) ** 2), np.sum(theirs**2)]))
    return seconds["set-up"], seconds["solves"] / 8, float(np.sqrt(squares[0] / squares[1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--size", type=float, required=True, help="edge length of the template head, in mm")
    parser.add_argument("--electrodes", type=int, default=64)
    options = parser.parse_args()

    warm = em.template_head()  # loads the compiled kernels
    eeg, meg = make_sensors(options.electrodes)
    em.compute_lead_field(warm, eeg, em.DipoleSources(warm, [0, 0, 0]), 2)
    seconds: dict[str, float] = {}
    with timed(warm.comm, seconds, "mesh"):
        head = em.template_head(size=options.size / 1e3)
    say = print if head.comm.rank == 0 else lambda *_, **__: None
    say(f"{head.cell_count:,} cells on {head.comm.size} rank(s), loaded in {seconds['mesh']:.0f} s")
    say(blas_kernels())
    with timed(head.comm, seconds, "facets"):
        _ = head.scalp
    cases = {len(eeg): [eeg], len(eeg) + len(meg): [eeg, meg]}
    for count, sensors in cases.items():
        with timed(head.comm, seconds, str(count)):
            sources = em.DipoleSources.grid(head, 0.005)
            lead = em.compute_lead_field(head, sensors, sources, petsc_options={"ksp_rtol": 1e-8})
        with timed(head.comm, seconds, "default"):
            lead = em.compute_lead_field(head, sensors, em.DipoleSources.grid(head, 0.005))
        tight, default = (seconds["facets"] + seconds[name] for name in (str(count), "default"))
        peak = head.comm.allreduce(own_peak_gb())
        say(f"{lead}: {tight:.1f} s, by default {default:.1f} s; {peak:.1f} GB over all ranks", flush=True)
    for name, choices in BASELINES.items():
        set_up, each, difference = baseline(head, eeg, choices)
        verdict = "agrees" if difference < 1e-5 else "DISAGREES"
        say(f"CG + GAMG, {name}: {set_up:.1f} s + {each:.2f} s a sensor; {verdict} to {difference:.0e}")
        for count in cases:
            ratio = (seconds["facets"] + set_up + each * count) / (seconds["facets"] + seconds[str(count)])
            say(f"  {count} sensors: {ratio:.1f} times faster", flush=True)


if __name__ == "__main__":
    main()
