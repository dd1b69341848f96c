"""Four chains on two ranks against one, and each rank's peak memory on 1 to 8 ranks.

    python benchmarks/inverse_ranks.py [speed | memory]

It starts `mpirun` itself.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path


def peak_mib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def work(task):
    """Run on every rank; rank 0 prints the measurements."""
    from inverse_speed import PRIORS, make_problem

    import eegmeg_fenicsx as em

    warnings.simplefilter("ignore", em.SamplingWarning)
    em.sample(*make_problem(20, 500), draws=10, warmup=0, chains=8)  # imports and kernels
    idle = peak_mib()
    problem = make_problem(62, 12_000) if task == "speed" else make_problem(360, 100_000)
    comm = problem[0].comm
    comm.Barrier()
    start = time.perf_counter()
    if task == "speed":
        posterior = em.sample(*problem, PRIORS["inverse gamma"], draws=400, warmup=100)
    else:
        em.ias(*problem, PRIORS["inverse gamma"], iterations=2)
        posterior = em.sample(*problem, draws=10, warmup=10)
    seconds, memory = time.perf_counter() - start, comm.gather(peak_mib() - idle)
    if comm.rank == 0:
        print(
            json.dumps(
                {
                    "seconds": seconds,
                    "memory": max(memory),
                    "idle": idle,
                    "peaks": posterior.peak_index.tolist(),
                }
            )
        )


def launch(task, ranks, threads=1):
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    command = [mpirun, "-n", str(ranks), sys.executable, __file__, "--work", task]
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    output = subprocess.run(command, env=os.environ | limits, stdout=subprocess.PIPE, check=True, timeout=600)
    return json.loads(output.stdout.splitlines()[-1])


def speed():
    one = launch("speed", 1)
    print(f"Four chains, 62 × 12,000, on one rank with one thread: {one['seconds']:.1f} s")
    for name, other in (
        ("two ranks", launch("speed", 2)),
        ("one rank with two threads", launch("speed", 1, 2)),
    ):
        assert other["peaks"] == one["peaks"], "the chains differ"
        print(f"On {name}: {other['seconds']:.1f} s, {one['seconds'] / other['seconds']:.2f} times as fast")


def memory():
    print("ias and sample on 360 × 100,000; the lead field takes 275 MiB")
    runs = {ranks: launch("memory", ranks) for ranks in (1, 2, 4, 8)}
    for ranks, run in runs.items():
        assert run["peaks"] == runs[1]["peaks"], "the chains differ"
        print(
            f"{ranks} ranks: at most {run['memory']:.0f} MiB a rank, above {run['idle']:.0f} MiB of libraries"
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--work"]:
        work(sys.argv[2])
    else:
        for name in sys.argv[1:] or ("speed", "memory"):
            {"speed": speed, "memory": memory}[name]()
