"""Localization errors of our defaults, of MNE's solvers and of SESAME, on simulated recordings.

    EEGMEG_TEST_DATA=... python benchmarks/localization.py [--seed 1] [--cases 108] [--minutes 5]

Each answer is saved as it comes, so the same command resumes. Delete the output folder, or one
method's files in it, to compute them again. Serial.
"""

import argparse
import json
import os
import resource
import time
import warnings
from pathlib import Path

import mne
import numpy as np
from inverse_methods import METHODS
from inverse_simulation import SENSORS, SIGNAL_LEVELS, Simulator
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

DEEP = 0.03  # metres below the inner skull
NOTHING_FOUND = 100.0  # the error in mm that an empty answer is charged


def errors_mm(truth, peaks):
    """Pair the true sources with as many of the strongest peaks; one left over takes the nearest."""
    if not len(peaks):
        return np.full(len(truth), NOTHING_FOUND)
    distances = 1e3 * cdist(truth, peaks[: len(truth)])
    errors, (rows, columns) = distances.min(axis=1), linear_sum_assignment(distances)
    errors[rows] = distances[rows, columns]
    return errors


def coverage(truth, sources, grid):
    """Say of each true source whether its partner's region holds its nearest location: NaN if it has none."""
    held = np.full(len(truth), np.nan)
    if sources:
        nearest = cdist(truth, grid).argmin(axis=1)
        pairs = linear_sum_assignment(cdist(truth, [source["position"] for source in sources]))
        for row, column in zip(*pairs, strict=True):
            held[row] = nearest[row] in sources[column]["region"]
    return held


def print_errors(answers, truths):
    print(f"\nMedian error in mm; deep is at least {1e3 * DEEP:g} mm below the inner skull.\n")
    titles = ["all", "deep", "shallow", *SENSORS, *(f"level {level}" for level in SIGNAL_LEVELS)]
    titles += ["1 source", "2 sources", "3 sources"]
    print("| method | cases |", " | ".join(titles), "| over 20 mm | CPU s |\n|" + "---|" * (len(titles) + 4))
    for method, found in answers.items():
        errors = np.concatenate([errors_mm(truths[k].positions, found[k]["peaks"]) for k in found])
        deep = np.concatenate([truths[k].depths >= DEEP for k in found])
        owners = [truths[k] for k in found for _ in truths[k].depths]
        groups = [np.ones_like(deep), deep, ~deep]
        groups += [[truth.sensors == sensors for truth in owners] for sensors in SENSORS]
        groups += [[truth.level == level for truth in owners] for level in SIGNAL_LEVELS]
        groups += [[len(truth.depths) == count for truth in owners] for count in (1, 2, 3)]
        medians = " | ".join(f"{np.median(errors[group]):.1f}" if any(group) else "" for group in groups)
        seconds = np.median([answer["seconds"] for answer in found.values()])
        print(f"| {method} | {len(found)} | {medians} | {np.mean(errors > 20):.0%} | {seconds:.1f} |")


def print_calibration(found, truths, grid):
    held = np.concatenate([coverage(truths[k].positions, found[k]["sources"], grid) for k in found])
    sizes = [len(source["region"]) for answer in found.values() for source in answer["sources"]]
    right_count = np.mean([len(found[k]["sources"]) == len(truths[k].depths) for k in found])
    print(
        f"\n90% regions hold {np.nansum(held) / len(held):.1%} of all {len(held)} true sources, and "
        f"{np.nanmean(held):.1%} of the {np.isfinite(held).sum()} that were found. "
        f"The median region has {np.median(sizes):g} locations.\n"
        f"The number of sources is right in {right_count:.0%} of the cases, and R-hat is at most 1.05 in "
        f"{np.mean([answer['rhat'] <= 1.05 for answer in found.values()]):.0%}."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=1, help="the defaults were developed on seed 0")
    parser.add_argument("--cases", type=int, default=108)
    parser.add_argument("--first", type=int, default=0, help="case to start at, to share the work")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS)[:-1])
    parser.add_argument("--minutes", type=float, default=np.inf, help="start nothing new after this time")
    parser.add_argument("--output", type=Path, default=Path("results/localization"))
    options = parser.parse_args()
    if "EEGMEG_TEST_DATA" not in os.environ:
        parser.error("set EEGMEG_TEST_DATA to the folder that holds sample_subject")
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    options.output.mkdir(parents=True, exist_ok=True)
    deadline = time.monotonic() + 60 * options.minutes
    simulator = Simulator(Path(os.environ["EEGMEG_TEST_DATA"]) / "sample_subject", options.output)

    answers, truths = {}, {}
    for number in range(options.first, options.cases):
        case, truths[number] = simulator.case(options.seed, number)
        for method in options.methods:
            path = options.output / f"{method}-seed{options.seed}-case{number}.json"
            if not path.exists() and time.monotonic() < deadline:
                start = time.process_time()
                answer = METHODS[method](case)
                answer |= {"peaks": answer["peaks"].tolist(), "seconds": time.process_time() - start}
                path.with_suffix(".partial").write_text(json.dumps(answer))
                path.with_suffix(".partial").replace(path)
            if path.exists():
                answers.setdefault(method, {})[number] = json.loads(path.read_text())

    if "sample" in answers:  # the positions of `posterior.sources`, beside the peaks of the mean
        answers["sample, sources"] = {
            number: answer | {"peaks": [source["position"] for source in answer["sources"]]}
            for number, answer in answers["sample"].items()
        }
    print_errors(dict(sorted(answers.items())), truths)
    if "sample" in answers:
        print_calibration(answers["sample"], truths, simulator.grid["source_rr"])
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10:.0f} MiB")


if __name__ == "__main__":
    main()
