"""Eight jobs start together on empty shared caches, and some are killed. The next run must then succeed.

Each job is `localize` on the sample subject's EEG as far as its lead field, and so fills the caches of forms,
kernels, meshes and lead fields. Every job that ends must give the same answer. Run it without mpirun.
"""

import argparse
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from support.sample_subject import SURFACES, folder

JOBS = 8
# Loaded once for all jobs, which spares most of their time. None of them starts MPI.
LIBRARIES = ["h5py", "mne.forward", "mne.io", "mne.cov", "nibabel", "numba", "pyvista", "scipy.stats", "ffcx"]
CACHES = {"forms": "*.so", "kernels": "*.nbc", "meshes": "mesh-*", "lead fields": "lead-*"}


def job(answer: Path, whole: bool) -> None:
    os.setpgid(0, 0)  # so that its compilers and its Gmsh can be killed with it
    import eegmeg_fenicsx as em
    from eegmeg_fenicsx.pipeline.localize import job as localizing

    def stop_at(lead, **_):
        np.save(answer, lead.to_numpy())
        sys.exit()

    if not whole:
        localizing.prepare, localizing.compile_sampler_aside = stop_at, lambda: None
    found = em.localize(
        folder() / "sample-ave.fif.gz",
        condition="Right visual",
        window=(0.07, 0.12),
        bads=["EEG 053"],
        cov=folder() / "sample-cov.fif.gz",
        head=[folder() / name for name in SURFACES],
        trans=folder() / "sample-trans.fif",
        only="eeg",
        size=0.014,
        grid=0.015,
    )
    np.save(answer, em.to_numpy(found.estimate.currents))


def run(context, scratch: Path, whole: bool, deaths: list[float]) -> list[np.ndarray]:
    """Start a job for each time of death, in seconds. Return the answers of those that ended before it."""
    answers = [scratch / f"answer-{number}.npy" for number in range(len(deaths))]
    jobs = [context.Process(target=job, args=[answer, whole]) for answer in answers]
    for each in jobs:
        each.start()
    start, found = time.monotonic(), []
    for number in np.argsort(deaths):
        each = jobs[number]
        each.join(max(0, start + min(deaths[number], 600) - time.monotonic()))
        if each.is_alive():
            with suppress(ProcessLookupError):
                os.killpg(each.pid, signal.SIGKILL)
            each.kill()
            each.join()
        if each.exitcode == 0:
            found.append(np.load(answers[number]))
        elif each.exitcode != -signal.SIGKILL or deaths[number] == np.inf:
            sys.exit(f"A job that was not to be killed ended with {each.exitcode}.")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--whole", action="store_true", help="go on to the estimate, a minute more a round")
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    with tempfile.TemporaryDirectory() as name:
        scratch, caches = Path(name), Path(name, "caches")
        os.environ |= dict.fromkeys(("XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "EEGMEG_CACHE"), str(caches))
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(LIBRARIES)
        start = time.monotonic()
        (expected,) = run(context, scratch, options.whole, [np.inf])
        seconds, answers = time.monotonic() - start, []
        for number in range(1, options.rounds + 1):
            shutil.rmtree(caches)
            # The jobs die while the caches fill, which takes as long as one job alone. One may be spared.
            deaths = rng.uniform(0, rng.uniform(0.3, 1.2) * seconds, JOBS)
            deaths[: rng.integers(2)] = np.inf
            ended = run(context, scratch, options.whole, list(deaths))
            left = ", ".join(f"{len(list(caches.rglob(it)))} {kind}" for kind, it in CACHES.items())
            answers += ended + run(context, scratch, options.whole, [np.inf])
            apart = max(np.linalg.norm(each - expected) for each in answers) / np.linalg.norm(expected)
            print(f"Round {number}: {JOBS - len(ended)} killed, leaving {left}. ", end="")
            print(f"The next run succeeds. Answers differ by {apart:.0e}.", flush=True)
            if not apart < 1e-6:
                sys.exit("An answer is wrong.")


if __name__ == "__main__":
    main()
