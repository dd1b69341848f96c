"""What the page, the overview and the notebook's summary say about a condition."""

import re
from dataclasses import replace

import mne
import numpy as np
import pytest

import eegmeg_fenicsx as em
from eegmeg_fenicsx.anatomy.frames import HEAD, Frames
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.sensors.alignment import heights
from eegmeg_fenicsx.viz.analysis import Epoch
from eegmeg_fenicsx.viz.drawing.marks import Area, Axis, Lines
from eegmeg_fenicsx.viz.plates.signals import butterfly_plate, course_plate
from eegmeg_fenicsx.viz.report import summary_html, write_analysis, write_overview, write_picture
from eegmeg_fenicsx.viz.run import SensorLayout
from eegmeg_fenicsx.viz.subject.anatomy import gather_anatomy
from eegmeg_fenicsx.viz.subject.findings import gather_findings
from eegmeg_fenicsx.viz.subject.mri import Mri

COORDINATES = r"\(−?\d+, −?\d+, −?\d+\)"


def with_result(analysis, **changes):
    run = analysis.runs[0]
    return replace(analysis, runs=[replace(run, result=replace(run.result, **changes))])


def page_of(analysis, folder):
    write_analysis(folder / "report.html", analysis)
    return (folder / "report.html").read_text()


def level(page):
    return re.search(r'class="verdict (\w+)"', page)[1]


@pytest.mark.parallel
def test_a_clear_result_is_green_named_and_accounted_for(clear, shared_path, words):
    page = page_of(replace(clear, mri="mni152"), shared_path)
    assert level(page) == "good"
    assert len(page) < 3e6
    for fact in (
        "Tone rec-ave.fif · 80 to 120 ms · 55 trials · 40 EEG electrodes",
        "1. Left insula, MNI (−40, 10, 30) mm 90% probable within 10 mm.",
        "Probability that it exists: 97%. That it lies in this area: 70%.",
        "Left insula 70% Left putamen 30%",
        "The MRI is the MNI152 template, not this person's.",
        "Scaling The head was scaled by 0.90, 1.00 and 1.10 along x, y and z",
        "placed by its fiducials, to about 4 mm and 2.9°",
        "Brain 0.33 S/m, skull 0.01 S/m and white matter given cell by cell",
        "Left out Fp1 Baseline −100 to 0 ms Noise The noise was estimated from the baseline.",
        "Louis Collins",
    ):
        assert fact in words(page)
    methods = words(re.search("<blockquote>.*</blockquote>", page, re.S)[0])
    for fact in (
        "from 40 EEG electrodes, in the mean of 55 trials, at 80 to 120 ms",
        "a template head (mni152), on 12,345 tetrahedra with quadratic finite elements",
        "4 mm in the head's position, 3° in its rotation, a factor of 2 in the skull's conductivity",
        "variance was taken to be 2.5 times that given",
        "2 chains of 50 draws",
        "named after a made-up atlas.",
    ):
        assert fact in methods


def test_a_name_claims_no_more_than_the_atlas_and_the_draws_give(clear, tmp_path, words):
    notes = replace(clear.notes[0], label="left putamen", label_distance=0.006)
    certain = (replace(clear.runs[0].result.sources[0], probability=1.0),)
    page = page_of(replace(with_result(clear, sources=certain), notes=[notes]), tmp_path)
    assert "1. Near the left putamen, MNI" in words(page)
    assert "exists: &gt;99%. That it lies in this area: 30%, against 70% for left insula." in page


def test_a_short_title_leaves_the_whole_name_and_folders_to_the_settings(clear, tmp_path, words):
    model = {**clear.model, "alignment": {"how": "by /data/Jo Doe/rec-trans.fif"}}
    text = words(page_of(replace(clear, condition="0.5 × Tone/1 + 0.5 × Tone/2", model=model), tmp_path))
    assert "whole name 0.5 × Tone/1 + 0.5 × Tone/2" in text and text.count("Tone/1") == 1
    assert text.count("by rec-trans.fif") == 2 and "Doe" not in text


