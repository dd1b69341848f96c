"""`eegmeg forward` and `eegmeg localize`, as whole processes with meshing, against MNE's boundary elements.

The sample subject and 366 channels. MNE and our three layers have a 5 mm grid, and our five tissues one of
4 mm. Our runs come before MNE's and again after it, since the speed of a shared machine drifts.
Run it without mpirun, on an idle machine.
"""

import tempfile
from collections import defaultdict
from itertools import product
from pathlib import Path

import mne
import numpy as np
from support.measuring import BIN, blas_kernels, own_peak_gb, run_measured
from support.sample_subject import SURFACES, agreement, bem_forward, folder

SHORT_ROUNDS = 2  # on each side; a run of a few seconds is at the mercy of the machine's other guests


def eegmeg(arguments: list, ranks: int = 1, **environment: str) -> tuple[float, float]:
    """Return the seconds and GB of a command that finds no mesh and no lead field in the cache."""
    command = [BIN / "eegmeg", *arguments, "--trans", folder() / "sample-trans.fif"]
    with tempfile.TemporaryDirectory() as no_meshes:
        return run_measured(command, ranks, EEGMEG_CACHE=no_meshes, **environment)[:2]


def three_layers(output: Path, degree: int) -> list:
    head, sensors = (folder() / name for name in SURFACES), folder() / "sample-ave.fif.gz"
    return ["forward", *head, "--sensors", sensors, "--grid", 5, "--degree", degree, "-o", output]


def five_tissues(output: Path) -> dict[str, list]:
    head, recording = folder() / "tissues.mgz", folder() / "sample-ave.fif.gz"
    forward = ["forward", head, "--sensors", recording, "--grid", 4, "-o", output / "five-fwd.fif"]
    localize = ["localize", recording, "--head", head, "--sample", "-o", output / "results"]
    localize += ["--condition", "Right visual", "--window", 70, 120, "--bad", "MEG 2443", "--bad", "EEG 053"]
    return {"Five tissues": forward, "Five tissues, from the labels to the report": localize}


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        caches = {"XDG_CACHE_HOME": scratch, "NUMBA_CACHE_DIR": scratch}
        paths = {degree: Path(scratch) / f"p{degree}-fwd.fif" for degree in (1, 2)}
        short = {f"P{degree}": three_layers(path, degree) for degree, path in paths.items()}
        jobs = five_tissues(Path(scratch)) | short
        for name, arguments in (short | jobs).items():
            first = eegmeg(arguments, **caches)[0]
            print(f"{name}: {first:.1f} s in the first run, which compiles forms and kernels", flush=True)
        ours = {degree: mne.read_forward_solution(path, verbose="error") for degree, path in paths.items()}
        runs = defaultdict(list)

        def measure(names: list[str]) -> None:
            for name, ranks in product(names, (1, 2)):
                runs[name, ranks].append(eegmeg(jobs[name], ranks, **caches))

        turns = [*jobs, *(SHORT_ROUNDS - 1) * list(short)]
        measure(turns)
        bem, bem_seconds = bem_forward(ours[1]["src"])
        measure(turns[::-1])
    print(f"MNE, {bem['nsource']:,} sources: {bem_seconds:.1f} s, {own_peak_gb():.1f} GB. {blas_kernels()}")
    for (name, ranks), figures in runs.items():
        seconds, memory = np.transpose(figures)
        low, ratio, high = np.percentile(bem_seconds / seconds, [0, 50, 100])
        faster = f"{ratio:.1f} times faster ({low:.1f}–{high:.1f})"
        print(f"{name}, {ranks} rank(s): {np.median(seconds):.1f} s, {faster}, {memory.max():.1f} GB")
    for degree, forward in ours.items():
        figures = agreement(forward, bem)
        errors = ", ".join(f"{kind} {rdm:.2%} / {mag:.2%}" for kind, (rdm, mag) in figures.items())
        agrees = all(rdm <= {1: 0.025, 2: 0.01}[degree] and mag <= 0.04 for rdm, mag in figures.values())
        print(f"P{degree}, median RDM / MAG: {errors}: {'agrees' if agrees else 'DISAGREES'}")


if __name__ == "__main__":
    main()
