"""One person's work, on one rank: their own reports, and their records for the group."""

import fcntl
import logging
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.core.cautions import collected, muted, warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.reading import concerning
from eegmeg_fenicsx.io.recordings.recording import Recording
from eegmeg_fenicsx.io.sensors.sensor_files import from_recording
from eegmeg_fenicsx.pipeline.data.inputs import as_noise
from eegmeg_fenicsx.pipeline.data.prepared import Prepared
from eegmeg_fenicsx.pipeline.data.signals.band import take_band
from eegmeg_fenicsx.pipeline.data.signals.filtered import filtered
from eegmeg_fenicsx.pipeline.data.signals.response import values_of
from eegmeg_fenicsx.pipeline.localize.arguments import opened_with
from eegmeg_fenicsx.pipeline.localize.contrasts import Contrast, Taken, take_contrasts
from eegmeg_fenicsx.pipeline.localize.job import localize
from eegmeg_fenicsx.pipeline.localize.lead_cache import cache_path
from eegmeg_fenicsx.pipeline.localize.localization import Localization
from eegmeg_fenicsx.pipeline.study.derivatives import write_personal_maps
from eegmeg_fenicsx.pipeline.study.design import Design
from eegmeg_fenicsx.pipeline.study.heads import Head, transform_for
from eegmeg_fenicsx.pipeline.study.ledger import RECORDS, Ledger
from eegmeg_fenicsx.pipeline.study.people import Person
from eegmeg_fenicsx.pipeline.study.records import Record, make_record, write_records
from eegmeg_fenicsx.pipeline.study.sittings import Sitting, sittings_of


@dataclass(frozen=True)
class Task:
    person: Person
    head: Head
    ledger: Ledger


def carry_out(task: Task, design: Design, command: str) -> str | None:
    """Do the work and enter it in the ledger. Whatever goes wrong is entered too, and returned."""
    folder, inputs = task.ledger.folder, task.ledger.open()
    try:
        with _quietly(), collected() as said:
            records, sittings = _localized(task, design, command)
        write_records(folder / RECORDS, records)
    except Exception as error:
        known = isinstance(error, ValueError | OSError | MemoryError | RuntimeError)
        message = str(error) if known and str(error) else f"unexpected {type(error).__name__}: {error}"
        with suppress(OSError):
            task.ledger.close(inputs, [], error=message)
        return message
    outputs = [folder / RECORDS, *(folder / each["report"] for each in sittings)]
    task.ledger.close(inputs, outputs, error=None, sittings=sittings, warnings=said)
    return None


def _localized(task: Task, design: Design, command: str) -> tuple[dict[str, list[Record]], list[Any]]:
    given, folder = design.options, task.ledger.folder
    with collected() as said:
        runs = [opened_with(path, design.forward) for path in task.person.recordings]
        if given.get("filter") is not None:
            runs = [filtered(run, given["filter"], as_noise(given.get("cov"))) for run in runs]
        sittings = sittings_of(runs, design.conditions, design.spans)
    records: dict[str, list[Record]] = {name: [] for name in design.contrasts}
    described, maps = [], []
    for number, sitting in enumerate(sittings, 1):
        inner = "localize" if len(sittings) == 1 else f"localize-{number}"
        found, quality = _localize(
            task, sitting, design, records, said, output=folder / inner, command=command
        )
        described.append({"report": f"{inner}/report.html", "files": sitting.files, **quality})
        maps.append([each.mapped for each in found])
    write_personal_maps(folder, task.person, design, maps, has_meg="meg" in runs[0].info)
    for earlier in folder.glob("localize*/summary.json"):
        if f"{earlier.parent.name}/report.html" not in [each["report"] for each in described]:
            shutil.rmtree(earlier.parent)
    return records, described


