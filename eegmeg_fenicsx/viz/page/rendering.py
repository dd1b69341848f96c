"""Fill the templates: a report, an overview of several conditions, and a summary for notebooks."""

import base64
import operator
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from io import BytesIO
from typing import Any

import jinja2
import numpy as np
from scipy.spatial.distance import cdist

from eegmeg_fenicsx.anatomy.frames import MNI
from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.core.threads import in_threads
from eegmeg_fenicsx.viz.analysis import Analysis, Event
from eegmeg_fenicsx.viz.drawing.colours import REGION_COLOUR, TRUTH_COLOUR
from eegmeg_fenicsx.viz.drawing.marks import Area, Dots, Panel
from eegmeg_fenicsx.viz.drawing.svg import panel_svg
from eegmeg_fenicsx.viz.page import wording
from eegmeg_fenicsx.viz.page.film import film_data
from eegmeg_fenicsx.viz.page.provenance import data_facts, methods_paragraph, model_facts
from eegmeg_fenicsx.viz.page.scene import scene_data
from eegmeg_fenicsx.viz.page.supposition import supposition
from eegmeg_fenicsx.viz.page.viewer import viewer_data
from eegmeg_fenicsx.viz.plates import signals
from eegmeg_fenicsx.viz.plates.film import make_film
from eegmeg_fenicsx.viz.plates.histories import history_plate
from eegmeg_fenicsx.viz.plates.sensors import placed_by_kind, sensor_plate
from eegmeg_fenicsx.viz.plates.sources import overview_plates, slice_plates, supposition_plate
from eegmeg_fenicsx.viz.plates.spikes import event_plate
from eegmeg_fenicsx.viz.plates.topographies import topography_plates
from eegmeg_fenicsx.viz.subject.anatomy import Anatomy, gather_anatomy
from eegmeg_fenicsx.viz.subject.findings import Findings, listed_findings
from eegmeg_fenicsx.viz.subject.mri import TEMPLATE, mri_doubts
from eegmeg_fenicsx.viz.subject.spaces import brain_space, upright_space


def report_page(
    analysis: Analysis,
    runs: Sequence[Findings],
    anatomy: Anatomy,
    frame: str,
    software: Mapping[str, Any],
    overview: str,
) -> str:
    """`runs` and `anatomy` are in the sources' own frame, which readers know as `frame`."""
    first, frame = runs[0], frame or wording.frame_name(runs[0])
    warnings = mri_doubts(analysis.mri, anatomy.mri, first.positions) if analysis.mri else []
    skull = {"Skull, from the data": wording.interval(analysis.skull, 1e3, "mS/m")} if analysis.skull else {}
    drawings = (
        partial(_brain_pictures, analysis, runs, anatomy),
        partial(_film_pictures, analysis, first, anatomy),
        partial(_head_pictures, first, anatomy),
        partial(_signal_pictures, first, analysis),
    )
    return render(
        "report.html",
        analysis=analysis,
        runs=runs,
        truth=anatomy.truth,
        frame=frame,
        overview=overview,
        notice=analysis.notice,
        on_a_template=_on_a_template(analysis) and not len(anatomy.truth),
        supposition=_supposition(analysis, first, frame),
        banners=[wording.banner(first, analysis, warnings), *map(wording.banner, runs[1:])],
        facts=data_facts(analysis, first),
        model=model_facts(analysis, first) | skull,
        methods=methods_paragraph(analysis, first),
        errors=[matched_distances(anatomy.truth, each.peaks) for each in runs],
        histories=[each.posterior and history_plate(each.posterior) for each in runs],
        software=software,
        tissues=_tissue_picture(analysis),
        **ChainMap(*in_threads(operator.call, drawings)),
    )


def overview_page(
    analyses: Sequence[Analysis], links: Sequence[str], title: str, events: Sequence[Event]
) -> str:
    conditions = [_brief(analysis) | {"link": link} for analysis, link in zip(analyses, links, strict=True)]
    first: dict[str, Any] = conditions[0]
    return render(
        "overview.html",
        title=title,
        conditions=conditions,
        notice=first["notice"],
        comparison=first["comparison"],
        events=events,
        event_plate=event_plate(events, first["space"].matrix, first["brain"]),
    )


