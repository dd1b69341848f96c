"""How often a study finds an effect where there is none and where there is one, and how well it places it.

    EEGMEG_TEST_DATA=... python benchmarks/study.py null [--studies 200]
    EEGMEG_TEST_DATA=... python benchmarks/study.py planted [--studies 100] [--rows "as strong"]

The backgrounds are the real averages of recordings/n400, and every inversion is on the template. Planted
patches lie in the five tissues of other people's heads, under caps that sit askew. Serial.
"""

import argparse
import logging
import pickle
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
from support import real_life_heads as heads
from support import sample_subject
from support.patches import cortex_graph, patch, well_seen

import eegmeg_fenicsx as em
from eegmeg_fenicsx.pipeline.data.prepare import prepare
from eegmeg_fenicsx.pipeline.forward.from_files import build_forward
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions
from eegmeg_fenicsx.pipeline.study.effects import run_test
from eegmeg_fenicsx.pipeline.study.records import make_record

MIRRORS = np.array([[1, 1, 1], [-1, 1, 1]])
SIZES = (8, 12, 16, 20)
SCATTER, PATCH_RADIUS = 0.008, 0.015  # the scatter is the deviation along each axis
# The patch's rms over the channels at its peak, relative to the background's; the deviation of its course in
# seconds; whether people's patches face the same way, to within 60°; the number of groups, and of sides.
ROWS = {
    "as strong as the background": (1, 0.05, True, 1, 1),
    "sustained": (1, 0.15, True, 1, 1),
    "four times as strong": (4, 0.05, True, 1, 1),
    "facing any way": (1, 0.05, False, 1, 1),
    "in both hemispheres": (1, 0.05, True, 1, 2),
    "between groups, twice as strong": (2, 0.05, True, 2, 1),
}


def real_people(options):
    """Return each person's record, with their four averages as its series, and the way to it from the cap."""
    if not (path := options.heads / "study-backgrounds.pickle").exists():
        files = sorted((sample_subject.folder().parent / "recordings/n400").glob("*-ave.fif"))
        if options.lead:
            lead = em.read_lead_field(options.lead)
        else:
            lead = build_forward(["mni152"], str(files[0]), ForwardOptions().with_default_sources()).lead
        people = []
        for averages in (mne.read_evokeds(file, baseline=(None, 0)) for file in files):
            prepared = prepare(lead, mne.combine_evoked([averages[0], averages[2]], [1, -1]))
            picking = np.eye(64)[[averages[0].ch_names.index(name) for name in prepared.whole.ch_names]]
            record = make_record(prepared, [picking], [1])
            series = record.series[0] @ np.array([each.data for each in averages])
            people.append(
                (replace(record, series=series), record.series[0], prepared.projector @ picking, averages)
            )
        path.write_bytes(pickle.dumps(people))
    return pickle.loads(path.read_bytes())


def reader(record, *conditions):
    made = replace(record, series=np.array(conditions), trials=np.ones(len(conditions)))
    return lambda: [made]


def null_studies(options):
    """Each person's four conditions are shuffled anew for each study."""
    records, found = [person[0] for person in real_people(options)], {}
    for number in range(options.studies):
        rng = np.random.default_rng([options.seed, number])
        people = [(records[k], rng.permutation(records[k].series)) for k in rng.permutation(len(records))]
        studies = {
            "one average minus another": [[reader(it, own[0], own[1]) for it, own in people]],
            "one average minus the mean of three": [
                [reader(it, own[0], own[1:].mean(axis=0)) for it, own in people]
            ],
            "five people's one average against eight people's mean of four": [
                [reader(it, own[0]) for it, own in people[:5]],
                [reader(it, own.mean(axis=0)) for it, own in people[5:]],
            ],
        }
        for name, groups in studies.items():
            if name.startswith(tuple(options.rows)):
                effects = run_test(groups, options.permutations, number).effects
                found[name] = found.get(name, 0) + bool(effects)
    for name, count in found.items():
        print(f"{name}: an effect in {count} of {options.studies} studies")


