"""Run the group's tests, and write the report, the tables and the maps. Nothing here communicates."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from eegmeg_fenicsx.anatomy.atlases import Atlas, place_of
from eegmeg_fenicsx.anatomy.frames import MNI, Frames
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.maps.permutations import SCALES
from eegmeg_fenicsx.inverse.results import WIDEST_PLACE
from eegmeg_fenicsx.io.atlas_file import standard_atlas
from eegmeg_fenicsx.io.atomic import atomic_folder
from eegmeg_fenicsx.io.csv_file import write_csv
from eegmeg_fenicsx.io.json_file import to_json
from eegmeg_fenicsx.io.results.hdf5 import package_versions
from eegmeg_fenicsx.pipeline.localize.atlas_choice import given_atlas
from eegmeg_fenicsx.pipeline.study import derivatives
from eegmeg_fenicsx.pipeline.study.area_table import COLUMNS, area_rows
from eegmeg_fenicsx.pipeline.study.design import Design
from eegmeg_fenicsx.pipeline.study.effects import LEVEL, Effect, Reader, Tested, averaged, run_test
from eegmeg_fenicsx.pipeline.study.grid import STEP, common_grid
from eegmeg_fenicsx.pipeline.study.ledger import RECORDS
from eegmeg_fenicsx.pipeline.study.methods import methods_paragraph
from eegmeg_fenicsx.pipeline.study.records import Record, read_records
from eegmeg_fenicsx.viz.group.figures import Courses, EffectPicture, TestPicture

_FEWEST = 6  # people whose signs can give a p of 0.05
_FEWEST_IN_A_GROUP = 3
_MOST_APART = 1 / 3
_QUALITY = ("participant_id", "group", "head", "runs", "trials", "channels", "rank", "signal_to_noise")


def write_group(
    folder: Path, people: Sequence[Mapping[str, Any]], design: Design, count: int, command: str
) -> dict[str, Any]:
    """Return the summary. `people` are described as in it, and `count` is the number of permutations."""
    done = {each["participant_id"]: each for each in people if not each["error"]}
    files = {name: folder / name / RECORDS for name in done}
    atlas = given_atlas(design.options.get("atlas"))
    atlas = atlas if atlas is not None and atlas.frame == MNI else standard_atlas()
    warnings = [f"{each['participant_id']} is left out: {each['error']}" for each in people if each["error"]]
    comparisons = list(_comparisons(done, design, warnings))
    labels = derivatives.descriptions([name for name, _, _ in comparisons])
    tests: list[dict[str, Any]] = []
    effects: list[dict[str, Any]] = []
    pictures = []
    with atomic_folder(folder) as stage, atomic_folder(folder / derivatives.GROUP) as maps:
        for (name, contrast, groups), label in zip(comparisons, labels, strict=True):
            readers = [
                [partial(read_records, files[it], contrast) for it in each] for each in groups.values()
            ]
            tested = run_test(readers, count, design.options["seed"])
            about = {"contrast": name, "groups": {group: len(each) for group, each in groups.items()}}
            found = [about | _described(effect, atlas) for effect in tested.effects]
            tests.append(about | _test_entry(tested, maps, label, name, design))
            effects += found
            warnings += doubts_about(name, tested)
            shown = [
                _picture(tested, effect, dict(zip(groups, readers, strict=True))) for effect in tested.effects
            ]
            pictures.append(
                TestPicture(
                    tests[-1],
                    tested.edges,
                    dict(zip(SCALES, tested.outcome.heights, strict=False)),
                    tested.outcome.needed(LEVEL),
                    list(zip(found, shown, strict=True)),
                )
            )
        summary = {
            "effects": sorted(effects, key=lambda each: each["p"]),
            "tests": tests,
            "people": people,
            "failed": {each["participant_id"]: each["error"] for each in people if each["error"]},
            "warnings": warnings,
            "atlas": atlas.name,
            "band_hz": design.band,
            "methods": methods_paragraph(people, design, tests, atlas),
            "command": command,
            "package_versions": package_versions(),
        }
        write_csv(stage / derivatives.AREAS, COLUMNS, list(area_rows(files, done, design, atlas)))
        rows = [{**each, "trials": "; ".join(map(str, each.get("trials", {}).values()))} for each in people]
        write_csv(stage / derivatives.PEOPLE, (*_QUALITY, "error"), rows)
        (stage / derivatives.SUMMARY).write_text(to_json(summary, indent=2) + "\n", "utf-8")

        from eegmeg_fenicsx.viz.group.page import study_page

        (stage / derivatives.REPORT).write_text(study_page(summary, pictures), "utf-8")
        fresh = {path.name for path in maps.iterdir()}
    for path in (folder / derivatives.GROUP).glob("space-*_statmap.*"):
        if path.name not in fresh:
            path.unlink(missing_ok=True)
    return summary


def _comparisons(
    done: Mapping[str, Mapping[str, Any]], design: Design, warnings: list[str]
) -> Iterator[tuple[str, int, dict[str, list[str]]]]:
    """Yield each test's name, its contrast's number and its people by group. Say why others are not made."""
    groups: dict[str, list[str]] = {}
    for name, person in done.items():
        if person["group"] is not None:
            groups.setdefault(person["group"], []).append(name)
    if groups and (without := [name for name, person in done.items() if person["group"] is None]):
        warnings.append(f"Without a group, and so in no comparison of groups: {', '.join(without)}.")
    if len(groups) > 1 and (
        small := [name for name, each in groups.items() if len(each) < _FEWEST_IN_A_GROUP]
    ):
        warnings.append(f"Groups of fewer than {_FEWEST_IN_A_GROUP} are not compared: {', '.join(small)}.")
    first, *others = sorted(name for name in groups if len(groups[name]) >= _FEWEST_IN_A_GROUP) or [""]
    if len(groups) == 1 and len(done) >= _FEWEST:
        warnings.append(f"There is only the group {next(iter(groups))}, so no groups are compared.")
    for other in others:
        if (share := _heads_apart(done, groups[first], groups[other])) > _MOST_APART:
            warnings.append(
                f"The groups {first} and {other} differ in their kinds of head, for {share:.0%} of the "
                "people. That alone can look like an effect. Check with --head mni152."
            )
    signed = design.band is None or design.difference
    if not signed and not others:
        warnings.append(
            "A rhythm's power is above zero in everybody, so it is not tested. Give --difference or --group."
        )
    elif len(done) < _FEWEST:
        warnings.append(
            f"No test can reach p ≤ {LEVEL} with fewer than {_FEWEST} people, and there are {len(done)}."
        )
    for number, name in enumerate(design.contrasts):
        if signed and len(done) > 1:
            yield name, number, {"all": list(done)}
        for other in others:
            yield f"{name}: {first} minus {other}", number, {first: groups[first], other: groups[other]}


def _heads_apart(done: Mapping[str, Mapping[str, Any]], *groups: Sequence[str]) -> float:
    """Return the share of one group that would need another kind of head to match the other."""
    one, other = (Counter(done[name]["head"] for name in each) for each in groups)
    return sum(abs(one[kind] / one.total() - other[kind] / other.total()) for kind in one | other) / 2


def doubts_about(name: str, tested: Tested) -> list[str]:
    """Say where an effect's time or place is less sure than its p suggests."""
    doubts = []
    for window in dict.fromkeys(each.window for each in tested.effects):
        sides = [each for each in tested.effects if each.window == window]
        bins, which = (
            sides[0].bins,
            f"The effect of {name} at {1e3 * window[0]:.0f} to {1e3 * window[1]:.0f} ms",
        )
        peak = common_grid().points[np.linalg.norm(tested.mean[..., bins].mean(axis=2), axis=1).argmax()]
        apart = min(float(np.linalg.norm(each.mni - peak)) for each in sides)
        if tested.outcome.p(tested.outcome.heights[0, bins].max()) > 0.5:
            doubts.append(
                f"{which} differs from the times around it, but not from zero. "
                "It may be the start or the end of an opposite effect there, so do not rely on its time."
            )
        if tested.mean.shape[1] > 1 and sides[0].radius <= WIDEST_PLACE < apart:
            doubts.append(
                f"{which} is placed {1e3 * apart:.0f} mm from the peak of its mean map. "
                "One source may not explain it, so do not rely on its place."
            )
    return doubts