def summary_fragment(analysis: Analysis) -> str:
    return render("summary.html", **_brief(analysis))


def matched_distances(truth: Floats, peaks: Floats) -> list[float | None]:
    """Pair the true sources one to one with as many of the strongest peaks; None where peaks run out."""
    if not len(truth):
        return []
    from scipy.optimize import linear_sum_assignment

    distances = cdist(truth, peaks[: len(truth)])
    pairs = dict(zip(*linear_sum_assignment(distances), strict=True))
    return [float(distances[row, pairs[row]]) if row in pairs else None for row in range(len(truth))]


def _on_a_template(analysis: Analysis) -> bool:
    return (analysis.model.get("origin") or {}).get("kind") == "template"


def _tissue_picture(analysis: Analysis) -> str | None:
    """Return the tissues of a segmented T1 as a JPEG in base 64, if their picture still exists."""
    from PIL import Image

    if not (path := (analysis.model.get("origin") or {}).get("picture")):
        return None
    packed = BytesIO()
    try:
        with Image.open(path, formats=["PNG"]) as picture:
            picture.convert("RGB").save(packed, "JPEG", quality=85, subsampling=0)
    except OSError:
        return None
    return base64.b64encode(packed.getvalue()).decode()


def _supposition(analysis: Analysis, findings: Findings, frame: str) -> list[str]:
    """Beside a listed source, it would give that source a second place."""
    near = analysis.comparison.leading if analysis.comparison else None
    return supposition(analysis.leading, frame, near) if analysis.leading and not findings.foci else []


def _brain_pictures(analysis: Analysis, runs: Sequence[Findings], anatomy: Anatomy) -> dict[str, Any]:
    """Where nothing is found, the current is not drawn: its maxima would look like findings."""
    space = brain_space(runs[0].run.result.frames)
    seen, brain = [each.seen_in(space) for each in runs], anatomy.seen_in(space)
    plates = overview_plates(seen, brain) if any(each.foci for each in seen) else []
    supposed = None
    if (leading := analysis.leading) and not seen[0].foci:
        supposed = supposition_plate(transformed(space.matrix, leading.position), leading.radius, brain)
    return {
        "brain": brain,
        "supposed": supposed,
        "seen": seen,
        "overviews": [plates[number] if each.foci else None for number, each in enumerate(seen)],
        "slices": slice_plates(seen[0], brain),
        "viewer": viewer_data(seen[0], brain) if seen[0].foci else None,
    }


def _film_pictures(analysis: Analysis, findings: Findings, anatomy: Anatomy) -> dict[str, Any]:
    space, upright = (each(findings.run.result.frames) for each in (brain_space, upright_space))
    film = make_film(analysis, findings.seen_in(space), anatomy.seen_in(space), findings.seen_in(upright))
    return {"film": film, "film_data": film_data(film) if film and len(film.times) > 1 else None}


def _head_pictures(findings: Findings, anatomy: Anatomy) -> dict[str, Any]:
    """These keep the head's own size, which MNI152 does not."""
    space = upright_space(findings.run.result.frames)
    seen, head = findings.seen_in(space), anatomy.seen_in(space)
    return {
        "head_frame": head.frame_words,
        "scene": scene_data(seen, head) if seen.foci else None,
        "topographies": topography_plates(seen) if np.any(np.asarray(findings.run.data)) else [],
        "alignment": sensor_plate(seen.sensors, head) if placed_by_kind(seen.sensors) else None,
    }


