"""What a result rests on: the table of the head and the noise, and a paragraph for a paper's methods."""

import re
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np

import eegmeg_fenicsx
from eegmeg_fenicsx.anatomy.frames import MNI
from eegmeg_fenicsx.inverse.uncertainty import Uncertainty
from eegmeg_fenicsx.viz.analysis import Analysis
from eegmeg_fenicsx.viz.page.wording import capitalized, counted, interval, listed, number, span
from eegmeg_fenicsx.viz.plates.sensors import sensor_type
from eegmeg_fenicsx.viz.subject.findings import Findings

_HEADS = {
    "template": "a template head",
    "shells": "an individual head of nested surfaces",
    "tissues": "an individual head of segmented tissues",
}
_TISSUES = {"white": "white matter", "grey": "grey matter", "csf": "CSF"}
_ELEMENTS = {1: "linear", 2: "quadratic", 3: "cubic"}
# By the estimate's "distributed" setting, which a user's own prior lacks.
_DEFAULT_PRIORS: dict[Any, str] = {
    False: ", with the prior raised where short chains of the same model had found sources",
    True: ", with a prior that was learned from the data, for activity that spreads",
}
_SAME_NOISE = 1.05  # a smaller factor is not worth a sentence
_SAME_SIZE = 0.005  # a scale that is nearer to 1 would be written as 1.00


def data_facts(analysis: Analysis, findings: Findings) -> list[str]:
    """Return the few words on the data that stand under the title."""
    epoch, window = analysis.epoch, _window(analysis, findings)
    facts = [
        analysis.recording,
        _band(analysis),
        span(window) if window else "",
        counted(epoch.trials, "trial") if epoch and epoch.trials else "",
        _sensors(findings),
    ]
    return [fact for fact in facts if fact]


def model_facts(analysis: Analysis, findings: Findings) -> dict[str, str]:
    """Return the rows of the table, by heading. What is not known is left out."""
    model, epoch = analysis.model, analysis.epoch
    origin, alignment = model.get("origin") or {}, model.get("alignment") or {}
    head = capitalized(_head(model)) + (f": {_head_name(origin)}" if _head_name(origin) else "")
    if origin.get("kind") == "template":
        head += ". It is not this person's own anatomy."
    facts = {
        "Head": head if model else "",
        "Scaling": capitalized(_scaling(alignment)) or ("None" if alignment else ""),
        "Alignment": _alignment(alignment),
        "Conductivities": capitalized(_conductivities(model)),
        "Mesh": _mesh(model),
        "Source space": _locations(findings),
        "Errors allowed for": capitalized(_errors(findings)) or "None: the head model is taken as exact",
        "Sensors": _sensors(findings),
        "Left out": ", ".join(analysis.bads),
        "Baseline": (span(epoch.baseline) if epoch.baseline else "None was removed") if epoch else "",
        "Noise": _noise(analysis, findings),
        "Names of areas": capitalized(analysis.atlas),
    }
    return {heading: text for heading, text in facts.items() if text}


def methods_paragraph(analysis: Analysis, findings: Findings) -> str:
    """Say only what the analysis records."""
    sentences = [
        _data_sentence(analysis, findings),
        *_model_sentences(analysis.model),
        _noise(analysis, findings),
        *_estimator_sentences(findings),
    ]
    if analysis.skull:
        skull = interval(analysis.skull, 1e3, "mS/m")
        sentences.append(f"The skull's conductivity was sampled with the sources, and came out as {skull}")
    if findings.foci and findings.run.result.frames.matrix(MNI) is not None:
        sentences.append("Positions were taken to MNI152 space by an affine transform")
    if findings.foci and analysis.atlas:
        sentences.append(f"Areas were named after {analysis.atlas}")
    return " ".join(_sentence(sentence) for sentence in sentences if sentence)


def _data_sentence(analysis: Analysis, findings: Findings) -> str:
    epoch, window, sensors = analysis.epoch, _window(analysis, findings), _sensors(findings)
    text = f"Sources were localized with eegmeg-fenicsx {eegmeg_fenicsx.__version__}"
    text += f" from {sensors}" if sensors else ""
    if analysis.band:
        text += f", in the band from {_band(analysis)}"
    if epoch and epoch.description:
        text += f", in {epoch.description}"
    elif not analysis.band and epoch and epoch.trials and epoch.trials > 1:
        text += f", in the mean of {counted(epoch.trials, 'trial')}"
    text += f", at {span(window)}" if window else ""
    return text + (f", with a baseline of {span(epoch.baseline)}" if epoch and epoch.baseline else "")


def _model_sentences(model: Mapping[str, Any]) -> list[str]:
    if "cells" not in model:
        return []
    origin, alignment = model.get("origin") or {}, model.get("alignment") or {}
    template = f" ({_head_name(origin)})" if origin.get("kind") == "template" and _head_name(origin) else ""
    sentences = [f"The lead field was computed with FEniCSx in {_head(model)}{template}, on {_mesh(model)}"]
    if conductivities := _conductivities(model):
        sentences.append(f"Conductivities were {conductivities}")
    if how := _how(alignment):
        scaling = _scaling(alignment)
        sentences.append(
            f"The recording was aligned with the head {how}" + (f", and {scaling}" if scaling else "")
        )
    return sentences


