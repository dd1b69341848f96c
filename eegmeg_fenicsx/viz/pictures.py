"""Pictures like the paper's: current, θ and posterior variance in three views, rendered by PyVista."""

import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.parallel import from_root
from eegmeg_fenicsx.inverse.results import Result
from eegmeg_fenicsx.io.atomic import PathLike, atomic_folder
from eegmeg_fenicsx.viz.drawing.colours import Scale
from eegmeg_fenicsx.viz.drawing.figure import compose
from eegmeg_fenicsx.viz.drawing.marks import Panel, Plate, Raster
from eegmeg_fenicsx.viz.plates.sources import THRESHOLD, scale_up_to
from eegmeg_fenicsx.viz.plates.views import VIEWS, View
from eegmeg_fenicsx.viz.run import Run, as_runs
from eegmeg_fenicsx.viz.subject.anatomy import Anatomy, gather_anatomy
from eegmeg_fenicsx.viz.subject.findings import Findings, gather_findings
from eegmeg_fenicsx.viz.subject.spaces import upright_space

_RENDERER = Path(__file__).with_name("renderer.py")
_SECONDS_A_RUN = 120
_SIGHT_LINE_MM = 2.5


def write_pictures(
    folder: PathLike,
    runs: Run | Result | Iterable[Run | Result],
    *,
    head: Any = None,
    truth: ArrayLike | None = None,
) -> list[Path]:
    """Write one PNG for each run, named after its label, and return the paths. Collective.

    Each shows the locations whose current, θ or posterior variance is above 5% of its maximum, with
    `truth` marked. A machine without OpenGL gets a warning in the log, and no pictures.
    """
    given = as_runs(runs)
    space = upright_space(given[0].result.frames)
    anatomy = gather_anatomy(head, given[0].result.positions, truth).seen_in(space)
    findings = [gather_findings(run).seen_in(space) for run in given]
    return from_root(given[0].comm, lambda: _write(Path(folder), findings, anatomy))


def _write(folder: Path, runs: list[Findings], anatomy: Anatomy) -> list[Path]:
    try:
        images = iter(_render(_scenes(runs, anatomy), _SECONDS_A_RUN * len(runs)))
    except subprocess.SubprocessError as error:
        complaint = (getattr(error, "stderr", None) or b"").decode(errors="replace").strip()
        warn(
            "No pictures were made, because PyVista cannot render here. On Debian or Ubuntu, install "
            "libosmesa6. The numerical results are not affected. Its last words: "
            + (complaint.splitlines()[-1] if complaint else type(error).__name__)
        )
        return []

    def panel(view: View) -> Panel:
        box = anatomy.box
        image = Raster(next(images)[::-1], view.extent(box))
        return view.panel(box, [image, view.cross_hairs(box, anatomy.truth), *view.letters(box)])

    names = _file_names([findings.run.label for findings in runs])
    marks = "; cross hairs mark the true sources" if len(anatomy.truth) else ""
    with atomic_folder(folder) as stage:
        for findings, name in zip(runs, names, strict=True):
            plates = [
                Plate(
                    f"{label.partition(' (')[0]} above {THRESHOLD:.0%} of its maximum{marks}",
                    [panel(view) for view in VIEWS],
                    _scale(label, values),
                )
                for label, values in findings.maps.items()
            ]
            compose(plates, findings.run.label, stage / name)
    return [folder / name for name in names]


def _scale(label: str, values: Floats) -> Scale:
    """Start at the least value in the region, since θ has a floor that may be most of its maximum."""
    scale = scale_up_to(label, values)
    least = values[values > 0].min(initial=scale.high)
    return scale._replace(low=least) if THRESHOLD * scale.high < least < scale.high else scale


def _scenes(runs: list[Findings], anatomy: Anatomy) -> dict[str, Any]:
    """Lay out the renderer's input: one scene for each run, map and view."""
    box = anatomy.box
    scenes: dict[str, Any] = {"box": box, "cameras": []}
    for name, surface in anatomy.surfaces.items():
        scenes |= {f"{name}_points": surface.points, f"{name}_triangles": surface.triangles}
    for findings in runs:
        for label, values in findings.maps.items():
            scale, strongest_first = _scale(label, values), np.argsort(-values)
            above = strongest_first[values[strongest_first] > THRESHOLD * scale.high]
            for view in VIEWS:
                # Of the dots on one line of sight, only the strongest would be seen.
                across, up = np.floor(view.flat(findings.positions[above]) / _SIGHT_LINE_MM).T
                shown = above[np.unique(across + 1e6 * up, return_index=True)[1]]
                shares = (values[shown] - scale.low) / (scale.high - scale.low)
                # Dots move toward the camera by their value, so that weak ones never hide strong ones.
                lift = (1 + shares) * np.ptp(box[:, 0]) * view.toward_viewer[view.depth]
                dots = findings.positions[shown]
                dots[:, view.depth] = box[:, view.depth].mean() + lift
                number = len(scenes["cameras"])
                scenes |= {
                    f"dots_{number}": dots,
                    f"colours_{number}": scale.paint(values[shown]),
                }
                scenes["cameras"].append([view.toward_viewer, np.eye(3)[view.up]])
    return scenes


def _render(scenes: dict[str, Any], seconds: float) -> NDArray[np.uint8]:
    with tempfile.TemporaryDirectory() as scratch:
        source, target = Path(scratch, "scenes.npz"), Path(scratch, "images.npy")
        np.savez(source, **scenes)
        command = [sys.executable, "-P", str(_RENDERER), str(source), str(target)]
        subprocess.run(command, check=True, capture_output=True, stdin=subprocess.DEVNULL, timeout=seconds)
        return np.load(target)


def _file_names(labels: list[str]) -> list[str]:
    """Runs whose labels give the same name are told apart by their numbers."""
    stems = [re.sub(r"[\W_]+", "-", label.lower())[:60].strip("-") or "run" for label in labels]
    return [f"{stem}_{n}.png" if stems.count(stem) > 1 else f"{stem}.png" for n, stem in enumerate(stems, 1)]