def test_text_from_files_is_never_markup(clear, tmp_path):
    markup = "<b id=injected>"
    model = {
        "cells": 1,
        "conductivity": {markup: 1.0},
        "origin": {"label": markup},
        "alignment": {"how": markup},
    }
    texts = dict.fromkeys(("title", "condition", "recording", "noise", "atlas", "command"), markup)
    notes = replace(clear.notes[0], label=markup, areas=[(f"{markup}2", 0.6), (markup, 0.4)])
    analysis = replace(clear, model=model, notes=[notes], bads=[markup], warnings=[markup], **texts)
    write_overview(tmp_path / "all.html", [analysis], [f'">{markup}'], markup)
    for page in (page_of(analysis, tmp_path), summary_html(analysis), (tmp_path / "all.html").read_text()):
        assert "&lt;b id=injected&gt;" in page and markup not in page


def test_a_position_that_is_not_in_mni_names_its_frame(clear, tmp_path, words):
    analysis = replace(with_result(clear, frames=Frames(HEAD)), notes=())
    page = page_of(analysis, tmp_path)
    for text in (words(page), words(summary_html(analysis))):
        assert "1. (−40, 10, 30) mm in the head frame" in text
    assert "not MNI coordinates" in words(page)


def test_a_foreign_lead_field_is_not_called_ours(clear, tmp_path, words):
    text = words(page_of(replace(clear, model={"frame": "head"}), tmp_path))
    assert "the lead field was made elsewhere" in text and "computed with FEniCSx" not in text


@pytest.mark.parametrize(
    ("changes", "source", "warnings", "expected", "reason"),
    [
        ({}, {}, ["An offset."], "unsure", "An offset."),
        ({"warnings": ("A poor fit.",)}, {}, ["A poor fit."], "unsure", "A poor fit."),
        ({}, {"probability": 0.7}, [], "unsure", "Source 1 may not exist: its probability is 70%."),
        ({}, {"radius": 0.031}, [], "unsure", "placed only roughly: to within 31 mm."),
        # It lies one deviation to the left of the midline.
        ({}, {"blur": 0.04}, [], "unsure", "either hemisphere: 84% left, 16% right."),
        ({"traces": {"source_count": np.tile([1, 2], (2, 25))}}, {}, [], "unsure", "probability of 50%."),
        ({"unplaced": 1}, {}, [], "unsure", "a further source that the data cannot place"),
        ({"verdict": "unjudged"}, {}, [], "unsure", "was not tested"),
        ({"rhat": {"source_count": 1.2}}, {}, [], "bad", "The chains disagree"),
    ],
)
def test_any_doubt_comes_first_and_takes_the_green_away(
    clear, tmp_path, words, changes, source, warnings, expected, reason
):
    sources = (replace(clear.runs[0].result.sources[0], **source),)
    analysis = replace(with_result(clear, sources=sources, **changes), warnings=warnings)
    page = page_of(analysis, tmp_path)
    assert level(page) == expected
    for text in (words(page), words(summary_html(analysis))):
        assert text.count(reason) == 1
        assert text.index(reason) < text.index("Left insula")


@pytest.mark.parametrize(
    ("changes", "expected", "heading"),
    [
        ({"verdict": "nothing"}, "empty", "No source found"),
        ({"verdict": "unplaced", "unplaced": 1}, "unsure", "Activity that cannot be placed"),
    ],
)
def test_without_a_source_no_place_is_offered(clear, case, tmp_path, words, changes, expected, heading):
    """Not the currents' maximum, not the peaks that a caller gives, and not another estimate's."""
    first = replace(with_result(clear, sources=(), **changes).runs[0], peaks=case.truth)
    analysis = replace(clear, runs=[first, clear.runs[0]], mri="mni152")
    page = page_of(analysis, tmp_path)
    assert level(page) == expected and heading in words(page)
    assert "Sagittal" not in page and "<canvas" not in page
    for text in (words(page), words(summary_html(analysis))):
        assert not re.search(COORDINATES, text) and "insula" not in text
    assert "baseline window" in words(page)


