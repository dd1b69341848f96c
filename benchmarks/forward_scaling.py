"""How time and memory change with ranks, sources and cells. Run it without mpirun, on an idle machine.

python benchmarks/forward_scaling.py speed-up | memory | growth | voxel-growth | first-run
"""

import argparse
import json
import os
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import nibabel.processing
import numpy as np
from convergence import sensors as sample_sensors
from forward_large import make_sensors
from support.measuring import own_peak_gb, run_measured, timed
from support.sample_subject import folder

import eegmeg_fenicsx as em


def work(size: float, spacing: float, draws: int) -> None:
    """Compute a lead field of 370 sensors and run four chains; print the figures as JSON."""
    sensors, warm = list(make_sensors(64)), em.template_head(size=0.008)
    few = [sensors[0], em.Magnetometers([[0, 0, 0.15]], [[1, 0, 0]])]
    em.compute_lead_field(warm, few, em.DipoleSources(warm, [0, 0, 0]), 2)  # loads the kernels
    head, comm = em.template_head(size=size / 1e3), warm.comm
    figures: dict = {"cells": head.cell_count}
    with timed(comm, figures, "lead field"):
        lead = em.compute_lead_field(head, sensors, em.DipoleSources.grid(head, spacing / 1e3))
    figures |= {"sources": len(lead.positions), "GB": comm.allgather(round(own_peak_gb(), 2))}
    figures["norm"] = np.sqrt(comm.allreduce(np.sum(lead.local[:64] ** 2)))
    if draws:
        warnings.simplefilter("ignore", em.SamplingWarning)
        truth = np.array([0.03, 0.01, 0.04])
        signal = em.compute_lead_field(warm, sensors, em.DipoleSources(warm, truth)).to_numpy() @ [0, 1e-8, 0]
        kinds = np.array(lead.kinds)
        noise = 0.1 * np.array([np.abs(signal[kinds == kind]).max() for kind in kinds])
        data = signal + noise * np.random.default_rng(0).standard_normal(len(noise))
        em.sample(lead, data, noise, draws=10, warmup=10)  # loads the kernels
        with timed(comm, figures, "chains"):
            posterior = em.sample(lead, data, noise, draws=draws, chains=4)
        figures["peak"] = (1e3 * em.find_peaks(posterior, 1)[0]).round(1).tolist()
    if comm.rank == 0:
        print(json.dumps(figures))


def measure(size: float, spacing: float, draws: int = 0, ranks: int = 1, **environment: str) -> dict:
    command = [sys.executable, __file__, "work", size, spacing, draws]
    one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    seconds, _, output = run_measured(command, ranks, watch=False, **one_thread, **environment)
    figures = json.loads(output.splitlines()[-1]) | {"process": seconds}
    print(f"{ranks} rank(s): {figures}", flush=True)
    return figures


def speed_up() -> None:
    for size in (4, 3.05, 2.55):  # two ranks share the last by cell, and the others by sensor
        speed_up_at(size)


def speed_up_at(size: float) -> None:
    """The sides alternate, since the speed of a shared machine drifts.

    Two separate jobs at once show what two cores can gain on this work, as they share their memory's speed.
    """

    def two_jobs() -> list[dict]:
        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(lambda _: measure(size, 7, 1000), range(2)))

    rounds = [[measure(size, 7, 1000), measure(size, 7, 1000, 2), *two_jobs()] for _ in range(5)]
    compare(*rounds[0][:2])
    for parts in (["lead field"], ["chains"], ["lead field", "chains"]):
        one, two, *jobs = np.array([[sum(run[part] for part in parts) for run in runs] for runs in rounds]).T
        low, ratio, high = np.percentile(one / two, [0, 50, 100])
        times = f"{np.median(one):.1f} s on 1 rank, {np.median(two):.1f} s on 2"
        apart = f"two separate jobs gain {np.median(2 * one / np.mean(jobs, axis=0)):.2f}"
        print(f"{' and '.join(parts)}: {times}, {ratio:.2f} times faster ({low:.2f}–{high:.2f}); {apart}")


def first_run() -> None:
    """Eight ranks start together with no cached mesh, form or kernel, and then again."""
    with tempfile.TemporaryDirectory() as scratch:
        caches = dict.fromkeys(("XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "EEGMEG_CACHE"), scratch)
        first, second = (measure(6, 7, 100, 8, **caches) for _ in range(2))
    compare(first, second)
    print(f"8 ranks: the first run takes {first['process']:.0f} s, the second {second['process']:.0f} s")


def compare(first: dict, second: dict) -> None:
    apart = np.linalg.norm(np.subtract(first["peak"], second["peak"]))
    differ = abs(first["norm"] / second["norm"] - 1)
    print(f"The lead fields' norms differ by {differ:.0e}, and the peaks by {apart:.1f} mm")


def memory() -> None:
    for ranks in (1, 2, 4, 8):
        measure(3.05, 3, ranks=ranks)


def growth() -> None:
    rounds = [(measure(6, 7), measure(6, 3.25), measure(2.7, 7)) for _ in range(3)]
    for k, name in ((1, "sources"), (2, "cells")):
        longer = [runs[k]["lead field"] / runs[0]["lead field"] for runs in rounds]
        low, ratio, high = np.percentile(longer, [0, 50, 100])
        more = rounds[0][k][name] / rounds[0][0][name]
        print(f"{more:.1f} times the {name}: {ratio:.1f} times the time ({low:.1f}–{high:.1f})")


def voxel_growth() -> None:
    """From a label volume to the lead field, with meshing: ten times the cells, then the voxels too."""
    labels, sensors = nibabel.load(folder() / "tissues.mgz"), sample_sensors()
    coarse = nibabel.processing.resample_to_output(labels, 10 ** (1 / 3), order=0, out_class=type(labels))

    def run(volume: nibabel.MGHImage, size: float) -> np.ndarray:
        with tempfile.TemporaryDirectory() as scratch:
            os.environ["EEGMEG_CACHE"], path = scratch, f"{scratch}/tissues.nii"
            # NIfTI's frame is its affine's world, so it is given the surface RAS that the sensors are in.
            to_surface = labels.header.get_vox2ras_tkr() @ np.linalg.inv(labels.affine)
            nibabel.Nifti1Image(np.asarray(volume.dataobj), to_surface @ volume.affine).to_filename(path)
            start = time.perf_counter()
            head = em.read_head(path, size=size / 1e3)
            em.compute_lead_field(head, sensors, em.DipoleSources.grid(head, 0.007))
            return np.array([np.prod(volume.shape), head.cell_count, time.perf_counter() - start])

    run(coarse, 6)  # loads the kernels
    large = run(labels, 2.5)
    for small in (run(labels, 6), run(coarse, 6)):
        voxels, cells, longer = large / small
        print(f"{voxels:.1f} times the voxels and {cells:.1f} times the cells: {longer:.1f} times the time")


if __name__ == "__main__":
    if sys.argv[1:2] == ["work"]:
        work(float(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4]))
    else:
        studies = {"speed-up": speed_up, "memory": memory, "first-run": first_run}
        studies |= {"growth": growth, "voxel-growth": voxel_growth}
        parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
        parser.add_argument("study", choices=studies)
        studies[parser.parse_args().study]()
