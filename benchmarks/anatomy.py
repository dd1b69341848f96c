"""What a person's anatomy buys: smaller errors, a patch's area and members, and the skull's conductivity.

    EEGMEG_TEST_DATA=... python benchmarks/anatomy.py [--rows steps areas skull]

It shares its folders and options with `localization.py`, and resumes likewise. Serial.
"""

from dataclasses import replace
from functools import partial

import mne
import numpy as np
from localization import answer_of, file_name, parse_options, prepare
from mne.minimum_norm import apply_inverse, make_inverse_operator
from scipy.spatial import KDTree
from scipy.special import ndtri
from support import inverse_methods, real_life_heads
from support.localization_scores import print_table
from support.real_life_simulation import SENSORS, Row, simulate

STEPS = {"EEG": ("mni152", "layers", "T1", "warped"), "EEG+MEG": ("layers", "warped")}
RANKED = 12  # cases of each kind of sensors; eLORETA takes longer than our chains


def average_precision(scores, members):
    """The area under the precision–recall curve. Equal scores count together."""
    groups = np.unique(-scores, return_inverse=True)[1]
    hits, sizes = np.bincount(groups, members), np.bincount(groups)
    return np.sum(hits * hits.cumsum() / sizes.cumsum()) / hits.sum()


def peer_maps(case):
    """Any threshold of eLORETA, or any ball about the best dipole, is a point of these maps' curves."""
    whitener = mne.cov.compute_whitener(case.covariance, case.evoked.info, pca=True)[0]
    data, blocks = whitener @ case.evoked.data, (whitener @ case.gain).T.reshape(len(case.grid), 3, -1)
    course = np.linalg.svd(data, full_matrices=False)[2][0]
    seen = blocks @ (data @ course)
    best = np.vecdot(seen, np.linalg.solve(blocks @ blocks.mT, seen[:, :, None])[:, :, 0]).argmax()
    maps = {"ball": -np.linalg.norm(case.grid - case.grid[best], axis=1)}
    along = case.normals[:, :, None] * case.normals[:, None]
    for name, loose in (("eLORETA, free", 1.0), ("eLORETA, loose", 0.2)):
        frames = (along + np.sqrt(loose) * (np.eye(3) - along)).astype(np.float32)
        gain = (frames @ case.gain.T.reshape(len(case.grid), 3, -1)).reshape(-1, len(case.gain)).T
        forward = inverse_methods._forward(replace(case, gain=gain, normals=None, skull_slope=None))
        operator = make_inverse_operator(case.evoked.info, forward, case.covariance)
        evoked = case.evoked.copy().crop(tmax=case.evoked.times[0])
        evoked.data = case.evoked.data @ course[:, None]
        power = np.mean((data @ course) ** 2)
        maps[name] = apply_inverse(evoked, operator, 1 / max(power - 1, 0.1), "eLORETA").data[:, 0]
    return maps


def precisions(options, truth, source, case):
    """A location of the head's own cortex is a member if the true point nearest to it is."""
    cortex = real_life_heads.truth(options.heads, truth.person)["positions"]
    members = KDTree(truth.members[0]).query(cortex[KDTree(cortex).query(case.grid)[1]])[0] == 0
    members[KDTree(case.grid).query(truth.members[0][0])[1]] = True
    ours = np.zeros(len(case.grid))
    if source:
        ours[source["membership"][0]] = source["membership"][1]
    return {name: average_precision(it, members) for name, it in ({"ours": ours} | peer_maps(case)).items()}


def intervals(name, truths, percentiles, factor):
    low, median, high = np.transpose(percentiles)
    held, near = (low <= truths) & (truths <= high), np.abs(np.log(median / truths)) <= np.log(factor)
    print(
        f"{name}: {len(held)} intervals, of which {held.mean():.0%} hold the truth, and "
        f"{near.mean():.0%} have their median within a factor of {factor}; they span a factor of "
        f"{np.median(high / low):.1f}, and the median is {np.median(median / truths):.2f} of the truth"
    )


def run(options, head, sensors, number, shape=None):
    """Points and patches take turns, unless a shape is given."""
    row = Row(head, sensors, shape or ("points", "patches")[number // 27 % 2], "paired")
    case, truth = simulate(options.heads, options.people, row, options.seed, number)
    name = file_name(row, truth, options.seed, number)
    return case, truth, answer_of(inverse_methods.posterior, case, options.output / "sample" / name), name


def runs_of(options, head, sensors):
    return [run(options, head, sensors, number)[1:3] for number in range(options.cases)]


def extents(options, sensors):
    runs, areas, scores = [], [], []
    for number in range(options.cases):
        case, truth, answer, name = run(options, "warped", sensors, number, "areas")
        source = answer["sources"][0] if answer["sources"] else None
        runs.append((truth, answer))
        if source and source["area"]:
            areas.append((truth.areas[0], source["area"]))
        if number < RANKED:
            ranked = partial(precisions, options, truth, source)
            scores.append(answer_of(ranked, case, options.output / "precisions" / name))
    print_table({f"{sensors}, patches of 1 to 50 cm²": runs})
    intervals("Area", np.array([area for area, _ in areas]), [each for _, each in areas], 2)
    means = {name: np.mean([each[name] for each in scores]) for name in scores[0] if name != "seconds"}
    print("Mean average precision:", ", ".join(f"{name} {mean:.2f}" for name, mean in means.items()))


def calibrated(case, percentiles):
    """Follow the lead field's slope to the median, as the model does, instead of solving again."""
    low, median, high = percentiles
    power = np.vdot(case.gain, case.skull_slope) / np.vdot(case.gain, case.gain)
    ratio = median / case.metadata["skull_s_per_m"]
    gain = case.gain + (ratio - 1) / ((1 - power) * ratio + power) * case.skull_slope
    return replace(case, gain=gain, uncertainty={"skull": np.log(high / low) / (2 * ndtri(0.95))})


def skulls(options):
    """Each run of EEG+MEG calibrates the skull for other sources in the same head, seen by EEG alone."""
    runs = runs_of(options, "warped", "EEG+MEG")
    told = [(truth.skull, answer["skull_s_per_m"]) for truth, answer in runs if answer["skull_s_per_m"]]
    intervals(f"Skull, told in {len(told)} of {len(runs)}", *map(np.array, zip(*told, strict=True)), 1.3)
    groups = {"EEG, the default skull": [], "EEG, calibrated where told": []}
    for number, (_, both) in enumerate(runs):
        case, truth, answer, name = run(options, "warped", "EEG", number)
        groups["EEG, the default skull"].append((truth, answer))
        if skull := both["skull_s_per_m"]:
            path = options.output / "calibrated" / name
            answer = answer_of(inverse_methods.posterior, calibrated(case, skull), path)
        groups["EEG, calibrated where told"].append((truth, answer))
    print_table(groups)


def main():
    options = parse_options(__doc__)
    prepare(options)
    parts = [part for part in ("steps", "areas", "skull") if part.startswith(tuple(options.rows))]
    if "steps" in parts:
        print_table(
            {f"{s}, {head}": runs_of(options, head, s) for s, heads in STEPS.items() for head in heads}
        )
    if "skull" in parts:
        skulls(options)
    for sensors in SENSORS if "areas" in parts else ():
        extents(options, sensors)


if __name__ == "__main__":
    main()