def test_the_whole_epoch_shows_its_window_baseline_and_band(clear, case):
    findings = gather_findings(clear.runs[0], clear.notes)
    (butterfly,), (source,) = (
        plate(findings, clear.epoch).panels for plate in (butterfly_plate, course_plate)
    )
    for panel in (butterfly, source):
        areas = {mark.label: mark.outline for mark in panel.marks if isinstance(mark, Area)}
        assert (panel.x.start, panel.x.end) == pytest.approx((-100, 300))
        assert np.unique(areas["window"][:, 0]) == pytest.approx([80, 120])
        assert np.unique(areas["baseline"][:, 0]) == pytest.approx([-100, 0])
    at_100_ms = [mark.paths[0][20, 1] for mark in butterfly.marks[3:]]
    assert at_100_ms == pytest.approx(1e6 * (case.data[:, 2] - case.data[:, 2].mean()))
    assert source.marks[-1].paths[0][20] == pytest.approx([100, 20])
    band = areas["90% credible band"]
    assert band[np.isclose(band[:, 0], 100), 1] == pytest.approx([19, 23])


def test_a_long_recording_keeps_its_spike_and_the_page_small(clear, tmp_path):
    data = np.random.default_rng(0).normal(0, 1e-6, (40, 60_000))
    data[7, 31_234] = 4e-4
    analysis = replace(
        clear, epoch=Epoch(np.arange(60_000) / 1e3, data, window=(20, 40)), notes=(), band=(8, 12)
    )
    (panel,) = butterfly_plate(gather_findings(clear.runs[0]), analysis.epoch).panels
    points = np.vstack([mark.paths[0] for mark in panel.marks if isinstance(mark, Lines)])
    assert points[points[:, 1].argmax()] == pytest.approx([31.2, 390], rel=0.01)
    page = page_of(analysis, tmp_path)
    assert len(page) < 1e6
    assert "8 to 12 Hz · 20.0 to 40.0 s" in page and "RMS moment" in page and "Largest moment" not in page


def test_fourier_coefficients_make_a_report(case, tmp_path, words):
    noise = np.random.default_rng(0).normal(0, 1e-7, (40, 4)).view(complex)
    data = np.outer(case.data[:, 2], [1, 1j]) + noise
    em.write_report(
        tmp_path / "r.html", em.Run(em.ias(case.lead, data, 1.4e-7), data=data, sensors=case.electrodes)
    )
    assert "(−40, 10, 30) mm" in words(tmp_path / "r.html") and "main pattern" in words(tmp_path / "r.html")


def test_a_long_name_keeps_both_ends_in_the_title_and_all_below(clear, tmp_path, opened):
    name = " + ".join(f"0.01 × stimulus/{number}" for number in range(40)) + "x" * 10
    write_analysis(tmp_path / "report.html", replace(clear, title=name, recording="r" * 200))
    page = opened(tmp_path / "report.html", 360)
    start, end = page.inner_text("h1").split(" … ")
    assert name.startswith(start) and name.endswith(end) and 60 < len(start + end) < 90
    assert name in page.inner_text("#settings")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_overview_links_each_condition_under_its_verdict(clear, tmp_path, opened):
    empty = replace(with_result(clear, verdict="nothing", sources=()), title="Rest")
    write_overview(tmp_path / "all.html", [clear, empty], ["a #1/report.html", "b/report.html"], "Both")
    page = opened(tmp_path / "all.html", 360)
    first, second = page.locator(".condition").all()
    assert "Left insula" in first.inner_text() and "No source found" in second.inner_text()
    assert first.locator("a").get_attribute("href") == "a%20%231/report.html"
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_summary_shows_its_own_pictures(clear, tmp_path, opened):
    (tmp_path / "cell.html").write_text(
        f'<meta charset="utf-8"><link rel="icon" href="data:,">{summary_html(clear)}'
    )
    page = opened(tmp_path / "cell.html")
    assert page.evaluate("Array.from(document.images, image => image.naturalWidth > 0)") == [True] * 3
    assert "Left insula, MNI (−40, 10, 30) mm" in page.inner_text("body")


