"""`eegmeg forward` and `eegmeg localize`, as whole processes with meshing, against MNE's boundary elements.

The sample subject and 366 channels. MNE and our three layers have a 5 mm grid, and our five tissues one of
4 mm. Our runs come before MNE's and again after it, since the speed of a shared machine drifts.
Run it without mpirun, on an idle machine.

    python benchmarks/forward_against_bem.py [P1 P2 tissues report T1] [--rounds 1] [--ranks 1 2]
"""

import argparse
import shutil
import tempfile
from collections import defaultdict
from itertools import product
from pathlib import Path

import mne
import numpy as np
from support.measuring import BIN, blas_kernels, own_peak_gb, run_measured
from support.sample_subject import SURFACES, agreement, bem_forward, folder

SHORT_ROUNDS = 2  # on each side; a run of a few seconds is at the mercy of the machine's other guests
TEMPLATES = ("mni152-*", "t1-template-*")  # like compiled code, they are built once and serve all people


def eegmeg(arguments: list, scratch: Path, ranks: int = 1) -> tuple[float, float]:
    """Return the seconds and GB of a command that finds nothing of this person in the cache."""
    templates = scratch / "templates"
    templates.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as cache:
        shutil.copytree(templates, cache, dirs_exist_ok=True)
        figures = run_measured([BIN / "eegmeg", *arguments], ranks, EEGMEG_CACHE=cache)[:2]
        for file in (file for pattern in TEMPLATES for file in Path(cache).glob(pattern)):
            shutil.copy(file, templates)
    return figures


def commands(output: Path) -> dict[str, list]:
    """The T1 wears another person's 64 electrodes, since the sample recording has only 60."""
    tissues, recording = folder() / "tissues.mgz", folder() / "sample-ave.fif.gz"
    placed, shells = ["--trans", folder() / "sample-trans.fif"], [folder() / name for name in SURFACES]
    forward, sampled = ["forward", "--sensors", recording, *placed], ["--sample", "-o", output / "results"]
    visual = ["--condition", "Right visual", "--window", 70, 120, "--bad", "MEG 2443", "--bad", "EEG 053"]
    cap = [folder().parent / "recordings/n400/sub-01-ave.fif", "--condition", "Control", "--window", 80, 130]
    return {
        **{
            f"P{p}": [*forward, *shells, "--grid", 5, "--degree", p, "-o", output / f"P{p}-fwd.fif"]
            for p in (1, 2)
        },
        "tissues": [*forward, tissues, "--grid", 4, "-o", output / "five-fwd.fif"],
        "report": ["localize", recording, "--head", tissues, *placed, *visual, *sampled],
        "T1": ["localize", *cap, "--head", folder() / "T1.mgz", *sampled],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("jobs", nargs="*", help="all by default; P1 always runs, as it gives MNE its sources")
    parser.add_argument("--rounds", type=int, default=1, help="on each side of MNE's run")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        jobs = {name: commands(scratch)[name] for name in ["P1", *(options.jobs or commands(scratch))]}
        for name, arguments in jobs.items():
            first = eegmeg(arguments, scratch)[0]
            print(
                f"{name}: {first:.1f} s in the first run, which may compile and build templates", flush=True
            )
        short = {int(name[1]): name for name in jobs if name in ("P1", "P2")}
        ours = {p: mne.read_forward_solution(scratch / f"P{p}-fwd.fif", verbose="error") for p in short}
        runs = defaultdict(list)

        def measure(names: list[str]) -> None:
            for name, ranks in product(names, options.ranks):
                runs[name, ranks].append(eegmeg(jobs[name], scratch, ranks))

        turns = options.rounds * [*jobs, *(SHORT_ROUNDS - 1) * list(short.values())]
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