def _localize(
    task: Task,
    sitting: Sitting,
    design: Design,
    records: Mapping[str, list[Record]],
    said: list[str],
    **more: Any,
) -> tuple[list[Localization], dict[str, Any]]:
    """Localize only what the group tests, add its records, and describe the sitting's quality."""
    given: dict[str, Any] = {**design.options, "filter": None}  # each run is filtered already
    opened = sitting.recording
    conditions: list[Contrast] = []
    quality: dict[str, Any] = {}

    def contrasts() -> list[Contrast]:
        for message in said:
            warn(message)
        rhythm, rejection = design.band is not None, (given.get("reject", False), given.get("bads", ()))
        every = take_contrasts(opened, design.conditions, design.spans, design.difference, rhythm, *rejection)
        conditions.extend(every[: len(design.names)])
        tested = every[-len(design.contrasts) :]
        return [replace(each, label=name) for each, name in zip(tested, design.contrasts, strict=True)]

    def keep(contrast: Contrast, prepared: Prepared) -> None:
        parts = [conditions[index] for index in design.contrasts[contrast.label]]
        with muted(), concerning(opened.path):
            data, trials = zip(*(_measured(part, prepared, given.get("cov")) for part in parts), strict=True)
            records[contrast.label].append(make_record(prepared, data, trials, given.get("uncertainty")))
        if not quality:
            quality.update(
                _quality(prepared), trials=dict(zip(design.names, map(_trials, conditions), strict=True))
            )

    options = design.forward
    if task.head.paths:
        given["head"] = task.head.paths
        if options.trans is None and (trans := transform_for(sitting.files[0], task.head)):
            options, given["trans"] = replace(options, trans=str(trans)), trans
    with _one_solve(task, opened, options.with_default_sources()):
        found: Any = localize(
            Taken(opened, contrasts, keep),
            condition=list(design.contrasts),
            comm=MPI.COMM_SELF,
            **given,
            **more,
        )
    return list(found.values()), quality


def _measured(condition: Contrast, prepared: Prepared, cov: Any) -> tuple[Floats, float]:
    """Return a condition's epoch and its trials, or its band's covariance and the degrees of freedom."""
    names, times = prepared.whole.ch_names, prepared.epoch_times
    if prepared.band is not None:
        source = next(it for it in (condition.trials, condition.raw, condition.average) if it is not None)
        spans = (condition.window, condition.baseline)
        power = take_band(names, [source], prepared.band, spans, as_noise(cov)).power
        return power.matrix, power.dof
    epoch = np.nan_to_num(values_of(condition.average, names), posinf=0, neginf=0)
    if prepared.has_offset_removed and prepared.baseline is not None:
        start, end = prepared.baseline
        epoch = epoch - epoch[:, (times >= start) & (times <= end)].mean(axis=1, keepdims=True)
    return epoch, _trials(condition) or 1


def _trials(condition: Contrast) -> int | None:
    return None if condition.average is None else max(round(condition.average.nave), 1)


def _quality(prepared: Prepared) -> dict[str, Any]:
    white = prepared.whitener()
    power: Any
    if prepared.band is None:
        power = np.mean((white @ prepared.data) ** 2)
    elif prepared.band_power is not None:
        signal, noise = (np.trace(white @ each @ white.T) for each in prepared.band_power)
        power = signal / noise
    else:
        power = np.nan
    return {
        "channels": len(prepared.data),
        "bad_channels": prepared.bads,
        "rank": len(white),
        "signal_to_noise": float(np.sqrt(power)),
    }


@contextmanager
def _one_solve(task: Task, opened: Recording, options: Any) -> Iterator[None]:
    """Let those who need the same lead field wait for the first to make it."""
    if not task.head.paths:
        yield
        return
    with muted():
        path = cache_path(task.head.paths, from_recording(opened, options.only), options)
    lock: Path = task.ledger.folder.parent / ".locks" / path.stem
    lock.parent.mkdir(parents=True, exist_ok=True)
    with lock.open("a") as file:
        with suppress(OSError):  # where the file system has no locks, each makes its own
            if not path.exists():
                fcntl.flock(file, fcntl.LOCK_EX)
            if path.exists():
                fcntl.flock(file, fcntl.LOCK_UN)
        yield


@contextmanager
def _quietly() -> Iterator[None]:
    """Several ranks would talk at once. The warnings are in the reports."""
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)
