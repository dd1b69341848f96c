"""How often our credible regions hold simulated sources, and how our errors compare with other methods'.

    EEGMEG_TEST_DATA=... python benchmarks/localization.py [--methods sample eLORETA] [--cases 54]

Lead fields and answers are saved as they come, so the same command resumes. Delete a method's folder in
the output to compute its answers again. Serial.
"""

import argparse
import json
import logging
import time
import warnings
from collections import defaultdict
from pathlib import Path

import mne
import numpy as np
from support.inverse_methods import METHODS
from support.localization_plot import plot_claims
from support.localization_scores import print_table
from support.real_life_heads import EIGHT, PEOPLE
from support.real_life_simulation import SENSORS, TEMPLATES, Row, simulate

ROWS = [Row("layers", sensors, shape) for sensors in SENSORS for shape in ("points", "patches")]
ROWS += [Row(head, "EEG", shape) for head in TEMPLATES for shape in ("points", "patches")]
ROWS += [Row("cap", "EEG", shape) for shape in ("points", "several", "faults", "noise")]
ROWS += [Row("cap", "EEG", shape) for shape in ("epochs", "epochs of noise")]
ROWS += [Row("layers", sensors, "epochs") for sensors in SENSORS]
ROWS += [Row("exact", sensors) for sensors in SENSORS]
GROUPINGS = {
    "row": lambda row, truth: ", ".join(filter(None, row)),
    "sensors": lambda row, truth: f"{row.head}, {row.sensors}",
    "person": lambda row, truth: truth.person,
    "noise": lambda row, truth: truth.noise,
    "level": lambda row, truth: f"level {truth.level}",
    "count": lambda row, truth: f"{len(truth.positions)} at once",
    "all": lambda row, truth: "all",
}


def parse_options(description=__doc__):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add(
        "--people",
        nargs="+",
        choices=PEOPLE,
        default=EIGHT[4:],
        help="the defaults were developed on sample and on persons 1 to 4",
    )
    add("--seed", type=int, default=4, help="the defaults were developed on seeds 0 to 3")
    add("--cases", type=int, default=54, help="for each row; 54 have 108 sources")
    add("--every", type=int, default=1, help="take each n-th case; with 3, there is always one source")
    add("--rows", nargs="+", default=[""], help="take the rows that start so, as in layers-EEG-points")
    add("--methods", nargs="+", choices=METHODS, default=["sample"])
    add("--by", nargs="+", choices=GROUPINGS, default=["row"], help="a table for each")
    add("--plot", type=Path, help="a file for the plot of claimed against actual probabilities")
    add("--heads", type=Path, default=Path("results/heads"), help="the folder of the lead fields")
    add("--output", type=Path, default=Path("results/localization"))
    return parser.parse_args()


def answer_of(method, case, path):
    if not path.exists():
        start = time.process_time()
        answer = method(case) | {"seconds": time.process_time() - start}
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".partial").write_text(json.dumps(answer, default=np.ndarray.tolist))
        path.with_suffix(".partial").replace(path)
    return json.loads(path.read_text())


def grouped(runs, by):
    groups = defaultdict(list)
    for method, row, truth, answer in runs:
        groups[f"{method}: {GROUPINGS[by](row, truth)}"].append((truth, answer))
    return groups


def file_name(row, truth, seed, number):
    return f"{'-'.join(filter(None, row))}-{truth.person}-seed{seed}-case{number}.json"


def prepare(options):
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    logging.getLogger("eegmeg_fenicsx").setLevel(logging.ERROR)
    options.heads.mkdir(parents=True, exist_ok=True)


def main():
    options, runs = parse_options(), []
    prepare(options)
    for row in (row for row in ROWS if "-".join(row).startswith(tuple(options.rows))):
        for number in range(0, options.cases, options.every):
            case, truth = simulate(options.heads, options.people, row, options.seed, number)
            name = file_name(row, truth, options.seed, number)
            for method in options.methods:
                answer = answer_of(METHODS[method], case, options.output / method / name)
                runs.append((method, row, truth, answer))
    for by in options.by:
        print_table(grouped(runs, by))
    if options.plot:
        plot_claims(grouped(runs, "sensors"), options.plot)


if __name__ == "__main__":
    main()
