"""The report: one HTML file that opens offline. Also its short forms."""

import shlex
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from numpy.typing import ArrayLike

from eegmeg_fenicsx.core.parallel import on_root
from eegmeg_fenicsx.inverse.results import Result
from eegmeg_fenicsx.io.atomic import PathLike, atomic_file
from eegmeg_fenicsx.io.results.hdf5 import package_versions
from eegmeg_fenicsx.viz.analysis import Analysis, Event
from eegmeg_fenicsx.viz.page.rendering import overview_page, report_page, summary_fragment
from eegmeg_fenicsx.viz.page.wording import banner, headline, place_line
from eegmeg_fenicsx.viz.plates.signals import butterfly_plate, course_plate
from eegmeg_fenicsx.viz.plates.sources import overview_plates, slice_plates
from eegmeg_fenicsx.viz.plates.topographies import topography_plates
from eegmeg_fenicsx.viz.run import Run, as_runs
from eegmeg_fenicsx.viz.subject.anatomy import Anatomy, gather_anatomy
from eegmeg_fenicsx.viz.subject.findings import Findings, gather_findings
from eegmeg_fenicsx.viz.subject.mri import read_mri
from eegmeg_fenicsx.viz.subject.spaces import brain_space


def write_report(
    path: PathLike,
    runs: Run | Result | Iterable[Run | Result],
    *,
    head: Any = None,
    truth: ArrayLike | None = None,
    mri: PathLike | None = None,
    to_mri: ArrayLike | None = None,
    title: str = "Source localization",
    frame: str = "",
    settings: Mapping[str, Any] | None = None,
    command: str | None = None,
) -> None:
    """Write a page that shows the first run in full and compares the others with it. Collective.

    Args:
        path: The HTML file.
        runs: One `Run` or several, all in one frame. A bare result stands for a run without context.
        head: The HeadModel. Without it, the hull of the source locations outlines the brain.
        truth: (sources, 3) in metres, the true sources of a simulation.
        mri: An MRI to show the slices on, or "mni152". The result's `frames` place it. If they cannot, an
            MGH file is taken in FreeSurfer's surface RAS, and a NIfTI file in its affine's frame.
        to_mri: 4 × 4 transform, in metres, from the sources' frame to the MRI's, in place of `frames`.
        title: The page's heading.
        frame: The name of the sources' frame, for readers.
        settings: Further entries for the table of settings. Mappings may be nested.
        command: The line that reproduces the run; by default, this process's own.
    """
    given = as_runs(runs)
    analysis = Analysis(
        given,
        title=title,
        model=_described(head),
        scalp=head,
        mri=None if mri is None else str(mri),
        settings=settings or {},
        command=_command_line(given[0].comm.size) if command is None else command,
    )
    _write_page(path, analysis, *_gather(analysis, truth, to_mri), frame)


def write_analysis(path: PathLike, analysis: Analysis, overview: str = "") -> None:
    """Write the report of one condition, with a link to the `overview` of all if there is one. Collective."""
    runs, anatomy = _gather(analysis)
    # The other runs have the same data, so their peaks must not stand in for an answer that has none.
    _write_page(path, analysis, runs if runs[0].foci else runs[:1], anatomy, overview=overview)


def write_overview(
    path: PathLike,
    analyses: Sequence[Analysis],
    links: Sequence[str],
    title: str,
    events: Sequence[Event] = (),
) -> None:
    """Write a page with each condition's verdict and sources, and a link to its report. Not collective."""
    _save(path, overview_page(analyses, links, title, events))


def summary_html(analysis: Analysis) -> str:
    """Return the verdict, the warnings, the sources and a glass brain, for a notebook. Not collective."""
    return summary_fragment(analysis)


def write_picture(path: PathLike, analysis: Analysis) -> None:
    """Save one figure: the sources on their slices, or else through the brain, and the epoch. Collective."""
    (findings, *_), anatomy = _gather(analysis)

    def draw() -> None:
        from eegmeg_fenicsx.viz.drawing.figure import compose

        space = brain_space(findings.run.result.frames)
        seen, brain = findings.seen_in(space), anatomy.seen_in(space)
        places = [f"{number}. {place_line(findings, focus)}" for number, focus in enumerate(findings.foci, 1)]
        plates = [
            replace(plate, title=place)
            for plate, place in zip(slice_plates(seen, brain), places, strict=False)
        ]
        if plates and not brain.mri:
            plates = [replace(overview_plates([seen], brain)[0], title="\n".join(places))]
        if epoch := analysis.epoch:
            signals, courses = butterfly_plate(findings, epoch), course_plate(findings, epoch)
            sources = courses.panels[:2]
            plates.append(replace(signals, panels=[*signals.panels[: 3 - len(sources)], *sources]))
        title = headline(analysis.title, banner(findings, analysis))
        title += analysis.notice and f"\n{analysis.notice}"
        compose(plates or topography_plates(seen), title, path)

    on_root(analysis.runs[0].comm, draw)


def _gather(
    analysis: Analysis, truth: ArrayLike | None = None, to_mri: ArrayLike | None = None
) -> tuple[list[Findings], Anatomy]:
    """Collective. Only rank 0 gets the MRI."""
    first, mri, rhythmic = analysis.runs[0], analysis.mri, analysis.band is not None
    volume = on_root(first.comm, lambda: None if mri is None else read_mri(mri, first.result, to_mri))
    anatomy = gather_anatomy(analysis.scalp, first.result.positions, truth, volume)
    anatomy = replace(anatomy, mask=analysis.mask)
    others = [gather_findings(run, (), rhythmic) for run in analysis.runs[1:]]
    return [gather_findings(first, analysis.notes, rhythmic), *others], anatomy


def _write_page(
    path: PathLike,
    analysis: Analysis,
    runs: list[Findings],
    anatomy: Anatomy,
    frame: str = "",
    overview: str = "",
) -> None:
    comm = analysis.runs[0].comm

    def write() -> None:
        software = {"MPI ranks": comm.size, **package_versions()}
        _save(path, report_page(analysis, runs, anatomy, frame, software, overview))

    on_root(comm, write)


def _save(path: PathLike, page: str) -> None:
    with atomic_file(path) as temporary:
        # A file name that is not valid UTF-8 must not cost the report.
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _described(head: Any) -> dict[str, Any]:
    """Return what a HeadModel can tell of a lead field's metadata. Collective."""
    if not hasattr(head, "constant_conductivity"):
        return {}
    constant = head.constant_conductivity()
    conductivity = {head.names.get(tag, str(tag)): constant[tag] or "by cell" for tag in head.tags}
    return {"cells": head.cell_count, "conductivity": conductivity, "origin": asdict(head.origin)}


def _command_line(ranks: int) -> str:
    """Empty in a notebook or an interactive session, where no line would reproduce the run."""
    if not hasattr(sys.modules["__main__"], "__file__") or "ipykernel" in sys.modules:
        return ""
    return shlex.join([*(["mpirun", "-n", str(ranks)] if ranks > 1 else []), "python", *sys.orig_argv[1:]])
