"""`eegmeg forward`, as a whole process with meshing, against MNE's boundary elements.

The sample subject, 366 channels and a 5 mm grid. Run it without mpirun, on an idle machine.
"""

import tempfile
from pathlib import Path

import mne
from measuring import BIN, blas_kernels, own_peak_gb, run_measured
from sample_subject import SURFACES, agreement, bem_forward, folder


def forward(output: Path, degree: int, ranks: int, **environment: str) -> tuple[float, float]:
    data = folder()
    command = [
        BIN / "eegmeg",
        "forward",
        *(data / name for name in SURFACES),
        "--grid",
        5,
        "--degree",
        degree,
    ]
    command += ["--sensors", data / "sample-ave.fif.gz", "--trans", data / "sample-trans.fif", "-o", output]
    with tempfile.TemporaryDirectory() as no_meshes:
        return run_measured(command, ranks, EEGMEG_CACHE=no_meshes, **environment)[:2]


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        caches = {"XDG_CACHE_HOME": scratch, "NUMBA_CACHE_DIR": scratch}
        runs = {}
        for degree in (1, 2):
            path = Path(scratch) / f"p{degree}-fwd.fif"
            first = forward(path, degree, 1, **caches)[0]
            print(f"P{degree}, first run, which compiles forms and kernels: {first:.1f} s", flush=True)
            for ranks in (1, 2):
                measured = forward(path, degree, ranks, **caches)
                runs[degree, ranks] = *measured, mne.read_forward_solution(path, verbose="error")
    bem, bem_seconds = bem_forward(runs[1, 1][2]["src"])
    print(f"MNE, {bem['nsource']:,} sources: {bem_seconds:.1f} s, {own_peak_gb():.1f} GB. {blas_kernels()}")
    for (degree, ranks), (seconds, memory, ours) in runs.items():
        figures = agreement(ours, bem)
        errors = ", ".join(f"{kind} {rdm:.2%} / {mag:.2%}" for kind, (rdm, mag) in figures.items())
        agrees = all(rdm <= {1: 0.025, 2: 0.01}[degree] and mag <= 0.04 for rdm, mag in figures.values())
        print(
            f"P{degree}, {ranks} rank(s): {seconds:.1f} s, {bem_seconds / seconds:.1f} times faster, "
            f"{memory:.1f} GB. Median RDM / MAG: {errors}: {'agrees' if agrees else 'DISAGREES'}"
        )


if __name__ == "__main__":
    main()
