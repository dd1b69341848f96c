"""The default posterior on two ranks against one, and each rank's peak memory on 1 to 8 ranks.

    python benchmarks/inverse_ranks.py [speed | memory]

It starts `mpirun` itself.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from statistics import median

from support.measuring import timed


def peak_mib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def time_the_posterior(em):
    """The chains include their start, which rank 0 finds alone."""
    from inverse_speed import make_response

    from eegmeg_fenicsx.inverse import findings

    response, seconds, run_model = make_response(), {}, findings.run_model

    def timed_chains(*arguments, **options):
        with timed(response["lead"].comm, seconds, "the chains"):
            return run_model(*arguments, **options)

    findings.run_model = timed_chains
    em.sample(**make_response(20, 100), draws=10)  # imports and kernels
    with timed(response["lead"].comm, seconds, "all of sample"):
        posterior = em.sample(**response)
    return posterior, {"seconds": seconds}


def measure_memory(em):
    from inverse_speed import PRIORS, make_problem

    em.sample(*make_problem(20, 500), draws=10, warmup=0, chains=8)  # imports and kernels
    idle, problem = peak_mib(), make_problem(360, 100_000)
    em.ias(*problem, PRIORS["inverse gamma"], iterations=2)
    posterior = em.sample(*problem, draws=10, warmup=10)
    return posterior, {"memory": max(problem[0].comm.allgather(peak_mib() - idle)), "idle": idle}


def work(task):
    """Run on every rank; rank 0 prints the measurements."""
    import eegmeg_fenicsx as em

    warnings.simplefilter("ignore", em.SamplingWarning)
    posterior, measured = (time_the_posterior if task == "speed" else measure_memory)(em)
    if posterior.currents.comm.rank == 0:
        print(json.dumps(measured | {"peaks": posterior.peak_index.tolist()}))


def launch(task, ranks, threads=1):
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    command = [mpirun, "-n", str(ranks), sys.executable, __file__, "--work", task]
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    output = subprocess.run(command, env=os.environ | limits, stdout=subprocess.PIPE, check=True, timeout=600)
    return json.loads(output.stdout.splitlines()[-1])


def speed(rounds=5):
    settings = {"two ranks": (2, 1), "one rank with two threads": (1, 2)}
    ones, others = [], {name: [] for name in settings}
    for _ in range(rounds):
        ones.append(launch("speed", 1))
        for name, setting in settings.items():
            others[name].append(launch("speed", *setting))
            assert others[name][-1]["peaks"] == ones[-1]["peaks"], "the chains differ"
    for part in ones[0]["seconds"]:
        alone = [run["seconds"][part] for run in ones]
        print(f"On one rank with one thread, {part}: {median(alone):.1f} s")
        for name, runs in others.items():
            gains = [one / run["seconds"][part] for one, run in zip(alone, runs, strict=True)]
            print(f"  on {name}: {median(gains):.2f} ({min(gains):.2f}–{max(gains):.2f}) times as fast")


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
