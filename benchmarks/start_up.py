"""Time the README's command: with every cache empty, with its lead field cached, and beside a second job.

Run it without mpirun, on an idle machine. With --against, another checkout's runs take turns with ours.
"""

import argparse
import compileall
import os
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from support.measuring import run_measured
from support.sample_subject import folder

OURS = Path(__file__).resolve().parents[1]
OPTIONS = ["--condition", "Right Auditory", "--window", 70, 120, "--bad", "MEG 2443", "--bad", "EEG 053"]
CACHES = ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "EEGMEG_CACHE")
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
FIRST, CACHED, ALONE, BESIDE = "first run", "lead field cached", "alone, one thread", "beside a second job"


def localize(checkout: Path, caches: str, **variables: str) -> float:
    command = [sys.executable, "-P", "-m", "eegmeg_fenicsx.cli", "localize", folder() / "sample-ave.fif.gz"]
    variables |= dict.fromkeys(CACHES, caches) | {"PYTHONPATH": str(checkout)}
    with TemporaryDirectory() as output:
        return run_measured([*command, *OPTIONS, "--sample", "-o", output], watch=False, **variables)[0]


def spread(values: np.ndarray) -> str:
    return "{:.2f} ({:.2f}–{:.2f})".format(*np.percentile(values, [50, 0, 100]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--first-runs", type=int, default=1, help="they take minutes each")
    options = parser.parse_args()
    for name in THREADS:
        os.environ.pop(name, None)
    checkouts = [OURS, *([options.against.resolve()] if options.against else [])]
    seconds, caches = defaultdict(list), {}

    def note(case: str, checkout: Path, taken: float) -> None:
        seconds[case, checkout].append(taken)
        print(f"{checkout}, {case}: {taken:.1f} s", flush=True)

    with TemporaryDirectory() as scratch, ThreadPoolExecutor(2) as pool:
        for number, checkout in enumerate(checkouts * options.first_runs):
            compileall.compile_dir(checkout / "eegmeg_fenicsx", quiet=1)  # as any installation does
            caches[checkout] = f"{scratch}/{number}"
            note(FIRST, checkout, localize(checkout, caches[checkout]))
        for _ in range(options.rounds):
            for checkout in checkouts:
                note(CACHED, checkout, localize(checkout, caches[checkout]))
            note(ALONE, OURS, localize(OURS, caches[OURS], **dict.fromkeys(THREADS, "1")))
            note(BESIDE, OURS, max(pool.map(localize, [OURS] * 2, [caches[OURS]] * 2)))

    for case in (FIRST, CACHED, ALONE, BESIDE):
        print(f"{case.capitalize()}: {spread(seconds[case, OURS])} s")
    print(f"Beside a job, over alone: {spread(np.divide(seconds[BESIDE, OURS], seconds[ALONE, OURS]))}")
    for case in (FIRST, CACHED) if options.against else ():
        gains = np.divide(seconds[case, checkouts[1]], seconds[case, OURS])
        print(f"{case.capitalize()}: {spread(gains)} times as fast as {options.against}")


if __name__ == "__main__":
    main()
