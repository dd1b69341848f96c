"""The folder that `localize` writes: one condition's files, or a folder for each of several."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from eegmeg_fenicsx.core.cautions import collected, warn
from eegmeg_fenicsx.core.parallel import Comm, collectively, from_root, on_root
from eegmeg_fenicsx.io.atomic import atomic_folder, check_writable
from eegmeg_fenicsx.io.csv_file import write_csv
from eegmeg_fenicsx.io.json_file import write_summary
from eegmeg_fenicsx.io.reading import FileError
from eegmeg_fenicsx.pipeline.localize.event_table import EVENTS, describe_events, write_events
from eegmeg_fenicsx.pipeline.localize.localization import Localization, Localizations
from eegmeg_fenicsx.pipeline.localize.result_files import (
    SOURCE_SPACE,
    TABLES,
    write_courses,
    write_result_files,
    write_source_space,
)
from eegmeg_fenicsx.pipeline.localize.summary import PEAK_COLUMNS, peak_row
from eegmeg_fenicsx.viz.analysis import Event, Nearness

SUMMARY, REPORT, PEAKS = "summary.json", "report.html", "peaks.csv"
_OUR_FILES = ("estimate*", "posterior*", "map-*", SOURCE_SPACE, *TABLES, SUMMARY, REPORT, PEAKS, EVENTS)
_LONGEST_FOLDER = 80  # characters
_OF_ALL_CONDITIONS = ("mask", "notice", "frame", "inputs", "package_versions")
_IN_THE_OVERVIEW = ("condition", "verdict", "statement", "window_ms", "trials", "peaks", "warnings")


def require_room(path: Path, labels: list[str]) -> None:
    """Refuse a folder that cannot be written, or in which a user's file would be lost. Not collective."""
    for folder in dict.fromkeys([path, *_folders(path, labels)]):
        check_writable(folder, folder=True)
        _spare_the_users_files(folder, (*TABLES, SUMMARY, REPORT, PEAKS, "estimate.h5", "posterior.h5"))


def _spare_the_users_files(folder: Path, names: Iterable[str]) -> None:
    ours = _listed_files(folder)
    for file in (folder / name for name in names):
        if file.exists() and file not in ours:
            raise FileExistsError(
                f"Cannot write {file}: it is not from an earlier run, and would be lost. "
                "Move it, or choose another folder."
            )


def write_results(path: Path, conditions: Localizations, comm: Comm) -> None:
    """Write all files, which then replace those of an earlier run. Collective."""
    folders = _folders(path, list(conditions))
    earlier = on_root(
        comm, lambda: _listed_files(path).union(*(_listed_files(it, nested=False) for it in folders))
    )
    with ExitStack() as stack:
        # Nothing is moved into place until the last file of the last condition is whole.
        stage = from_root(comm, lambda: stack.enter_context(atomic_folder(path)))
        stages = {path: stage}
        if len(conditions) == 1:
            _write_condition(stage, next(iter(conditions.values())), comm)
        else:
            written = {}
            for folder, found in zip(folders, conditions.values(), strict=True):
                inner = from_root(comm, lambda: stack.enter_context(atomic_folder(folder)))  # noqa: B023
                stages[folder] = inner
                written[folder.name] = _write_condition(inner, found, comm, f"../{REPORT}")
            _write_overview(stage, written, conditions.events, comm)
        with collectively(comm):
            for folder, staged in stages.items() if comm.rank == 0 else ():  # only now are all names known
                _spare_the_users_files(folder, (file.name for file in staged.iterdir()))
            stack.close()
    on_root(comm, lambda: _remove((earlier or set()) - _listed_files(path), path))