@pytest.mark.parallel
def test_one_picture_names_the_source(clear, shared_path):
    write_picture(shared_path / "picture.svg", replace(clear, warnings=["An offset."]))
    assert "Tone: 1 source found, 1 reason for caution" in (shared_path / "picture.svg").read_text()
    assert (
        "1. Left insula, MNI (−40, 10, 30) mm, 90% within 10 mm" in (shared_path / "picture.svg").read_text()
    )


def test_sensor_types_go_by_their_right_names(known_run, tmp_path, words):
    coils = {"mag": (3024, 5001 + (3 << 16), 6001, 8002), "grad": (3012,), "ecog": (1,), "seeg": (1,)}
    counts = {"mag": 4, "grad": 8, "ecog": 7, "seeg": 9}
    types = [(kind, coil) for kind, numbers in coils.items() for coil in numbers * counts[kind]]
    info = mne.create_info(len(types), 100, [kind for kind, _ in types])
    for channel, (_, coil) in zip(info["chs"], types, strict=True):
        channel["coil_type"] = coil
    layout = SensorLayout.from_info(info, info["ch_names"][::-1], known_run.sensors.positions)
    em.write_report(tmp_path / "r.html", replace(known_run, sensors=layout))
    assert (
        "9 sEEG contacts, 7 ECoG contacts, 8 planar gradiometers, 4 optically pumped magnetometers, "
        "8 axial gradiometers and 4 magnetometers"
    ) in words(tmp_path / "r.html")


def test_coils_that_cancel_a_uniform_field_are_gradiometers():
    points = [[0, 0, 0.1], [0, 0, 0.15], [0.01, 0, 0.1], [0.02, 0, 0.1]]
    coils = em.Coils(points, np.tile([0, 0, 1], (4, 1)), [1, -1, 0.5, 0.5], [2, 2])
    assert SensorLayout.joined(coils).kinds == ["axial", "mag"]


def test_a_fine_scalp_is_drawn_with_few_triangles():
    surface = mne.surface._tessellate_sphere(7)
    fine = Surface(0.09 * surface[0].astype(float), surface[1])
    coarse = gather_anatomy(fine, np.empty((0, 3))).surfaces["scalp"]
    assert len(coarse.triangles) < 0.6 * len(fine.triangles)
    assert abs(coarse.volume()) == pytest.approx(4 / 3 * np.pi * 0.09**3, rel=0.01)


@pytest.mark.parametrize("flat", [False, True])
def test_the_stand_in_for_the_brain_holds_every_location_closely(case, flat):
    points = case.lead.positions[case.lead.positions[:, 2] == 0] if flat else case.lead.positions
    hull = gather_anatomy(None, points).surfaces["brain"]
    assert heights(hull, points).max() < 0
    assert np.abs(hull.points).max(axis=0) == pytest.approx(np.abs(points).max(axis=0), abs=0.008)


def test_an_upright_mri_is_sampled_as_any_other():
    voxels = np.random.default_rng(0).integers(0, 255, (9, 8, 7), np.uint8)
    upright = np.diag([-1e3, 900, 1100, 1]) + np.outer([7.3, -0.4, 0.2, 0], [0, 0, 0, 1])
    turned = upright + np.outer([0.01, 0, 0, 0], [0, 1, 0, 0])
    quick, general = (
        Mri("", voxels, 255, each).sample(np.zeros(3), 0.0008, (12, 11, 10)) for each in (upright, turned)
    )
    assert quick.astype(int) == pytest.approx(general, abs=2) and quick.max() > 200


@pytest.mark.parametrize(
    ("axis", "labels"),
    [
        (Axis("", -0.31, 0.25), ["−0.3", "−0.2", "−0.1", "0.0", "0.1", "0.2"]),
        (Axis("", 120, -120), ["−100", "−50", "0", "50", "100"]),
        (Axis("", 0.9, 2.1, whole=True), ["1", "2"]),
        (Axis("", 0, 5e-9), ["0", "1e−09", "2e−09", "3e−09", "4e−09", "5e−09"]),
    ],
)
def test_ticks_are_round(axis, labels):
    assert [label for _, label in axis.ticks()] == labels