def _signal_pictures(findings: Findings, analysis: Analysis) -> dict[str, Any]:
    epoch = analysis.epoch if analysis.epoch and len(analysis.epoch.times) > 1 else None
    has_times = findings.run.result.times > 1 and not findings.rhythmic
    courses = signals.course_plate(findings, epoch) if epoch else None
    if has_times and findings.foci and not (courses and courses.panels):
        courses = signals.moment_plate(findings)
    labels = [
        ": ".join(
            filter(
                None,
                [
                    f"{number}. {wording.capitalized(focus.notes.name)}"
                    if focus.notes.name
                    else f"Source {number}",
                    wording.activity(focus, epoch),
                ],
            )
        )
        for number, focus in enumerate(findings.foci, 1)
    ]
    plates = {
        "timeline": signals.timeline_plate(findings, epoch, labels) if epoch else None,
        "butterflies": signals.butterfly_plate(findings, epoch) if epoch else None,
        "courses": courses,
        "strengths": signals.strength_plate(findings) if has_times else None,
    }
    shown = {name: plate if plate and plate.panels else None for name, plate in plates.items()}
    return shown | {"seconds": epoch and (epoch.times[0], epoch.times[-1])}


def _brief(analysis: Analysis) -> dict[str, Any]:
    """Return what a summary shows. It needs no Vec, so one rank can make it alone."""
    findings = listed_findings(analysis.runs[0], analysis.notes, analysis.band is not None)
    space = brain_space(findings.run.result.frames)
    brain = replace(gather_anatomy(None, findings.positions), mask=analysis.mask).seen_in(space)
    return {
        "title": analysis.title,
        "findings": findings,
        "frame": wording.frame_name(findings),
        "epoch": analysis.epoch,
        "notice": analysis.notice,
        "comparison": analysis.comparison,
        "space": space,
        "brain": brain,
        "butterflies": signals.butterfly_plate(findings, analysis.epoch)
        if analysis.is_spike and analysis.epoch
        else None,
        "banner": wording.banner(findings, analysis),
        "supposition": _supposition(analysis, findings, wording.frame_name(findings)),
        "on_a_template": _on_a_template(analysis),
        "facts": data_facts(analysis, findings),
        "plate": overview_plates([findings.seen_in(space)], brain)[0] if findings.foci else None,
        "in_mni": space.name == MNI,
    }


def render(name: str, **values: Any) -> str:
    return _environment().get_template(name).render(values)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(
            [jinja2.PackageLoader(__package__, name) for name in ("templates", "scripts")]
        ),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    figures = (
        wording.number,
        wording.percent,
        wording.chance,
        wording.position,
        wording.span,
        wording.extent,
    )
    words = (
        wording.capitalized,
        wording.short_title,
        wording.direction_words,
        wording.certainty,
        wording.activity,
        wording.counted,
        wording.against_mask,
    )
    environment.filters |= {function.__name__: function for function in (*figures, *words)}
    environment.filters |= {"svg": panel_svg, "svg_url": _svg_url, "rows": _rows}
    environment.filters["nearest"] = lambda point, others: cdist([point], others).min()
    environment.tests |= {
        "area": lambda mark: isinstance(mark, Area),
        "dots": lambda mark: isinstance(mark, Dots),
    }
    environment.globals |= {"mni_position": wording.mni_position, "MNI": MNI, "TEMPLATE": TEMPLATE}
    environment.globals |= {"instants": wording.instants, "OWN_FRAME": wording.OWN_FRAME}
    environment.globals |= {"REGION_COLOUR": REGION_COLOUR, "TRUTH_COLOUR": TRUTH_COLOUR}
    return environment


def _svg_url(panel: Panel) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(panel_svg(panel).encode()).decode()


def _rows(settings: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        name = prefix + str(key).replace("_", " ")
        if isinstance(value, Mapping):
            yield from _rows(value, f"{name}: ")
        elif isinstance(value, list | tuple) and any(isinstance(each, Mapping) for each in value):
            yield from _rows(dict(enumerate(value, 1)), f"{name} ")
        else:
            yield name, _text(value)


def _text(value: Any) -> str:
    if isinstance(value, list | tuple) or np.ndim(value):
        parts = [
            f"({_text(each)})" if isinstance(each, list | tuple | np.ndarray) else _text(each)
            for each in value
        ]
        return ", ".join(parts) or "none"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return "none" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
