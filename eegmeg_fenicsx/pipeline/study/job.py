"""The job of `eegmeg study`: plan, share the people among the ranks, and then test the group."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from eegmeg_fenicsx import __version__
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.core.parallel import Comm, collectively, from_root, or_world
from eegmeg_fenicsx.core.progress import log, speak_for
from eegmeg_fenicsx.inverse.maps.permutations import PERMUTATIONS
from eegmeg_fenicsx.inverse.problem import check_counts
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.pipeline.heads.opening import head_inputs
from eegmeg_fenicsx.pipeline.localize.arguments import DEFAULT_HEAD, as_list
from eegmeg_fenicsx.pipeline.study import derivatives
from eegmeg_fenicsx.pipeline.study.design import Design
from eegmeg_fenicsx.pipeline.study.heads import Head, best_head, transform_for
from eegmeg_fenicsx.pipeline.study.ledger import Ledger, files_of
from eegmeg_fenicsx.pipeline.study.people import Person, find_people, read_groups
from eegmeg_fenicsx.pipeline.study.person import Task, carry_out
from eegmeg_fenicsx.pipeline.study.results import write_group


@dataclass(frozen=True, repr=False)
class Study:
    """What `study` returns. It prints as text.

    Attributes:
        summary: The content of summary.json. Empty if the group was not tested: after a dry run, or while
            other jobs of an array are at work.
        failed: The error of each person who is left out, by their name.
        note: The plan, or else where the results are.
    """

    summary: Mapping[str, Any] = field(default_factory=dict)
    failed: Mapping[str, str] = field(default_factory=dict)
    note: str = ""

    @property
    def effects(self) -> list[dict[str, Any]]:
        """Those with p ≤ 0.05, smallest p first."""
        return list(self.summary.get("effects", ()))

    def __repr__(self) -> str:
        lines = []
        for test in self.summary.get("tests", ()):
            found = [each for each in self.effects if each["contrast"] == test["contrast"]]
            lines.append(f"{test['contrast']}: {'an' if found else 'no'} effect, p = {test['p']:.2g}.")
            for each in found:
                place = "{label}, MNI ({:z.0f}, {:z.0f}, {:z.0f}) mm, within {radius_mm:.0f} mm"
                where = place.format(*each["mni_mm"], **each | {"label": each["label"] or "in no area"})
                where += ", one of a mirrored pair" * each["bilateral"]
                when = "{:.0f} to {:.0f} ms".format(*each["window_ms"])
                lines.append(
                    f"  {when}, p = {each['p']:.2g}: {where if each['placed'] else 'it cannot be placed'}"
                )
        warnings = [f"Warning: {each}" for each in self.summary.get("warnings", ())[len(self.failed) :]]
        return "\n".join([*lines, *warnings, self.note])


def study(
    inputs: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    condition: str | int | Sequence[str | int] | None = None,
    difference: bool = False,
    participant_label: str | Sequence[str] = (),
    task: str | None = None,
    session: str | None = None,
    group: str | None = None,
    participants: PathLike | None = None,
    subjects_dir: PathLike | None = None,
    permutations: int = PERMUTATIONS,
    seed: int = 0,
    dry_run: bool = False,
    command: str = "",
    comm: Comm | None = None,
    **options: Any,
) -> Study:
    """Localize each person, test the group's effects and place them, as `eegmeg study` does. Collective.

    Whoever is done in `output` from the same inputs is not done again. A person's fault raises nothing:
    they are left out, and named in `failed`.

    Args:
        inputs: A BIDS folder, mne-bids-pipeline's derivatives, a folder of recordings, or recordings.
        output: The folder for the results.
        condition: The name or event code of the response, or a list of them.
        difference: Test the first condition minus each other one, instead of each against its baseline.
        participant_label: Take only these people.
        task: The BIDS task, where there are several.
        session: Take only this BIDS session. By default all are combined.
        group: The column of `participants` whose groups are compared; "group" by default, if there is one.
        participants: A table with a column participant_id; by default the BIDS folder's participants.tsv.
        subjects_dir: The folder of the people's FreeSurfer or SimNIBS folders, if not in BIDS's derivatives.
        permutations: For each test.
        seed: Of the permutations, and of the sampler.
        dry_run: Only return the plan.
        command: The line that reproduces the run, for the reports.
        comm: The communicator; COMM_WORLD by default. Each rank does whole people.
        **options: Those of `localize`, with files in place of objects, but for `peak`, `each` and `compare`.
    """
    comm, folder = or_world(comm), Path(output).absolute()
    with collectively(comm):
        check_counts(20, permutations=permutations)
        design = Design([str(each) for each in as_list(condition)], difference, options | {"seed": seed})
        labels = [str(each) for each in as_list(participant_label)]
        part, parts = (0, 1) if labels else _part_of_array()

    def plan() -> tuple[list[Task], dict[str, str], list[Task]]:
        people = find_people([Path(each) for each in as_list(inputs)], labels, task, session)
        groups = _groups(people, participants, group)
        if subjects_dir is not None and not Path(subjects_dir).is_dir():
            raise FileNotFoundError(f"--subjects-dir {subjects_dir} is no folder.")
        derivatives.require_study_folder(folder)
        tasks = [_task(person, design, subjects_dir, folder) for person in people]
        if not dry_run:
            derivatives.describe_dataset(folder, {each.root for each in people if each.root})
        return (
            tasks,
            groups,
            [it for it in tasks[part::parts] if (it.ledger.entry() or {"error": 1})["error"]],
        )

    tasks, groups, waiting = from_root(comm, plan)
    if dry_run:
        return Study(note="\n".join(_planned(each, groups, each in waiting) for each in tasks[part::parts]))
    share = f" This is job {part + 1} of a Slurm array of {parts}." * (parts > 1)
    log.info(f"People: {len(tasks)}, of whom {len(waiting)} are to be done now.{share}")
    errors = {}
    with collectively(comm, idle=True):
        for each in waiting[comm.rank :: comm.size]:
            if error := carry_out(each, design, command):
                errors[each.person.name] = error
            speak_for(MPI.COMM_SELF)  # each rank reports its own people
            log.info(f"{each.person.name}: {error or 'done'}")
    speak_for(comm)
    errors = {name: error for each in comm.allgather(errors) for name, error in each.items()}

    def finish() -> Study:
        entries = [
            {"error": errors[it.person.name]} if it.person.name in errors else it.ledger.entry()
            for it in tasks
        ]
        if parts > 1 and None in entries:
            note = f"{entries.count(None)} people are with other jobs. The last to finish tests the group."
            return Study(failed=errors, note=note)
        changed = {"error": "Their files changed while they were at work. Run the study again."}
        people = [_described(it, entry or changed, groups) for it, entry in zip(tasks, entries, strict=True)]
        summary = write_group(folder, people, design, permutations, command)
        return Study(summary, summary["failed"], f"Wrote {output}. Open {Path(output) / derivatives.REPORT}.")

    return from_root(comm, finish)


def _part_of_array() -> tuple[int, int]:
    """Return which job of a Slurm array this is, from 0, and how many there are."""
    if "SLURM_ARRAY_TASK_ID" not in os.environ:
        return 0, 1
    defaults = {"ID": 0, "MIN": 0, "STEP": 1, "COUNT": 1}
    number, first, step, count = (
        int(os.environ.get(f"SLURM_ARRAY_TASK_{key}", it)) for key, it in defaults.items()
    )
    last = int(os.environ.get("SLURM_ARRAY_TASK_MAX", first + step * (count - 1)))
    if count > 1 and not first <= number <= last == first + step * (count - 1):
        raise ValueError("A Slurm array must be one range, such as --array=1-8, to share the people.")
    return ((number - first) // step, count) if count > 1 else (0, 1)


def _groups(people: Sequence[Person], table: PathLike | None, column: str | None) -> dict[str, str]:
    found = (path for each in people if each.root and (path := each.root / "participants.tsv").is_file())
    if (table := table or next(found, None)) is not None:
        groups = read_groups(Path(table), column)
        if (groups or column) and not any(each.label in groups for each in people):
            raise ValueError(
                f"{table} gives a group to none of these people, such as {people[0].name}. "
                "Spell participant_id as the recordings do, with any leading zeros."
            )
        return groups
    if column is not None:
        raise ValueError("--group needs a table of the people. Give it with --participants.")
    return {}


def _task(person: Person, design: Design, subjects_dir: PathLike | None, folder: Path) -> Task:
    if design.options.get("lead_field") is not None:
        head = Head("lead field")
    elif given := as_list(design.options.get("head")):
        head = Head("template" if given == [DEFAULT_HEAD] else "given", tuple(map(os.fspath, given)))
    else:
        head = best_head(person, None if subjects_dir is None else Path(subjects_dir).absolute())
    inputs = [*design.files, *(it for each in person.recordings for it in files_of(each, person.root))]
    inputs += filter(None, (transform_for(each, head) for each in person.recordings))
    with suppress(OSError, ValueError):  # the person's own work will name the fault
        inputs += [each.absolute() for each in head_inputs(head.paths)] if head.paths else []
    choices = design.choices | {"head": head.paths, "version": __version__}
    return Task(person, head, Ledger(folder / person.name, choices, tuple(dict.fromkeys(inputs))))


def _planned(task: Task, groups: Mapping[str, str], waiting: bool) -> str:
    person, head = task.person, task.head
    facts = [f"group {groups[person.label]}"] if person.label in groups else []
    facts += [f"head: {', '.join((head.kind, *head.paths))}", "to do" if waiting else "done"]
    return "\n  ".join([f"{person.name}: {'; '.join(facts)}", *map(str, person.recordings)])


def _described(task: Task, entry: Mapping[str, Any], groups: Mapping[str, str]) -> dict[str, Any]:
    """Return a person's entry of summary.json. Of several sittings, the worst figure counts."""
    person = task.person
    described = {"participant_id": person.name, "group": groups.get(person.label), "head": task.head.kind}
    known: dict[str, Any] = described | {
        "runs": len(person.recordings),
        "recordings": list(map(str, person.recordings)),
    }
    if entry["error"]:
        return known | {"error": entry["error"]}
    sittings = entry["sittings"]
    worst = {
        key: min((it[key] for it in sittings if it[key] is not None), default=None)
        for key in ("channels", "rank", "signal_to_noise")
    }
    return (
        known
        | worst
        | {
            "trials": {
                name: sum(it["trials"][name] or 0 for it in sittings) or None
                for name in sittings[0]["trials"]
            },
            "bad_channels": sorted({name for it in sittings for name in it["bad_channels"]}),
            "reports": [f"{person.name}/{it['report']}" for it in sittings],
            "warnings": entry["warnings"],
            "error": None,
        }
    )