def _write_condition(folder: Path, found: Localization, comm: Comm, overview: str = "") -> Localization:
    """Return `found` with the warnings that drawing it gave."""
    model, runs = found.analysis.model, found.analysis.runs
    metadata = {key: model[key] for key in ("frame", "head_to_mesh", "area_per_point") if key in model}
    metadata |= {"inputs": found.summary["inputs"], "times": runs[0].times}
    for name, stc in found.stcs.items():
        write_result_files(folder / name, getattr(found, name), stc, metadata)
    on_root(comm, lambda: _write_peaks(folder, [found.summary]))
    on_root(comm, lambda: write_courses(folder, found))
    on_root(comm, lambda: found.mapped.write(folder / "map"))
    with collected() as warnings, _if_it_can_be_drawn():
        on_root(comm, lambda: write_source_space(folder, model))
        from eegmeg_fenicsx.viz.report import write_analysis

        try:
            write_analysis(folder / REPORT, found.analysis, overview)
        except (FileError, FileNotFoundError) as error:
            if found.analysis.mri is None:
                raise
            warn(f"The report does not show the MRI. {error}")
            found = replace(found, analysis=replace(found.analysis, mri=None))
            said = [*found.analysis.warnings, *warnings]
            write_analysis(folder / REPORT, replace(found.analysis, warnings=said), overview)
    said = list(dict.fromkeys([*found.warnings, *warnings]))
    summary = {**found.summary, "warnings": said}
    _write_summary(folder, summary, comm)
    return replace(found, warnings=said, summary=summary, analysis=replace(found.analysis, warnings=said))


def _write_overview(
    folder: Path, conditions: Mapping[str, Localization], events: Sequence[Event], comm: Comm
) -> None:
    summaries = [found.summary for found in conditions.values()]
    analyses = [found.analysis for found in conditions.values()]

    def write() -> None:
        _write_peaks(folder, summaries)
        write_events(folder, events)
        with _if_it_can_be_drawn():
            from eegmeg_fenicsx.viz.report import write_overview

            links = [f"{name}/{REPORT}" for name in conditions]
            write_overview(folder / REPORT, analyses, links, f"Sources of {analyses[0].recording}", events)

    on_root(comm, write)
    overview = {
        "warnings": list(dict.fromkeys(warning for each in summaries for warning in each["warnings"])),
        "conditions": [
            {"folder": name, **{key: each[key] for key in _IN_THE_OVERVIEW}}
            for name, each in zip(conditions, summaries, strict=True)
        ],
        **describe_events(events),
        **{key: summaries[0][key] for key in _OF_ALL_CONDITIONS if key in summaries[0]},
    }
    _write_summary(folder, overview, comm)


def _write_peaks(folder: Path, summaries: Sequence[Mapping[str, Any]]) -> None:
    columns = (*PEAK_COLUMNS, *(Nearness.KEYS if "mask" in summaries[0] else ()))
    write_csv(folder / PEAKS, columns, [peak_row(peak) for each in summaries for peak in each["peaks"]])


def _write_summary(folder: Path, summary: Mapping[str, Any], comm: Comm) -> None:
    files = on_root(comm, lambda: sorted([SUMMARY, *(file.name for file in folder.iterdir())]))
    write_summary(folder / SUMMARY, {**summary, "files": files}, comm=comm)


@contextmanager
def _if_it_can_be_drawn() -> Iterator[None]:
    """Let the numbers outlive a report that fails. Only a full disk costs them too."""
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) and str(error).startswith("Cannot write"):
            raise
        warn(f"No report, because it could not be drawn: {error}")


def _folders(top: Path, labels: list[str]) -> list[Path]:
    """Return each condition's folder. Names are safe on any file system, and numbered if they are alike."""
    if len(labels) == 1:
        return [top]
    names = [re.sub(r"\W+", "-", label.lower())[:_LONGEST_FOLDER].strip("-") for label in labels]
    if not all(names) or len(set(names)) < len(names):
        names = [f"{number}-{name}".rstrip("-") for number, name in enumerate(names, 1)]
    return [top / name for name in names]


def _listed_files(folder: Path, *, nested: bool = True) -> set[Path]:
    """Return the files of ours that the folder's summary lists, with those of its conditions' folders."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        # The demo has the same default folder, and its summary lists no files.
        listed = [SUMMARY, REPORT] if "lead_field_error" in summary else summary["files"]
        inner = [each["folder"] for each in summary.get("conditions", ())]
        files = set()
        for entry in folder.iterdir():
            if entry.name in inner and nested:
                files |= _listed_files(entry, nested=False)
            elif entry.name in listed and any(fnmatch(entry.name, ours) for ours in _OUR_FILES):
                files.add(entry)
        return files
    return set()


def _remove(stale: set[Path], top: Path) -> None:
    """An earlier run's files would mislead beside the new ones."""
    for file in stale:
        file.unlink(missing_ok=True)
    for folder in {file.parent for file in stale} - {top}:
        with suppress(OSError):  # it holds the user's own files too
            folder.rmdir()