def cortex(folder, person):
    """Return the points and normals in MNI space, the fields for each cap and skull, and the neighbours."""
    true = heads.truth(folder, person)
    normals = true["normals"] @ np.linalg.inv(true["to_mni"][:3, :3])
    return (
        mne.transforms.apply_trans(true["to_mni"], true["positions"]),
        normals / np.linalg.norm(normals, axis=1, keepdims=True),
        true["caps"].reshape(-1, *true["caps"].shape[-2:]),
        cortex_graph(true["positions"], true["normals"]),
    )


def planted_study(rng, size, row, people, cortices):
    """Return the groups, and the centres about which the patches scatter. Only the first group has them."""
    strength, duration, aligned, group_count, sides = row
    points, normals, fields, _ = cortices[rng.integers(len(cortices))]
    seen = well_seen(fields[0] - fields[0].mean(axis=0))
    seed = rng.choice(seen if sides == 1 else seen[np.abs(points[seen, 0]) > 0.03])
    centres, facings, readers = points[seed] * MIRRORS[:sides], normals[seed] * MIRRORS[:sides], []
    # Beyond 13 people, the difference of the two other conditions serves too, with a random sign.
    order = np.r_[rng.permutation(len(people)), len(people) + rng.permutation(len(people))]
    for number, background in enumerate(order[: size * group_count]):
        (record, from_cap, cleaning, averages), pair = (
            people[background % len(people)],
            background // len(people),
        )
        points, normals, fields, graph = cortices[rng.integers(len(cortices))]
        members = []
        for centre, facing in zip(centres, facings, strict=True):
            distances = np.linalg.norm(points - centre - SCATTER * rng.standard_normal(3), axis=1)
            members += [
                *patch(graph, np.argmin(distances + aligned * (normals @ facing < 0.5)), PATCH_RADIUS)
            ]
        field = fields[rng.integers(len(fields))][:, members].sum(axis=1)
        noise = rng.choice([-1, 1]) * (averages[pair].data - averages[pair + 2].data)
        field *= np.sqrt(
            np.mean((cleaning @ noise[:, record.times > 0]) ** 2) / np.mean((cleaning @ field) ** 2)
        )
        course = strength * (number < size) * np.exp(-0.5 * ((record.times - 0.4) / duration) ** 2)
        readers.append(reader(record, from_cap @ (noise + np.outer(field, course))))
    return [readers[:size], readers[size:]][:group_count], centres


def planted_studies(options):
    people, cortices = real_people(options), [cortex(options.heads, person) for person in options.people]
    print("| patch | found | median error, mm | median radius, mm | region holds it | called bilateral |")
    print("|---" * 6 + "|")
    for name in (name for name in ROWS if name.startswith(tuple(options.rows))):
        results = []
        for number in range(options.studies):
            size = SIZES[number % (4 // ROWS[name][3])]
            groups, centres = planted_study(
                np.random.default_rng([options.seed, number]), size, ROWS[name], people, cortices
            )
            effects = run_test(groups, options.permutations, number).effects
            if effects and abs(np.mean(effects[0].window) - 0.4) < 3 * ROWS[name][1]:
                error = np.linalg.norm(effects[0].mni - centres, axis=1).min()
                results.append((1e3 * error, 1e3 * effects[0].radius, effects[0].bilateral))
        errors, radii, bilateral = np.transpose(results)
        print(
            f"| {name} | {len(results)} of {options.studies} | {np.median(errors):.1f} "
            f"| {np.median(radii):.0f} | {np.mean(errors <= radii):.0%} | {bilateral.sum():.0f} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("what", choices=["null", "planted"])
    add("--studies", type=int, default=100)
    add("--permutations", type=int, default=200)
    add("--rows", nargs="+", default=[""], help="take the rows that start so")
    add("--people", nargs="+", default=[f"person{k}" for k in range(5, 9)], help="1 to 4 set our constants")
    add("--seed", type=int, default=2, help="0 set our constants")
    add("--heads", type=Path, default=Path("results/heads"), help="the folder of the lead fields")
    add("--lead", help="the template's lead field for that cap, if it is made already")
    options = parser.parse_args()
    mne.set_log_level("error")
    logging.getLogger("eegmeg_fenicsx").setLevel(logging.ERROR)
    options.heads.mkdir(parents=True, exist_ok=True)
    (null_studies if options.what == "null" else planted_studies)(options)


if __name__ == "__main__":
    main()