def _described(effect: Effect, atlas: Atlas) -> dict[str, Any]:
    placed = effect.radius <= WIDEST_PLACE
    place = place_of(effect.mni, Frames(MNI), atlas if placed else None)
    return {
        "p": effect.p,
        "window_ms": np.round(1e3 * np.array(effect.window), 1).tolist(),
        "mni_mm": np.round(1e3 * effect.mni, 1).tolist(),
        "radius_mm": round(1e3 * effect.radius, 1),
        "label": place.label,
        "lobe": place.lobe,
        "placed": placed,
        "bilateral": effect.bilateral,
    }


def _test_entry(tested: Tested, folder: Path, label: str, name: str, design: Design) -> dict[str, Any]:
    about = {"Description": f"The squared mean of {name}, over its variance. Noise gives about 1."}
    maps = [derivatives.write_group_map(folder, f"{label}Test", tested.statistic, tested.edges, about)]
    values, unit = _mean_map(tested, design.band is not None, design.difference)
    about = {"Description": f"The mean of {name}.", "Units": unit}
    maps.append(derivatives.write_group_map(folder, f"{label}Mean", values, tested.edges, about))
    return {
        "p": tested.p,
        "window_ms": np.round(1e3 * tested.edges[[0, -1]], 1).tolist(),
        "bins": len(tested.edges) - 1,
        "permutations": len(tested.outcome.largest),
        "unit": unit,
        "maps": [f"{derivatives.GROUP}/{each}" for each in maps],
    }


def _mean_map(tested: Tested, band: bool, difference: bool) -> tuple[Floats, str]:
    if band:
        return tested.mean[
            :, 0
        ], "share of the pooled power" if difference else "natural log of the ratio of powers"
    return 1e9 * np.linalg.norm(tested.mean, axis=1), "nA·m"


def _picture(tested: Tested, effect: Effect, groups: Mapping[str, Sequence[Reader]]) -> EffectPicture:
    """The courses are those of the current at the effect's place, along its mean direction."""
    points, mean = common_grid().points, tested.mean[..., effect.bins].mean(axis=2)
    if mean.shape[1] == 1:
        return EffectPicture(points, STEP, mean[:, 0], None)
    nearest = common_grid().nearest(effect.mni)
    direction = mean[nearest] / (np.linalg.norm(mean[nearest]) or 1)
    times = next(iter(groups.values()))[0]()[0].times

    def course(record: Record) -> Floats:
        values = direction @ record.filters[nearest] @ record.contrast
        return 1e9 * np.interp(times, record.times, values, np.nan, np.nan)

    courses = {name: np.array([averaged(read(), course) for read in each]) for name, each in groups.items()}
    return EffectPicture(points, STEP, 1e9 * np.linalg.norm(mean, axis=1), Courses(times, courses))