def _estimator_sentences(findings: Findings) -> list[str]:
    model = f"a conditionally Gaussian hierarchical model (Calvetti et al., 2009) on {_locations(findings)}"
    if posterior := findings.posterior:
        chains, draws = posterior.peak_index.shape
        sentences = [
            f"The posterior of {model} was sampled by Markov chain Monte Carlo "
            f"({counted(chains, 'chain')} of {draws:,} draws, largest R-hat {posterior.max_rhat:.3f})"
        ]
    else:
        prior = _DEFAULT_PRIORS.get(findings.run.result.settings.get("distributed"), "")
        sentences = [f"The maximum a posteriori currents of {model} were found by the IAS algorithm{prior}"]
    if "temporal_components" in findings.run.result.settings:
        sentences.append(
            "The model held an unknown number of dipoles and of artefacts, each with a fixed pattern and its "
            "own time course, in noise whose level was inferred with them"
        )
    if _has_patches(findings):
        sentences.append("A source in the cortex was a point or an even patch, whose area was sampled too")
    errors = _errors(findings)
    sentences.append(
        f"Errors of the head model were allowed for, with {errors}"
        if errors
        else "The head model was taken as exact"
    )
    if findings.has_regions:
        sentences.append("Each source is given by its posterior mean position and its 90% credible region")
    return sentences


def _noise(analysis: Analysis, findings: Findings) -> str:
    """Where the noise came from, and how far the estimator had to raise it."""
    level = findings.run.result.settings.get("noise_level", 1.0)
    if level < _SAME_NOISE:
        return _sentence(analysis.noise)
    raised = f"Where sources show, the noise's variance was taken to be {number(level)} times that given."
    return f"{_sentence(analysis.noise)} {raised}".strip()


def _sentence(text: str) -> str:
    return re.sub(r"(?<= )-(?=\d)", "−", capitalized(text.rstrip("."))) + "." if text else ""


def _window(analysis: Analysis, findings: Findings) -> tuple[float, float] | None:
    return (analysis.epoch.window if analysis.epoch else None) or findings.window


def _band(analysis: Analysis) -> str:
    return f"{analysis.band[0]:g} to {analysis.band[1]:g} Hz" if analysis.band else ""


def _sensors(findings: Findings) -> str:
    kinds = findings.sensors.rows_by_kind()
    return listed(f"{len(rows)} {sensor_type(kind).plural}" for kind, rows in kinds.items()) if kinds else ""


def _head(model: Mapping[str, Any]) -> str:
    unknown = (
        "a head model of unknown origin"
        if "cells" in model
        else "not known, since the lead field was made elsewhere"
    )
    return _HEADS.get((model.get("origin") or {}).get("kind", ""), unknown)


def _head_name(origin: Mapping[str, Any]) -> str:
    """The head that users call "template" is known to readers as fsaverage."""
    subject = origin.get("subject") if origin.get("kind") == "template" else None
    return subject or origin.get("label", "")


def _scaling(alignment: Mapping[str, Any]) -> str:
    parts = []
    for what, key in (("head", "head_scales"), ("cap", "cap_scales")):
        scales = np.array(alignment.get(key, 1.0), ndmin=1)
        if np.abs(scales - 1).max() > _SAME_SIZE:
            sizes = [f"{scale:.2f}" for scale in scales]
            factors = sizes[0] if len(set(sizes)) == 1 else f"{listed(sizes)} along x, y and z"
            parts.append(f"the {what} was scaled by {factors}")
    return "; ".join(parts)


def _how(alignment: Mapping[str, Any]) -> str:
    """Such as "by rec-trans.fif". The folders are left to the command, under the settings."""
    return re.sub(r"[^\s/]*/(?:.*/)?", "", alignment.get("how") or "")


def _alignment(alignment: Mapping[str, Any]) -> str:
    if not alignment.get("how"):
        return ""
    text = f"The recording was placed {_how(alignment)}"
    if "shift" in alignment and "turn" in alignment:
        shift, turn = 1e3 * np.max(alignment["shift"]), np.degrees(np.max(alignment["turn"]))
        text += f", to about {shift:.0f} mm and {turn:.1f}° along each axis"
    if alignment.get("idealized"):
        text += ". The electrodes' positions are a standard cap's, not measured ones"
    return f"{text}."


def _conductivities(model: Mapping[str, Any]) -> str:
    values = model.get("conductivity") or {}
    parts = [
        _TISSUES.get(name, name)
        + (" given cell by cell" if isinstance(value, str) else f" {number(value)} S/m")
        for name, value in values.items()
    ]
    return listed(parts) if parts else ""


def _mesh(model: Mapping[str, Any]) -> str:
    if "cells" not in model:
        return ""
    elements = _ELEMENTS.get(model.get("degree", 0))
    return f"{model['cells']:,} tetrahedra" + (f" with {elements} finite elements" if elements else "")


def _has_patches(findings: Findings) -> bool:
    return any(focus.notes.area for focus in findings.foci)


def _locations(findings: Findings) -> str:
    result = findings.run.result
    kind = {1: " of fixed orientation", 3: " of free orientation"}.get(result.components, "")
    if _has_patches(findings):
        kind = " that lean towards the cortex's normals"
    if result.components == 3 and result.settings.get("loose", 1) < 1:
        kind = f" of loose orientation ({result.settings['loose']:g})"
    return counted(len(result.positions), "candidate source") + kind


def _errors(findings: Findings) -> str:
    """Empty for an exact model."""
    amounts = findings.run.result.settings.get("uncertainty") or {}
    shift, turn, skull, anatomy, electrode = astuple(Uncertainty(**amounts))
    parts = [
        shift and f"{1e3 * shift:.2g} mm in the head's position",
        turn and f"{np.degrees(turn):.2g}° in its rotation",
        skull and f"a factor of {np.exp(skull):.2g} in the skull's conductivity",
        anatomy and f"{anatomy:.0%} of a source's moment for unmodelled anatomy",
        electrode and f"{1e3 * electrode:.2g} mm in the position of any electrode",
    ]
    return f"standard deviations of {listed(filter(None, parts))}" if any(parts) else ""
